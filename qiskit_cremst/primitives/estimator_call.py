"""One call of the estimator: from its pubs to rounds, and from their shots to its result.

A point's first round is its whole plan, or a pilot that the plan is then made from. A point that
misses its precision gets further rounds, each with references of its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..core.pauli import is_reference
from ..core.shots import ShotTable
from ..exceptions import Message, ObservableList, PrecisionWarning, warn
from ..execution.circuits.intent import warn_of_another_state
from ..mitigation.data import Measurements
from ..mitigation.methods.budget import LEAST_SHOTS, equal_shares
from ..mitigation.methods.interface import Design, Estimation, Method
from ..mitigation.methods.symmetrized.method import Symmetrized, has_few_frames
from ..mitigation.methods.symmetrized.pilot import Guess
from ..mitigation.methods.symmetrized.planning import with_offsets
from ..mitigation.tiling import Tiling
from .calls.task import SHARED, Output, Round, Schedule, Task
from .estimator_pubs import Pub, Query, active_qubits, queries_of
from .estimator_result import Analysis, EstimatedResult, Part
from .shot_planning import EstimatorOptions, ShotPlanner, ShotPlanners, further_shots

# A pilot, the plan, and two rounds for what those could not foresee.
_MOST_ROUNDS = 4
# An error bar that is still this far above the precision is named. The gap is for its own noise.
_NAMED_EXCESS = 1.25


class EstimatorCall(Task):
    """Its points share their reference circuits. ``entropy`` seeds the frames' offsets.

    Attributes:
        planner: For the call's qubits and calibration.
    """

    points: Sequence[Query]

    def __init__(
        self,
        pubs: Sequence[Pub],
        planners: ShotPlanners,
        options: EstimatorOptions,
        entropy: Sequence[int],
        reads_only_observed: bool,
        calibration: Tiling | None,
    ) -> None:
        self._pubs, self._entropy, self.options = pubs, entropy, options
        self.circuits, self._letters = (
            [pub.circuit for pub in pubs],
            [pub.letters() for pub in pubs],
        )
        used = set() if calibration or reads_only_observed else active_qubits(pubs)
        self.planner: ShotPlanner = planners.of(calibration, used.union(*self._letters))
        self.qubits = self.planner.tiling.qubits
        self._queries = queries_of(pubs, self.planner.tiling)
        self.points = [query for query in self._queries if query.sums.terms]
        self._guesses: dict[int, Guess] = {}
        self._found: dict[int, tuple[int, Estimation]] = {}
        self._references: dict[tuple, Measurements | None] = {}

    def foreseen(self) -> list[Schedule]:
        if not self.points:
            return []
        method, designs, pilots = self._plan
        first = self._scheduled(method, designs | pilots, 0, pilots)
        later = {point: designs[point] for point in pilots}
        return [first, self._scheduled(method, later, 1)] if later else [first]

    def schedule(self, rounds: Sequence[Round]) -> Schedule | None:
        if not rounds:
            return next(iter(self.foreseen()), None)
        method, last = self._method(rounds[0].schedule), rounds[-1].schedule
        spent, pilots = Counter[int](), _pilots(rounds[0].schedule)
        by_round = [_shots_by_point(one.schedule, one.schedule.shots) for one in rounds]
        for taken in by_round:
            spent.update(taken)
        wanted: dict[int, int | None] = dict.fromkeys(_pilots(last))
        for point in last.rows_of.keys() - wanted.keys() - {SHARED}:
            precision, room = self.points[point].precision, self.options.max_shots - spent[point]
            if precision is not None and len(rounds) < _MOST_ROUNDS:
                used = spent[point] - by_round[0][point] * (point in pilots)
                if more := further_shots(self.estimation(rounds, point), precision, used, room):
                    wanted[point] = more
        designs = {}
        for point in sorted(wanted):
            query, shots = self.points[point], wanted[point]
            if isinstance(method, Symmetrized):
                shared, guess = (
                    self.planner.shared(method, len(wanted), self._plan[1][point]),
                    self._guess(rounds, point),
                )
                designs[point] = self.planner.adapted(
                    shared, query, guess, shots, spent[point], self.options
                )
            else:
                rows = rounds[0].schedule.rows_of[point]
                codes, before = rounds[0].schedule.codes[rows], rounds[0].schedule.shots[rows]
                designs[point] = Design(
                    codes, (before * (shots or 0) // before.sum()).clip(LEAST_SHOTS)
                )
        return self._scheduled(method, designs, len(rounds)) if designs else None

    def outputs(self, rounds: Sequence[Round]) -> list[Output]:
        method, parts = self._analysis(lambda: rounds)
        evs, stds = ([np.zeros(pub.shape) for pub in self._pubs] for _ in range(2))
        metadata: list[dict[str, Any]] = [
            {"target_precision": pub.precision, "shots": 0, "circuits": 0, "method": method.name}
            for pub in self._pubs
        ]
        for query in self._queries:
            evs[query.pub].flat[query.places] = query.sums.constants
        for query, (pub, places, found) in zip(self.points, parts, strict=True):
            if isinstance(method, Symmetrized):
                method.warn_of(found, query.sums)
            evs[pub].flat[places] = found.values
            stds[pub].flat[places] = np.where(
                np.isnan(found.values), np.inf, np.sqrt(found.variances())
            )
            metadata[pub] |= {k: v for k, v in found.diagnostics.items() if "drift" in k}
        for one in rounds:
            rows_of = one.schedule.rows_of
            taken = _shots_by_point(one.schedule, one.readings.merged().shots)
            for point, shots in taken.items():
                metadata[self.points[point].pub]["shots"] += shots
                metadata[self.points[point].pub]["circuits"] += (
                    rows_of[point].stop - rows_of[point].start
                )
            for pub in {self.points[point].pub for point in taken}:
                metadata[pub]["circuits"] += int(np.sum(one.schedule.points == SHARED))
        for index, precision in enumerate(pub.precision for pub in self._pubs):
            if precision is not None:
                self._warn_if_imprecise(index, precision, stds[index].ravel(), parts)
        data = (DataBin(evs=v, stds=s, shape=v.shape) for v, s in zip(evs, stds, strict=True))
        return list(zip(data, metadata, strict=True))

    def results(
        self, outputs: Sequence[Output], rounds: Callable[[], Sequence[Round]]
    ) -> list[PubResult]:
        self._warn_of_circuits()
        analysis, results = Analysis(partial(self._analysis, rounds)), list[PubResult]()
        for pub, (data, metadata) in enumerate(outputs):
            result = EstimatedResult(
                data, metadata | {"circuit_metadata": self.circuits[pub].metadata}
            )
            result.analysis, result.pub = analysis, pub
            results.append(result)
        return results

    def demand_of(self, point: int) -> Hashable:
        return id(self.points[point].sums), self.points[point].precision

    def shots_of(self, point: int) -> int:
        return self.options.default_shots

    def estimation(self, rounds: Sequence[Round], point: int) -> Estimation:
        """A point's, from all its rounds but a pilot."""
        held = [k for k, one in enumerate(rounds) if point in one.schedule.rows_of]
        if self._found.get(point, [0])[0] == len(held):
            return self._found[point][1]
        method, sums = self._method(rounds[0].schedule), self.points[point].sums
        found: Estimation
        if not isinstance(method, Symmetrized):
            found = method.estimate(_pooled(rounds, point), sums, eager=True)
        elif not rounds[0].schedule.extras:
            # As release 0.2 analysed them, so that an optimiser meets the values that it met then.
            if (key := (held[-1],)) not in self._references:
                self._references[key] = _pooled(rounds[: held[-1] + 1], SHARED)
            shared = self._references[key]
            found = method.estimate_rounds([_pooled(rounds, point, shared)], sums, few_frames=False)
        else:
            guess = self._guess(rounds, point)
            data = [self._data(rounds, index, point) for index in held[guess is not None :]]
            few_frames = bool(rounds[held[guess is not None]].schedule.extras["few_frames"])
            found = method.estimate_rounds(data, sums, few_frames=few_frames, guess=guess)
        self._found[point] = len(held), found
        return found

    @cached_property
    def _plan(self) -> tuple[Method, dict[int, Design], dict[int, Design]]:
        plan = self.planner.first_round(self.points, self.options)
        self._warn_of_circuits()
        return plan

    def _warn_of_circuits(self) -> None:
        """Once: before a new call's first job, or with the result of a stored one."""
        for circuit, letters in zip(self.circuits, self._letters, strict=False):
            warn_of_another_state(circuit, letters)
        self._letters = []

    def _method(self, schedule: Schedule) -> Method:
        return self.planner.method(schedule.method)

    def _analysis(self, read: Callable[[], Sequence[Round]]) -> tuple[Method, list[Part]]:
        rounds = read()
        method = self._method(rounds[0].schedule) if rounds else self.planner.methods[0]
        found = (self.estimation(rounds, point) for point in range(len(self.points)))
        return method, [
            Part(q.pub, q.places, one) for q, one in zip(self.points, found, strict=True)
        ]

    def _scheduled(
        self, method: Method, designs: dict[int, Design], index: int, pilots: Collection[int] = ()
    ) -> Schedule:
        """A round of these designs, with new offsets, and with their references pooled."""
        own, asked, frames = {}, [], []
        if isinstance(method, Symmetrized):
            rng = np.random.default_rng([*self._entropy, index])
            far = method.far_columns({id(query.sums): query.sums for query in self.points}.values())
            designs = {point: with_offsets(design, rng, far) for point, design in designs.items()}
        for point, design in sorted(designs.items()):
            shared = is_reference(design.codes)
            own[point] = Design(design.codes[~shared], design.shots[~shared])
            asked.append(int(design.shots[shared].sum()))
            frames.append(design.codes[shared])
        main = {self.demand_of(p): design for p, design in own.items() if p not in pilots}
        few_frames = sum(asked) > 0 and any(has_few_frames(d.codes) for d in main.values())
        if total := sum(asked):
            fullest = max(
                frames, key=lambda codes: len(codes) * (LEAST_SHOTS * len(codes) <= total)
            )
            own[SHARED] = Design(fullest, equal_shares(total, len(fullest)))
        extras = {"reference_shots": asked, "pilots": list(pilots), "few_frames": few_frames}
        return Schedule(
            method.name,
            self.qubits,
            np.repeat(list(own), [len(design.shots) for design in own.values()]),
            np.vstack([design.codes for design in own.values()]),
            np.hstack([design.shots for design in own.values()]),
            {name: np.array(value, int) for name, value in extras.items()},
        )

    def _guess(self, rounds: Sequence[Round], point: int) -> Guess | None:
        method = self._method(rounds[0].schedule)
        if point not in self._guesses and point in _pilots(rounds[0].schedule):
            assert isinstance(method, Symmetrized)
            self._guesses[point] = method.guess(
                self.points[point].sums, self._data(rounds, 0, point)
            )
        return self._guesses.get(point)

    def _data(self, rounds: Sequence[Round], index: int, point: int) -> Measurements:
        """A point's circuits of one round, with the references of the jobs that they ran in."""
        one = rounds[index]
        jobs = np.unique(one.of(point).jobs)
        if (key := (index, jobs.tobytes())) not in self._references:
            shared, codes = one.of(SHARED), one.schedule.codes[one.schedule.rows_of[SHARED]]
            kept = np.isin(shared.jobs, jobs)
            # Only a job that is too small for two circuits has none.
            if len(np.unique(shared.rows[kept])) < 2:
                kept[:] = True
            table = shared.table if kept.all() else shared.table.select(kept)
            self._references[key] = Measurements(
                one.schedule.qubits, codes[shared.rows[kept]], table
            )
        return _pooled([one], point, self._references[key])

    def _warn_if_imprecise(
        self, index: int, precision: float, stds: np.ndarray, parts: Sequence[Part]
    ) -> None:
        missed = np.flatnonzero(np.isfinite(stds) & (stds > _NAMED_EXCESS * precision))
        if not len(missed):
            return
        worst = missed[stds[missed].argmax()]
        _, places, found = next(p for p in parts if p.pub == index and worst in p.places)
        from_shots, fixed = found.variance_parts()[:, places == worst].ravel()
        cause = (
            "Most of that is shot noise. Ask for a lower precision, or for the same again with "
            f"max_shots above {self.options.max_shots:,}."
        )
        if fixed > from_shots:
            cause = (
                "Most of that is the error of the calibration, which this call's shots do not "
                "lower. Calibrate with more shots, or use another method."
            )
        warn(
            Message(
                f"In pub {index}, the observables ",
                ObservableList(missed),
                f" miss the precision {precision:g}, with error bars of up to {stds[worst]:.2g}. ",
                cause,
            ),
            PrecisionWarning,
        )


def _pilots(schedule: Schedule) -> set[int]:
    return set(np.asarray(schedule.extras.get("pilots", ())).tolist())


def _shots_by_point(schedule: Schedule, shots: np.ndarray) -> dict[int, int]:
    """Of these ``shots[row]``, each point's own and its share of the references'."""
    points = [point for point in schedule.rows_of if point != SHARED]
    own = np.add.reduceat(shots, [rows.start for rows in schedule.rows_of.values()])[: len(points)]
    shares = np.cumsum([0, *schedule.extras.get("reference_shots", own)])
    taken = np.diff(np.round(shares * ((shots.sum() - own.sum()) / max(shares[-1], 1))))
    return dict(zip(points, (own + taken).astype(int).tolist(), strict=True))


def _pooled(
    rounds: Sequence[Round], point: int, references: Measurements | None = None
) -> Measurements:
    """A point's circuits of all rounds."""
    held = [one for one in rounds if point in one.schedule.rows_of]
    codes = np.vstack([one.schedule.codes[one.schedule.rows_of[point]] for one in held])
    table = ShotTable.concatenate([one.of(point).merged() for one in held])
    return Measurements(held[0].schedule.qubits, codes, table, references=references)
