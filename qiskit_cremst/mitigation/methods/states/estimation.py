r"""Observables read off fitted states, with error bars from a bootstrap.

A replicate b replaces each count n by a Poisson draw of mean n, and each cluster's POVM by a draw
from the calibration's posterior, and fits the states again. Then

.. math:: \operatorname{Var} \hat O = \frac{1}{B} \sum_{b=1}^B (\hat O_b - \hat O)^2 .

The scatter is taken about the estimate, not the replicates' mean, so it holds the fit's bias too.
It is split between the shots and the calibration in the proportion that the linear method finds,
which takes no further fits.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from ....core.local_operators import Term
from ....core.progress import track
from ....core.shots import ShotTable
from ...observables import Sums
from ..linear.estimation import LinearEstimation
from ..model_based import ModelEstimation
from .fits import Block, States, fit_state

# The value of each piece of a term.
Reading = dict[Term, float]


class StateEstimation(ModelEstimation):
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
        super().__init__(coverage.tiling, sums, self._products(self._read))
        self.diagnostics = states.diagnose(self._by_block, self._users)

    def variances_within_model(self) -> np.ndarray:
        return sum(self._bootstrap) + self._hidden

    def parts_within_model(self) -> np.ndarray:
        scatter, excess = self._bootstrap
        from_calibration = scatter * self._calibration_share
        return np.array([scatter - from_calibration + excess, from_calibration + self._hidden])

    @cached_property
    def _bootstrap(self) -> tuple[np.ndarray, np.ndarray | float]:
        """The replicates' scatter, and its `_excess`.

        All blocks share a replicate's shots, which keeps the covariance between their terms.
        """
        table, responses = self._states.table, self._tiling.responses
        counts, replicates = table.row_weights, []
        rng = self._states.generator(table.packed, counts)
        clusters = sorted({index for block in self._by_block for index in block})
        for _ in self._track(range(self.replicates), description="Error bars"):
            redrawn = replace(table, weights=counts + self.step * (rng.poisson(counts) - counts))
            coefficients = {k: responses[k].redrawn(rng, self.step) for k in clusters}
            refit = partial(self._refit, table=redrawn, coefficients=coefficients)
            replicates.append(self._read_off(refit, self._by_block))
        squares = [(self._combine(read) - self.values) ** 2 for read in replicates]
        return np.mean(squares, axis=0), self._excess(replicates)

    @cached_property
    def _hidden(self) -> np.ndarray:
        """The variance from the small parts of the terms that the detector cannot see."""
        shares = map(self._states.coverage.hidden_share, self._sums.terms)
        return self._sums.combine_squares(np.array([*shares]))

    @cached_property
    def _calibration_share(self) -> np.ndarray | float:
        """Of the linear method's variance, for the observables' first order in the pieces."""
        if self._tiling.record is None:
            return 0.0
        place, rows = {piece: k for k, piece in enumerate(self._read)}, []
        for row in self._sums.rows:
            slopes: dict[int, float] = defaultdict(float)
            for term, coefficient in row:
                pieces = self._pieces.get(self._sums.terms[term], [])
                for piece in pieces:
                    others = (self._read[other] for other in pieces if other != piece)
                    slopes[place[piece]] += coefficient * math.prod(others)
            rows.append(tuple(slopes.items()))
        sums, states = replace(self._sums, terms=tuple(place), rows=tuple(rows)), self._states
        linear = LinearEstimation(
            states.coverage, states.table, sums, [*place.values()], progress=False, eager=True
        )
        from_shots, other = linear.parts_within_model()
        other = np.maximum(other - self._hidden, 0)
        return other / np.maximum(from_shots + other, 1e-300)

    def _users(self, blocks: set[Block]) -> np.ndarray:
        """The places of the observables that rest on these blocks."""
        pieces = {piece for block in blocks for piece in self._by_block[block]}
        touched = [not pieces.isdisjoint(self._pieces.get(t, ())) for t in self._sums.terms]
        return np.flatnonzero(self._sums.combine_squares(np.array(touched)))

    def _refit(self, block: Block, table: ShotTable, coefficients: dict) -> np.ndarray:
        return fit_state(self._states.likelihood(block, table, coefficients)).vector

    def _excess(self, replicates: list[Reading]) -> np.ndarray | float:
        """The variance that the replicates' scatter does not show."""
        return 0.0

    def _read_off(self, state: Callable[[Block], np.ndarray], blocks: Iterable[Block]) -> Reading:
        return {
            piece: reduce(_contract, self._states.expansions(piece), vector).item()
            for block, vector in ((block, state(block)) for block in blocks)
            for piece in self._by_block[block]
        }

    def _products(self, read: Reading) -> np.ndarray:
        """``[term]``; NaN for those that the detector cannot see."""
        products = {t: math.prod(read[p] for p in pieces) for t, pieces in self._pieces.items()}
        return np.array([products.get(term, np.nan) for term in self._sums.terms])

    def _combine(self, read: Reading) -> np.ndarray:
        return self._sums.combine(self._products(read))


def _contract(tensor: np.ndarray, expansion: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(expansion)
    return expansion[used] @ tensor.reshape(len(expansion), -1)[used]
