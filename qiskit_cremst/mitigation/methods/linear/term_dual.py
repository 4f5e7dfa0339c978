"""The linear estimator of one term, for whatever settings the data have.

The estimate is ``Σ_shots weight[circuit] Π_clusters dual[setting, outcome]``. The circuits that
agree on the term's clusters form a *stratum*, and each stratum enters with its mean, so the
estimate is unbiased for any shots as long as no needed stratum is empty.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....core.local_operators import is_natural, likely_squares, pauli_expansion
from ....core.rows import distinct_rows
from .cluster_view import VARIANCE_PER_BIAS, ClusterView
from .factor import Factor

_SWEEPS = 3
# With this many coherent clusters, small omissions add up in phase, as they do on GHZ states.
MANY_CLUSTERS = 3

Part = tuple[ClusterView, str]


@dataclass(frozen=True, eq=False)
class TermDual:
    """The factors and the per-shot weight of each circuit.

    Attributes:
        spread: The standard deviation to expect from the shots.
        tail: The likely bias from the strata that are empty.
        sampling: For a sample of strata, see `sampled_dual`: each circuit's stratum, named by its
            first circuit, and the square root of its chance to have been left out.
    """

    factors: tuple[Factor, ...]
    weights: np.ndarray
    spread: float
    tail: float
    sampling: tuple[np.ndarray, np.ndarray] | None = None


class Strata:
    """The circuits that can serve a term, grouped by the settings of its non-direct clusters."""

    def __init__(self, parts: Sequence[Part], shots: np.ndarray) -> None:
        self.parts = parts
        self.general = [part for part in parts if not part[0].response.is_direct]
        usable, self.direct_power = np.ones(len(shots), bool), 1.0
        for view, letters in parts:
            if view.response.is_direct:
                usable &= is_natural(letters, view.settings)[view.setting_of_circuit]
                self.direct_power *= view.response.direct_amplitude(letters) ** 2
        self.circuits = np.flatnonzero(usable)
        settings = np.array([view.setting_of_circuit[usable] for view, _ in self.general], np.intp)
        settings = settings.reshape(len(self.general), len(self.circuits)).T
        self.first, self.of_circuit = distinct_rows(settings)
        self.settings = settings[self.first]
        self.shots = np.bincount(self.of_circuit, shots[usable])
        self._all_circuits = len(shots)

    @property
    def is_complete(self) -> bool:
        """Whether the clusters' settings occur in all their combinations."""
        return len(self.shots) == math.prod(len(np.unique(own)) for own in self.settings.T)

    @property
    def natural(self) -> np.ndarray:
        """``bool[stratum]``: where an ideal detector would measure the term."""
        return self.product([is_natural(own, view.settings) for view, own in self.general]) > 0

    def per_circuit(self, per_stratum: np.ndarray) -> np.ndarray:
        """Each stratum's entry for its circuits, and 0 for the others."""
        spread = np.zeros(self._all_circuits, per_stratum.dtype)
        spread[self.circuits] = per_stratum[self.of_circuit]
        return spread

    def product(self, per_setting: Sequence[np.ndarray], skip: int | None = None) -> np.ndarray:
        """``[stratum]``: the product of one entry from each non-direct cluster."""
        product = np.ones(len(self.shots))
        for index, (entries, own) in enumerate(zip(per_setting, self.settings.T, strict=True)):
            if index != skip:
                product *= entries[own]
        return product

    def term_dual(
        self,
        duals: Sequence[np.ndarray],
        shots: Sequence[np.ndarray],
        scale: np.ndarray | float,
        tail: float,
    ) -> TermDual:
        """Assemble the unit-norm duals of the non-direct clusters, with each stratum scaled."""
        found = iter(zip(duals, shots, strict=True))
        factors = []
        for view, letters in self.parts:
            if view.response.is_direct:
                factors.append(Factor(view, view.direct_dual(letters), None))
            else:
                dual, worth = next(found)
                factors.append(Factor(view, dual * np.sqrt(_squared_norm(letters)), worth))
        powers = [view.powers(dual) for (view, _), dual in zip(self.general, duals, strict=True)]
        variance = self.direct_power * np.sum(self.product(powers) * scale**2 / self.shots)
        weights = self.per_circuit(scale / self.shots)
        return TermDual(tuple(factors), weights, float(np.sqrt(variance)), tail)


def fit_term_dual(strata: Strata) -> TermDual | None:
    """The duals with the least error on these strata, or ``None`` if they barely show the term.

    Each cluster's dual is optimal given the others, so they are improved in turn. Leaving out
    an empty stratum errs by about as much as one shot in it would, so that is its cost.
    """
    if not len(strata.shots):
        return None
    general, complete = strata.general, strata.is_complete
    anchor = strata.settings[np.argmax(strata.shots * (strata.natural + 1e-6))]
    powers = [
        1.0 * (np.arange(len(view.settings)) == own)
        for (view, _), own in zip(general, anchor, strict=True)
    ]
    sizes, duals, shots = list(powers), list(powers), list(powers)
    for _ in range(_SWEEPS if len(general) > 1 else 1):
        for index, (view, letters) in enumerate(general):
            own, count = strata.settings[:, index], len(view.settings)
            variances = strata.direct_power * strata.product(powers, index) / strata.shots
            cost = np.bincount(own, variances, count)
            if not complete:
                whole = math.prod(size.sum() for k, size in enumerate(sizes) if k != index)
                empty = whole - np.bincount(own, strata.product(sizes, index), count)
                cost = cost + np.maximum(empty, 0) / VARIANCE_PER_BIAS
            occurs = np.bincount(own, minlength=count) > 0
            shots[index] = occurs / np.maximum(cost, 1 / strata.shots.sum())
            if complete:
                duals[index] = view.best_dual(letters, shots[index])
            else:
                duals[index] = view.dual(letters, shots[index], exact=False)
                sizes[index] = view.squared_sizes(letters, duals[index])
            powers[index] = view.powers(duals[index])
    return truncated_dual(strata, duals, shots)


def truncated_dual(
    strata: Strata, duals: Sequence[np.ndarray], shots: Sequence[np.ndarray]
) -> TermDual | None:
    """A product of unit-norm duals, without the strata that are empty."""
    general = strata.general
    operators = [view.operators(dual) for (view, _), dual in zip(general, duals, strict=True)]
    targets = [view.target(letters) for view, letters in general]
    # Whatever else is lacking, the term itself must come out at full size.
    gains = [
        own @ target / (target @ target) for own, target in zip(operators, targets, strict=True)
    ]
    gain = strata.product(gains).sum()
    if not gain > 0.5:
        return None
    return strata.term_dual(duals, shots, 1 / gain, _tail(strata, operators, targets, gain))


def _tail(
    strata: Strata, operators: list[np.ndarray], targets: list[np.ndarray], gain: float
) -> float:
    """The norm of the operator that is estimated minus the one that is wanted."""
    scales = [np.sqrt(likely_squares(letters)) for _, letters in strata.general]
    operators = [own * scale for own, scale in zip(operators, scales, strict=True)]
    targets = [target * scale for target, scale in zip(targets, scales, strict=True)]
    if len(operators) == 2:
        occurs = np.zeros((len(operators[0]), len(operators[1])))
        occurs[tuple(strata.settings.T)] = 1 / gain
        return float(np.linalg.norm(operators[0].T @ occurs @ operators[1] - np.outer(*targets)))
    if len(operators) == 1:
        return float(np.linalg.norm(operators[0].sum(axis=0) / gain - targets[0]))
    sizes = [np.linalg.norm(own, axis=1) for own in operators]
    empty = math.prod(size.sum() for size in sizes) - strata.product(sizes).sum()
    lacking = (own.sum(axis=0) - target for own, target in zip(operators, targets, strict=True))
    return float(max(empty, 0) + sum(map(np.linalg.norm, lacking)))


def _squared_norm(letters: str) -> float:
    return float(np.sum(pauli_expansion(letters) ** 2))
