r"""Scale factors from the reference circuits, and their errors.

On the ground state every Z string is 1, so a product's mean m over the reference circuits is its
scale factor. Its factors' means :math:`m_f` are refined to :math:`c_f` (see `drift`), while what
the product shows beyond them, the crosstalk between clusters, is taken as measured:

.. math:: c = m \prod_f c_f / m_f, \qquad
          \delta c / c = \delta m / m + \sum_f (\beta_f - 1)\, \delta m_f / m_f.

Here :math:`\beta_f` is the standard deviation of :math:`c_f` over that of :math:`m_f`. The right
side is a mean over the reference shots, whose sample variance holds all covariances.

A product with projectors is corrected cluster by cluster, and then divided by the value that it
gives the ground state. That is exact for the state that it projects on, so the whole of this last
correction goes into its error bar.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ....core.pauli import is_reference
from ....core.sparse import incidence
from ....exceptions import Message, MissingSettingError, Remedy
from ...data import Measurements
from ...tiling import abridge
from .drift import ClusterScales
from .filters import DeviceFilters, FramedShots, Lookup
from .frames import Residuals
from .strings import Strings, z_weights

# A cluster's index, and the weights of its Z strings.
Combination = tuple[int, np.ndarray]
# Below this many standard errors, a quotient is too far from Gaussian for an error bar.
LEAST_SIGNIFICANCE = 4


class Means(NamedTuple):
    """Each ``[product]``: the mean, and its variance from the shots and from residuals."""

    values: np.ndarray
    noise: np.ndarray
    residuals: np.ndarray


class References:
    """The reference circuits of some data.

    Attributes:
        column: Each measured qubit's column.
        resolution: The variance of half a misread shot. Shots without errors have no sample
            variance, though their scale factor is not known exactly.
    """

    def __init__(self, filters: DeviceFilters, data: Measurements) -> None:
        circuits = np.flatnonzero(is_reference(data.codes))
        if not len(circuits):
            raise MissingSettingError(
                Message(
                    "The data have no reference circuits, whose labels are of 0 and 1. Measure a "
                    "plan of the symmetrized method, or analyse these data with ",
                    Remedy.argument("method", "linear"),
                    ".",
                )
            )
        self.filters, self.shots = filters, FramedShots(data.table, data.codes, circuits)
        self.column = {qubit: place for place, qubit in enumerate(data.qubits)}
        self.resolution = 2 / self.shots.worth**2

    def lookup(self, combinations: Sequence[Combination]) -> Lookup:
        """The filters of these combinations, on the data's columns."""
        columns, tables, errors = [], [], []
        for index, weights in combinations:
            cluster = self.filters.tiling.clusters[index]
            if absent := [qubit for qubit in cluster if qubit not in self.column]:
                raise ValueError(
                    f"The data lack qubits {absent}; they have {abridge(self.column)}. All qubits "
                    f"of the cluster {cluster} must be measured, since they share a detector."
                )
            columns.append([self.column[qubit] for qubit in cluster])
            tables.append(self.filters.clusters[index].table(weights))
            errors.append(self.filters.errors(index, int(weights.nonzero()[0][-1]), self.column))
        return Lookup.of(columns, tables, errors)

    def means(self, lookup: Lookup, products: Sequence[Sequence[int]]) -> Means:
        """Those of some products of the lookup's factors."""
        if not products:
            return Means(*np.zeros((3, 0)))
        found = self.shots.moments(lookup, products, incidence([], len(products)))
        residuals = Residuals(self.shots.codes, lookup).variances(products, found)
        return Means(found.means, found.variances, residuals)


class Scales:
    """The scale factor of each product of some strings.

    Attributes:
        lookup: One shot's value of each of the strings' factors.
        values: ``[product]``, NaN where it cannot be told from zero.
        diagnostics: See `ClusterScales`.
    """

    def __init__(self, references: References, strings: Strings) -> None:
        factors = [(index, z_weights(letters)) for index, letters in strings.factors]
        wanted = [(k, mask) for k, w in factors for mask in w.nonzero()[0].tolist() if mask]
        within = ClusterScales(references, wanted)
        factors, combinations, place_of = _on_ground_state(references, within, factors)
        self.lookup, self.diagnostics = references.lookup(factors), within.diagnostics
        self._shots, self._reference_lookup = references.shots, references.lookup(combinations)

        # The quantities are the clusters' Z strings, followed by all other products.
        count = len(within.combinations)
        products = [tuple(map(place_of.__getitem__, product)) for product in strings.products]
        is_joint = np.array([len(product) > 1 or product[0] >= count for product in products])
        joint = [products[place] for place in np.flatnonzero(is_joint)]
        self._quantities = [(place,) for place in range(count)] + joint
        means, noise, residuals = np.hstack(
            [within.measured, references.means(self._reference_lookup, joint)]
        )
        place = np.where(is_joint, count + np.cumsum(is_joint) - 1, [p[0] for p in products])

        members = incidence(products, len(combinations))
        self._by_preparation = members @ _preparation_slopes(references, combinations)
        projects, members = members[:, count:].sum(axis=1) > 0, members[:, :count]
        lost = ~(means > LEAST_SIGNIFICANCE * np.sqrt(noise + residuals + references.resolution))
        means = np.where(lost, 1, means)
        ratios = np.where(lost[:count], 1, within.refined / means[:count])
        self.values = means[place] * np.exp(members @ np.log(ratios))
        self.values[lost[place] | (members @ lost[:count] > 0)] = np.nan

        influence = members * (within.kept_noise - 1)
        influence.resize(len(products), len(means))
        self._influence = ((influence + incidence(place[:, None], len(means))) / means).tocsr()
        kept = np.where(is_joint, 1, members @ within.kept_noise**2) / means[place] ** 2
        # A quotient's variance is s² (1 + 8 s²) to second order in its divisor's relative error s.
        self._unseen = kept * references.resolution + 8 * (kept * noise[place]) ** 2
        self._systematic = kept * residuals[place]
        self._systematic += projects * np.maximum((1 - means[place]) ** 2 - noise[place], 0)
        self._common = members @ within.common

    def variance_parts(self, slopes: Any) -> np.ndarray:
        """``[2, observable]``: from the reference shots, and from all else.

        The sparse ``slopes[observable, product]`` are the derivatives by the scales' logarithms.
        """
        is_sum = np.diff(slopes.indptr) > 1
        alone = np.unique(slopes[~is_sum].indices)
        mixing = scipy.sparse.vstack([self._influence[alone], slopes[is_sum] @ self._influence])
        mixing, used = mixing.tocsr(), np.unique(mixing.nonzero()[1])
        variances = np.zeros(mixing.shape[0])
        if len(used):
            quantities = [self._quantities[place] for place in used]
            found = self._shots.moments(self._reference_lookup, quantities, mixing[:, used])
            variances = found.variances[len(used) :]
        squares = slopes.power(2)
        from_shots = squares[:, alone] @ variances[: len(alone)]
        from_shots[is_sum] = variances[len(alone) :]
        from_shots += (slopes @ self._common) ** 2 + squares @ self._unseen
        other = squares @ self._systematic + (slopes @ self._by_preparation).power(2).sum(axis=1)
        return np.array([from_shots, other])


def _on_ground_state(
    references: References, within: ClusterScales, factors: list[Combination]
) -> tuple[list[Combination], list[Combination], list[int]]:
    """The factors to apply, the combinations to measure, and each factor's place among those.

    A factor with projectors has its Z strings divided by their scale factors. It is measured as
    its twin that projects on the ground state.
    """
    applied, combinations, places = [], list(within.combinations), []
    for index, weights in factors:
        masks = weights[1:].nonzero()[0] + 1
        strings = [within.place_of[index, mask] for mask in masks.tolist()]
        if weights.max() == 1:
            places.append(strings[0])
        else:
            weights = weights.copy()
            weights[masks] /= within.refined[strings]
            places.append(len(combinations))
            combinations.append(
                (index, abs(weights) / references.filters.clusters[index].polarization)
            )
        applied.append((index, weights))
    return applied, combinations, places


def _preparation_slopes(references: References, combinations: list[Combination]) -> Any:
    """``[combination, column]``: the change of ln c by a preparation error's standard error."""
    filters, column = references.filters, references.column
    touched = [
        [column[qubit] for k, qubit in enumerate(filters.tiling.clusters[index]) if mask >> k & 1]
        for index, weights in combinations
        for mask in weights.nonzero()[0][-1:].tolist()
    ]
    errors = np.array([filters.preparation_errors.get(qubit, 0) for qubit in column])
    variances = np.array([filters.preparation_variances.get(qubit, 0) for qubit in column])
    return (incidence(touched, len(column)) * (2 * np.sqrt(variances) / (1 - 2 * errors))).tocsr()
