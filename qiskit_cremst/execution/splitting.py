"""Circuits and their shots, split into jobs that a device accepts."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.shots import ShotTable
from ..limits import MAX_CIRCUITS

MAX_EXECUTIONS = 10_000_000
_MAX_PUBS = 5 * MAX_CIRCUITS
# Every job queues and starts up on its own, which is taken to cost as much as this many pubs.
_PUBS_PER_JOB_SAVED = 200


@dataclass(frozen=True)
class JobLimits:
    """What one job may hold.

    Attributes:
        max_circuits: Pubs in a job, or ``None`` for any number.
        max_shots: Shots of a pub, or ``None`` for any number.
        max_executions: Shots of all pubs together.
        equal_shots: Whether all pubs of a job need the same shots.
        repeat_circuits: Whether a circuit may then run as several pubs, to make the jobs fewer.
    """

    max_circuits: int | None = None
    max_shots: int | None = None
    max_executions: int = MAX_EXECUTIONS
    equal_shots: bool = False
    repeat_circuits: bool = False


@dataclass(frozen=True)
class Share:
    """One job's part of a run: for each pub, the index of its circuit and its shots."""

    circuits: tuple[int, ...]
    shots: tuple[int, ...]


def split(shots: Sequence[int], limits: JobLimits) -> list[Share]:
    """Jobs, none empty, that give each circuit exactly its shots. Circuits may have none."""
    most = min(limits.max_shots or limits.max_executions, limits.max_executions)
    if sum(-(-count // most) for count in shots) > _MAX_PUBS:
        raise ValueError(
            f"{sum(shots):,} shots, at most {most:,} at a time, are more than {_MAX_PUBS:,} "
            "circuit runs. Ask for fewer shots."
        )
    pubs = [
        (circuit, min(most, count - done))
        for circuit, count in enumerate(shots)
        for done in range(0, count, most)
    ]
    if not pubs:
        return []
    if not limits.equal_shots:
        return _fill(pubs, limits)
    parts = _common_parts(Counter(count for _, count in pubs), limits)
    groups: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for circuit, count in pubs:
        for part, times in parts[count].items():
            groups[part] += [(circuit, part)] * times
    return [share for group in groups.values() for share in _fill(group, limits)]


def join(shares: Sequence[Share], tables: Sequence[ShotTable]) -> ShotTable:
    """The table of a whole run, in circuit order, from each job's table of pubs."""
    owners = np.concatenate([share.circuits for share in shares])
    if (np.diff(owners) >= 0).all():
        pubs = tables[0] if len(tables) == 1 else ShotTable.concatenate(tables)
    else:
        singles = [_pub(table, index) for table in tables for index in range(table.num_circuits)]
        pubs = ShotTable.concatenate([singles[index] for index in owners.argsort(kind="stable")])
    last_pubs = np.cumsum([0, *np.bincount(owners)])
    return ShotTable(pubs.packed, pubs.weights, pubs.offsets[last_pubs], pubs.width)


def _pub(table: ShotTable, index: int) -> ShotTable:
    start, stop = table.offsets[index : index + 2]
    weights = None if table.weights is None else table.weights[start:stop]
    return ShotTable(table.packed[:, start:stop], weights, np.array([0, stop - start]), table.width)


def _fill(pubs: list[tuple[int, int]], limits: JobLimits) -> list[Share]:
    jobs: list[list[tuple[int, int]]] = [[]]
    executions = 0
    for pub in pubs:
        if len(jobs[-1]) == limits.max_circuits or executions + pub[1] > limits.max_executions:
            jobs.append([])
            executions = 0
        jobs[-1].append(pub)
        executions += pub[1]
    return [Share(*zip(*job, strict=True)) for job in jobs]


def _common_parts(pubs_with: Counter[int], limits: JobLimits) -> dict[int, dict[int, int]]:
    """Each shot number as a sum of few common ones, ``{part: times}``, so that jobs are few."""

    def cost(parts: dict[int, dict[int, int]]) -> int:
        sizes: Counter[int] = Counter()
        for count, own in parts.items():
            for part, times in own.items():
                sizes[part] += times * pubs_with[count]
        jobs = sum(
            -(-size // min(limits.max_circuits or size, limits.max_executions // part))
            for part, size in sizes.items()
        )
        return jobs * _PUBS_PER_JOB_SAVED + sizes.total()

    whole = {count: {count: 1} for count in pubs_with}
    if not limits.repeat_circuits:
        return whole
    divisor = math.gcd(*pubs_with)
    ladders = [[divisor * base**step for step in range(12)] for base in (4, 10, 32)]
    return min([whole, *(_change(pubs_with, u) for u in ([], [divisor], *ladders))], key=cost)


def _change(pubs_with: Counter[int], units: list[int]) -> dict[int, dict[int, int]]:
    """Pay each shot number in the units. One that takes too many pubs becomes a unit itself."""
    units, parts = list(units), {}
    for count in sorted(pubs_with):
        own, rest = {}, count
        for unit in sorted(units, reverse=True):
            if unit <= rest:
                own[unit], rest = divmod(rest, unit)
        if rest or (sum(own.values()) - 1) * pubs_with[count] > _PUBS_PER_JOB_SAVED:
            own = {count: 1}
            units.append(count)
        parts[count] = own
    return parts
