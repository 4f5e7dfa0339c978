"""Jobs that each hold their own references, so that drift between jobs cancels in a scale factor.

A point is one circuit at one set of parameter values. Points that fit a job stay whole. A larger
one becomes several miniatures of itself or, where its circuits are too many for that, is dealt out
in pairs of opposite flips. Each job then gets references in proportion to its other shots.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, cycle, groupby, islice
from operator import itemgetter

import numpy as np

from .splitting import Demand, JobLimits, Pubs, Share, fill, pubs_by_shots, split

_row = itemgetter(0)
# How full the jobs are planned, until they all fit with their references.
_FILLS = (1, 0.95, 0.85, 0.7, 0.5, 0.3)
# The part of the shots that rounding may cost, for miniatures or for all frames in a small job.
_WASTE = 0.02
# All frames of the references go into each job if they take at most this part of its circuits.
_ROOM_FOR_FRAMES = 1 / 3


@dataclass(frozen=True)
class Spreader:
    """Shares out one run. Each array has an entry for each row.

    Attributes:
        limits: What one job may hold.
        demands: What each row takes of that.
        points: The number of its point, or -1 for a reference circuit.
        pairs: A number that rises with the bases, and is the same for two opposite frames.
        units: The shots of each of its pubs, or 0 if it must get exactly its shots.
        usable: The largest unit that the device takes, up to a given one.
    """

    limits: JobLimits
    demands: Sequence[Demand]
    points: np.ndarray
    pairs: np.ndarray
    units: np.ndarray
    usable: Callable[[int], int]

    def jobs(self, shots: np.ndarray) -> list[Share]:
        """The jobs. A device that needs equal shots may round the rows that have a unit again."""
        references = np.where(self.points < 0, shots, 0)
        limits, own_shots = self.limits, shots - references
        if not (references.any() and own_shots.any()):
            return split(shots.tolist(), limits, self.demands)
        plain = [] if limits.equal_shots else split(shots.tolist(), limits, self.demands)
        if len(plain) == 1:
            return plain
        by_unit = self._by_unit(own_shots, int(references.max()))
        growth = shots.sum() / own_shots.sum()
        share_out = self._references_in_units if limits.equal_shots else self._references_exactly
        longest = min(limits.most_shots, limits.shots_in_time(self.demands))
        for full in _FILLS:
            own = [job for pubs in by_unit for job in self._packed(pubs, growth / full)]
            weights = np.array([sum(n for _, n in job) for job in own]) / own_shots.sum()
            jobs = list(map(self._around, own, share_out(references, own, weights)))
            filled = [share for job in jobs for share in fill(job, limits, self.demands)]
            if len(filled) == len(jobs) and max(max(s.shots) for s in filled) <= longest:
                return filled
        # The jobs are too small to hold a pair of each kind.
        return split(shots.tolist(), limits, self.demands)

    def _by_unit(self, shots: np.ndarray, reference_shots: int) -> list[Pubs]:
        """The user's pubs, in lists that can share a job."""
        by_unit: dict[int, Pubs] = defaultdict(list)
        for row in np.flatnonzero(shots * self.units).tolist():
            unit = int(self.units[row])
            by_unit[unit] += [(row, unit)] * int(shots[row] // unit)
        limits = self.limits
        if limits.equal_shots:
            # Two pairs must fit a job, and references in this unit must not take far too much.
            most = min(limits.most_shots, limits.shots_in_time(self.demands) // 5)
            limits = replace(limits, max_shots=max(1, min(most, 2 * reference_shots)))
        exact = np.where(self.units, 0, shots).tolist()
        for unit, pubs in pubs_by_shots(exact, limits, self.demands).items():
            by_unit[unit] += pubs
        return list(by_unit.values())

    def _packed(self, pubs: Pubs, growth: float) -> list[Pubs]:
        """The user's part of each job, which leaves room to grow by this factor."""
        limits, jobs, last = self.limits, list[Pubs](), None
        most = limits.max_executions, limits.max_seconds, limits.max_circuits, limits.max_bytes
        scale = growth * (1 - 1e-12) / np.array([limit or math.inf for limit in most])
        used = np.full(len(most), math.inf)
        for _, point in groupby(sorted(pubs), lambda pub: self.points[pub[0]]):
            own = list(point)
            demand, shots = self.demands[own[0][0]], sum(n for _, n in own)
            size = len(own) * demand.pub_bytes + demand.circuit_bytes * (demand is not last)
            load, last = scale * (shots, shots * demand.seconds, len(own), size), demand
            if load.max() > 1:
                jobs += filter(None, self._dealt(own, math.ceil(load.max()), load[2:].max() <= 1))
                used[:] = math.inf
            elif (used := used + load).max() <= 1:
                jobs[-1] += own
            else:
                jobs, used = [*jobs, own], load
        return jobs

    def _dealt(self, pubs: Pubs, count: int, fits_each: bool) -> list[Pubs]:
        """One point's pubs in so many jobs. ``fits_each`` says that each could hold them all."""
        row, unit = pubs[0]
        if fits_each and not self.limits.equal_shots:
            return [[(r, m) for r, n in pubs if (m := (n + j) // count)] for j in range(count)]
        small = self.usable(unit // count) if fits_each and self.units[row] else 0
        if small * count >= (1 - _WASTE) * unit:
            return [[(row, small) for row, _ in pubs]] * count
        turns = [(self.pairs[r], k) for r, run in groupby(pubs, _row) for k, _ in enumerate(run)]
        places = {turn: place % count for place, turn in enumerate(sorted(set(turns)))}
        jobs: list[Pubs] = [[] for _ in range(count)]
        for turn, pub in zip(turns, pubs, strict=True):
            jobs[places[turn]].append(pub)
        return jobs

    def _references_in_units(
        self, shots: np.ndarray, jobs: list[Pubs], weights: np.ndarray
    ) -> list[Pubs]:
        """Each job's references: whole sets of frames if its part affords one, else some pairs."""
        pairs, total, frames = self._pairs_of(shots), shots.sum(), int(np.count_nonzero(shots))
        units = [job[0][1] for job in jobs]
        if len(jobs) == 1 and not (shots % units[0]).any():
            return [[(r, units[0]) for r in chain(*pairs) for _ in range(shots[r] // units[0])]]
        counts, owed = [], 1e-6
        for unit, weight in zip(units, weights, strict=True):
            owed += weight * total
            price = unit * frames / len(pairs)
            count = max(1, int(owed // price))
            is_cheap = unit * frames * len(jobs) <= _WASTE * total
            if (count >= len(pairs) or is_cheap) and self._has_room(frames):
                count = max(1, count // len(pairs)) * len(pairs)
            counts.append(count)
            owed -= count * price
        # No frame may be left without shots.
        counts[int(np.argmin(units))] += max(0, len(pairs) - sum(counts))
        turns = cycle(pairs)
        return [
            [(row, unit) for pair in islice(turns, count) for row in pair]
            for unit, count in zip(units, counts, strict=True)
        ]

    def _references_exactly(
        self, shots: np.ndarray, jobs: list[Pubs], weights: np.ndarray
    ) -> list[Pubs]:
        """Each job's references, on a device that takes any shots for each circuit."""
        pairs, rows, found = self._pairs_of(shots), np.flatnonzero(shots).tolist(), list[Pubs]()
        if self._has_room(len(rows)) and shots[rows].min() >= len(jobs):
            parts = np.transpose([_parts(shots[row], weights) for row in rows]).tolist()
            found += [list(zip(rows, own, strict=True)) for own in parts]
        else:
            cuts = math.ceil(len(jobs) / len(pairs))
            pieces = (
                [(r, int(shots[r] + k) // cuts) for r in p] for k in range(cuts) for p in pairs
            )
            found += [[*chain(*islice(pieces, n))] for n in _parts(cuts * len(pairs), weights)]
        most = self.limits.most_shots
        return [[(r, min(most, n - k)) for r, n in job for k in range(0, n, most)] for job in found]

    def _around(self, own: Pubs, references: Pubs) -> Pubs:
        """A job's pubs, with half of its references before the others and half after them."""
        runs = [list(run) for _, run in groupby(sorted(references), _row)]
        # A frame with one pub goes wherever its opposite does, and the next pair to the other side.
        pairs = self.pairs[[run[0][0] for run in runs]]
        sides = np.unique(pairs, return_inverse=True)[1] % 2
        halves = [(run, (len(run) + side) // 2) for run, side in zip(runs, sides, strict=True)]
        # A template is sent again for each run of its rows.
        first = {id(self.demands[row]): row for row, _ in reversed(own)}
        own = sorted(own, key=lambda pub: first[id(self.demands[pub[0]])])
        before, after = (run[:cut] for run, cut in halves), (run[cut:] for run, cut in halves)
        return [*chain(*before), *own, *chain(*after)]

    def _pairs_of(self, shots: np.ndarray) -> list[list[int]]:
        rows = sorted(np.flatnonzero(shots).tolist(), key=self.pairs.__getitem__)
        return [list(pair) for _, pair in groupby(rows, self.pairs.__getitem__)]

    def _has_room(self, frames: int) -> bool:
        return frames <= _ROOM_FOR_FRAMES * (self.limits.max_circuits or math.inf)


def opposite_pairs(groups: Sequence[int], flips: Sequence[np.ndarray]) -> np.ndarray:
    """For each row a number, which it shares with one of its group whose flips are opposite."""
    seen, numbers, pairs = Counter[tuple](), dict[tuple, int](), []
    for group, own in zip(groups, flips, strict=True):
        kind = group, (own ^ own[0]).tobytes()
        seen[kind, own[0]] += 1
        pairs.append(numbers.setdefault((kind, seen[kind, own[0]]), len(numbers)))
    return np.array(pairs)


def _parts(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole numbers of at least 1 with this sum, in about these proportions."""
    return 1 + np.diff(np.rint(np.cumsum([0, *weights]) * (total - len(weights))).astype(int))
