"""The symmetrized method: a Pauli twirl of the measurement, with designed frames.

It builds on twirled readout error extinction (TREX; van den Berg, Minev and Temme, Phys. Rev. A
105, 032620): under a twirl, any detector only shrinks each Z string by a scale factor, which
reference circuits measure. Ours are the frames, which are a design and not random (`frames`); the
matched filters (`filters`); and the use of a calibration as a prior for the factors (`drift`).

It is unbiased for any detector if that is the same in the references as after the user's circuit,
if the frames' one-qubit gates are right, and if the qubits start in 0 or their excited populations
are known.
"""

from __future__ import annotations

import copy
import itertools

import numpy as np

from ....core.cache import Cache
from ....core.pauli import PAULI_LETTERS, from_pauli
from ....exceptions import (
    BlindDirectionWarning,
    Message,
    ObservableList,
    warn,
)
from ...data import Measurements
from ...observables import Sums
from ..interface import Design, Estimation, Method
from ..physical_range import warn_if_unphysical
from .estimation import Constants, SymmetrizedEstimation
from .filters import DeviceFilters
from .planning import Planner, with_offsets
from .references import LEAST_SIGNIFICANCE, References, Scales
from .strings import Strings

# A state of n qubits takes 4^n strings in 3^n bases.
_MOST_STATE_QUBITS = 6
# An optimiser's loop comes back to a handful of observables.
_OBSERVABLES_KEPT = 16


class Symmetrized(Method):
    """It needs no model of the detector. A calibration only lowers its noise."""

    name, needs_references = "symmetrized", True

    def __post_init__(self) -> None:
        if self.assume_product:
            raise ValueError("method='symmetrized' needs no product state. Drop assume_product.")
        self._filters = DeviceFilters(self.tiling)
        self._planner = Planner(self._filters, self.couplings)
        self._strings: Cache[Strings] = Cache(_OBSERVABLES_KEPT)
        self._sharing = 1

    def shared_among(self, data_sets: int) -> Method:
        twin = copy.copy(self)
        twin._sharing = data_sets
        return twin

    def design(self, sums: Sums, shots: int) -> Design:
        design = self._planner.design(self._strings_of(sums), shots, self._sharing)
        return with_offsets(design, np.random.default_rng(0))

    def redrawn(self, design: Design, rng: np.random.Generator) -> Design:
        return with_offsets(design, rng)

    def foreseen_variances(self, sums: Sums, design: Design) -> np.ndarray:
        return self._planner.foreseen_variances(self._strings_of(sums), design, self._sharing)

    def unresolved(self, sums: Sums, design: Design) -> np.ndarray:
        return self._planner.unresolved(self._strings_of(sums), design, self._sharing)

    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        strings, source = self._strings_of(sums), data.references or data
        if not strings.terms:
            return Constants(strings.constants)
        scales = source.derived.get(
            strings, lambda: Scales(References(self._filters, source), strings)
        )
        found = SymmetrizedEstimation(self.tiling, strings, scales, data, self.progress)
        if len(lost := np.flatnonzero(np.isnan(found.values))):
            term = strings.terms[np.isnan(scales.values[strings.product_of]).argmax()]
            cause = (
                f" are NaN: the reference circuits put the scale factor of "
                f"{self.tiling.describe(term)} within {LEAST_SIGNIFICANCE} standard errors of "
                "zero. Use more shots, fewer qubits in the term, or qubits that read better."
            )
            warn(Message("The observables ", ObservableList(lost), cause), BlindDirectionWarning)
        warn_if_unphysical(
            self.tiling, sums, found.values, lambda rows: np.sqrt(found.variances()[rows])
        )
        return found

    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        """The density matrix that is nearest to the estimates of all Paulis."""
        if len(qubits) > _MOST_STATE_QUBITS:
            raise ValueError(
                f"A state of {len(qubits)} qubits is past this method's limit of "
                f"{_MOST_STATE_QUBITS}. Ask for fewer qubits, or use the likelihood method."
            )
        paulis = (
            [(letters.replace("I", ""), [*itertools.compress(qubits, map("I".__ne__, letters))], 1)]
            for label in itertools.product(PAULI_LETTERS, repeat=len(qubits))
            for letters in ["".join(reversed(label))]
        )
        vector = self.estimate(data, Sums.of(paulis, self.tiling)).values
        if np.isnan(vector).any():
            raise ValueError("The state is not determined. Use more shots, or other qubits.")
        values, vectors = np.linalg.eigh(from_pauli(vector) / 2 ** len(qubits))
        # The nearest probabilities are the eigenvalues less one level, and zero below it.
        level = np.max((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1))
        return (vectors * (values - level).clip(0)) @ vectors.conj().T

    def _strings_of(self, sums: Sums) -> Strings:
        return self._strings.get(sums, lambda: Strings(self.tiling, sums))
