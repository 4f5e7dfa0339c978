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
from typing import Any

import numpy as np
import scipy

from ...tiling import abridge
from .drift import Changes, posterior_changes
from .filters import DeviceFilters
from .framed_shots import FramedShots, Lookup
from .strings import Strings, incidence, z_weights
from .survivors import survivor_variances

# Below this many standard errors, a quotient is too far from Gaussian for an error bar.
LEAST_SIGNIFICANCE = 4


class Scales:
    """The scale factor of each product of some strings.

    Attributes:
        lookup: One shot's value of each of the strings' factors.
        values: ``[product]``, NaN where it cannot be told from zero.
        diagnostics: How far the device has moved from the calibration; see `Estimates`.
    """

    def __init__(
        self, filters: DeviceFilters, strings: Strings, shots: FramedShots, qubits: tuple[int, ...]
    ) -> None:
        self._filters, self._shots = filters, shots
        self._column = {qubit: place for place, qubit in enumerate(qubits)}
        weights = [z_weights(letters) for _, letters in strings.factors]
        place_of = self._measure_z_strings(strings, weights)

        twins: list[tuple[int, np.ndarray]] = []
        tables, place = [], []
        for (index, _), weight in zip(strings.factors, weights, strict=True):
            cluster, masks = filters.clusters[index], (np.flatnonzero(weight[1:]) + 1).tolist()
            if weight.max() < 1:
                weight[masks] /= self._refined[[place_of[index, mask] for mask in masks]]
                place.append(len(place_of) + len(twins))
                twins.append((index, cluster.table(np.abs(weight) / cluster.warmth)))
            else:
                place.append(place_of[index, masks[0]])
            tables.append((index, cluster.table(weight)))
        self.lookup = self._lookup(tables)
        self._measure_products(
            [tuple(map(place.__getitem__, product)) for product in strings.products], twins
        )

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
            products = [self._measured[place] for place in used]
            found = self._shots.moments(self._reference_lookup, products, mixing[:, used])
            variances = found.variances[len(used) :]
        squares = slopes.power(2)
        from_shots = squares[:, alone] @ variances[: len(alone)]
        from_shots[is_sum] = variances[len(alone) :]
        from_shots += (slopes @ self._shared) ** 2 + squares @ self._unseen
        other = squares @ self._systematic + (slopes @ self._by_preparation).power(2).sum(axis=1)
        return np.array([from_shots, other])

    def _measure_z_strings(
        self, strings: Strings, weights: list[np.ndarray]
    ) -> dict[tuple[int, int], int]:
        """Every qubit's Z, and all Z strings in the factors. Returns their places."""
        filters, clusters = self._filters, self._filters.tiling.clusters
        wanted = [
            (index, 1 << position)
            for index, cluster in enumerate(clusters)
            if filters.predicts and all(qubit in self._column for qubit in cluster)
            for position in range(len(cluster))
        ]
        for (index, _), weight in zip(strings.factors, weights, strict=True):
            wanted += [(index, mask) for mask in np.flatnonzero(weight).tolist() if mask]
        place_of = {key: place for place, key in enumerate(dict.fromkeys(wanted))}
        self._z_strings = list(place_of)
        self._tables = [
            (index, cluster.table((np.arange(cluster.size) == mask) / cluster.warmth))
            for index, mask in place_of
            for cluster in [filters.clusters[index]]
        ]
        singles = [(place,) for place in range(len(place_of))]
        self._means, noise, survivors = self._means_of(self._lookup(self._tables), singles)
        self._noise, self._survivors = noise, survivors
        self._refine(noise + survivors + self._resolution)
        return place_of

    def _refine(self, noise: np.ndarray) -> None:
        filters, means = self._filters, self._means
        self.diagnostics: dict[str, float] = {}
        changes, predicted = Changes(means - 1, noise, np.zeros(len(means))), np.ones(len(means))
        if filters.predicts:
            predicted = np.array([filters.clusters[k].scales[mask] for k, mask in self._z_strings])
            predicted = predicted.clip(1e-6)
            known = np.array([filters.scale_variance(*key) for key in self._z_strings])
            singles = np.array([mask.bit_count() == 1 for _, mask in self._z_strings])
            # A lucky run has few errors, and so a small sample variance, which would overrate it.
            tested = np.maximum(noise, (noise + (1 - predicted**2) / self._shots.worth) / 2)
            changes = posterior_changes(
                means / predicted - 1,
                tested / predicted**2,
                predicted,
                known / predicted**2,
                singles,
            )
            self._report((means - predicted)[singles], (tested + known)[singles], singles)
        self._refined = np.where(means == 0, 1, predicted * (1 + changes.means))
        self._kept_noise = np.sqrt(changes.variances / noise) * predicted
        self._common = changes.shared / (1 + changes.means).clip(1e-6)

    def _report(self, shifts: np.ndarray, variances: np.ndarray, singles: np.ndarray) -> None:
        count, squares = len(shifts), shifts**2 / variances
        index, mask = self._z_strings[np.flatnonzero(singles)[np.abs(shifts).argmax()]]
        # Wilson and Hilferty's cube root makes χ² nearly normal.
        sigmas = (squares.mean() ** (1 / 3) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))
        self.diagnostics = {
            "drift": float(np.sqrt(max(np.mean(shifts**2 - variances), 0)) / 2),
            "drift_significance": float(max(sigmas, 0)),
            "most_drifted_qubit": self._filters.tiling.clusters[index][mask.bit_length() - 1],
        }

    def _measure_products(
        self, products: list[tuple[int, ...]], twins: list[tuple[int, np.ndarray]]
    ) -> None:
        """``products`` hold places among the Z strings, followed by the factors' ``twins``."""
        count = len(self._z_strings)
        self._reference_lookup = self._lookup(self._tables + twins)
        joint = np.array([len(p) > 1 or p[0] >= count for p in products])
        self._measured = [(k,) for k in range(count)] + [products[k] for k in np.flatnonzero(joint)]
        found = self._means_of(self._reference_lookup, self._measured[count:])
        means, noise, survivors = np.hstack([[self._means, self._noise, self._survivors], found])
        place = np.where(joint, count + np.cumsum(joint) - 1, [p[0] for p in products])

        members = incidence(products, count + len(twins))
        projects = members[:, count:].sum(axis=1) > 0
        members = members[:, :count]
        errors = np.sqrt(noise + survivors + self._resolution)
        lost = ~(means > LEAST_SIGNIFICANCE * errors)
        means = np.where(lost, 1, means)
        ratios = np.where(lost[:count], 1, self._refined / means[:count])
        self.values = means[place] * np.exp(members @ np.log(ratios))
        self.values[lost[place] | (members @ lost[:count] > 0)] = np.nan

        influence = members * (self._kept_noise - 1)
        influence.resize(len(products), len(means))
        self._influence = ((influence + incidence(place[:, None], len(means))) / means).tocsr()
        kept = np.where(joint, 1, members @ self._kept_noise**2) / means[place] ** 2
        self._unseen, self._systematic = kept * self._resolution, kept * survivors[place]
        self._systematic += projects * np.maximum((1 - means[place]) ** 2 - noise[place], 0)
        self._shared = members @ self._common
        self._by_preparation = self._preparation_slopes(products, count, twins)

    def _preparation_slopes(self, products: list, count: int, twins: list) -> Any:
        """``[product, qubit]``: the change of ln c by a preparation error's standard error."""
        filters, clusters = self._filters, self._filters.tiling.clusters
        masks = self._z_strings + [(index, 2 ** len(clusters[index]) - 1) for index, _ in twins]
        touched = [
            [self._column[q] for k, q in enumerate(clusters[index]) if mask >> k & 1]
            for index, mask in masks
        ]
        slopes = [
            2
            * np.sqrt(filters.preparation_variances.get(qubit, 0))
            / (1 - 2 * filters.preparation_errors.get(qubit, 0))
            for qubit in self._column
        ]
        on_qubits = incidence(products, len(masks)) @ incidence(touched, len(slopes))
        return (on_qubits * np.array(slopes)).tocsr()

    def _means_of(self, lookup: Lookup, products: Sequence[tuple[int, ...]]) -> np.ndarray:
        """``[3, product]``: the means, their variances from the shots, and from survivors."""
        if not products:
            return np.zeros((3, 0))
        found = self._shots.moments(lookup, products, incidence([], len(products)))
        return np.array(
            [found.means, found.variances, survivor_variances(self._shots.codes, found)]
        )

    @property
    def _resolution(self) -> float:
        """The variance of half an error. Shots without errors have no sample variance."""
        return 2 / self._shots.worth**2

    def _lookup(self, tables: list[tuple[int, np.ndarray]]) -> Lookup:
        clusters = [self._filters.tiling.clusters[index] for index, _ in tables]
        for cluster in clusters:
            if absent := [qubit for qubit in cluster if qubit not in self._column]:
                raise ValueError(
                    f"The data lack qubits {absent}; they have {abridge(self._column)}. All qubits "
                    f"of the cluster {cluster} must be measured, since they share a detector."
                )
        columns = [[self._column[qubit] for qubit in cluster] for cluster in clusters]
        return Lookup.of(columns, [table for _, table in tables])
