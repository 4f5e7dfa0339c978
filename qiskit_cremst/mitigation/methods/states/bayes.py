r"""The Bayesian method: each connected cluster's posterior mean under the Hilbert-Schmidt prior.

A small change of the log-likelihood ℓ moves the posterior mean of the Pauli vector r by
:math:`\operatorname{Cov}(r, \delta\ell) \approx \operatorname{Cov}(r) \, \nabla\delta\ell`, so a
bootstrap replicate needs no new chains. The variance is the larger of the replicates' scatter and
the posterior's width, plus the bias of `estimation`, whose Δ here holds the prior's pull too.

The state is ``L L† / tr`` with L lower triangular, in the eigenbasis of the likelihood fit. By
Bartlett's decomposition the prior is then a product of Gaussians and powers, with no gauge freedom,
so the Hessian at the mode is a good mass matrix even for nearly pure states. With ℓ the
log-likelihood of `fits` and d the dimension, Hamiltonian chains sample :math:`e^{-E}` for

.. math::
    E(L) = \operatorname{tr}(L L^\dagger) - \sum_{i=0}^{d-1} (2d - 2i - 1) \log L_{ii} - \ell .

The trace t then follows a Gamma(d²) distribution, independently of the state. Where t is small the
posterior is narrow in L, and a chain that gets there sticks. So small states get the further energy
:math:`(K / d^2 - 1)(t - d^2 \log t)`, which narrows t to a Gamma(K) and leaves the state as it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....core.local_operators import Term
from ....core.pauli import from_pauli, kron_rows
from ....core.shots import ShotTable
from ....limits import MAX_BAYES_QUBITS
from ..model_based import Loadings
from .estimation import StateEstimation
from .fits import (
    LEAST_PROBABILITY,
    Block,
    Convergence,
    LogLikelihood,
    States,
    fit_state,
    pauli_vectors,
)
from .method import Likelihood

# With 200 effective draws, the chains' noise adds half a percent to the variance.
_LARGEST_R_HAT, _FEWEST_DRAWS = 1.05, 200
# The mass matrix makes the posterior nearly a unit Gaussian. Six leaps of about 0.3 are then a
# quarter period, after which a draw is independent of the last, and only the step needs a warm-up.
# 2,400 draws put the mean within a few percent of the posterior's width.
_CHAINS, _WARM_UP, _DRAWS, _LEAPS = 16, 40, 150, 6
_TARGET_ACCEPTANCE = 0.8
# K, as three qubits have it anyway. The posterior's width in L then varies by 1 / (2 √K), or 6%.
_LEAST_TRACE_SHAPE = 64


class _Posteriors(States):
    name, most_qubits = "bayes", MAX_BAYES_QUBITS

    def _convergence(self, terms: dict[Block, list[Term]]) -> Convergence:
        failed, r_hats, draws = [], [1.0], [math.inf]
        for block, pieces in terms.items():
            checks = [self.fit(block).diagnose(kron_rows(self.expansions(t)[::-1])) for t in pieces]
            r_hats.append(max(r_hat for r_hat, _ in checks))
            draws.append(min(count for _, count in checks))
            if not (r_hats[-1] <= _LARGEST_R_HAT and draws[-1] >= _FEWEST_DRAWS):
                failed.append(block)
        detail = f" (R-hat {max(r_hats):.2f}, {min(draws):.0f} effective draws)"
        return failed, detail, {"r_hat": max(r_hats), "effective_draws": min(draws)}

    def _fit(self, block: Block, likelihood: LogLikelihood) -> Posterior:
        return sample_posterior(likelihood, self.generator(np.array(block), likelihood.counts))


class _PosteriorEstimation(StateEstimation):
    # A replicate is this small a part of a full one, so that the response to it is linear.
    replicates, step = 128, 0.01

    def _refit(self, block: Block, table: ShotTable, coefficients: dict) -> np.ndarray:
        """The posterior mean after a change of the log-likelihood, to first order."""
        posterior = self._states.fit(block)
        change = self._score(block, table, coefficients) - self._scores[block]
        return posterior.vector + posterior.covariance @ change / self.step

    @cached_property
    def _scores(self) -> dict[Block, np.ndarray]:
        return {block: self._score(block, self._states.table, {}) for block in self._by_block}

    def _score(self, block: Block, table: ShotTable, coefficients: dict) -> np.ndarray:
        """The log-likelihood's gradient at the posterior mean."""
        likelihood = self._states.likelihood(block, table, coefficients)
        return likelihood.gradient(self._states.fit(block).vector)

    def loadings_within_model(self, by_term: Any) -> Iterator[Loadings]:
        yield from super().loadings_within_model(by_term)
        yield Loadings(self, (by_term @ self._slopes) * self._excess)

    def _most_likely(self, block: Block) -> np.ndarray:
        return self._states.fit(block).most_likely

    @cached_property
    def _excess(self) -> np.ndarray:
        """``[piece]``: what the posterior's width adds to the scatter of its mean."""
        states, excess = self._states, []
        for piece, value in self._read.items():
            operator = kron_rows(states.expansions(piece)[::-1])
            width = operator @ states.fit(states.block(piece)).covariance @ operator
            excess.append(width - np.mean([(r[piece] - value) ** 2 for r in self._bootstrap[0]]))
        return np.sqrt(np.maximum(excess, 0))


class Bayes(Likelihood):
    """The likelihood method's designs, with posterior means in place of its fits."""

    name, states, estimation = "bayes", _Posteriors, _PosteriorEstimation


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the Pauli vector, ``[chain, draw, Pauli]``, and the most likely one."""

    draws: np.ndarray
    most_likely: np.ndarray

    @cached_property
    def vector(self) -> np.ndarray:
        return self.draws.mean(axis=(0, 1))

    @cached_property
    def covariance(self) -> np.ndarray:
        return np.cov(self.draws.reshape(-1, self.draws.shape[2]), rowvar=False)

    def diagnose(self, operator: np.ndarray) -> tuple[float, float]:
        """The split R̂ and the effective number of draws of one operator's expectation value."""
        values = self.draws @ operator
        halves = values[:, : values.shape[1] // 2 * 2].reshape(2 * len(values), -1)
        within, between = halves.var(axis=1, ddof=1).mean(), halves.mean(axis=1).var(ddof=1)
        if within == 0:
            return np.inf, 0.0
        total = within * (1 - 1 / halves.shape[1]) + between
        return np.sqrt(total / within), min(len(halves) * total / between, halves.size)


class _Energy:
    """The negative log-posterior and its gradient, for points ``[b, d²]``."""

    def __init__(self, likelihood: LogLikelihood) -> None:
        self.likelihood, self.size = likelihood, likelihood.dimension
        self.most_likely = fit = fit_state(likelihood).vector
        values, vectors = np.linalg.eigh(from_pauli(fit) / self.size)
        self.basis = vectors[:, ::-1]
        self.powers = 2 * np.arange(self.size, 0, -1) - 1
        self.stiffness = max(_LEAST_TRACE_SHAPE / self.size**2 - 1, 0)
        self.below = np.tri(self.size, k=-1, dtype=bool)
        lifted = np.maximum(values[::-1], 0) + 1 / likelihood.counts.sum()
        self.start = np.diag(self.size * np.sqrt(lifted)).ravel()
        self.reference = np.maximum(likelihood.probabilities(fit[None]), LEAST_PROBABILITY)

    def state(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Pauli vectors, with the traces and roots behind them."""
        # The lower triangle holds the real parts and the upper one the imaginary parts.
        square = points.reshape(-1, self.size, self.size)
        roots = self.basis @ (square * ~self.below.T + 1j * square.swapaxes(1, 2) * self.below)
        return *pauli_vectors(roots), roots

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors, traces, roots = self.state(points)
        probabilities = np.maximum(self.likelihood.probabilities(vectors), LEAST_PROBABILITY)
        force = self.basis.conj().T @ self.likelihood.force(vectors, probabilities, traces) @ roots
        gradient = force.real * ~self.below.T + (force.imag * self.below).swapaxes(1, 2)
        inwards = 1 + self.stiffness * (1 - self.size**2 / traces)
        gradient = gradient.reshape(points.shape) + 2 * inwards * points
        diagonal = points[:, :: self.size + 1]
        gradient[:, :: self.size + 1] -= self.powers / diagonal
        energy = traces[:, 0] - np.log(np.abs(diagonal)) @ self.powers
        energy += self.stiffness * (traces - self.size**2 * np.log(traces))[:, 0]
        energy -= np.log(probabilities / self.reference) @ self.likelihood.counts
        return np.where((diagonal > 0).all(axis=1), energy, np.inf), gradient


def sample_posterior(likelihood: LogLikelihood, rng: np.random.Generator) -> Posterior:
    """Run several chains at once, started from the Gaussian around the mode."""
    energy_of = _Energy(likelihood)
    mode, scale = _find_mode(energy_of)
    points = mode + rng.standard_normal((_CHAINS, len(mode))) @ scale
    points[:, :: energy_of.size + 1] = np.abs(points[:, :: energy_of.size + 1])
    energy, gradient = energy_of(points)
    step, draws = 0.3, []
    for iteration in range(_WARM_UP + _DRAWS):
        lengths = step * rng.uniform(0.3, 1.2, (_CHAINS, 1))
        momentum = rng.standard_normal(points.shape)
        before = energy + np.vecdot(momentum, momentum) / 2
        trial, force = points, gradient
        for leap in range(_LEAPS):
            momentum = momentum - lengths * (1 if leap else 0.5) * force @ scale.T
            trial = trial + lengths * momentum @ scale
            trial_energy, force = energy_of(trial)
        momentum -= lengths / 2 * force @ scale.T
        gain = before - trial_energy - np.vecdot(momentum, momentum) / 2
        chance = np.exp(np.minimum(np.nan_to_num(gain, nan=-np.inf), 0))
        moved = rng.random(_CHAINS) < chance
        for current, proposed in (points, trial), (energy, trial_energy), (gradient, force):
            current[moved] = proposed[moved]
        if iteration < _WARM_UP:
            step *= np.exp(0.7 * (chance.mean() - _TARGET_ACCEPTANCE))
        else:
            draws.append(energy_of.state(points)[0])
    return Posterior(np.stack(draws, axis=1), energy_of.most_likely)


def _find_mode(energy_of: _Energy) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method. Returns the mode and S, with ``Sᵀ S`` the inverse Hessian there."""
    point = energy_of.start
    fractions = 0.5 ** np.arange(20)[:, None]
    for _ in range(60):
        delta = 1e-3 * min(np.abs(point[:: energy_of.size + 1]).min(), 1e-2)
        shifts = delta * np.eye(len(point))
        hessian = (energy_of(point + shifts)[1] - energy_of(point - shifts)[1]) / (2 * delta)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        # No direction is wider than the prior's, whose curvature is 2.
        scale = vectors.T / np.sqrt(np.maximum(np.abs(values), 2))[:, None]
        (energy,), (gradient,) = energy_of(point[None])
        trials = point - fractions * (scale.T @ (scale @ gradient))
        energies = energy_of(trials)[0]
        if energies.min() > energy - 0.01:
            break
        point = trials[energies.argmin()]
    return point, scale
