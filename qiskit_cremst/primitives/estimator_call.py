"""One call of the estimator: from its pubs to rounds, and from their shots to its result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress

import numpy as np
from qiskit.primitives import DataBin, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from ..core.pauli import is_reference
from ..core.shots import ShotTable
from ..exceptions import Message, ObservableList, PrecisionWarning, warn
from ..mitigation.data import Measurements
from ..mitigation.methods.budget import equal_shares
from ..mitigation.methods.interface import Design, Estimation, Method
from ..mitigation.methods.symmetrized.strings import Strings
from ..mitigation.methods.table import METHODS
from ..mitigation.tiling import Tiling
from .estimator_pubs import Query, queries_of, used_qubits
from .shot_planning import ShotPlanners, best_designs
from .task import SHARED, Output, Round, Schedule, Task

# Terms can be correlated, which no plan foresees. Past this excess in noise, more shots follow.
_TOLERATED_EXCESS = 1.25
# An error bar that is still this far above the precision is named. The gap is for its own noise.
_NAMED_EXCESS = 1.4


class EstimatorCall(Task):
    """Its points share their reference circuits. ``draw`` seeds the frames' offsets."""

    points: Sequence[Query]

    def __init__(
        self,
        pubs: Sequence[EstimatorPub],
        planners: ShotPlanners,
        draw: int,
        calibration: Tiling | None,
    ) -> None:
        self._pubs, self._planners, self._draw = pubs, planners, draw
        self.circuits = [pub.circuit.copy() for pub in pubs]
        wires = planners.device.without_extra_wires
        self.qubits = calibration.qubits if calibration else wires(used_qubits(pubs))
        self._choices = planners.of(calibration, self.qubits)
        self._tiling = self._choices[0].method.tiling
        self._queries = queries_of(pubs, self._tiling)
        self.points = [query for query in self._queries if query.sums.terms]
        self._found: tuple[int, dict[int, Estimation]] = 0, {}

    def schedule(self, rounds: Sequence[Round]) -> Schedule | None:
        if not self.points or len(rounds) > 1:
            return None
        if rounds:
            return self._second_round(rounds[0])
        precisions = [pub.precision for pub in self._pubs]
        method, designs = best_designs(self._choices, self.points, precisions)
        rng = np.random.default_rng(self._draw)
        drawn = [method.redrawn(designs[point], rng) for point in self.points]
        own, asked, frames = {}, {}, []
        for point, design in enumerate(drawn):
            shared = is_reference(design.codes)
            own[point] = Design(design.codes[~shared], design.shots[~shared])
            asked[point] = int(design.shots[shared].sum())
            frames.append(design.codes[shared])
        # The most frames that the pooled shots can fill.
        fullest = max(
            frames, key=lambda codes: len(codes) * (2 * len(codes) <= sum(asked.values()))
        )
        return self._scheduled(method.name, self.qubits, own, asked, fullest)

    def outputs(self, rounds: Sequence[Round]) -> list[Output]:
        found = self._estimations(rounds)
        evs, stds = ([np.zeros(pub.size) for pub in self._pubs] for _ in range(2))
        metadata = [
            {"target_precision": p.precision, "shots": 0, "circuits": 0} for p in self._pubs
        ]
        for query in self._queries:
            evs[query.pub][query.places] = query.sums.constants
        for point, estimation in found.items():
            query = self.points[point]
            evs[query.pub][query.places] = estimation.values
            stds[query.pub][query.places] = np.sqrt(estimation.variances())
            metadata[query.pub] |= {k: v for k, v in estimation.diagnostics.items() if "drift" in k}
        for one in rounds:
            self._count(one, metadata)
        outputs = []
        for index, pub in enumerate(self._pubs):
            stds[index][np.isnan(evs[index])] = np.inf
            if pub.precision is not None:
                self._warn_if_imprecise(index, pub.precision, stds[index], found)
            method = rounds[0].schedule.method if rounds else self._choices[0].method.name
            shaped = {"evs": evs[index].reshape(pub.shape), "stds": stds[index].reshape(pub.shape)}
            outputs.append(
                (DataBin(**shaped, shape=pub.shape), metadata[index] | {"method": method})
            )
        return outputs

    def results(
        self, outputs: Sequence[Output], rounds: Callable[[], Sequence[Round]]
    ) -> list[PubResult]:
        return [
            PubResult(data, metadata | {"circuit_metadata": circuit.metadata})
            for (data, metadata), circuit in zip(outputs, self.circuits, strict=True)
        ]

    def demand_of(self, point: int) -> Hashable:
        query = self.points[point]
        return id(query.sums), self._pubs[query.pub].precision

    def shots_of(self, point: int) -> int:
        return self._planners.default_shots

    def method_for(self, *, with_references: bool) -> str:
        return self._choices[0 if with_references else -1].method.name

    def excesses(self, rounds: Sequence[Round]) -> dict[int, float]:
        """For each point with a precision, its largest variance from shots over the square."""
        asked = {p: self._pubs[query.pub].precision for p, query in enumerate(self.points)}
        return {
            point: found.variance_parts()[0][~np.isnan(found.values)].max(initial=0)
            / wanted
            / wanted
            for point, found in self._estimations(rounds).items()
            if (wanted := asked[point]) is not None
        }

    def is_measured(self, point: int, codes: np.ndarray) -> bool:
        """Whether some of these bases measures each of a point's terms."""
        return Strings(self._tiling, self.points[point].sums).are_measured_in(codes)

    def unframed_lengths(self, point: int) -> list[int]:
        """The number of circuits that a point gets without references, if it can do without."""
        query, precisions = self.points[point], [pub.precision for pub in self._pubs]
        with suppress(ValueError):
            return [len(self._choices[-1].designs([query], precisions)[query].shots)]
        return []

    def could_have_planned(self, schedule: Schedule) -> bool:
        """Whether circuits of unknown purpose fit this call's observables, method and budget."""
        method, has_references = self._method(schedule), SHARED in schedule.rows_of
        if schedule.qubits != self.qubits or method.needs_references != has_references:
            return False
        precisions = [self._pubs[query.pub].precision for query in self.points]
        if not any(precisions) and schedule.shots.sum() != self.shots_of(0) * len(precisions):
            return False
        for point in {self.demand_of(point): point for point in range(len(precisions))}.values():
            rows = schedule.rows_of[point]
            design, sums = (
                Design(schedule.codes[rows], schedule.shots[rows]),
                self.points[point].sums,
            )
            if has_references and not self.is_measured(point, design.codes):
                return False
            try:
                has_references or method.foreseen_variances(sums, design)
            except ValueError:
                return False
        return True

    def _method(self, schedule: Schedule) -> Method:
        known = {choice.method.name: choice.method for choice in self._choices}
        return known.get(schedule.method) or METHODS[schedule.method](self._tiling)

    def _scheduled(
        self,
        method: str,
        qubits: tuple[int, ...],
        own: dict[int, Design],
        asked: dict[int, int],
        frames: np.ndarray,
    ) -> Schedule:
        """Some points' circuits, and reference frames with the shots that those points ask for."""
        if total := sum(asked.values()):
            frames = frames[: max(total, 2)]
            own = own | {SHARED: Design(frames, equal_shares(total, len(frames)))}
        return Schedule(
            method,
            qubits,
            np.repeat(list(own), [len(design.shots) for design in own.values()]),
            np.vstack([design.codes for design in own.values()]),
            np.hstack([design.shots for design in own.values()]),
            {"reference_shots": np.array(list(asked.values()))},
        )

    def _second_round(self, first: Round) -> Schedule | None:
        """The first round's circuits again, for the points that have missed their precision."""
        before, own, asked = first.schedule, {}, {}
        shares = _reference_shares(before)
        for point, excess in self.excesses([first]).items():
            rows = before.rows_of[point]
            most = self._planners.max_shots // (before.shots[rows].sum() + shares[point])
            if excess > _TOLERATED_EXCESS**2 and (more := int(min(np.ceil(excess), most)) - 1):
                own[point] = Design(before.codes[rows], before.shots[rows] * more)
                asked[point] = int(shares[point] * more)
        frames = before.codes[before.points == SHARED]
        return self._scheduled(before.method, before.qubits, own, asked, frames) if own else None

    def _estimations(self, rounds: Sequence[Round]) -> dict[int, Estimation]:
        """Each point's, from all rounds so far."""
        done, found = self._found
        if done < len(rounds):
            method = self._method(rounds[0].schedule)
            for count in range(done + 1, len(rounds) + 1):
                references = _pooled(rounds[:count], SHARED, None)
                for point in rounds[count - 1].schedule.rows_of.keys() - {SHARED}:
                    data = _pooled(rounds[:count], point, references)
                    assert data is not None
                    found[point] = method.estimate(data, self.points[point].sums, eager=True)
            self._found = len(rounds), found
        return found

    def _count(self, one: Round, metadata: list[dict]) -> None:
        """Add a round's shots and circuits to those of its pubs."""
        schedule, shots = one.schedule, one.readings.merged().shots
        shares, shared = _reference_shares(schedule), schedule.points == SHARED
        taken = (
            np.cumsum([0, *shares.values()]) * shots[shared].sum() / max(sum(shares.values()), 1)
        )
        for point, share in zip(shares, np.diff(taken.round()), strict=True):
            own, entry = shots[schedule.rows_of[point]], metadata[self.points[point].pub]
            entry["shots"] += int(own.sum() + share)
            entry["circuits"] += len(own)
        for pub in {self.points[point].pub for point in shares}:
            metadata[pub]["circuits"] += int(shared.sum())

    def _warn_if_imprecise(
        self, index: int, precision: float, stds: np.ndarray, found: dict[int, Estimation]
    ) -> None:
        missed = np.flatnonzero(np.isfinite(stds) & (stds > _NAMED_EXCESS * precision))
        if not len(missed):
            return
        worst = missed[stds[missed].argmax()]
        point = next(
            p for p in found if self.points[p].pub == index and worst in self.points[p].places
        )
        from_shots, other = (
            found[point].variance_parts()[:, self.points[point].places == worst].ravel()
        )
        cause = (
            f"Raise max_shots, which is {self._planners.max_shots:,}, or ask for a lower precision."
        )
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


def _reference_shares(schedule: Schedule) -> dict[int, float]:
    """The reference shots that each point asked for, or else a share by its own shots."""
    points = [point for point in schedule.rows_of if point != SHARED]
    own = np.array([schedule.shots[schedule.rows_of[point]].sum() for point in points])
    shares = schedule.extras.get("reference_shots", own * (schedule.shots.sum() / own.sum() - 1))
    return dict(zip(points, shares.tolist(), strict=True))


def _pooled(
    rounds: Sequence[Round], point: int, references: Measurements | None
) -> Measurements | None:
    """A point's circuits of all rounds."""
    if not (held := [one for one in rounds if point in one.schedule.rows_of]):
        return None
    codes = np.vstack([one.schedule.codes[one.schedule.rows_of[point]] for one in held])
    table = ShotTable.concatenate([one.of(point).merged() for one in held])
    return Measurements(held[0].schedule.qubits, codes, table, references=references)
