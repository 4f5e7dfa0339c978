"""The calls that releases 0.1 and 0.2 kept, which have no request, plan or result on disk.

Their runs are named by a digest of the circuits, the parameter values, the settings and the shots.
A manifest holds the last two, and a call brings the first two. What neither says is which rows
belong to which point. So the likely divisions are tried, and the digest confirms one.

=======  ============================  =========================================================
Version  Name                          Digests of
=======  ============================  =========================================================
1        ``series-DIGEST-TURN``        all circuits as they were sent, and their shots
2        ``sweep-DIGEST-DIGEST-TURN``  each sweep's values, codes and shots; each sweep's circuit
=======  ============================  =========================================================
"""

from __future__ import annotations

import hashlib
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.labels import parse_bases
from ...core.pauli import PHASE, is_flipped, is_reference, plain_basis
from ...exceptions import FileFormatError, MissingSettingError
from ...execution.checkpoints.checkpoint import Checkpoint, name_of_circuits
from ...execution.circuits.sweep import Sweep
from ...execution.devices.device import Device
from ...execution.jobs.rows import SweepRows
from ...mitigation.methods.interface import Design
from ...mitigation.methods.symmetrized.strings import Strings
from ..estimator_call import EstimatorCall
from .task import SHARED, Round, Schedule, Task

# The first division is nearly always the one. So many take about a second to rule out.
_MOST_DIVISIONS = 2000
# A second round followed where the variance was this many times the squared precision.
_TOLERATED_EXCESS = 1.25**2
# Today's variances differ a little, so all choices are tried for the points nearest to that line.
_DOUBTFUL_POINTS = 8


class Found(NamedTuple):
    """A run that belongs to a call, and its rows as a schedule."""

    name: str
    schedule: Schedule
    is_complete: bool


class _Rows(NamedTuple):
    """What some runs have in common: their rows, of which the first ``own`` are no references."""

    qubits: tuple[int, ...]
    codes: np.ndarray
    shots: np.ndarray
    own: int
    runs: dict[str, list[Checkpoint]]


class LegacyRuns:
    """Those in one folder, which is looked at once. ``taken`` is the names that are spoken for."""

    def __init__(self, folder: Path | None, device: Device) -> None:
        self._folder, self._device = folder, device
        self._rows: dict[str, list[_Rows]] = {}

    def has_unasked(self, taken: set[str]) -> bool:
        """Whether any call is left."""
        names = (name for key, group in self._names.items() if key for name in group)
        old = (run.name for rows in self._rows_of("") for g in rows.runs.values() for run in g)
        return not taken.issuperset(itertools.chain(names, old))

    def first_round(self, task: Task, taken: set[str]) -> Found | None:
        """The earliest run of a call's points."""
        if not self._names or not task.points:
            return None
        points, found = range(len(task.points)), []
        for rows in self._candidates(task, points):
            if rows.qubits != task.qubits:
                continue
            divisions = itertools.islice(_divisions(task, rows), _MOST_DIVISIONS)
            matches = (self._match(task, rows, points, lengths, taken) for lengths in divisions)
            match = next(filter(None, matches), None)
            if match and (not isinstance(task, EstimatorCall) or _fits(task, match[1])):
                found.append(match)
        return _found(*min(found, key=lambda match: match[0].created)) if found else None

    def second_round(self, task: Task, first: Round, taken: set[str]) -> Found | None:
        """The run that repeated some points' circuits, since they had missed their precision."""
        if not isinstance(task, EstimatorCall):
            return None
        excess = {
            point: np.nanmax(task.estimation([first], point).variance_parts()[0])
            / query.precision**2
            for point, query in enumerate(task.points)
            if query.precision is not None
        }
        codes = {point: first.schedule.codes[first.schedule.rows_of[point]] for point in excess}
        by_doubt = sorted(excess, key=lambda p: abs(np.log(excess[p] / _TOLERATED_EXCESS + 1e-9)))
        doubtful = by_doubt[:_DOUBTFUL_POINTS]
        lacking = {point for point in excess if excess[point] > _TOLERATED_EXCESS}
        for count in range(len(doubtful) + 1):
            for changed in itertools.combinations(doubtful, count):
                if not (points := sorted(lacking.symmetric_difference(changed))):
                    continue
                repeated = np.concatenate([codes[point] for point in points])
                lengths = [len(codes[point]) for point in points]
                for rows in self._candidates(task, points):
                    if np.array_equal(rows.codes[: rows.own], repeated) and (
                        match := self._match(task, rows, points, lengths, taken)
                    ):
                        return _found(*match)
        return None

    @cached_property
    def _names(self) -> dict[str, list[str]]:
        """The runs by their digest of circuits, which is empty in version 1."""
        names = defaultdict(list)
        with suppress(OSError):
            for name in os.listdir(self._folder) if self._folder else ():
                kind, *digests = name.split("-")
                if (kind, len(digests)) in (("sweep", 3), ("series", 2)):
                    names[digests[1] if kind == "sweep" else ""].append(name)
        return dict(names)

    def _candidates(self, task: Task, points: Sequence[int]) -> Iterator[_Rows]:
        """The runs that can be of these points' circuits, with or without references."""
        pubs = dict.fromkeys(task.points[point].pub for point in points)
        prints = [task.fingerprints[pub] for pub in pubs]
        for with_references in (False, True):
            key = _digest("".join(prints + prints[:with_references]).encode())
            yield from (r for r in self._rows_of(key) if (r.own < len(r.shots)) == with_references)
        if not task.returns_shots:
            yield from self._rows_of("")

    def _rows_of(self, key: str) -> list[_Rows]:
        if key not in self._rows:
            alike: dict[tuple, _Rows] = {}
            for name in self._names.get(key, ()):
                # A check for drift has a name of version 1 too, and labels that are no bases.
                with suppress(FileFormatError, OSError, ValueError):
                    run = self._folder and Checkpoint.open(self._folder, name)
                    if not run or (not key and run.version > 1):
                        continue
                    if (content := (run.qubits, run.labels, run.asked_shots)) not in alike:
                        codes = parse_bases(run.labels)
                        own = int(np.sum(~is_reference(codes)))
                        alike[content] = _Rows(
                            run.qubits, codes, np.array(run.asked_shots), own, {}
                        )
                    alike[content].runs.setdefault(name.rpartition("-")[0], []).append(run)
            self._rows[key] = [rows for rows in alike.values() if rows.own]
        return self._rows[key]

    def _match(
        self,
        task: Task,
        rows: _Rows,
        points: Sequence[int],
        lengths: Sequence[int],
        taken: set[str],
    ) -> tuple[Checkpoint, Schedule] | None:
        """The next run with these rows, if the digest confirms that they are of these points."""
        owners = np.repeat([*points, SHARED], [*lengths, len(rows.shots) - rows.own])
        method = ""
        if isinstance(task, EstimatorCall):
            method = task.planner.methods[0 if rows.own < len(rows.shots) else -1].name
        schedule = Schedule(method, rows.qubits, owners, rows.codes, rows.shots)
        sweeps, stems = task.sweeps(schedule), iter(rows.runs)
        if (some := next(stems)).startswith("series"):
            sent = SweepRows(sweeps, self._device).circuits(range(len(owners)))
            stem = name_of_circuits(sent, rows.shots.tolist())
        else:
            stem = f"sweep-{_digest(*map(_arrays, sweeps))}-{some.split('-')[2]}"
        waiting = [run for run in rows.runs.get(stem, ()) if run.name not in taken]
        return (min(waiting, key=_turn), schedule) if waiting else None


def _fits(task: EstimatorCall, schedule: Schedule) -> bool:
    """Whether the rows could have been planned for the call's observables, method and shots."""
    method, has_references = task.planner.method(schedule.method), SHARED in schedule.rows_of
    by_shots = all(query.precision is None for query in task.points)
    if by_shots and schedule.shots.sum() != task.options.default_shots * len(task.points):
        return False
    for point in {task.demand_of(point): point for point in range(len(task.points))}.values():
        rows, sums = schedule.rows_of[point], task.points[point].sums
        if has_references and not Strings(method.tiling, sums).are_measured_in(
            schedule.codes[rows]
        ):
            return False
        try:
            if not method.needs_references:
                method.foreseen_variances(sums, Design(schedule.codes[rows], schedule.shots[rows]))
        except MissingSettingError:
            return False
    return method.needs_references == has_references


def _found(run: Checkpoint, schedule: Schedule) -> Found:
    try:
        return Found(run.name, schedule, run.complete)
    except FileFormatError:
        return Found(run.name, schedule, False)


def _turn(run: Checkpoint) -> tuple[int, str]:
    return len(run.name), run.name


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:20]


def _arrays(sweep: Sweep) -> bytes:
    flags = sweep.keeps_clbits, sweep.exact_shots
    arrays = (sweep.values, "<f8"), (sweep.codes, "u1"), (sweep.shots, "<i8")
    head = f"{sweep.values.shape}{[*map(int, sweep.qubits)]}{flags}".encode()
    return head + b"".join(np.asarray(array, kind).tobytes() for array, kind in arrays)


def _divisions(task: Task, rows: _Rows) -> Iterator[list[int]]:
    """Each point's number of rows, the likeliest first. Equal demands have equal shots."""
    kinds = [task.demand_of(point) for point in range(len(task.points))]
    # Each entry goes on from a point at a row, with the rows of the kinds that are settled.
    stack: list[Iterator[tuple[int, int, dict]]] = [iter([(0, 0, {})])]
    for _ in range(_MOST_DIVISIONS * len(set(kinds))):
        while stack and (state := next(stack[-1], None)) is None:
            stack.pop()
        if not stack or state is None:
            return
        point, row, settled = state
        while point < len(kinds) and (shots := settled.get(kinds[point])) is not None:
            if not np.array_equal(rows.shots[: rows.own][row : row + len(shots)], shots):
                break
            point, row = point + 1, row + len(shots)
        else:
            if point == len(kinds) and row == rows.own:
                yield [len(settled[kind]) for kind in kinds]
            elif point < len(kinds) and row < rows.own:
                stack.append(_choices(task, rows, point, row, settled))


def _choices(
    task: Task, rows: _Rows, point: int, row: int, settled: dict
) -> Iterator[tuple[int, int, dict]]:
    """The ways to settle the rows of a point of a new kind."""
    codes, shots = rows.codes[row : rows.own], rows.shots[row : rows.own]
    share, rest = divmod(len(shots), len(task.points) - point)
    likely = [] if rest else [share]
    if not isinstance(task, EstimatorCall):
        likely = [1 + int(np.searchsorted(shots.cumsum(), task.shots_of(point)))]
    elif rows.own == len(rows.shots):
        with suppress(ValueError):
            planner, query = task.planner, task.points[point]
            likely.insert(
                0, len(planner.designs(planner.methods[-1], [query], task.options)[0].shots)
            )
    else:
        covering = _covering_lengths(
            codes, Strings(task.planner.tiling, task.points[point].sums).are_measured_in
        )
        likely = [*itertools.islice(covering, 1), *likely]
    for length in dict.fromkeys([*likely, *range(1, len(shots) + 1)]):
        if length <= len(shots):
            yield point, row, settled | {task.demand_of(point): shots[:length]}


def _covering_lengths(codes: np.ndarray, suffices: Callable[[np.ndarray], bool]) -> Iterator[int]:
    """The ends of those bases' frames by which all terms are measured.

    A basis has 2^m frames, which were sorted and then multiplied by one Pauli.
    """
    gates, end = is_flipped(codes) + 2 * (codes >= PHASE), 0
    while end < len(codes):
        start, end = end, end + 1
        while end < len(codes) and (plain_basis(codes[end]) == plain_basis(codes[start])).all():
            if (gates[end] ^ gates[start]).tolist() <= (gates[end - 1] ^ gates[start]).tolist():
                break
            end += 1
        end = start + 2 ** int(np.log2(end - start))
        if suffices(codes[:end]):
            yield end
