"""Observables of any form, as sums of terms on clusters."""

from __future__ import annotations

import cmath
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from ..arguments import at_most
from ..core.local_operators import PROJECTOR_LETTERS, Term
from ..core.pauli import PAULI_LETTERS
from ..core.sparse import sparse
from ..limits import MAX_OBSERVABLES
from .tiling import Tiling

Observable: TypeAlias = str | Mapping[Any, complex] | Pauli | SparsePauliOp | SparseObservable
Observables: TypeAlias = Observable | PauliList | Iterable[Observable]

_SINGLE = (str, Mapping, Pauli, SparsePauliOp, SparseObservable)
_LABEL = re.compile(rf"[IXYZ{re.escape(PROJECTOR_LETTERS)}]+")
_SPELLING = str.maketrans("ixyzRL", "IXYZrl")
# An imaginary part of this share of the largest coefficient is rounding, in single precision too.
ROUNDING = 1e-6
_Sparse = tuple[str, Sequence[int], complex]


@dataclass(frozen=True)
class Sums:
    """Observables as real combinations of distinct terms.

    Attributes:
        terms: The terms other than the identity.
        rows: For each observable, its pairs of a place in ``terms`` and a coefficient.
        constants: Each observable's multiple of the identity.
        widths: The numbers of qubits that the observables were written on.
    """

    terms: tuple[Term, ...]
    rows: tuple[tuple[tuple[int, float], ...], ...]
    constants: tuple[float, ...]
    widths: frozenset[int] = frozenset()

    @classmethod
    def parse(cls, observables: Observables, tiling: Tiling) -> Sums:
        """One observable, or a flat collection of them."""
        if isinstance(observables, ObservablesArray):
            observables = observables.sparse_observables_array().ravel()
        if isinstance(observables, _SINGLE) or not isinstance(observables, Iterable | PauliList):
            observables = [observables]
        listed = at_most(observables, MAX_OBSERVABLES, "observables", "Pass fewer at a time.")
        parsed = [sparse_terms(observable) for observable in listed]
        if not parsed:
            raise ValueError("There are no observables. Pass at least one.")
        widths = frozenset(width for width, _ in parsed)
        return cls.of((terms for _, terms in parsed), tiling, widths)

    @classmethod
    def of(
        cls,
        observables: Iterable[Iterable[_Sparse]],
        tiling: Tiling,
        widths: frozenset[int] = frozenset(),
    ) -> Sums:
        """Observables given as their letters, qubits and coefficients."""
        places: dict[Term, int] = {}
        rows, constants = [], []
        for index, observable in enumerate(observables):
            merged: dict[Term, complex] = {}
            for letters, qubits, coefficient in observable:
                if coefficient != 0:
                    term = tiling.term(letters, qubits)
                    merged[term] = merged.get(term, 0) + coefficient
            _check_real(merged, index, tiling)
            constants.append(merged.pop((), 0.0).real)
            kept = ((term, value.real) for term, value in merged.items() if value.real)
            rows.append(tuple((places.setdefault(term, len(places)), c) for term, c in kept))
        return cls(tuple(places), tuple(rows), tuple(constants), widths)

    def combine(self, per_term: np.ndarray) -> np.ndarray:
        """Each observable's value from its terms'. A NaN reaches only the observables it is in."""
        row, term, coefficient = self._entries
        return np.bincount(row, coefficient * per_term[term], len(self.rows)) + self.constants

    def combine_squares(self, per_term: np.ndarray) -> np.ndarray:
        """Each observable's variance from the variances of independent terms."""
        row, term, coefficient = self._entries
        return np.bincount(row, coefficient**2 * per_term[term], len(self.rows)).astype(float)

    @cached_property
    def matrix(self) -> Any:
        """The coefficients, as sparse ``[observable, term]``."""
        row, term, coefficient = self._entries
        return sparse(coefficient, row, term, (len(self.rows), len(self.terms)))

    @cached_property
    def importance(self) -> np.ndarray:
        """Each term's weight in the observables' summed squared error."""
        _, term, coefficient = self._entries
        return np.sqrt(np.bincount(term, coefficient**2, len(self.terms)))

    @cached_property
    def least(self) -> np.ndarray:
        """Each term's least eigenvalue: 0 for a projector, and otherwise -1."""
        return np.array([-any(set(part) & set("XYZ") for _, part in term) for term in self.terms])

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Values that no state can fall below, and rise above."""
        row, term, coefficient = self._entries
        ends = np.sort([coefficient * self.least[term], coefficient], axis=0)
        low, high = (np.bincount(row, end, len(self.rows)) + self.constants for end in ends)
        return low, high

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flat = np.array(list(itertools.chain.from_iterable(self.rows)), float).reshape(-1, 2)
        row = np.repeat(np.arange(len(self.rows)), [len(entries) for entries in self.rows])
        return row, flat[:, 0].astype(int), flat[:, 1]


def pair_terms(qubits: Sequence[int], paulis: str) -> Iterator[_Sparse]:
    """The products of two of these Paulis, pair after pair."""
    for pair in itertools.combinations(qubits, 2):
        for first, second in itertools.product(paulis, repeat=2):
            yield first + second, pair, 1.0


def term_on(label: str, qubits: Iterable[int], coefficient: complex = 1.0) -> _Sparse:
    """A label, whose rightmost letter is on ``qubits[0]``, without its identities."""
    acted_on = [qubit for qubit, letter in zip(qubits, label[::-1], strict=True) if letter != "I"]
    return label[::-1].replace("I", ""), acted_on, coefficient


def all_paulis(qubits: Sequence[int]) -> Iterator[_Sparse]:
    """Every Pauli string on these qubits, by its index."""
    labels = map("".join, itertools.product(PAULI_LETTERS, repeat=len(qubits)))
    return (term_on(label, qubits) for label in labels)


def sparse_terms(observable: Any) -> tuple[int, list[_Sparse]]:
    """An observable's number of qubits, and its terms."""
    if isinstance(observable, Pauli):
        observable = SparsePauliOp(observable)
    if isinstance(observable, SparsePauliOp):
        if observable.coeffs.dtype == object and observable.parameters:
            raise ValueError(
                "An observable has unbound parameters. Bind it with assign_parameters."
            )
        if observable.coeffs.dtype == object:
            observable = SparsePauliOp(observable.paulis, observable.coeffs.astype(complex))
        observable = SparseObservable.from_sparse_pauli_op(observable)
    if isinstance(observable, SparseObservable):
        return observable.num_qubits, observable.to_sparse_list()
    if isinstance(observable, str):
        observable = {observable: 1}
    if not isinstance(observable, Mapping):
        raise TypeError(
            "An observable is a Pauli label, a dict of labels and coefficients, a Pauli, a "
            f"SparsePauliOp or a SparseObservable, not {type(observable).__name__}. Pass one, or "
            "a flat list of them."
        )
    labelled = [_labelled_term(key, coefficient) for key, coefficient in observable.items()]
    if len({width for width, _ in labelled}) != 1:
        raise ValueError(
            f"The labels {list(observable)!r:.80} of one observable must be at least one, and of "
            "equal length. Pad them with I."
        )
    return labelled[0][0], [term for _, term in labelled]


def _labelled_term(key: Any, coefficient: Any) -> tuple[int, _Sparse]:
    label = key.to_label() if isinstance(key, Pauli) else key
    if not isinstance(label, str) or not isinstance(coefficient, Number):
        raise TypeError(
            f"An observable's dict maps labels to numbers, as in {{'ZZ': 0.5}}, not {key!r} to "
            f"{coefficient!r}."
        )
    # As in Pauli labels, a sign or an i before Pauli letters is a phase, and no projector.
    phase = 1 + 0j
    if signed := re.fullmatch(r"([+-]?)(i(?=[IXYZ]+$))?([IXYZ]+|[ixyz]+)", label.strip()):
        phase *= (-1 if signed[1] == "-" else 1) * (1j if signed[2] else 1)
        label = signed[3]
    label = label.translate(_SPELLING)
    if not _LABEL.fullmatch(label):
        raise ValueError(
            f"{key!r} is not an observable's label. Use the letters I X Y Z, or the projectors "
            f"{' '.join(PROJECTOR_LETTERS)}, with qubit 0 rightmost."
        )
    return len(label), term_on(label, range(len(label)), phase * coefficient)  # type: ignore[operator]


def _check_real(terms: dict[Term, complex], index: int, tiling: Tiling) -> None:
    scale = max(map(abs, terms.values()), default=0)
    for term, coefficient in terms.items():
        if not cmath.isfinite(coefficient):
            raise ValueError(
                f"Observable {index} has the coefficient {coefficient}. Use finite ones."
            )
        if abs(coefficient.imag) > ROUNDING * scale:
            raise ValueError(
                f"Observable {index} is not Hermitian: {tiling.describe(term) or 'the identity'} "
                f"has the coefficient {coefficient}. Estimate its Hermitian and anti-Hermitian "
                "parts separately."
            )
