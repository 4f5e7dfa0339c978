r"""Observables read off fitted states, with error bars from a bootstrap.

A replicate b replaces each count n by a Poisson draw of mean n, and each cluster's POVM by a draw
from the calibration's posterior, and fits the states again. Then

.. math:: \operatorname{Var} \hat O = \frac{1}{B} \sum_{b=1}^B (\hat O_b - \hat O)^2 .

The scatter is taken about the estimate, not the replicates' mean, so it holds the bias that a
bootstrap can see. It is split between the shots and the calibration in the proportion that the
linear method finds, which takes no further fits.

Near a pure state that is too little, since a fit turns noise into small positive eigenvalues, and
the replicates take those for real. So the error also holds the change Δ from dropping the
eigenvalues that noise could explain. Where the linear method's unbiased values rule out so large a
bias, Δ is scaled down.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy

from ....core.local_operators import Term
from ....core.pauli import from_pauli, to_pauli
from ....core.progress import track
from ....core.shots import ShotTable
from ....core.sparse import sparse
from ...observables import Sums
from ..linear.estimation import LinearEstimation
from ..model_based import Loadings, ModelEstimation, squares, warn_of_lacking_settings
from .fits import Block, States, fit_state

_ROUNDING = 1e-9
# The value of each piece of a term.
Reading = dict[Term, float]


class StateEstimation(ModelEstimation):
    """The values and variances of some observables. The arguments are as for the linear method."""

    # So many replicates give an error bar to within 1 / sqrt(2 * 32), an eighth.
    replicates, step = 32, 1.0

    def __init__(
        self, states: States, sums: Sums, places: list[int], assume_product: bool, progress: bool
    ) -> None:
        self._states, self.sums, self._track = states, sums, partial(track, enabled=progress)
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
        lacking = [not coverage.partial.isdisjoint(self._pieces.get(t, ())) for t in sums.terms]
        warn_of_lacking_settings(sums, lacking)

    def parts_within_model(self) -> np.ndarray:
        by_term, count = self.sums.matrix, len(self.values)
        scatter = ((by_term @ self._scatter) ** 2).sum(axis=1)
        hidden = by_term.power(2) @ self._hidden
        total, share = squares(self.loadings_within_model(by_term), count), 0.0
        if self._tiling.record is not None:
            by_piece = by_term @ self._slopes
            other = (squares(self._linear.loadings_within_model(by_piece), count) - hidden).clip(0)
            share = other / np.maximum(self._linear.shot_variances(by_piece) + other, 1e-300)
        return np.array([total - hidden - share * scatter, hidden + share * scatter])

    def loadings_within_model(self, by_term: Any) -> Iterator[Loadings]:
        # Data sets share each replicate's detectors, and their biases have one cause.
        yield Loadings("replicates", by_term @ self._scatter)
        yield Loadings("bias", by_term @ self._bias[:, None])
        yield from self._allowance("hidden", by_term * np.sqrt(self._hidden))

    @cached_property
    def unseen(self) -> np.ndarray:
        return self._slopes.power(2) @ self._linear.unseen

    @cached_property
    def _bootstrap(self) -> tuple[list[Reading], dict[Block, float]]:
        """The replicates, and how far they put each block's state, in the Frobenius norm.

        All blocks share a replicate's shots, which keeps the covariance between their terms.
        """
        states, responses = self._states, self._tiling.responses
        counts, replicates = states.table.row_weights, []
        rng, noise = states.generator(states.table.packed, counts), defaultdict[Block, float](float)
        clusters = {index for block in self._by_block for index in block}
        own = {k: states.generator(np.array(k), responses[k].coefficients) for k in clusters}

        def refit(block: Block) -> np.ndarray:
            vector = self._refit(block, table, coefficients)
            noise[block] += np.sum((vector - states.fit(block).vector) ** 2) / len(vector) ** 0.5
            return vector

        for _ in self._track(range(self.replicates), description="Error bars"):
            weights = counts + self.step * (rng.poisson(counts) - counts)
            table = replace(states.table, weights=weights)
            coefficients = {k: responses[k].redrawn(own[k], self.step) for k in clusters}
            replicates.append(self._read_off(refit, self._by_block))
        return replicates, {b: math.sqrt(total / self.replicates) for b, total in noise.items()}

    @cached_property
    def _scatter(self) -> np.ndarray:
        """``[term, replicate]``: the loadings."""
        changes = [self._products(read) - self.term_values for read in self._bootstrap[0]]
        return np.nan_to_num(changes).T / math.sqrt(self.replicates)

    @cached_property
    def _bias(self) -> np.ndarray:
        """``[term]``: Δ, as far as the unbiased values allow it."""
        replicates, noise = self._bootstrap
        purer = self._read_off(lambda b: _purified(self._most_likely(b), noise[b]), self._by_block)
        read = np.array([*self._read.values()])
        change = read - [*purer.values()]
        if np.abs(change).max(initial=0) < _ROUNDING:
            return np.zeros(len(self.sums.terms))
        # The scale is a regression on Δ of the distance from the unbiased values.
        weights = change / (change @ change)
        scale = weights @ (read - self._linear.values)
        (unbiased,) = self._linear.variances_of(scipy.sparse.csr_array(weights[None]))
        fitted = np.mean(((np.array([[*r.values()] for r in replicates]) - read) @ weights) ** 2)
        return self._slopes @ change * math.sqrt(min(scale**2 + max(unbiased - fitted, 0), 1))

    @cached_property
    def _hidden(self) -> np.ndarray:
        """``[term]``: the variance for what the detector cannot see, or the data's bases."""
        coverage = self._states.coverage
        shares = [coverage.hidden_share(p) + coverage.dual(p).tail ** 2 for p in self._read]
        return self._slopes.power(2) @ np.array(shares)

    @cached_property
    def _slopes(self) -> Any:
        """Sparse ``[term, piece]``: the derivatives."""
        place = {piece: k for k, piece in enumerate(self._read)}
        entries = [
            (math.prod(self._read[other] for other in pieces if other != piece), row, place[piece])
            for row, term in enumerate(self.sums.terms)
            for pieces in [self._pieces.get(term, [])]
            for piece in pieces
        ]
        slopes, rows, columns = np.reshape(entries, (-1, 3)).T
        return sparse(slopes, rows, columns, (len(self.sums.terms), len(place)))

    @cached_property
    def _linear(self) -> LinearEstimation:
        """The linear method, with each piece as an observable."""
        places, states = range(len(self._read)), self._states
        sums = Sums(tuple(self._read), tuple(((k, 1.0),) for k in places), (0.0,) * len(places))
        return LinearEstimation(states.coverage, states.table, sums, [*places], progress=False)

    def _most_likely(self, block: Block) -> np.ndarray:
        return self._states.fit(block).vector

    def _users(self, blocks: set[Block]) -> np.ndarray:
        """The places of the observables that rest on these blocks."""
        pieces = {piece for block in blocks for piece in self._by_block[block]}
        touched = [not pieces.isdisjoint(self._pieces.get(t, ())) for t in self.sums.terms]
        return np.flatnonzero(self.sums.combine_squares(np.array(touched)))

    def _refit(self, block: Block, table: ShotTable, coefficients: dict) -> np.ndarray:
        return fit_state(self._states.likelihood(block, table, coefficients)).vector

    def _read_off(self, state: Callable[[Block], np.ndarray], blocks: Iterable[Block]) -> Reading:
        return {
            piece: reduce(_contract, self._states.expansions(piece), vector).item()
            for block, vector in ((block, state(block)) for block in blocks)
            for piece in self._by_block[block]
        }

    def _products(self, read: Reading) -> np.ndarray:
        """``[term]``; NaN for those that the detector cannot see."""
        products = {t: math.prod(read[p] for p in pieces) for t, pieces in self._pieces.items()}
        return np.array([products.get(term, np.nan) for term in self.sums.terms])


def _purified(vector: np.ndarray, noise: float) -> np.ndarray:
    """A Pauli vector without the eigenvalues that this noise explains, but for the largest."""
    values, vectors = np.linalg.eigh(from_pauli(vector) / len(vector) ** 0.5)
    # Wigner's semicircle: a random matrix's eigenvalues reach 2 / √d of its Frobenius norm.
    values[:-1] *= values[:-1] > min(2 / len(values) ** 0.5, 1) * noise
    return to_pauli((vectors * (values / values.sum())) @ vectors.conj().T)


def _contract(tensor: np.ndarray, expansion: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(expansion)
    return expansion[used] @ tensor.reshape(len(expansion), -1)[used]
