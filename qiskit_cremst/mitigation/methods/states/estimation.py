r"""Observables read off fitted states, with error bars from a bootstrap.

A replicate b replaces each count n by a Poisson draw of mean n, and each cluster's POVM by a draw
from the calibration's posterior, and fits the states again. Then

.. math:: \operatorname{Var} \hat O = \frac{1}{B} \sum_{b=1}^B (\hat O_b - \hat O)^2 .

The scatter is taken about the estimate, not the replicates' mean, so it holds the fit's bias too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ....core.local_operators import Term
from ....core.progress import track
from ....core.shots import ShotTable
from ...observables import Sums
from ..interface import Estimation
from .fits import Block, States
from .state_fit import fit_state

# The value of each piece of a term.
Reading = dict[Term, float]


class StateEstimation(Estimation):
    """The values and variances of some observables. The arguments are as for the linear method."""

    # So many replicates give an error bar to within 1 / sqrt(2 * 32), an eighth.
    replicates, step = 32, 1.0

    def __init__(
        self, states: States, sums: Sums, places: list[int], assume_product: bool, progress: bool
    ) -> None:
        self._states, self._sums, self._track = states, sums, partial(track, enabled=progress)
        coverage, terms = states.coverage, (sums.terms[place] for place in places)
        self._pieces = {t: states.pieces(coverage.tiling, t, assume_product) for t in terms}
        self._by_block: dict[Block, list[Term]] = {}
        for piece in dict.fromkeys(piece for pieces in self._pieces.values() for piece in pieces):
            self._by_block.setdefault(states.block(piece), []).append(piece)
        for block, pieces in self._by_block.items():
            # A term without a linear estimator is not determined, and `dual` refuses it.
            for piece in () if coverage.is_tomographic(block) else pieces:
                coverage.dual(piece)
        blocks = self._track(self._by_block, description="Fitting states")
        self._read = self._read_off(lambda block: states.fit(block).vector, blocks)
        self.values = self._combine(self._read)
        self.diagnostics = states.diagnose(self._by_block)

    def variances(self) -> np.ndarray:
        replicates, share = self._replicates(self.step), self._states.coverage.hidden_share
        hidden = self._sums.combine_squares(np.array([*map(share, self._sums.terms)]))
        return self._scatter(replicates) + hidden + self._excess(replicates)

    def variance_parts(self) -> np.ndarray:
        total = self.variances()
        from_shots = np.minimum(self._scatter(self._replicates(0.0)), total)
        return np.array([from_shots, total - from_shots])

    def _replicates(self, detector_step: float) -> list[Reading]:
        """All blocks share a replicate's shots, which keeps the covariance between their terms."""
        rng = np.random.default_rng([self._states.seed, 1])
        table, responses = self._states.table, self._states.coverage.tiling.responses
        clusters = sorted({index for block in self._by_block for index in block})
        counts, replicates = table.row_weights, []
        for _ in self._track(range(self.replicates), description="Error bars"):
            redrawn = replace(table, weights=counts + self.step * (rng.poisson(counts) - counts))
            coefficients = {k: responses[k].redrawn(rng, detector_step) for k in clusters}
            refit = partial(self._refit, table=redrawn, coefficients=coefficients)
            replicates.append(self._read_off(refit, self._by_block))
        return replicates

    def _refit(self, block: Block, table: ShotTable, coefficients: dict) -> np.ndarray:
        return fit_state(self._states.likelihood(block, table, coefficients)).vector

    def _scatter(self, replicates: list[Reading]) -> np.ndarray:
        return np.mean([(self._combine(read) - self.values) ** 2 for read in replicates], axis=0)

    def _excess(self, replicates: list[Reading]) -> np.ndarray | float:
        """The variance that the replicates' scatter does not show."""
        return 0.0

    def _read_off(self, state: Callable[[Block], np.ndarray], blocks: Iterable[Block]) -> Reading:
        return {
            piece: reduce(_contract, self._states.expansions(piece), vector).item()
            for block, vector in ((block, state(block)) for block in blocks)
            for piece in self._by_block[block]
        }

    def _combine(self, read: Reading) -> np.ndarray:
        products = {t: math.prod(read[p] for p in pieces) for t, pieces in self._pieces.items()}
        return self._sums.combine(np.array([products.get(t, np.nan) for t in self._sums.terms]))


def _contract(tensor: np.ndarray, expansion: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(expansion)
    return expansion[used] @ tensor.reshape(len(expansion), -1)[used]
