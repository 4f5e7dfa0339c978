r"""The linear estimator of one term, for whatever settings the data have.

The circuits that agree on the term's general clusters, and are natural on its direct ones, form a
*stratum* s. With its :math:`N_s` shots,

.. math:: \hat O = \sum_s \frac{1}{N_s} \sum_{\text{shots in } s} \prod_k D_k(s_k, o_k) .

Each stratum enters with its mean, so this is unbiased for any shots as long as no needed stratum is
empty. For the maximally mixed state its variance is at most
:math:`\sum_s \prod_k P_k(s_k) / N_s`, where the *power* :math:`P_k` is the mean square of
:math:`D_k`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....core.local_operators import is_natural, likely_squares, pauli_expansion
from ....core.rows import distinct_rows
from .cluster_view import VARIANCE_PER_BIAS, ClusterView, Factor

# Further sweeps can only lower the variance: an exact dual is unbiased after any number of them.
_SWEEPS = 3
# With this many general clusters, small omissions add up in phase, as they do on GHZ states.
MANY_CLUSTERS = 3
# Strata that show less than this share of a term would have to be scaled up by more than two.
_LEAST_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class TermDual:
    """The factors and the per-shot weight of each circuit.

    Attributes:
        spread: The standard deviation to expect from the shots.
        tail: The likely bias from the strata that are empty.
        shots: Those of the strata in which an ideal detector would measure the term, or else all.
        sampling: For a sample of strata, see `sampled_dual`: each circuit's stratum, named by its
            first circuit, and the square root of its chance to have been left out.
    """

    factors: tuple[Factor, ...]
    weights: np.ndarray
    spread: float
    tail: float
    shots: float
    sampling: tuple[np.ndarray, np.ndarray] | None = None


class Strata:
    """The circuits that can serve a term, grouped by the settings of its general clusters.

    Args:
        parts: Each of the term's clusters, with its letters.
        shots: ``[circuit]``.

    Attributes:
        views: The general clusters, and ``letters`` theirs.
        settings: ``[stratum, general cluster]``, places in each view's settings.
        shots: ``[stratum]``.
    """

    def __init__(self, parts: Sequence[tuple[ClusterView, str]], shots: np.ndarray) -> None:
        self._parts, self._all_circuits = parts, len(shots)
        self.views = [view for view, _ in parts if not view.response.is_direct]
        self.letters = [letters for view, letters in parts if not view.response.is_direct]
        usable, self._direct_power = np.ones(len(shots), bool), 1.0
        for view, letters in parts:
            if view.response.is_direct:
                usable &= is_natural(letters, view.settings)[view.setting_of_circuit]
                self._direct_power *= view.response.direct_amplitude(letters) ** 2
        self.circuits = np.flatnonzero(usable)
        settings = np.array([view.setting_of_circuit[usable] for view in self.views], np.intp)
        settings = settings.reshape(len(self.views), len(self.circuits)).T
        self.first, self.of_circuit = distinct_rows(settings)
        self.settings = settings[self.first]
        self.shots = np.bincount(self.of_circuit, shots[usable])

    @cached_property
    def natural(self) -> np.ndarray:
        """``bool[stratum]``: where an ideal detector would measure the term."""
        return self.product([*map(is_natural, self.letters, (v.settings for v in self.views))]) > 0

    def per_circuit(self, per_stratum: np.ndarray) -> np.ndarray:
        """Each stratum's entry for its circuits, and 0 for the others."""
        spread = np.zeros(self._all_circuits, per_stratum.dtype)
        spread[self.circuits] = per_stratum[self.of_circuit]
        return spread

    def product(self, per_setting: Sequence[np.ndarray], skip: int | None = None) -> np.ndarray:
        """``[stratum]``: the product of one entry from each general cluster."""
        product = np.ones(len(self.shots))
        for index, entries in enumerate(per_setting):
            if index != skip:
                product *= entries[self.settings[:, index]]
        return product

    def costs(
        self, powers: Sequence[np.ndarray], index: int, scale: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """``[setting]``: the term's variance for each unit of one cluster's power."""
        variances = self._direct_power * self.product(powers, index) * scale**2 / self.shots
        return np.bincount(self.settings[:, index], variances, len(powers[index]))

    def term_dual(
        self, duals: list[np.ndarray], shots: list[np.ndarray], scale: np.ndarray, tail: float
    ) -> TermDual:
        """Assemble the unit-norm duals of the general clusters, with each stratum scaled."""
        found, factors = zip(duals, shots, strict=True), []
        for view, letters in self._parts:
            if view.response.is_direct:
                factors.append(Factor(view, view.direct_dual(letters), None))
            else:
                dual, worth = next(found)
                factors.append(Factor(view, dual * np.linalg.norm(pauli_expansion(letters)), worth))
        powers = list(map(ClusterView.powers, self.views, duals))
        variance = self._direct_power * np.sum(self.product(powers) * scale**2 / self.shots)
        weights = self.per_circuit(scale / self.shots)
        natural = self.shots @ self.natural or self.shots.sum()
        return TermDual(tuple(factors), weights, float(np.sqrt(variance)), tail, natural)


def fit_term_dual(strata: Strata) -> TermDual | None:
    """The duals with the least error on these strata, or ``None`` if they barely show the term.

    The variance is quadratic in each cluster's dual, so they are improved in turn, starting from
    the natural stratum with the most shots. An empty stratum costs the likely square of its bias.
    """
    if not len(strata.shots):
        return None
    views = strata.views
    complete = len(strata.shots) == math.prod(len(np.unique(met)) for met in strata.settings.T)
    anchor = strata.settings[np.argmax(strata.shots * (strata.natural + 1e-6))]
    powers = [1.0 * (np.arange(len(v.settings)) == k) for v, k in zip(views, anchor, strict=True)]
    sizes, duals, shots = list(powers), list(powers), list(powers)
    for _ in range(_SWEEPS if len(views) > 1 else 1):
        for index, (view, letters) in enumerate(zip(views, strata.letters, strict=True)):
            settings, cost = strata.settings[:, index], strata.costs(powers, index)
            if not complete:
                whole = math.prod(size.sum() for k, size in enumerate(sizes) if k != index)
                empty = whole - np.bincount(settings, strata.product(sizes, index), len(cost))
                cost = cost + np.maximum(empty, 0) / VARIANCE_PER_BIAS
            occurs = np.bincount(settings, minlength=len(cost)) > 0
            shots[index] = occurs / np.maximum(cost, 1 / strata.shots.sum())
            if complete:
                duals[index] = view.best_dual(letters, shots[index])
            else:
                duals[index] = view.dual(letters, shots[index], exact=False)
                sizes[index] = view.squared_sizes(letters, duals[index])
            powers[index] = view.powers(duals[index])
    return truncated_dual(strata, duals, shots)


def truncated_dual(
    strata: Strata, duals: list[np.ndarray], shots: list[np.ndarray]
) -> TermDual | None:
    """A product of unit-norm duals, without the strata that are empty."""
    operators = list(map(ClusterView.operators, strata.views, duals))
    targets = list(map(ClusterView.target, strata.views, strata.letters))
    # Whatever else is lacking, the term itself must come out at full size.
    gain = strata.product([o @ t / (t @ t) for o, t in zip(operators, targets, strict=True)]).sum()
    if not gain > _LEAST_GAIN:
        return None
    scales = [np.sqrt(likely_squares(letters)) for letters in strata.letters]
    operators, targets = (list(map(np.multiply, each, scales)) for each in (operators, targets))
    return strata.term_dual(duals, shots, 1 / gain, _tail(strata, operators, targets, gain))


def _tail(
    strata: Strata, operators: list[np.ndarray], targets: list[np.ndarray], gain: float
) -> float:
    """The norm of the operator that is estimated minus the one that is wanted.

    For many clusters, the triangle inequality's bound on it.
    """
    if len(operators) == 2:
        occurs = np.zeros((len(operators[0]), len(operators[1])))
        occurs[tuple(strata.settings.T)] = 1 / gain
        return float(np.linalg.norm(operators[0].T @ occurs @ operators[1] - np.outer(*targets)))
    if len(operators) == 1:
        return float(np.linalg.norm(operators[0].sum(axis=0) / gain - targets[0]))
    sizes = [np.linalg.norm(by_setting, axis=1) for by_setting in operators]
    empty = math.prod(size.sum() for size in sizes) - strata.product(sizes).sum()
    lacking = (o.sum(axis=0) - target for o, target in zip(operators, targets, strict=True))
    return float(max(empty, 0) + sum(map(np.linalg.norm, lacking)))
