"""Coverage, error over error bar and warnings for each kind of case, and what fails the audit."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from .ways import Outcome

LEAST_COVERAGE, MOST_COVERAGE, MOST_FALSE_ALARMS = 0.92, 0.98, 0.05
# With about fifty rows, one falls into such a tail by chance in at most one audit of fifteen.
TAIL = 0.00135
# One value this far off fails on its own. With few shots, tails are longer than a Gaussian's.
GROSS_ERROR = 6
# An error of rounding size is that of a certain outcome, which no interval can miss.
_ROUNDING = 1e-7


class Row(NamedTuple):
    """The figures of some cases. Coverage and z are of those that came with no warning."""

    cases: int
    coverage: float
    silent: int
    z: float
    warned: float


def scores(outcome: Outcome) -> np.ndarray:
    """Error over error bar, of the values that are not certain. A silent NaN is infinitely off."""
    errors = np.nan_to_num(np.abs(outcome.errors), nan=np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(errors / outcome.stds, nan=np.inf, posinf=np.inf)[errors > _ROUNDING]


def row_of(outcomes: Sequence[Outcome]) -> Row:
    """Each case counts once, however many values it has."""
    silent = [own for one in outcomes if not one.said and len(own := scores(one))]
    warned = float(np.mean([bool(one.said) for one in outcomes]))
    if not silent:
        return Row(len(outcomes), np.nan, 0, np.nan, warned)
    coverage = float(np.mean([np.mean(own < 1.96) for own in silent]))
    z = float(np.sqrt(np.mean([np.mean(own**2) for own in silent])))
    return Row(len(outcomes), coverage, len(silent), z, warned)


def rows(outcomes: Sequence[Outcome]) -> dict[tuple[str, str], Row]:
    """By axis and kind. Cases that run into a documented limit have rows of their own."""
    groups = defaultdict(list)
    for one in outcomes:
        kinds = (
            {"Declared limit": one.case.limit} if one.case.limit else {"All": "", **one.case.kinds}
        )
        for key in kinds.items():
            groups[key].append(one)
    axes = ["All", *outcomes[0].case.kinds, "Declared limit"]
    return {
        key: row_of(groups[key]) for key in sorted(groups, key=lambda k: (axes.index(k[0]), k[1]))
    }


def false_alarms(outcomes: Sequence[Outcome]) -> tuple[list[Outcome], int]:
    """The ordinary cases with a warning though every value was fine, and how many were ordinary."""
    ordinary = [one for one in outcomes if one.case.is_ordinary]
    alarms = [one for one in ordinary if one.said and len(one.errors) and (scores(one) < 3).all()]
    return alarms, len(ordinary)


def failures(outcomes: Sequence[Outcome]) -> list[str]:
    """One line for each reason why the audit fails."""
    found = [
        f"{scores(one).max():.1f} error bars off, with no warning: {describe(one)}"
        for one in outcomes
        if not one.said and not one.case.limit and (scores(one) > GROSS_ERROR).any()
    ]
    for (axis, kind), row in rows(outcomes).items():
        # Binomial tails, since a row may have few cases: so many misses or more, or so many hits.
        hits, misses = row.silent * row.coverage, row.silent * (1 - row.coverage)
        tails = betainc([misses, hits], [hits + 1, misses + 1], [1 - LEAST_COVERAGE, MOST_COVERAGE])
        if (tails < TAIL).any() and axis != "Declared limit":
            found.append(f"{axis} {kind}: the intervals cover {row.coverage:.1%}")
    alarms, ordinary = false_alarms(outcomes)
    if len(alarms) > MOST_FALSE_ALARMS * ordinary:
        found.append(
            f"{len(alarms)} of {ordinary} ordinary cases warn, such as {describe(alarms[0])}"
        )
    return found


def describe(outcome: Outcome) -> str:
    """The flags that repeat a case, and what it is."""
    case = outcome.case
    kinds = ", ".join([*case.kinds.values(), f"{case.device.width} qubits, {case.shots:,} shots"])
    return f"--seed {case.seed[0]} --case {case.seed[1]} ({kinds})"


def table(outcomes: Sequence[Outcome]) -> str:
    """In Markdown."""
    lines = [
        "| Axis | Kind | Cases | Coverage | Error over bar | Warned |",
        "|---|---|--:|--:|--:|--:|",
    ]
    for (axis, kind), row in rows(outcomes).items():
        figures = f"{row.cases:,} | {row.coverage:.1%} | {row.z:.2f} | {row.warned:.0%}"
        lines.append(f"| {axis} | {kind} | {figures} |")
    alarms, ordinary = false_alarms(outcomes)
    return "\n".join([*lines, "", f"False alarms: {len(alarms)} of {ordinary:,} ordinary cases."])
