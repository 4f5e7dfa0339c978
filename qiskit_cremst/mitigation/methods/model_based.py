"""What the methods share that take the calibrated POVMs as the device's detector."""

from __future__ import annotations

import numpy as np

from ...core.cache import Cache
from ...exceptions import BlindDirectionWarning, warn
from ..observables import Sums
from ..tiling import abridge
from .interface import Design, Method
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


def visible_terms(coverage: Coverage, sums: Sums) -> list[int]:
    """The places of the terms that the detector can see. Warns of the observables with others."""
    blind = set(coverage.blind_factors(tuple({part for term in sums.terms for part in term})))
    visible = np.array([blind.isdisjoint(term) for term in sums.terms], bool)
    if blind:
        rows = np.flatnonzero(sums.combine_squares(~visible))
        causes = "; ".join(coverage.explain_blindness(*part) for part in sorted(blind)[:3])
        warn(
            f"The observables {abridge(rows)} are NaN: {causes}{'; and more' * (len(blind) > 3)}.",
            BlindDirectionWarning,
        )
    return np.flatnonzero(visible).tolist()
