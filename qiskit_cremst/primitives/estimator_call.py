"""One call of the estimator: from its pubs to sweeps, and from their shots to its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from ..core.pauli import is_reference
from ..core.shots import ShotTable
from ..exceptions import Message, ObservableList, PrecisionWarning, warn
from ..execution.circuits.sweep import Sweep
from ..execution.series import RunMore
from ..mitigation.data import Measurements
from ..mitigation.methods.budget import equal_shares
from ..mitigation.methods.interface import Design, Estimation, Method
from .points import Point

# Terms can be correlated, which no plan foresees. Past this excess in noise, more shots follow.
_TOLERATED_EXCESS = 1.25
# An error bar that is still this far above the precision is named. The gap is for its own noise.
_NAMED_EXCESS = 1.4


@dataclass(eq=False)
class _Task:
    """A point with its circuits, and what they have shown so far."""

    point: Point
    design: Design
    data: Measurements | None = None
    found: Estimation | None = None
    reference_shots: int = 0
    is_shared: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.is_shared = is_reference(self.design.codes)


class EstimatorCall:
    """The points that need shots, each with its design. Their reference circuits are pooled.

    Attributes:
        sweeps: The first round.
    """

    def __init__(
        self,
        pubs: Sequence[EstimatorPub],
        points: Sequence[Point],
        designs: dict[Point, Design],
        method: Method,
        max_shots: int,
    ) -> None:
        self._pubs, self._points, self._method, self._max_shots = pubs, points, method, max_shots
        self._tasks = {point: _Task(point, design) for point, design in designs.items()}
        self._references: Measurements | None = None
        self._first_round = dict.fromkeys(self._tasks.values(), 1)
        self.sweeps = self._sweeps(self._first_round)

    def finish(self, tables: list[ShotTable], run_more: RunMore) -> PrimitiveResult:
        """The result. A point that misses its precision gets a second round first."""
        self._absorb(self._first_round, self.sweeps, tables)
        lacking = {task: count for task in self._tasks.values() if (count := self._lacking(task))}
        if lacking and (tables := run_more(sweeps := self._sweeps(lacking))):
            self._absorb(lacking, sweeps, tables)
        results = [self._result(index, pub) for index, pub in enumerate(self._pubs)]
        return PrimitiveResult(results, metadata={"version": 2})

    def _sweeps(self, repeats: dict[_Task, int]) -> list[Sweep]:
        """Each task's design with this multiple of its shots: pub by pub, then the references."""
        qubits, by_pub = self._method.tiling.qubits, dict[int, list[_Task]]()
        for task in repeats:
            by_pub.setdefault(task.point.pub, []).append(task)
        sweeps = []
        for pub, tasks in by_pub.items():
            codes = [task.design.codes[~task.is_shared] for task in tasks]
            shots = [task.design.shots[~task.is_shared] * repeats[task] for task in tasks]
            values = np.repeat([t.point.values for t in tasks], [*map(len, codes)], axis=0)
            circuit = self._pubs[pub].circuit
            sweeps.append(Sweep(circuit, values, np.vstack(codes), np.hstack(shots), qubits))
        if total := sum(_reference_shots(task) * count for task, count in repeats.items()):
            fullest = max(repeats, key=lambda t: (n := t.is_shared.sum()) * (2 * n <= total))
            shared = fullest.design.codes[fullest.is_shared]
            if self._references is not None:
                # Frames of another offset would not form one design with the first round's.
                shared = self._references.codes[: max(total, 2)]
            each = equal_shares(total, len(shared))
            values = sweeps[0].values[:1].repeat(len(shared), axis=0)
            sweeps.append(Sweep(sweeps[0].circuit, values, shared, each, qubits))
        return sweeps

    def _absorb(
        self, repeats: dict[_Task, int], sweeps: list[Sweep], tables: list[ShotTable]
    ) -> None:
        """Add a round's shots, and estimate anew."""
        if not repeats:
            return
        asked = [_reference_shots(task) * count for task, count in repeats.items()]
        if sum(asked):
            *tables, shared = tables
            self._references = self._extended(self._references, sweeps[-1].codes, shared)
            taken = np.cumsum([0, *asked]) * (shared.shots.sum() / sum(asked))
            for task, shots in zip(repeats, np.diff(taken.round()), strict=True):
                task.reference_shots += int(shots)
        lengths = [int(np.sum(~task.is_shared)) for task in repeats]
        for task, part in zip(repeats, ShotTable.concatenate(tables).split(lengths), strict=True):
            data = self._extended(task.data, task.design.codes[~task.is_shared], part)
            task.data = replace(data, references=self._references)
            task.found = self._method.estimate(task.data, task.point.sums, eager=True)

    def _extended(
        self, data: Measurements | None, codes: np.ndarray, table: ShotTable
    ) -> Measurements:
        if data is not None:
            codes, table = (
                np.vstack([data.codes, codes]),
                ShotTable.concatenate([data.table, table]),
            )
        return Measurements(self._method.tiling.qubits, codes, table)

    def _lacking(self, task: _Task) -> int:
        """The multiple of its shots that a task needs in addition."""
        precision, found = self._pubs[task.point.pub].precision, task.found
        if precision is None or found is None:
            return 0
        noise = found.variance_parts()[0][~np.isnan(found.values)].max(initial=0)
        excess = noise / precision / precision
        if excess <= _TOLERATED_EXCESS**2:
            return 0
        return int(min(np.ceil(excess), self._max_shots // task.design.shots.sum())) - 1

    def _result(self, index: int, pub: EstimatorPub) -> PubResult:
        evs, stds = np.zeros(pub.size), np.zeros(pub.size)
        metadata = {"target_precision": pub.precision, "shots": 0, "circuits": 0}
        for point in (point for point in self._points if point.pub == index):
            task = self._tasks.get(point)
            if task is None or task.found is None or task.data is None:
                evs[point.places] = point.sums.constants
                continue
            evs[point.places] = task.found.values
            stds[point.places] = np.sqrt(task.found.variances())
            metadata["shots"] += int(task.data.table.shots.sum()) + task.reference_shots
            metadata["circuits"] += task.data.table.num_circuits
            metadata |= {k: v for k, v in task.found.diagnostics.items() if "drift" in k}
        if self._references is not None and metadata["circuits"]:
            metadata["circuits"] += self._references.table.num_circuits
        stds[np.isnan(evs)] = np.inf
        if pub.precision is not None:
            self._warn_if_imprecise(index, pub.precision, stds)
        metadata |= {"method": self._method.name, "circuit_metadata": pub.circuit.metadata}
        data = DataBin(evs=evs.reshape(pub.shape), stds=stds.reshape(pub.shape), shape=pub.shape)
        return PubResult(data, metadata)

    def _warn_if_imprecise(self, index: int, precision: float, stds: np.ndarray) -> None:
        missed = np.flatnonzero(np.isfinite(stds) & (stds > _NAMED_EXCESS * precision))
        if not len(missed):
            return
        worst = missed[stds[missed].argmax()]
        point = next(p for p in self._tasks if p.pub == index and worst in p.places)
        found = self._tasks[point].found
        assert found is not None
        from_shots, other = found.variance_parts()[:, point.places == worst].ravel()
        cause = f"Raise max_shots, which is {self._max_shots:,}, or ask for a lower precision."
        if other > from_shots:
            cause = "More shots would not help: calibrate with more, or try another method."
        warn(
            Message(
                f"In pub {index}, the observables ",
                ObservableList(missed),
                f" miss the precision {precision:g}, with error bars of up to {stds[worst]:.2g}. ",
                cause,
            ),
            PrecisionWarning,
        )


def _reference_shots(task: _Task) -> int:
    return int(task.design.shots[task.is_shared].sum())
