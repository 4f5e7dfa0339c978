"""The symmetrized method: a Pauli twirl of the measurement, with designed frames.

It builds on twirled readout error extinction (TREX; van den Berg, Minev and Temme, Phys. Rev. A
105, 032620): under a twirl, any detector only shrinks each Z string by a scale factor, which
reference circuits measure. Ours are the frames, which are a design and not random (`frames`); the
matched filters (`filters`); and the use of a calibration as a prior for the factors (`drift`).
For long Hamiltonians, a pilot round shares out shots and terms (`pilot`).

It is unbiased for any detector if that is the same in the references as after the user's circuit,
if the frames' one-qubit gates are right, and if the qubits start in 0 or their excited populations
are known.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ....core.cache import Cache
from ....core.pauli import from_pauli, is_reference, plain_basis
from ....core.rows import distinct_rows
from ....exceptions import BlindDirectionWarning, Message, ObservableList, warn
from ...data import Measurements
from ...observables import Sums, all_paulis
from ...tiling import Tiling
from ..budget import all_z
from ..interface import Design, Estimation, Method
from ..physical_range import nearest_states, warn_if_unphysical
from .errors import SourcedEstimation
from .estimation import bases_of, estimate
from .filters import DeviceFilters
from .pilot import Guess
from .planning import Allocation, Planner, with_offsets
from .references import LEAST_SIGNIFICANCE, References
from .strings import Strings

# A state of n qubits takes 4^n strings in 3^n bases.
_MOST_STATE_QUBITS = 6
# An optimiser's loop comes back to a handful of observables.
_OBSERVABLES_KEPT = 16
# Fewer frames than this cannot cancel all crosstalk between neighbours, so dual filters take over.
_ENOUGH_FRAMES = 16


class Symmetrized(Method):
    """It needs no model of the detector. A calibration only lowers its noise."""

    name, needs_references = "symmetrized", True

    def __post_init__(self) -> None:
        if self.assume_product:
            raise ValueError("method='symmetrized' needs no product state. Drop assume_product.")
        self._filters = DeviceFilters(self.tiling)
        self._planner = Planner(self._filters, self.couplings)
        self._strings: Cache[Strings] = Cache(_OBSERVABLES_KEPT)
        self._data_sets = self._sharing = 1

    def shared_among(self, data_sets: int, together: int | None = None) -> Self:
        """See `Method.shared_among`. Where jobs are split, only so many run ``together``."""
        twin = copy.copy(self)
        twin._data_sets, twin._sharing = data_sets, together or data_sets
        return twin

    def design(self, sums: Sums, shots: int, allocation: Allocation | None = None) -> Design:
        if not (strings := self.strings_of(sums)).terms:
            return all_z(self.tiling, shots)
        allocation = allocation or self.allocation(sums, shots)
        design = self._planner.design(strings, shots, self._sharing, allocation, self._data_sets)
        return with_offsets(design, np.random.default_rng(0))

    def allocation(self, sums: Sums, shots: int, guess: Guess | None = None) -> Allocation:
        """The best use of about so many shots, for any state or for a pilot's."""
        return self._planner.allocation(self.strings_of(sums), shots, self._sharing, guess)

    def pilot(self, sums: Sums, shots: int, later_shots: int) -> Design:
        """A small first round, whose data are for `guess`."""
        planned = self.allocation(sums, later_shots)
        return self._planner.pilot(self.strings_of(sums), shots, planned)

    def guess(self, sums: Sums, data: Measurements) -> Guess:
        """What a pilot's data tell."""
        return Guess(self.strings_of(sums), bases_of(data, _references(data, self._filters)))

    def far_columns(self, asked: Iterable[Sums]) -> list[int]:
        """Those that are known to be neither in a cluster that these act on, nor coupled to one."""
        clusters = {index for sums in asked for term in sums.terms for index, _ in term}
        near = {qubit for index in clusters for qubit in self.tiling.clusters[index]}
        links = [link.qubits for link in self.tiling.record.links] if self.tiling.record else []
        near.update(*[pair for pair in (*self.couplings, *links) if not near.isdisjoint(pair)])
        return [k for q, k in self.tiling.column.items() if self.couplings and q not in near]

    def foreseen_variances(self, sums: Sums, design: Design) -> np.ndarray:
        return self._planner.foreseen_variances(self.strings_of(sums), design, self._sharing)

    def unresolved(self, sums: Sums, design: Design) -> np.ndarray:
        return self._planner.unresolved(self.strings_of(sums), design, self._sharing)

    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        found = self.estimate_rounds([data], sums, few_frames=has_few_frames(data.codes))
        self.warn_of(found, sums)
        return found

    def estimate_rounds(
        self,
        rounds: Sequence[Measurements],
        sums: Sums,
        *,
        few_frames: bool,
        guess: Guess | None = None,
    ) -> SourcedEstimation:
        """The observables on several data sets of one state, each with its own references.

        It gives no warnings; see `warn_of`.

        Args:
            rounds: The data.
            sums: The observables.
            few_frames: Whether to use dual filters. Data that share references must agree on it.
            guess: From other data, to weight the bases by.
        """
        strings, filters = self.strings_of(sums), self._filters
        if not strings.terms:
            return SourcedEstimation(strings.constants, [], {})
        if few_frames:
            source, plain = rounds[0].references or rounds[0], _references(rounds[0], filters)
            filters = source.derived.get((filters, "dual"), plain.self_calibrated)
        if (tiling := filters.tiling) is not self.tiling:
            strings = tiling.derived.get(sums, lambda: _retiled(sums, self.tiling, tiling))
        bases = [basis for data in rounds for basis in bases_of(data, _references(data, filters))]
        return estimate(strings, bases, guess, self.progress)

    def warn_of(self, found: Estimation, sums: Sums) -> None:
        """Name the values that are NaN, or that no state can have."""
        assert isinstance(found, SourcedEstimation)
        if len(lost := np.flatnonzero(np.isnan(found.values))):
            cause = (
                f" are NaN: the reference circuits put the scale factor of "
                f"{found.unseen_term} within {LEAST_SIGNIFICANCE} "
                "standard errors of zero. Use more shots, fewer qubits in the term, or qubits that "
                "read better."
            )
            warn(Message("The observables ", ObservableList(lost), cause), BlindDirectionWarning)
        warn_if_unphysical(
            self.tiling, sums, found.values, lambda rows: np.sqrt(found.variances()[rows])
        )

    def joined(self, estimations: Sequence[Estimation]) -> Estimation:
        sourced = [one for one in estimations if isinstance(one, SourcedEstimation)]
        return SourcedEstimation.joined(sourced or [SourcedEstimation(np.zeros(0), [], {})])

    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        """The density matrix that is nearest to the estimates of all Paulis."""
        if len(qubits) > _MOST_STATE_QUBITS:
            raise ValueError(
                f"A state of {len(qubits)} qubits is past this method's limit of "
                f"{_MOST_STATE_QUBITS}. Ask for fewer qubits, or use the likelihood method."
            )
        paulis = ([term] for term in all_paulis(qubits))
        vector = self.estimate(data, Sums.of(paulis, self.tiling)).values
        if np.isnan(vector).any():
            raise ValueError("The state is not determined. Use more shots, or other qubits.")
        return nearest_states(from_pauli(vector) / 2 ** len(qubits))

    def strings_of(self, sums: Sums) -> Strings:
        """The observables, with projectors written out."""
        return self._strings.get(sums, lambda: Strings(self.tiling, sums))


def has_few_frames(codes: np.ndarray) -> bool:
    """Whether some basis of these circuits has too few frames to rest on them alone."""
    own = codes[~is_reference(codes)]
    frames = np.bincount(distinct_rows(plain_basis(own[distinct_rows(own)[0]]))[1])
    return bool(frames.min(initial=_ENOUGH_FRAMES) < min(_ENOUGH_FRAMES, 4 ** codes.shape[1]))


def _references(data: Measurements, filters: DeviceFilters) -> References:
    source = data.references or data
    return source.derived.get(filters, lambda: References(filters, source))


def _retiled(sums: Sums, old: Tiling, new: Tiling) -> Strings:
    """The strings of the same observables on other clusters."""
    terms = tuple(new.term("".join(own.values()), own) for own in map(old.letters, sums.terms))
    return Strings(new, replace(sums, terms=terms))
