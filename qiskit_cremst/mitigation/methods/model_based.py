"""What the methods share that take the calibrated POVMs as the device's detector.

The error of a combination of terms is the noise of its own shots, plus a sum over independent
sources of unit variance, such as the directions in which a cluster's calibration may be off. Each
enters with a *loading*. Data sets with one calibration add their loadings before they are squared.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...core.cache import Cache
from ...core.pauli import is_reference
from ...core.sparse import sparse
from ...exceptions import (
    BiasWarning,
    BlindDirectionWarning,
    Message,
    MissingSettingError,
    ObservableList,
    Remedy,
    warn,
)
from ..cut_crosstalk import cut_loadings, cut_variances
from ..data import Measurements
from ..observables import Sums
from ..tiling import Tiling
from .interface import Design, Estimation, Method
from .linear.coverage import Coverage

# An optimiser's loop comes back to a handful of designs.
_DESIGNS_KEPT = 16


class ModelBased(Method):
    """A method that knows, before any shot, what a design can tell of each term."""

    def __post_init__(self) -> None:
        self._coverages: Cache[Coverage] = Cache(_DESIGNS_KEPT)

    def coverage(self, qubits: tuple[int, ...], codes: np.ndarray, shots: np.ndarray) -> Coverage:
        """The detector under these bases and shots."""
        key = qubits, codes.tobytes(), shots.tobytes()
        return self._coverages.get(
            key, lambda: Coverage(self.tiling, qubits, codes, shots, self.best_effort)
        )

    def foreseen_variances(self, sums: Sums, design: Design) -> np.ndarray:
        coverage = self.coverage(self.tiling.qubits, design.codes, design.shots)
        spreads = [0 if coverage.blind_factors(t) else coverage.dual(t).spread for t in sums.terms]
        return sums.combine_squares(np.square(spreads))

    def joined(self, estimations: Sequence[Estimation]) -> Estimation:
        parts = [part for part in estimations if isinstance(part, ModelEstimation)]
        return _Joined(parts) if len(parts) == len(estimations) > 1 else super().joined(estimations)


class Loadings(NamedTuple):
    """How some ``rows`` of combinations follow a kind of source, as ``matrix[row, source]``."""

    kind: Hashable
    matrix: Any
    rows: Any = slice(None)


class ModelEstimation(Estimation):
    """Observables from their terms' values. Crosstalk that the model cuts adds to the variance.

    Here, ``by_term`` is a sparse ``[combination, term]``.
    """

    def __init__(self, tiling: Tiling, sums: Sums, term_values: np.ndarray) -> None:
        self._tiling, self.sums, self.term_values = tiling, sums, term_values
        self.values = sums.combine(term_values)

    def variance_parts(self) -> np.ndarray:
        return self.parts_within_model() + self._further_parts

    def variances_of(self, weights: Any) -> np.ndarray:
        by_term = weights @ self.sums.matrix
        others = squares(self.loadings(by_term), by_term.shape[0])
        return self.shot_variances(by_term) + self.unseen_variances(by_term) + others

    def covariance(self) -> np.ndarray:
        return _Joined([self]).covariance()

    def loadings(self, by_term: Any) -> Iterator[Loadings]:
        """All sources but the shots."""
        yield from self.loadings_within_model(by_term)
        if cut := cut_loadings(self._tiling, self.sums, by_term, self.term_values):
            yield Loadings("cut", scipy.sparse.hstack(cut[:2]))
            yield from self._allowance("cut", cut[2])

    def unseen_variances(self, by_term: Any) -> np.ndarray:
        """What rare outcomes may add that the sample lacks. The largest term stands for all."""
        rows = np.repeat(np.arange(by_term.shape[0]), np.diff(by_term.indptr))
        largest = np.zeros(by_term.shape[0])
        np.fmax.at(largest, rows, by_term.data**2 * self.unseen[by_term.indices])
        return largest

    def unseen_covariance(self, by_term: Any) -> np.ndarray:
        """The matrix with that diagonal. Combinations correlate as far as they share terms."""
        loadings = (by_term * np.sqrt(np.nan_to_num(self.unseen))).tocsr()
        matrix = (loadings @ loadings.T).toarray()
        scales = np.sqrt(self.unseen_variances(by_term) / np.maximum(matrix.diagonal(), 1e-300))
        matrix *= scales
        matrix *= scales[:, None]
        return matrix

    def shot_variances(self, by_term: Any) -> np.ndarray:
        """``[combination]``, unless the `loadings` hold the shots too."""
        return np.zeros(by_term.shape[0])

    def shot_covariance(self, by_term: Any) -> np.ndarray:
        """The matrix whose diagonal is `shot_variances`."""
        return np.zeros((by_term.shape[0],) * 2)

    @abstractmethod
    def parts_within_model(self) -> np.ndarray:
        """`variance_parts` of the sample as it is, if the detector is a product over clusters."""

    @abstractmethod
    def loadings_within_model(self, by_term: Any) -> Iterator[Loadings]:
        """`loadings`, if the detector is a product over the clusters."""

    @property
    @abstractmethod
    def unseen(self) -> np.ndarray:
        """``[term]``: see `unseen_variances`."""

    def _allowance(self, cause: str, matrix: Any) -> Iterator[Loadings]:
        """A term's bias of unknown sign. Another state may share it or not, so half is shared."""
        yield Loadings((cause, self.sums.terms), matrix * 0.5**0.5)
        yield Loadings((cause, self), matrix * 0.5**0.5)

    @cached_property
    def _further_parts(self) -> np.ndarray:
        cut = cut_variances(self._tiling, self.sums, self.term_values)
        return np.array([self.unseen_variances(self.sums.matrix), cut])


class _Joined(Estimation):
    """Data sets with their own shots and one calibration."""

    def __init__(self, parts: Sequence[ModelEstimation]) -> None:
        self._parts, self.diagnostics = parts, {}
        self.values = np.concatenate([part.values for part in parts])
        self._starts = np.cumsum([0, *(len(part.values) for part in parts)])

    def variance_parts(self) -> np.ndarray:
        return np.hstack([part.variance_parts() for part in self._parts])

    def variances_of(self, weights: Any) -> np.ndarray:
        shots, unseen = np.zeros((2, weights.shape[0]))
        shares = self._shares(weights)
        for part, rows, by_term in shares:
            shots[rows] += part.shot_variances(by_term)
            unseen[rows] = np.maximum(unseen[rows], part.unseen_variances(by_term))
        return shots + unseen + sum(m.power(2).sum(axis=1) for m in _pooled(shares, len(shots)))

    def covariance(self) -> np.ndarray:
        count, known = len(self.values), np.flatnonzero(~np.isnan(self.values))
        shares = self._shares(sparse(np.ones(len(known)), known, known, (count, count)))
        matrix = np.zeros((count, count))
        for part, rows, by_term in shares:
            matrix[np.ix_(rows, rows)] = part.shot_covariance(by_term)
            matrix[np.ix_(rows, rows)] += part.unseen_covariance(by_term)
        for pooled in _pooled(shares, count):
            product = (pooled @ pooled.T).tocoo()
            matrix[product.row, product.col] += product.data
        return matrix

    def _shares(self, weights: Any) -> list[tuple[ModelEstimation, np.ndarray, Any]]:
        """Each data set that matters, the combinations that it is in, and their ``by_term``."""
        shares, weights = [], weights.tocsc()
        for part, start in zip(self._parts, self._starts, strict=False):
            rows, own = occupied_rows(weights[:, start : start + len(part.values)])
            if len(rows):
                shares.append((part, rows, own @ part.sums.matrix))
        return shares


def _pooled(shares: list[tuple[ModelEstimation, np.ndarray, Any]], count: int) -> Iterator[Any]:
    """For each kind of source, the sparse ``[combination, source]`` of all data sets together."""
    by_kind = defaultdict(list)
    for part, rows, by_term in shares:
        for kind, matrix, some in part.loadings(by_term):
            by_kind[kind].append((rows[some], scipy.sparse.csr_array(matrix)))
    for found in by_kind.values():
        rows = np.concatenate([rows for rows, _ in found])
        placing = sparse(np.ones(len(rows)), rows, np.arange(len(rows)), (count, len(rows)))
        yield placing @ scipy.sparse.vstack([matrix for _, matrix in found], "csr")


def squares(loadings: Iterable[Loadings], count: int) -> np.ndarray:
    """``[combination]``: the variance from these sources."""
    variances = np.zeros(count)
    for _, matrix, rows in loadings:
        variances[rows] += (matrix * matrix).sum(axis=1)
    return variances


def occupied_rows(matrix: Any) -> tuple[np.ndarray, Any]:
    """The rows of a ``csc_array`` that have entries, and a ``csr_array`` of those alone."""
    rows, places = np.unique(matrix.indices, return_inverse=True)
    shape = len(rows), matrix.shape[1]
    return rows, scipy.sparse.csc_array((matrix.data, places, matrix.indptr), shape).tocsr()


def without_references(data: Measurements) -> Measurements:
    """The circuits that measure the user's state. The model stands in for reference circuits."""
    kept = ~is_reference(data.codes)
    if kept.all():
        return data
    if not kept.any():
        raise MissingSettingError(
            "The data hold only reference circuits, whose labels are 0 and 1, and so no "
            "measurement of your state. Pass the counts of all the plan's circuits."
        )

    def select() -> Measurements:
        return Measurements(data.qubits, data.codes[kept], data.table.select(kept), data.source)

    return data.derived.get(without_references, select)


def visible_terms(coverage: Coverage, sums: Sums) -> list[int]:
    """The places of the terms that the detector can see. Warns of the observables with others."""
    blind = set(coverage.blind_factors(tuple({part for term in sums.terms for part in term})))
    visible = np.array([blind.isdisjoint(term) for term in sums.terms], bool)
    if blind:
        rows = ObservableList(np.flatnonzero(sums.combine_squares(~visible)))
        causes = "; ".join(coverage.explain_blindness(*part) for part in sorted(blind)[:3])
        more = "; and more" * (len(blind) > 3)
        warn(Message("The observables ", rows, f" are NaN: {causes}{more}."), BlindDirectionWarning)
    return np.flatnonzero(visible).tolist()


def warn_of_lacking_settings(sums: Sums, lacking: Sequence[bool]) -> None:
    """Name the observables with a term, as marked, whose dual leaves a bias above the noise."""
    if any(lacking):
        message = Message(
            "The data lack bases that the observables ",
            ObservableList(np.flatnonzero(sums.combine_squares(np.array(lacking)))),
            " need under coherent readout errors. What the data determine is corrected, and the "
            "error bars hold the likely size of the rest, which more shots would not lower. The "
            "bases of ",
            Remedy("Mitigator.plan", "'cremst plan'"),
            " would remove it.",
        )
        warn(message, BiasWarning)
