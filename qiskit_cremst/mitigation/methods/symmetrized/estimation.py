r"""Values and error bars of the symmetrized method.

A string's value is :math:`v = m / c`: its mean m over the frames of all bases that measure it,
weighted by their shots, over its scale factor c. An observable's variance has three parts: the
sample variance of its whole sum over the user's circuits, the same for :math:`v\, \delta c / c`
over the reference circuits, and the expected size of what the frames leave.
"""

from __future__ import annotations

import numpy as np

from ....core.pauli import BASIS_LETTERS, FLIP, is_reference, plain_basis
from ....core.progress import track
from ....core.rows import distinct_rows
from ....core.sparse import incidence
from ....exceptions import MissingSettingError
from ...data import Measurements
from ...tiling import Tiling
from ..interface import Estimation
from .filters import FramedShots
from .frames import Residuals
from .references import Scales
from .strings import Strings


class SymmetrizedEstimation(Estimation):
    """Some strings' observables on one data set."""

    def __init__(
        self, tiling: Tiling, strings: Strings, scales: Scales, data: Measurements, progress: bool
    ) -> None:
        self._scales, self.diagnostics = scales, scales.diagnostics
        factors = scales.values[strings.product_of]
        known = ~np.isnan(factors)
        bases = _bases(tiling, strings, data)
        worth = np.zeros(len(factors))
        for shots, measured in bases:
            worth[measured] += shots.worth
        if not worth.all():
            raise MissingSettingError(_explain_lack(tiling, strings, int(worth.argmin())))

        is_sum = np.diff(strings.coefficients.indptr) > 1
        sums = strings.coefficients[is_sum].tocsc()
        values, noise, residuals = np.zeros((3, len(factors)))
        noise_of_sums = np.zeros(sums.shape[0])
        for shots, measured in track(
            bases, total=len(bases), description="Estimating", enabled=progress
        ):
            if not len(measured := measured[known[measured]]):
                continue
            weights = shots.worth / (worth * factors)[measured]
            mixing = (sums[:, measured] * weights).tocsr()
            involved = np.flatnonzero(np.diff(mixing.indptr))
            products = [strings.products[place] for place in strings.product_of[measured]]
            found = shots.moments(scales.lookup, products, mixing[involved])
            noise_of_sums[involved] += found.variances[len(measured) :]
            found = found[: len(measured)]
            values[measured] += weights * found.means
            noise[measured] += weights**2 * found.variances
            left = Residuals(shots.codes, scales.lookup).variances(products, found)
            residuals[measured] += weights**2 * left

        squares = strings.coefficients.power(2)
        self._parts = np.array([squares @ noise, squares @ residuals])
        self._parts[0, is_sum] = noise_of_sums
        by_product = incidence(strings.product_of[:, None], len(strings.products))
        self._slopes = (strings.coefficients * values).tocsr() @ by_product
        self._slopes.eliminate_zeros()
        self._with_scales: np.ndarray | None = None
        self.values = strings.coefficients @ np.where(known, values, np.nan) + strings.constants

    def variance_parts(self) -> np.ndarray:
        if self._with_scales is None:
            self._with_scales = self._parts + self._scales.variance_parts(self._slopes)
        return self._with_scales


class Constants(Estimation):
    """Multiples of the identity, which need no data."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.diagnostics = values, {}

    def variance_parts(self) -> np.ndarray:
        return np.zeros((2, len(self.values)))


def _bases(
    tiling: Tiling, strings: Strings, data: Measurements
) -> list[tuple[FramedShots, np.ndarray]]:
    """The shots of each basis, with the strings that it measures."""
    circuits = np.flatnonzero(~is_reference(data.codes))
    plain = plain_basis(data.codes[circuits])
    first, basis_of = distinct_rows(plain)
    column = {qubit: place for place, qubit in enumerate(data.qubits)}
    columns = [column.get(qubit, -1) for qubit in tiling.qubits]
    return [
        (
            FramedShots(data.table, data.codes, circuits[basis_of == basis]),
            strings.measured_in(np.append(plain[row].astype(int), -1)[columns]),
        )
        for basis, row in enumerate(first)
    ]


def _explain_lack(tiling: Tiling, strings: Strings, string: int) -> str:
    needs = sorted((tiling.qubits[k // FLIP], k % FLIP) for k in strings.letters[[string]].indices)
    label = "".join(BASIS_LETTERS[basis] for _, basis in reversed(needs))
    return (
        f"The data lack a setting that {tiling.describe(strings.terms[string])} needs: the basis "
        f"{label} on qubits {[qubit for qubit, _ in needs]}, the first of them rightmost. Measure "
        "the bases of Mitigator.plan for these observables."
    )
