r"""Shots in a common unit, so that a device that needs equal shots takes them as one job.

A circuit that asks for n shots gets m = u·max(1, round(s·n / u)) and runs as m / u pubs. The
unit u and the scale s ≤ 1 are the same for all circuits, so equal shots stay equal, and s is the
largest at which no budget is exceeded. Where shots were shared out to minimise a variance, rounding
multiplies that variance by

.. math:: R = \frac{\sum_i n_i^2 / m_i}{\sum_i n_i}.

The unit minimises the largest R of any budget, plus a price for the pubs and the jobs.
"""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from .splitting import JobLimits, largest_divisor

# One more pub for each circuit counts as this much variance. The optimum is then about four pubs
# for each circuit, at which rounding costs about 1%.
_PRICE_OF_A_PUB = 0.004
# Twice the jobs, each with its own start and its wait in the queue, count as this much.
_PRICE_OF_A_JOB = 0.03
# Shots stay as they are if that takes at most this many pubs for each circuit, or in all.
_EXACT_PUBS_EACH = 8
_EXACT_PUBS = 256
# Budgets whose mean shots differ by at most this factor would gain nothing from a unit each.
_ALIKE = 4
_CANDIDATES = 48
_BISECTIONS = 24


def in_units(budgets: Sequence[np.ndarray], limits: JobLimits) -> list[tuple[int, np.ndarray]]:
    """Each budget's unit, and how many of it each circuit gets, on a device of equal shots.

    No budget's total grows, no circuit is left without shots, and a budget's equal shots stay
    equal. Budgets that are too unlike to share a job are parted where they differ most.
    """
    if not budgets:
        return []
    shots = np.concatenate(budgets).astype(np.int64)
    starts = np.cumsum([0, *map(len, budgets)])
    unit, rounded = _best_unit(shots, starts[:-1], limits)
    spare = limits.spare_pubs(len(shots), int(rounded.sum()))
    means = np.array([budget.mean() for budget in budgets])
    if rounded.sum() // unit <= len(shots) + spare or means.max() <= _ALIKE * means.min():
        return [(unit, own) for own in np.split(rounded // unit, starts[1:-1])]
    ordered = np.sort(means)
    is_large = means > ordered[np.argmax(ordered[1:] / ordered[:-1])]
    small, large = (
        iter(in_units(list(compress(budgets, chosen)), limits)) for chosen in (~is_large, is_large)
    )
    return [next(large if own else small) for own in is_large]


def _best_unit(shots: np.ndarray, starts: np.ndarray, limits: JobLimits) -> tuple[int, np.ndarray]:
    exact = largest_divisor(int(np.gcd.reduce(shots)), limits.most_shots)
    fewest = int(np.sum(-(-shots // limits.most_shots)))
    total = int(shots.sum())
    few = min(
        max(_EXACT_PUBS_EACH * fewest, _EXACT_PUBS), fewest + limits.spare_pubs(fewest, total)
    )
    fewest_jobs = max(limits.fewest_jobs(fewest, 1), -(-total // limits.max_executions))
    if total // exact <= few and limits.fewest_jobs(total // exact, exact) <= fewest_jobs:
        return exact, shots
    totals = np.add.reduceat(shots, starts)
    largest = min(int((totals // np.diff([*starts, len(shots)])).min()), limits.most_shots)
    # Whole fractions of the largest and of the smallest shots suit nearly equal shots best.
    units = {exact, *np.geomspace(math.ceil(largest / 32), largest, _CANDIDATES).astype(int)}
    units |= {int(top) // parts for top in (largest, shots.min()) for parts in range(1, 9)}
    scored = []
    for unit in sorted(int(unit) for unit in units if 1 <= unit <= largest):
        rounded = _rounded(shots, starts, totals, unit)
        growth = (np.add.reduceat(shots * (shots / rounded), starts) / totals).max()
        pubs = int(rounded.sum()) // unit
        jobs = limits.fewest_jobs(pubs, unit)
        price = _PRICE_OF_A_PUB * pubs / fewest + _PRICE_OF_A_JOB * jobs / fewest_jobs
        scored.append((growth + price, unit))
    unit = min(scored)[1]
    return unit, _rounded(shots, starts, totals, unit)


def _rounded(shots: np.ndarray, starts: np.ndarray, totals: np.ndarray, unit: int) -> np.ndarray:
    def at(scale: float) -> np.ndarray:
        return unit * np.maximum(1, np.rint(scale * shots / unit).astype(np.int64))

    def fits(scale: float) -> bool:
        return bool((np.add.reduceat(at(scale), starts) <= totals).all())

    # A scale of 0 fits, since the unit is at most any budget's mean.
    low, high = float(fits(1.0)), 1.0
    for _ in range(_BISECTIONS * (low < high)):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return at(low)
