r"""Scale factors from the reference circuits, and their errors.

On the ground state every Z string is 1, so a product's mean m over the reference circuits is its
scale factor. Its factors' means :math:`m_f` are refined to :math:`c_f` (see `drift`), while what
the product shows beyond them, the crosstalk between clusters, is taken as measured:

.. math:: c = m \prod_f c_f / m_f, \qquad
          \delta c / c = \delta m / m + \sum_f (\beta_f - 1)\, \delta m_f / m_f.

Here :math:`\beta_f` is the standard deviation of :math:`c_f` over that of :math:`m_f`. The right
side is a mean over the reference shots, whose sample variance holds all covariances.

The references are also random basis states, and so a small calibration. Where bases have few frames
and there is no other, they give the dual filters (`self_calibrated`).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....core.cache import Cache
from ....core.pauli import is_flipped, is_reference
from ....core.rows import distinct_rows
from ....core.sparse import incidence
from ....exceptions import Message, MissingSettingError, Remedy
from ....model import ReadoutModel
from ...data import Measurements
from ...tiling import Tiling
from .drift import ClusterScales
from .errors import Framed, Independent, Source
from .filters import MASKS, DeviceFilters
from .frames import residual_variance
from .shots import FramedShots, Product
from .strings import Strings

# Below this many standard errors, a quotient is too far from Gaussian for an error bar.
LEAST_SIGNIFICANCE = 4
# The scale factor of so many factors is still well measured where that of ten times as many is not.
_BLOCK = 8
# With these, an error term is known to about 0.005, a third of a usual qubit's asymmetry.
_LEAST_SHOTS_TO_LEARN, _LEAST_FRAMES_TO_LEARN = 4000, 16
# A pair shares a filter if one's reading follows the other by this much, and so significantly.
_LEAST_LINK, _LINK_SIGMAS = 0.004, 5
_LARGEST_LEARNED_CLUSTER = 4


class Means(NamedTuple):
    """Each ``[product]``: the mean, and its variance from the shots and from residuals."""

    values: np.ndarray
    noise: np.ndarray
    residuals: np.ndarray


class References(Framed):
    """The reference circuits of some data.

    Attributes:
        resolution: The variance of half a misread shot. Shots without errors have no sample
            variance, though their scale factor is not known exactly.
        unseen: The errors of products that their sample variance lacks.
        common: The drift that all qubits share.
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
        super().__init__(FramedShots(data.table, data.codes, circuits), filters, data.qubits)
        self.resolution = 2 / self.shots.worth**2
        self.unseen, self.common = Independent(), Independent()
        self._scales: Cache[Scales] = Cache(4)

    def means(self, products: Sequence[Product]) -> Means:
        """Those of some products."""
        if not products:
            return Means(*np.zeros((3, 0)))
        found, parts = self.measure(products, incidence([], len(products)))
        return Means(found.means, found.variances, residual_variance(parts[-3:]))

    def scales(self, strings: Strings) -> Scales:
        """Those of some strings, which the points of a sweep share."""
        return self._scales.get(strings, lambda: Scales(self, strings.products))

    def self_calibrated(self) -> DeviceFilters:
        """Dual filters: the calibration's, or else those that these circuits give, if they can."""
        filters, shots, width = self.filters, self.shots, len(self.qubits)
        if filters.calibrated:
            return filters.tiling.derived.get(
                DeviceFilters, lambda: DeviceFilters(filters.tiling, dual=True)
            )
        too_few = shots.worth < _LEAST_SHOTS_TO_LEARN or len(shots.codes) < _LEAST_FRAMES_TO_LEARN
        if too_few or self.qubits != filters.tiling.qubits:
            return filters
        (wrong, weights), frames = shots.untwirled(range(width)), shots.rows[1]
        flips = is_flipped(shots.codes)
        clusters = _linked(
            flips, np.array([np.bincount(frames, weights * w) for w in wrong.T]), shots
        )
        matrices = []
        for cluster in clusters:
            places, size = 2 ** np.arange(len(cluster)), 2 ** len(cluster)
            prepared = (flips[:, cluster] @ places)[frames]
            cells = size * (prepared ^ wrong[:, cluster] @ places) + prepared
            counts = np.bincount(cells, weights, size * size).reshape(size, size)
            matrices.append(counts / counts.sum(axis=0))
        model = ReadoutModel([[self.qubits[k] for k in cluster] for cluster in clusters], matrices)
        return DeviceFilters(Tiling(model, self.qubits), dual=True, is_prior=False)


class Scales:
    """The scale factors of some products.

    Attributes:
        values: ``[product]``, NaN where it cannot be told from zero.
        shot_variances: ``[product]``, that of one shot of a state in which it is ±1.
        diagnostics: See `ClusterScales`.
    """

    def __init__(self, references: References, products: Sequence[Product]) -> None:
        self._references, self._products = references, products
        within = ClusterScales(references, sorted({f for product in products for f in product}))
        self.diagnostics, count = within.diagnostics, len(within.place_of)
        # The quantities are the factors, followed by the products of several.
        is_joint = np.array([len(product) > 1 for product in products])
        joint = [product for product in products if len(product) > 1]
        self._quantities = [(factor,) for factor in within.place_of] + joint
        means, noise, residuals = np.hstack([within.measured, references.means(joint)])
        factors = [[within.place_of[factor] for factor in product] for product in products]
        place = np.where(is_joint, count + np.cumsum(is_joint) - 1, [own[0] for own in factors])
        members = incidence(factors, count)
        self._by_preparation = members @ _preparation_slopes(references.filters, within.place_of)

        lost = self._lost(means, np.sqrt(noise + residuals + references.resolution))
        means = np.where(lost, 1, means)
        ratios = np.where(lost[:count], 1, within.refined / means[:count])
        self.values = means[place] * np.exp(members @ np.log(ratios))
        self.values[lost[place] | (members @ lost[:count] > 0)] = np.nan

        influence = members * (within.kept_noise - 1)
        influence.resize(len(products), len(means))
        self._influence = ((influence + incidence(place[:, None], len(means))) / means).tocsr()
        kept = np.where(is_joint, 1, members @ within.kept_noise**2) / means[place] ** 2
        # A quotient's variance is s² (1 + 8 s²) to second order in its divisor's relative error s.
        self._unseen = np.sqrt(kept * references.resolution + 8 * (kept * noise[place]) ** 2)
        self._common = members @ within.common
        # Stratifying by frame removes a part of 1 - c², which the sample shows.
        worth, floor = references.shots.worth, references.resolution
        share = (noise + floor) / ((1 - means**2).clip(0) / worth + floor)
        self.shot_variances = share[place].clip(max=1) * (1 - self.values**2).clip(0)

    def sources(self, slopes: Any) -> list[Source]:
        """For sparse ``slopes[observable, product]``, the derivatives by the scales' logarithms."""
        references = self._references
        return [
            Source.of(references, self._quantities, slopes @ self._influence),
            Source.of(references.unseen, self._products, slopes * self._unseen),
            Source.of(references.common, [0], (slopes @ self._common)[:, None]),
            Source.of(
                _PREPARATION, references.filters.tiling.qubits, slopes @ self._by_preparation
            ),
        ]

    def _lost(self, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Whether each quantity is too near zero.

        Keeping those that happen to come out high would bias their values low. So a wide product
        near the limit is judged by the product of its blocks, which does not share its luck.
        """
        least = LEAST_SIGNIFICANCE * errors
        lost = ~(means > least)
        is_wide = np.array([len(quantity) > 2 * _BLOCK for quantity in self._quantities])
        for place in np.flatnonzero(is_wide & (least / 2 < means) & (means < 2 * least)):
            product = self._quantities[place]
            blocks = [product[start : start + _BLOCK] for start in range(0, len(product), _BLOCK)]
            lost[place] = self._references.means(blocks).values.prod() < least[place]
        return lost


# The errors of the qubits' excited populations, which all data of a calibration share.
_PREPARATION = Independent(fixed=True)


def _preparation_slopes(filters: DeviceFilters, factors: dict[int, int]) -> Any:
    """``[factor, qubit]``: the change of ln c by a preparation error's standard error."""
    tiling = filters.tiling
    touched = [
        [column for k, column in enumerate(tiling.columns(factor // MASKS)) if factor >> k & 1]
        for factor in factors
    ]
    errors = np.array([filters.preparation_errors.get(qubit, 0) for qubit in tiling.qubits])
    variances = np.array([filters.preparation_variances.get(qubit, 0) for qubit in tiling.qubits])
    return (incidence(touched, len(errors)) * (2 * np.sqrt(variances) / (1 - 2 * errors))).tocsr()


def _linked(flips: np.ndarray, shares: np.ndarray, shots: FramedShots) -> list[list[int]]:
    """Clusters of columns, from ``shares[column, frame]`` of the shots that were misread."""
    signs, rates = 1 - 2.0 * flips, shares.sum(axis=1)
    # Z on the source, and on both: how a qubit's reading follows the two prepared bits.
    sizes = 2 * np.maximum(np.abs(shares @ signs), np.abs(shares * signs.T @ signs))
    errors = 2 * np.sqrt(rates * (1 - rates) / shots.worth)
    # Sources that were flipped alike cannot be told apart.
    pattern = distinct_rows((flips ^ flips[0]).T.astype(np.uint8))[1]
    is_alone = np.bincount(pattern)[pattern] == 1
    sizes *= (sizes > np.maximum(_LINK_SIGMAS * errors, _LEAST_LINK)[:, None]) & is_alone
    clusters = [[column] for column in range(len(rates))]
    for first, second in sorted(np.argwhere(sizes).tolist(), key=lambda pair: -sizes[*pair]):
        both = sorted({*clusters[first], *clusters[second]})
        states = len(np.unique(flips[:, both], axis=0))
        if len(both) <= _LARGEST_LEARNED_CLUSTER and states == 2 ** len(both):
            for column in both:
                clusters[column] = both
    return [cluster for column, cluster in enumerate(clusters) if cluster[0] == column]
