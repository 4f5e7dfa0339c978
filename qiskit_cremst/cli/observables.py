"""Observables written as text, such as ``ZZI`` or ``0.5 Z5 Z7 - X5``."""

import math
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from qiskit.quantum_info import SparseObservable

from ..arguments import check_qubits
from ..formats.text_files import decode, naming, read_bytes
from ..limits import MAX_QUBIT_INDEX
from ..mitigation.observables import ROUNDING
from .flags import file_path
from .messages import UsageError

# About a million terms.
_MAX_FILE_BYTES = 2**26
_TERM = re.compile(
    r"""
    (?P<signs>([+-][ ]?){0,2})
    (?P<number>(\d+\.?\d*|\.\d+)(E[+-]?\d+)?)?
    (
        (?(number)[ ]?\*?[ ]?)
        (?:(?P<sparse>[IXYZ]_?\d+([ ]?\*?[ ]?[IXYZ]_?\d+)*)|(?P<label>[IXYZ]+))
    )?
    [ ]?(?=[+-]|$)
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_COMPLEX = re.compile(r"\(-?[\d.]+(e[+-]?\d+)?[+-][\d.]+(e[+-]?\d+)?j\)")
_FORMS = "Write Paulis with their qubits, as in '0.5 Z5 Z7 - X5', or a label such as ZZI."


@dataclass(frozen=True)
class WrittenObservable:
    """An observable, with the text that it was read from.

    Attributes:
        labels: Its terms that were written as labels, without qubit numbers.
    """

    text: str
    operator: SparseObservable
    labels: tuple[str, ...]

    @property
    def qubits(self) -> list[int]:
        """The qubits that it acts on."""
        return sorted(set(self.operator.indices[:]))

    def check_width(self, width: int) -> None:
        """Refuse what does not fit a circuit of this many qubits."""
        if outside := [qubit for qubit in self.qubits if qubit >= width]:
            raise ValueError(
                f"{self.text!r:.80} acts on qubit {outside[0]}, but the circuit has only the "
                f"qubits 0 to {width - 1}. Count from 0."
            )

    def moved_to(self, places: Sequence[int]) -> "WrittenObservable":
        """The same text, for an operator whose qubit q has gone to ``places[q]``."""
        self.check_width(len(places))
        terms = [
            (letters, [places[qubit] for qubit in qubits], coefficient)
            for letters, qubits, coefficient in self.operator.to_sparse_list()
        ]
        operator = SparseObservable.from_sparse_list(terms, MAX_QUBIT_INDEX)
        return WrittenObservable(self.text, operator, ())

    def on_physical_qubits(self) -> str:
        """The operator as text that `parse_observable` reads back exactly.

        >>> parse_observable("0.5 ZX - Y1 + 2").moved_to([7, 5]).on_physical_qubits()
        '0.5 Z5 X7 - Y5 + 2.0'
        """
        words = []
        for letters, qubits, coefficient in self.operator.to_sparse_list():
            size = abs(coefficient.real)
            words.append("-" if coefficient.real < 0 else "+")
            words += [repr(size)] * (size != 1 or not letters)
            words += [f"{letter}{qubit}" for letter, qubit in zip(letters, qubits, strict=True)]
        return " ".join(words).removeprefix("+ ")

    def check_order(self, qubits: tuple[int, ...]) -> None:
        """Refuse a label that would mean something else in the order of the data's own labels."""
        for label in (label for label in self.labels if len(label) == len(qubits)):
            physical = _factors(label, range(len(label)))
            if (in_data := _factors(label, qubits)) != physical:
                raise ValueError(
                    f"The label {label} is ambiguous: on physical qubits it is {_spell(physical)}, "
                    f"but in the order of the data it is {_spell(in_data)}. Write one of those."
                )


def add_observables(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("observables", metavar="OBSERVABLE", nargs="*", default=[], help="quoted if it has spaces")
    add(
        "--observables-file",
        metavar="FILE",
        type=file_path,
        action="append",
        default=[],
        help="a text file with one observable on each line",
    )


def given_observables(options: Namespace) -> list[WrittenObservable]:
    """Those of the command line, and then those of its files."""
    if not options.observables and not options.observables_file:
        raise UsageError('Name an observable, such as "Z0 Z1", or an --observables-file.')
    try:
        observables = list(map(parse_observable, options.observables))
    except ValueError as error:
        raise UsageError(str(error)) from None
    for path in options.observables_file:
        observables += read_observables(path)
    return observables


def parse_observable(text: str) -> WrittenObservable:
    """A real sum of Pauli terms on physical qubits.

    >>> parse_observable("0.5 Z5 Z7 - XI").operator.to_sparse_list()
    [('ZZ', [5, 7], (0.5+0j)), ('X', [1], (-1+0j))]
    """
    text = " ".join(text.replace("−", "-").replace("–", "-").split())
    if re.fullmatch(r"(?i)([IXYZ]+|([IXYZ]_?\d+ ?)+)[ ,;:]+\(?[+-]?[\d.][\d.ej+-]*\)?", text):
        raise ValueError(
            f"{text!r:.80} may be a term and then its coefficient. Put a coefficient first, as in "
            "'-0.5 ZZ', and a space after a constant's sign, as in 'ZZ - 0.5'."
        )
    written, text = text, _with_real_coefficients(text)
    terms: list[tuple[str, list[int], float]] = []
    labels, place = [], 0
    while place < len(text) or not terms:
        term = _TERM.match(text, place)
        if term is None or not (term["number"] or term["sparse"] or term["label"]):
            raise ValueError(f"Cannot read the observable {text!r:.80}. {_FORMS}")
        coefficient = float(term["number"] or 1) * (-1) ** term["signs"].count("-")
        if not math.isfinite(coefficient):
            raise ValueError(f"The coefficient {term['number']:.20} is too large. Scale it down.")
        # To Qiskit, a small i before capital letters is the imaginary unit.
        if re.match("i[IXYZ]", term["label"] or ""):
            raise ValueError(f"{text!r:.80} has an imaginary coefficient. For the identity, use I.")
        if term["label"]:
            labels.append(term["label"].upper())
            factors = _factors(labels[-1], range(len(labels[-1])))
        else:
            factors = _sparse_factors(term["sparse"] or "")
        terms.append(("".join(factors.values()), list(factors), coefficient))
        place = term.end()
    if len(set(map(len, labels))) > 1:
        raise ValueError(f"The labels of {text!r:.80} differ in length. Pad them with I.")
    # A label's width can betray that it is on a circuit's virtual qubits, which is then refused.
    width = len(labels[0]) if labels and not re.search(r"(?i)[IXYZ]_?\d", text) else MAX_QUBIT_INDEX
    return WrittenObservable(
        written, SparseObservable.from_sparse_list(terms, width), tuple(labels)
    )


def _with_real_coefficients(text: str) -> str:
    """Coefficients as Qiskit prints them, such as ``(0.5+1e-17j)``, less what rounding added."""
    found = {match[0]: complex(match[0]) for match in _COMPLEX.finditer(text)}
    rounding = ROUNDING * max(map(abs, found.values()), default=0)
    if any(abs(coefficient.imag) > rounding for coefficient in found.values()):
        raise ValueError(f"{text!r:.80} has an imaginary coefficient. Use real ones.")
    return _COMPLEX.sub(lambda match: repr(found[match[0]].real), text)


def read_observables(path: Path) -> list[WrittenObservable]:
    """One observable from each line of a file. Blank lines and ``#`` comments are skipped."""
    with naming(path):
        lines = decode(read_bytes(path, _MAX_FILE_BYTES)).splitlines()
    observables = []
    for number, line in enumerate(lines, 1):
        try:
            if text := line.partition("#")[0].strip():
                observables.append(parse_observable(text))
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
    if not observables:
        raise ValueError(f"{path} holds no observables. Write one on each line.")
    return observables


def _factors(label: str, qubits: Sequence[int]) -> dict[int, str]:
    return {q: letter for q, letter in zip(qubits, label[::-1], strict=True) if letter != "I"}


def _sparse_factors(text: str) -> dict[int, str]:
    found = re.findall(r"([IXYZ])_?(\d+)", text.upper())
    if found:
        check_qubits([int(qubit) for _, qubit in found], f"The term {text!r:.80}")
    return {int(qubit): letter for letter, qubit in found if letter != "I"}


def _spell(factors: dict[int, str]) -> str:
    return repr(" ".join(f"{letter}{qubit}" for qubit, letter in sorted(factors.items())))
