r"""The Bayesian method: each connected cluster's posterior mean.

A small change of the log-likelihood ℓ moves the posterior mean of the Pauli vector r by
:math:`\operatorname{Cov}(r, \delta\ell) \approx \operatorname{Cov}(r) \, \nabla\delta\ell`, so a
bootstrap replicate needs no new chains. The variance is the larger of the replicates' scatter and
the posterior's width, plus the squared distance from the likelihood fit, which is the prior's pull.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ....core.local_operators import Term
from ....core.pauli import kron_rows
from ....core.shots import ShotTable
from ....limits import MAX_BAYES_QUBITS
from . import state_fit
from .estimation import Reading, StateEstimation
from .fits import Block, Convergence, States
from .method import Likelihood
from .posterior import Posterior, sample_posterior

# With 200 effective draws, the chains' noise adds half a percent to the variance.
_LARGEST_R_HAT, _FEWEST_DRAWS = 1.05, 200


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

    def _fit(self, block: Block, likelihood: state_fit.Likelihood) -> Posterior:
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

    def _excess(self, replicates: list[Reading]) -> np.ndarray:
        """What the prior's pull and the posterior's width add to the scatter of its mean."""
        states, read = self._states, self._read
        # Near a pure state the pull is many times the width, and the bar must not hide that.
        unpulled = self._read_off(lambda block: states.fit(block).most_likely, self._by_block)
        extra = (self._combine(unpulled) - self.values) ** 2
        for block, pieces in self._by_block.items():
            operators = np.array([kron_rows(states.expansions(p)[::-1]) for p in pieces])
            scatter = np.array([[other[p] - read[p] for p in pieces] for other in replicates])
            width = operators @ states.fit(block).covariance @ operators.T
            excess = width - scatter.T @ scatter / len(scatter)
            # Observables are linear in each piece, so a unit step gives the derivative.
            slopes = (
                np.array([self._combine(read | {p: read[p] + 1}) for p in pieces]) - self.values
            )
            extra += np.maximum((slopes * (excess @ slopes)).sum(axis=0), 0)
        return extra


class Bayes(Likelihood):
    """The likelihood method's designs, with posterior means in place of its fits."""

    name, states, estimation = "bayes", _Posteriors, _PosteriorEstimation
