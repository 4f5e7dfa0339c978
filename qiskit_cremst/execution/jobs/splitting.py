"""Circuits and their shots, split into jobs that a device accepts."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.shots import ShotTable
from ...limits import MAX_SWEEP_CIRCUITS

# IBM's limit on the shots of all pubs of a job.
MAX_EXECUTIONS = 10_000_000
_MAX_PUBS = 5 * MAX_SWEEP_CIRCUITS
# A template is repeated this often to save a job, if each repeat still has this many shots. Past
# that, the time to load a parameter set would show beside the time of its shots.
_MOST_REPEATS = 100_000
_SHOTS_PER_REPEAT = 16

# The circuit and the shots of each pub.
Pubs = list[tuple[int, int]]


@dataclass(frozen=True)
class JobLimits:
    """What one job may hold. Here a pub is one circuit at one set of parameter values.

    Attributes:
        max_circuits: Pubs in a job, or ``None`` for any number.
        max_shots: Shots of a pub, or ``None`` for any number.
        max_executions: Shots of all pubs together.
        equal_shots: Whether all pubs of a job need the same shots. A circuit may then run as
            several pubs, to make the jobs fewer.
        max_seconds: Its QPU time.
        max_bytes: Its size when it is sent.
        templates: Whether pubs that differ only in their angles are sent as one circuit.
    """

    max_circuits: int | None = None
    max_shots: int | None = None
    max_executions: int = MAX_EXECUTIONS
    equal_shots: bool = False
    max_seconds: float = math.inf
    max_bytes: float = math.inf
    templates: bool = False

    @property
    def most_shots(self) -> int:
        """The shots that one pub may have."""
        return min(self.max_shots or self.max_executions, self.max_executions)

    def shots_in_time(self, demands: Collection[Demand]) -> int:
        """The shots that a job may have of the slowest of these circuits."""
        slowest = max((demand.seconds for demand in demands), default=0)
        return max(1, int(min(self.max_executions, self.max_seconds / (slowest or 1e-300))))

    def spare_pubs(self, circuits: int, shots: int) -> int:
        """How many more pubs are worth one job less, which queues and starts up on its own.

        A pub of a template costs only its angles, while any other is a whole circuit.
        """
        if not self.templates:
            return 200
        return max(5_000 + 10 * circuits, min(shots // _SHOTS_PER_REPEAT, _MOST_REPEATS))

    def for_demands(self, demands: Collection[Demand]) -> JobLimits:
        """The limits, with no more pubs in a job than its size allows for these templates."""
        if math.isinf(self.max_bytes):
            return self
        room = max(self.max_bytes - sum(d.circuit_bytes for d in demands), self.max_bytes / 2)
        pubs = max(1, int(room // max(demand.pub_bytes for demand in demands)))
        return replace(self, max_circuits=min(self.max_circuits or pubs, pubs))

    def fewest_jobs(self, pubs: int, shots: int) -> int:
        """The jobs that this many pubs take, if each has these shots."""
        return -(-pubs // min(self.max_circuits or pubs, self.max_executions // shots))


@dataclass(frozen=True)
class Demand:
    """What a circuit takes of a job. Circuits that share a template share one `Demand`.

    Attributes:
        seconds: The QPU time of a shot.
        circuit_bytes: The size of the template, which is sent once in each job.
        pub_bytes: The size that each pub adds.
    """

    seconds: float = 0.0
    circuit_bytes: int = 0
    pub_bytes: int = 0


@dataclass(frozen=True)
class Share:
    """One job's part of a run: for each pub, the index of its circuit and its shots."""

    circuits: tuple[int, ...]
    shots: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Readings:
    """The bits of a run, with those of different jobs apart.

    Attributes:
        table: One circuit for each of the run's circuits in each job that it was in.
        rows: For each of those, which of the run's circuits it is. They are in that order.
        jobs: For each of those, its job, counted from 0.
    """

    table: ShotTable
    rows: np.ndarray
    jobs: np.ndarray

    @classmethod
    def of(cls, shares: Sequence[Share], tables: Sequence[ShotTable]) -> Readings:
        """From each job's table of pubs."""
        rows = np.concatenate([share.circuits for share in shares])
        jobs = np.repeat(np.arange(len(shares)), [len(share.circuits) for share in shares])
        order, pubs = rows.argsort(kind="stable"), ShotTable.concatenate(tables)
        if (np.diff(rows) < 0).any():
            pubs, rows, jobs = pubs.take(order), rows[order], jobs[order]
        first = np.flatnonzero(np.diff(rows, prepend=-1) | np.diff(jobs, prepend=-1))
        return cls(pubs.pooled(first), rows[first], jobs[first])

    def merged(self) -> ShotTable:
        """One circuit for each of the run's."""
        return self.table.pooled(np.flatnonzero(np.diff(self.rows, prepend=-1)))

    def between(self, start: int, stop: int) -> Readings:
        """Those of a range of the run's circuits, which are counted from its start."""
        low, high = np.searchsorted(self.rows, [start, stop])
        table = self.table.split([low, high - low])[1]
        return Readings(table, self.rows[low:high] - start, self.jobs[low:high])


def split(
    shots: Sequence[int], limits: JobLimits, demands: Sequence[Demand] | None = None
) -> list[Share]:
    """Jobs, none empty, that give each circuit exactly its shots. Circuits may have none."""
    demands = demands or [Demand()] * len(shots)
    groups = pubs_by_shots(shots, limits, demands).values()
    return [share for group in groups for share in fill(group, limits, demands)]


def pubs_by_shots(
    shots: Sequence[int], limits: JobLimits, demands: Sequence[Demand]
) -> dict[int, Pubs]:
    """The pubs that may share jobs: by their shots if those must be equal, and else all under 0."""
    most = min(limits.most_shots, limits.shots_in_time(demands))
    if sum(-(-count // most) for count in shots) > _MAX_PUBS:
        raise ValueError(
            f"{sum(shots):,} shots, at most {most:,} at a time, are more than {_MAX_PUBS:,} "
            "circuit runs. Ask for fewer shots."
        )
    order = [circuit for circuit, count in enumerate(shots) if count]
    if not order:
        return {}
    if limits.templates:
        first = {id(demands[circuit]): circuit for circuit in reversed(order)}
        order.sort(key=lambda circuit: first[id(demands[circuit])])
    parts = _parts(Counter(shots[circuit] for circuit in order), most, limits)
    groups: dict[int, Pubs] = defaultdict(list)
    for circuit in order:
        for part, times in parts[shots[circuit]].items():
            groups[part if limits.equal_shots else 0] += [(circuit, part)] * times
    return groups


def totals(shares: Sequence[Share], circuits: int) -> list[int]:
    """The shots that these jobs give each of so many circuits."""
    shots = np.zeros(circuits, np.int64)
    for share in shares:
        np.add.at(shots, list(share.circuits), share.shots)
    return shots.tolist()


def largest_divisor(number: int, most: int) -> int:
    """The largest divisor of a number that is at most ``most``."""
    if number <= most:
        return number
    small = np.arange(1, math.isqrt(number) + 1)
    small = small[number % small == 0]
    divisors = np.concatenate([small, number // small])
    return int(divisors[divisors <= most].max())


def fill(pubs: Pubs, limits: JobLimits, demands: Sequence[Demand]) -> list[Share]:
    """The pubs in their order, with a new job wherever one is full."""
    jobs: list[Pubs] = [[]]
    executions, seconds, size, template = 0, 0.0, 0, None
    for circuit, shots in pubs:
        demand = demands[circuit]
        executions += shots
        seconds += shots * demand.seconds
        size += demand.pub_bytes + demand.circuit_bytes * (demand is not template)
        if jobs[-1] and (
            len(jobs[-1]) == limits.max_circuits
            or executions > limits.max_executions
            or seconds > limits.max_seconds
            or size > limits.max_bytes
        ):
            jobs.append([])
            executions, seconds = shots, shots * demand.seconds
            size = demand.pub_bytes + demand.circuit_bytes
        jobs[-1].append((circuit, shots))
        template = demand
    return [Share(*zip(*job, strict=True)) for job in jobs]


def _parts(circuits_with: Counter[int], most: int, limits: JobLimits) -> dict[int, Counter[int]]:
    """Each shot number as a sum of pubs, ``{shots: times}``, such that the jobs are few."""
    whole = {n: +Counter({most: n // most, n % most: int(n % most > 0)}) for n in circuits_with}
    if not limits.equal_shots:
        return whole
    spare = limits.spare_pubs(circuits_with.total(), sum(n * k for n, k in circuits_with.items()))

    def cost(parts: dict[int, Counter[int]]) -> float:
        pubs_with: Counter[int] = Counter()
        for count, pubs in parts.items():
            for part, times in pubs.items():
                pubs_with[part] += times * circuits_with[count]
        jobs = sum(limits.fewest_jobs(pubs, part) for part, pubs in pubs_with.items())
        return jobs * spare + pubs_with.total() if pubs_with.total() <= _MAX_PUBS else math.inf

    unit = largest_divisor(math.gcd(*circuits_with), most)
    # Like coins: any number takes few of them, and there are few kinds.
    ladders = [[unit * base**step for step in range(12)] for base in (4, 10, 32)]
    changes = [
        _change(circuits_with, [size for size in sizes if size <= most], most, spare)
        for sizes in ([], *ladders)
    ]
    in_one_unit = {count: Counter({unit: count // unit}) for count in circuits_with}
    return min([whole, in_one_unit, *changes], key=cost)


def _change(
    circuits_with: Counter[int], units: list[int], most: int, spare: int
) -> dict[int, Counter[int]]:
    """Pay each shot number in the units. One that takes too many pubs becomes a unit itself."""
    parts = {}
    for count in sorted(circuits_with):
        full, rest = divmod(count, most)
        pubs: Counter[int] = Counter()
        for unit in sorted(units, reverse=True):
            if unit <= rest:
                pubs[unit], rest = divmod(rest, unit)
        if rest or (pubs.total() - 1) * circuits_with[count] > spare:
            pubs = Counter([count % most])
            units.append(count % most)
        parts[count] = pubs + Counter({most: full})
    return parts
