"""A statistic's mean and standard error, by whichever dual suits it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....limits import MAX_DISTRIBUTION_QUBITS
from ...feed_forward.masks import Weights
from ..channel import Channel, Group, row_blocks
from ..draws import seeded_by
from .exact import Dual, dual_of_table, dual_of_terms, sensitivity, tabulated
from .sampled import LEAST_ROWS, sampled_dual
from .statistic import Function, Statistic

# With a few more to find its bits, a function is evaluated about 30 times for each shot.
EVALUATIONS = 26
# A ratio's error is far from normal once its denominator is within so many errors of 0.
_LEAST_SELECTED_SIGMAS = 2
_SUPPORT_ROUNDS, _WALKS = 3, 64


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error. It is NaN if ``blind`` columns matter, or no shot counts."""

    value: float
    std: float
    blind: tuple[int, ...] = ()


class Mixture:
    """A dynamic circuit's ``bits``, stratum after stratum, whose weights undo wrong branches."""

    def __init__(self, bits: np.ndarray, sizes: Sequence[int], weights: Weights) -> None:
        self.bits, self.weights, self._sizes = bits, weights, np.array(sizes)
        self.by_shot = (weights.values[:, 0] * len(bits) / sizes).repeat(sizes)

    def dual(self, dual_of: Callable) -> tuple[Dual | None, tuple[int, ...]]:
        """From the duals of the shots of either sign, whose numbers follow their weights."""
        values, sizes = np.zeros(len(self.bits)), self._sizes
        references, variance, gradients = np.zeros(()), 0.0, dict[Group, np.ndarray]()
        for rows in filter(np.any, (self.by_shot < 0, self.by_shot >= 0)):
            dual, blind = dual_of(np.asfortranarray(self.bits[rows]))
            if dual is None:
                return dual, blind
            values[rows], total = dual.shots, self.by_shot @ rows / len(rows)
            references, variance = references + total * dual.references, variance + dual.variance
            gradients |= {g: gradients.get(g, 0) + total * own for g, own in dual.gradients.items()}
        means = np.add.reduceat(values, starts := sizes.cumsum() - sizes) / sizes
        spread = (values - means.repeat(sizes)) * np.sqrt(sizes / (sizes - 1).clip(1)).repeat(sizes)
        noise = np.add.reduceat(spread**2, starts) / sizes**2
        slopes = np.hstack([*self.weights.errors(means[:, None], noise[:, None]).values()])
        shots = np.mean(self.by_shot * values) + self.by_shot * spread
        return Dual(shots, dual.step, references, gradients, variance, slopes), ()


def expectation(
    statistic: Statistic,
    shots: np.ndarray | Mixture,
    channel: Channel,
    given: Statistic | None = None,
    evaluations: int = EVALUATIONS,
) -> Estimate:
    """From the shots ``uint8[shot, column]`` as read. With a condition, it is a ratio of means."""

    def dual_of(part: Statistic, count: int) -> tuple[Dual | None, tuple[int, ...]]:
        on = partial(_dual, part, channel=channel, evaluations=count)
        return shots.dual(on) if isinstance(shots, Mixture) else on(shots)

    if given is None:
        dual, blind = dual_of(statistic, evaluations)
        return Estimate(np.nan, np.inf, blind) if dual is None else _estimate(dual, channel)

    def selected(bits: np.ndarray) -> np.ndarray:
        return 1.0 * (given.function(bits) != 0)

    def excess(bits: np.ndarray) -> np.ndarray:
        return np.where(selected(bits), statistic.function(bits) - centre, 0)

    # Around its raw mean, the numerator hardly shares the noise of the denominator's draws.
    raw = shots.bits if isinstance(shots, Mixture) else shots
    kept = statistic.function(raw)[selected(raw) > 0]
    centre = kept.mean() if len(kept) else 0.0
    known = statistic.support is not None and given.support is not None
    support = {*(statistic.support or ()), *(given.support or ())} if known else None
    (above, blind), (below, more) = (
        dual_of(part, evaluations // 2)
        for part in (Statistic(excess, support=support), Statistic(selected, support=given.support))
    )
    if above is None or below is None:
        return Estimate(np.nan, np.inf, tuple({*blind, *more}))
    share = _estimate(below, channel)
    if not share.value > _LEAST_SELECTED_SIGMAS * share.std:
        return Estimate(np.nan, np.inf)
    ratio = above.shots.mean() / share.value
    gradients = {group: -ratio * gradient for group, gradient in below.gradients.items()}
    for group, gradient in above.gradients.items():
        gradients[group] = gradients.get(group, 0) + gradient
    rest = above.shots - ratio * below.shots
    references = above.references - ratio * below.references
    variance = above.variance + ratio**2 * below.variance
    slopes = above.slopes - ratio * below.slopes
    std = _estimate(Dual(rest, above.step, references, gradients, variance, slopes), channel).std
    return Estimate(float(centre + ratio), std / share.value)


def _dual(
    statistic: Statistic, raw: np.ndarray, channel: Channel, evaluations: int
) -> tuple[Dual | None, tuple[int, ...]]:
    """The dual, or else the columns that the detector cannot see."""
    function, support = partial(_finite, statistic.function), statistic.support
    terms, most = statistic.terms, 4 * evaluations * max(len(raw), LEAST_ROWS)
    few = min(np.log2(most), MAX_DISTRIBUTION_QUBITS)
    if support is None:
        support = range(channel.width) if channel.width <= few else _support(function, raw)
    elif blind := channel.unseen(support):
        return None, blind
    if terms is not None:
        projected = {k for _, on, at in terms for c, k in zip(on, at, strict=True) if c != "Z"}
        if not any(group.is_referenced for group in channel.groups_of(projected)):
            return dual_of_terms(terms, raw, channel), ()
    groups = channel.groups_of(support or [0])
    if sum(len(group.columns) for group in groups) <= few:
        table = tabulated(function, groups, raw[0])
        support, step = sensitivity(table, groups)
        if blind := channel.unseen(support):
            return None, blind
        return dual_of_table(table, step, groups, raw, channel.references), ()
    if blind := channel.unseen(support):
        return None, blind
    return sampled_dual(function, groups, raw, channel, evaluations, seeded_by(raw)), ()


def _finite(function: Function, bits: np.ndarray) -> np.ndarray:
    values = function(bits)
    if not np.isfinite(values).all():
        string = "".join(map(str, bits[np.isfinite(values).argmin(), ::-1]))
        raise ValueError(
            f"The function is not finite at the string {string:.80}. It is also called on strings "
            "that were never read: give it a value there, or leave them out with given=."
        )
    return values


def _support(function: Function, raw: np.ndarray) -> Collection[int]:
    """The columns that a function depends on near the shots, or all if they are many.

    All other columns are scrambled, in every shot. Where that changes the value, a walk from the
    shot to its scrambled twin, one bit at a time, shows further columns.
    """
    rng, width = seeded_by(raw), raw.shape[1]
    if len(raw) < LEAST_ROWS:
        raw = np.resize(raw, (LEAST_ROWS, width))
        raw = raw ^ (rng.random(raw.shape) < np.linspace(0, 0.5, LEAST_ROWS)[:, None] ** 3)
    found, failures = np.zeros(width, bool), 0
    for rows in row_blocks(*raw.shape):
        bits = np.ascontiguousarray(raw[rows])
        values, scramble = function(bits), rng.integers(2, size=bits.shape, dtype=bool)
        while len(changed := np.flatnonzero(function(bits ^ (scramble & ~found)) != values)):
            if (failures := failures + 1) > _SUPPORT_ROUNDS or found.mean() > 0.5:
                return range(width)
            for row in rng.choice(changed, _WALKS):
                path = rng.permutation(np.flatnonzero(scramble[row] & ~found))
                walk = np.zeros((len(path) + 1, width), np.uint8)
                walk[1:, path] = np.tri(len(path), dtype=np.uint8)
                found[path[np.diff(function(walk ^ bits[row])) != 0]] = True
    return np.flatnonzero(found).tolist() or range(width)


def _estimate(dual: Dual, channel: Channel) -> Estimate:
    """A change δA of a group changes its inverse by ``-A⁻¹ δA A⁻¹``."""
    value, shifts, slopes = float(dual.shots.mean()), np.zeros(1), np.zeros(channel.width)
    for group, gradient in dual.gradients.items():
        if not group.is_referenced:
            shifts = shifts + np.tensordot(group.error_terms, gradient @ group.inverse.T)
            for place, column in enumerate(group.columns):
                flipped = group.inverse[:, np.arange(len(gradient)) ^ 1 << place]
                slopes[column] = abs(np.sum(gradient * (flipped - group.inverse)))
    # Crosstalk that the groups cut changes each bit's flip rate by half its shift. In a string such
    # as all ones, every qubit's neighbours pull the same way, so the changes add up. A joint flip
    # moves one outcome's probability by its bits' slope, and their parity by twice that.
    joint = sum(link.joint_rate * slopes[list(link.columns)].min() for link in channel.cut_links)
    variance = np.mean(shifts**2) + (slopes @ channel.shifts / 2) ** 2 + 2 * joint**2
    variance += _variance_of_mean(dual.shots, dual.step) + np.sum(np.square(dual.slopes))
    if len(dual.references):
        step = min(dual.step, 2 * abs(value))
        variance += max(_variance_of_mean(dual.references, step) + dual.variance, 0)
    return Estimate(value, float(np.sqrt(variance)))


def _variance_of_mean(values: np.ndarray, step: float) -> float:
    """With the farthest value counted twice, since few shots, or rare events, understate it.

    If all values agree, the next one could still have differed by the step.
    """
    squares = (values - values.mean()) ** 2
    return float(max(squares.sum() + squares.max(), step**2) / len(values) ** 2)
