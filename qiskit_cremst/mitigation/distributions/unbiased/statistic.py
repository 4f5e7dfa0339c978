"""What a user asks about, as a function of a channel's columns."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from ..draws import string_keys

Function = Callable[[np.ndarray], np.ndarray]
Diagonal: TypeAlias = (
    Mapping[str, float] | Pauli | SparsePauliOp | SparseObservable | Operator | np.ndarray
)
StatisticLike: TypeAlias = str | Collection[str] | Diagonal | Function
# A coefficient, and letters on columns.
Term = tuple[float, str, Sequence[int]]

# Each letter's value at 0 and at 1.
LETTERS = {"Z": np.array([1.0, -1.0]), "0": np.array([1.0, 0.0]), "1": np.array([0.0, 1.0])}
# A larger set costs less as a function than term by term.
_MOST_OUTCOME_TERMS = 32


@dataclass(frozen=True, eq=False)
class Statistic:
    """A number for each string.

    Attributes:
        function: From ``uint8[row, column]`` to ``float[row]``.
        terms: The same as a sum of products of `LETTERS`, if it is known to be one.
        support: The columns that it depends on, if they are known.
    """

    function: Function
    terms: Sequence[Term] | None = None
    support: Collection[int] | None = None

    @classmethod
    def of_terms(cls, terms: Sequence[Term]) -> Statistic:
        return cls(partial(_summed, terms), terms, {k for _, _, columns in terms for k in columns})

    @classmethod
    def of(cls, given: StatisticLike, columns: Sequence[int]) -> Statistic:
        """For a user whose bit k is the column ``columns[k]``."""
        if isinstance(given, Pauli | SparsePauliOp | SparseObservable):
            _check_width(given.num_qubits, len(columns))
            listed = SparseObservable(given).to_sparse_list()
            return cls.of_terms(_real([(c, s, [columns[k] for k in on]) for s, on, c in listed]))
        if isinstance(given, str | Mapping):
            items = {given: 1}.items() if isinstance(given, str) else given.items()
            return cls.of_terms(_real([(c, *parse_label(s, columns, "IZ01*")) for s, c in items]))
        if isinstance(given, Operator | np.ndarray) and np.asarray(given).dtype.kind != "U":
            return cls.of(_from_diagonal(np.asarray(given), len(columns)), columns)
        if callable(given):
            return cls(partial(_called, given, columns))
        if not isinstance(given, Collection):
            raise TypeError(
                "Pass a label such as 'ZZI', a diagonal operator, a set of bitstrings or a "
                f"function of bits[shot, bit], not {reprlib.repr(given)}."
            )
        return cls._of_outcomes(given, columns)

    @classmethod
    def _of_outcomes(cls, outcomes: Collection[str], columns: Sequence[int]) -> Statistic:
        parsed = dict.fromkeys(parse_label(outcome, columns, "01*") for outcome in outcomes)
        summed = cls.of_terms([(1.0, letters, on) for letters, on in parsed])
        if len({on for _, on in parsed}) > 1:
            # Patterns with * in other places can overlap.
            return cls(lambda bits: summed.function(bits).clip(max=1), support=summed.support)
        if len(parsed) <= _MOST_OUTCOME_TERMS:
            return summed
        keys = string_keys(np.array([[*map(int, letters)] for letters, _ in parsed], np.uint8))
        on = next(iter(parsed))[1]
        return cls(lambda bits: 1.0 * np.isin(string_keys(bits[:, on]), keys), support=on)


def parse_label(label: str, columns: Sequence[int], alphabet: str) -> tuple[str, tuple[int, ...]]:
    """The letters other than I and ``*``, and their columns. Bit 0 is rightmost."""
    noun = "label" if "Z" in alphabet else "outcome"
    if not isinstance(label, str):
        raise TypeError(f"The {noun} must be a string such as '01*', not {label!r:.60}.")
    letters = label.replace(" ", "")[::-1]
    if len(letters) != len(columns) or letters.strip(alphabet):
        raise ValueError(
            f"The {noun} {label!r:.60} must have one of {' '.join(alphabet)} for each of "
            f"{len(columns)} bits."
        )
    on = [bit for bit, letter in enumerate(letters) if letter in LETTERS]
    return "".join(letters[bit] for bit in on), tuple(columns[bit] for bit in on)


def _check_width(width: float, bits: int) -> None:
    if width != bits:
        raise ValueError(
            f"The operator acts on {width:g} qubits, but the shots have {bits} bits. Qubit k of "
            "the operator is classical bit k, so do not apply the circuit's layout."
        )


def _real(terms: Sequence[tuple[complex, str, Sequence[int]]]) -> list[Term]:
    values = np.array([term[0] for term in terms], complex)
    if not np.abs(values.imag).max(initial=0) <= 1e-9 * np.abs(values).max(initial=0) < np.inf:
        raise ValueError("The operator's coefficients must be real and finite.")
    if any(value and letters.strip("Z01") for value, letters, _ in terms):
        raise ValueError("Shots give only diagonal operators. For X or Y, use MitigatedEstimator.")
    return [(v.real, *term[1:]) for v, term in zip(values, terms, strict=True) if v]


def _from_diagonal(matrix: np.ndarray, bits: int) -> Function:
    values = matrix.diagonal() if matrix.ndim == 2 else matrix.ravel()
    _check_width(np.log2(max(len(values), 1)), bits)
    if np.count_nonzero(matrix) > np.count_nonzero(values):
        raise ValueError("Shots give only diagonal operators. For others, use MitigatedEstimator.")
    return lambda rows: values[rows @ 2 ** np.arange(bits)]


def _summed(terms: Sequence[Term], bits: np.ndarray) -> np.ndarray:
    bits, total = np.asfortranarray(bits).view(np.int8), np.zeros(len(bits))
    for coefficient, letters, columns in terms:
        product = np.ones(len(bits), np.int8)
        for letter, column in zip(letters, columns, strict=True):
            product *= 1 - 2 * bits[:, column] if letter == "Z" else bits[:, column] == int(letter)
        total += coefficient * product
    return total


def _called(function: Function, columns: Sequence[int], bits: np.ndarray) -> np.ndarray:
    is_prefix = list(columns) == list(range(len(columns)))
    # Signed, or a user's 1 - 2 * bits would wrap around.
    shown = (bits[:, : len(columns)] if is_prefix else bits[:, columns]).view(np.int8)
    shown.flags.writeable = False
    values = np.real_if_close(function(shown))
    if values.shape != (len(bits),) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"The function must return one real number for each row of bits[shot, bit]. For "
            f"{len(bits):,} rows it returned {values.dtype} of shape {values.shape}."
        )
    return values.astype(float)
