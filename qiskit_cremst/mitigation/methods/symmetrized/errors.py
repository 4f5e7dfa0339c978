r"""The errors of symmetrized values, as a sum over independent sources.

To first order, an observable's error is :math:`\sum_k \sum_q J^{(k)}_q\, \delta^{(k)}_q`: source k
has quantities q, whose errors δ enter with the *slopes* J. A source is the shots of one basis, the
reference shots, or a list of independent errors. Any combination of observables has the combined
slopes, so its variance needs no matrix, and data sets that share a source are correlated by it.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ....core.sparse import sparse
from ..interface import Estimation
from .filters import DeviceFilters, Lookup
from .frames import Residuals, residual_variance
from .shots import FramedShots, Moments, Product

# The parts of a variance that add up over sources. The rest are those of `residual_variance`.
_SHOTS, _FIXED, _RESIDUAL, _PARTS = 0, 1, slice(2, 5), 5


class Independent:
    """Quantities with independent errors of size 1. More shots do not shrink ``fixed`` ones."""

    def __init__(self, *, fixed: bool = False) -> None:
        self._part = _FIXED if fixed else _SHOTS

    def parts(self, quantities: Sequence[Hashable], slopes: Any) -> np.ndarray:
        """``[part, row]`` of the variances."""
        return np.outer(np.arange(_PARTS) == self._part, slopes.power(2).sum(axis=1))

    def covariances(self, quantities: Sequence[Hashable], slopes: Any) -> tuple[Any, Any]:
        """That of the rows, and a matrix with the correlations of their residuals."""
        return (slopes @ slopes.T).toarray(), 0


class Framed:
    """The shots of one basis, whose quantities are the means of products."""

    def __init__(self, shots: FramedShots, filters: DeviceFilters, qubits: tuple[int, ...]) -> None:
        # Dual filters come with many bases and strings, which repay the counting.
        self.shots = shots.counted() if filters.dual else shots
        self.filters, self.qubits, self.shots.may_reorder = filters, qubits, filters.dual

    def measure(
        self, products: Sequence[Product], mixing: Any, factors: Sequence[int] = ()
    ) -> tuple[Moments, np.ndarray]:
        """The moments and ``[part, quantity]`` of the products, and of ``mixing`` times them.

        A list of all ``factors`` that other bases need spares each a lookup of its own.
        """
        lookup = self._lookup(products, factors)
        moments, parts = self.shots.moments(lookup, products, mixing), np.zeros((_PARTS, 1))
        residuals = Residuals(self.shots.codes, lookup, dual=self.filters.dual)
        parts = parts.repeat(len(moments.variances), axis=1)
        parts[_SHOTS] = moments.variances
        parts[_RESIDUAL] = residuals.variances(products, mixing, moments)
        return moments, parts

    def means_and_parts(
        self, products: Sequence[Product], slopes: Any, factors: Sequence[int] = ()
    ) -> tuple[Moments, np.ndarray]:
        """The products' moments, and ``[part, row]`` of the variances."""
        is_sum = np.diff(slopes.indptr) > 1
        moments, found = self.measure(products, slopes[is_sum], factors)
        squares = slopes.power(2)
        parts = (squares @ found[:, : len(products)].T).T
        parts[-1] = squares.power(2) @ found[-1, : len(products)]
        parts[:, is_sum] = found[:, len(products) :]
        return moments[: len(products)], parts

    def parts(self, products: Sequence[Product], slopes: Any) -> np.ndarray:
        """See `Independent.parts`."""
        used = np.unique(slopes.indices)
        return self.means_and_parts([products[place] for place in used], slopes[:, used])[1]

    def covariances(self, products: Sequence[Product], slopes: Any) -> tuple[Any, Any]:
        """See `Independent.covariances`. The frames scatter as the residuals would."""
        lookup, count = self._lookup(products, ()), len(self.shots.shots)
        by_frame = slopes @ self.shots.moments(lookup, products, slopes[:0]).by_frame
        by_frame -= by_frame.mean(axis=1, keepdims=True)
        return self.shots.covariance(lookup, products, slopes), by_frame @ by_frame.T / count**2

    def _lookup(self, products: Sequence[Product], factors: Sequence[int]) -> Lookup:
        needed = factors or set(itertools.chain.from_iterable(products))
        return self.filters.lookup(needed, self.qubits, on_references=self.shots.are_references)


class Source(NamedTuple):
    """Some observables' sparse ``slopes[row, quantity]``, and their variances if known."""

    noise: Framed | Independent
    quantities: Sequence[Any]
    rows: np.ndarray
    slopes: Any
    parts: np.ndarray | None = None

    @classmethod
    def of(cls, noise: Framed | Independent, quantities: Sequence[Any], slopes: Any) -> Source:
        """From slopes with a row for every observable."""
        slopes = scipy.sparse.csr_array(slopes)
        slopes.eliminate_zeros()
        rows = np.flatnonzero(np.diff(slopes.indptr))
        return cls(noise, quantities, rows, slopes[rows])


class SourcedEstimation(Estimation):
    """Values with the sources of their errors, each of which stands once.

    Attributes:
        unseen_term: One whose scale factor could not be told from zero, as text.
    """

    unseen_term = ""

    def __init__(
        self, values: np.ndarray, sources: Sequence[Source], diagnostics: dict[str, float]
    ) -> None:
        self.values, self.diagnostics = values, diagnostics
        by_noise: dict[Framed | Independent, list[Source]] = {}
        for source in sources:
            if len(source.rows):
                by_noise.setdefault(source.noise, []).append(source)
        self.sources = [_merged(group) for group in by_noise.values()]
        self._parts: np.ndarray | None = None

    @classmethod
    def joined(cls, estimations: Sequence[SourcedEstimation]) -> SourcedEstimation:
        """Their observables, one after another."""
        if len(estimations) == 1:
            return estimations[0]
        starts = np.cumsum([0, *(len(one.values) for one in estimations)])
        sources = [
            source._replace(rows=source.rows + start)
            for one, start in zip(estimations, starts, strict=False)
            for source in one.sources
        ]
        values = np.concatenate([one.values for one in estimations])
        return cls(values, sources, estimations[-1].diagnostics)

    def combined(self, weights: Any) -> SourcedEstimation:
        """The combinations ``weights[combination, observable] @ values``."""
        columns = scipy.sparse.csc_array(weights)
        sources = [
            Source.of(s.noise, s.quantities, columns[:, s.rows] @ s.slopes) for s in self.sources
        ]
        return SourcedEstimation(weights @ self.values, sources, self.diagnostics)

    def variance_parts(self) -> np.ndarray:
        parts = self._summed_parts()
        return np.array([parts[_SHOTS] + residual_variance(parts[_RESIDUAL]), parts[_FIXED]])

    def variances_of(self, weights: Any) -> np.ndarray:
        return self.combined(weights).variances()

    def covariance(self) -> np.ndarray:
        matrix, scatter = np.zeros((2, len(self.values), len(self.values)))
        for source in self.sources:
            cells = np.ix_(source.rows, source.rows)
            own, of_frames = source.noise.covariances(source.quantities, source.slopes)
            matrix[cells] += own
            scatter[cells] += of_frames
        residual = residual_variance(self._summed_parts()[_RESIDUAL])
        sizes = np.sqrt(residual / np.maximum(scatter.diagonal(), 1e-300))
        matrix += scatter * sizes * sizes[:, None]
        # The variances were summed in single precision, and are to be the diagonal exactly.
        sizes = np.sqrt(self.variances() / np.maximum(matrix.diagonal(), 1e-300))
        return matrix * sizes * sizes[:, None]

    def _summed_parts(self) -> np.ndarray:
        if self._parts is None:
            parts = np.zeros((_PARTS, len(self.values)))
            for noise, quantities, rows, slopes, known in self.sources:
                parts[:, rows] += noise.parts(quantities, slopes) if known is None else known
            self._parts = parts
        return self._parts


def _merged(sources: Sequence[Source]) -> Source:
    """Sources of one noise, as one."""
    if len(sources) == 1:
        return sources[0]
    places: dict[Hashable, int] = {}
    columns_of: dict[int, np.ndarray] = {}
    entries = []
    for source in sources:
        if (key := id(source.quantities)) not in columns_of:
            columns_of[key] = np.array(
                [places.setdefault(q, len(places)) for q in source.quantities]
            )
        rows = source.rows.repeat(np.diff(source.slopes.indptr))
        entries.append((source.slopes.data, rows, columns_of[key][source.slopes.indices]))
    sizes, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    slopes = sparse(sizes, rows, columns, (rows.max() + 1, len(places)))
    return Source.of(sources[0].noise, list(places), slopes)
