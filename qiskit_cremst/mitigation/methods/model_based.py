"""What the methods share that take the calibrated POVMs as the device's detector."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...core.cache import Cache
from ...core.pauli import is_reference
from ...exceptions import BlindDirectionWarning, Message, MissingSettingError, ObservableList, warn
from ..cut_crosstalk import cut_variances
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
        return self._coverages.get(key, lambda: Coverage(self.tiling, qubits, codes, shots))

    def foreseen_variances(self, sums: Sums, design: Design) -> np.ndarray:
        coverage = self.coverage(self.tiling.qubits, design.codes, design.shots)
        spreads = [0 if coverage.blind_factors(t) else coverage.dual(t).spread for t in sums.terms]
        return sums.combine_squares(np.square(spreads))


class ModelEstimation(Estimation):
    """Observables from their terms' values. Crosstalk that the model cuts adds to the variance."""

    def __init__(self, tiling: Tiling, sums: Sums, term_values: np.ndarray) -> None:
        self._tiling, self._sums, self._term_values = tiling, sums, term_values
        self.values = sums.combine(term_values)

    def variance_parts(self) -> np.ndarray:
        from_shots, other = self.parts_within_model()
        return np.array([from_shots, other + self._cut_variances])

    def variances(self) -> np.ndarray:
        return self.variances_within_model() + self._cut_variances

    @abstractmethod
    def parts_within_model(self) -> np.ndarray:
        """`variance_parts`, if the detector is a product over the clusters."""

    def variances_within_model(self) -> np.ndarray:
        """The sum of those parts."""
        return self.parts_within_model().sum(axis=0)

    @cached_property
    def _cut_variances(self) -> np.ndarray:
        return cut_variances(self._tiling, self._sums, self._term_values)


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
