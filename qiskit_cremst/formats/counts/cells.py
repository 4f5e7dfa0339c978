"""The labels, outcomes and counts of a file, as people and spreadsheets spell them.

Every function raises ``ValueError`` with a sentence that the reader prefixes with the file's name.
"""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from ...core.pauli import BASIS_LETTERS, PREPARATION_LETTERS, SETTING_LETTERS
from ...exceptions import AmbiguousFileWarning, Message, Remedy, warn
from ...limits import MAX_QUBITS, MAX_SHOTS
from .bits import outcome_bits
from .entries import Entry

_LETTERS = frozenset(SETTING_LETTERS + PREPARATION_LETTERS.upper())
_SPREADSHEET_DIGITS = 15
_AS_TEXT = "Export the data again, with that column formatted as text."
_SCIENTIFIC = re.compile(r"([0-9])(?:[.,]([0-9]+))?e\+?([0-9]{1,4})")
_WHOLE = re.compile(r"\+?([0-9]+)(?:[.,](?:0{0,2}|0{4,}))?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ,.'’_])[0-9]{3}(?:\1[0-9]{3})*")
_OUTCOME = re.compile(r"[01][01 _]*([.,]00?)?|0x[0-9a-f]+|0b[01]+|1[.,]?[01]*e\+?[0-9]+", re.I)
_NUMBER = re.compile(r"[+-]?[0-9][0-9 ,.'’_]*(e[+-]?[0-9]+)?", re.I)


def clean(cell: str) -> str:
    """A cell without its padding, or the ``="01"`` and ``'01`` that make a spreadsheet keep it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
        cell = "".join(letter for letter in cell if unicodedata.category(letter) != "Cf")
    cell = cell.strip()
    return (cell[1:] if cell.startswith('="') else cell).strip("\"' ")


def is_label(text: str) -> bool:
    """Whether a cell has only the letters of bases or preparations."""
    return bool(text) and _LETTERS.issuperset(text.upper())


def is_outcome(text: str) -> bool:
    """Whether a cell is a bitstring, or what a spreadsheet makes of one."""
    return bool(_OUTCOME.fullmatch(text))


def is_number(text: str) -> bool:
    """Whether a cell is a number in any country's spelling."""
    return bool(_NUMBER.fullmatch(text))


def parse_count(value: object, where: str, *, thousands: str = "") -> int:
    """A whole number of shots. ``thousands`` is a mark that cannot be a decimal mark here."""
    if type(value) is int and 0 <= value <= MAX_SHOTS:
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = clean(str(value)).lower()
    grouped, whole = _GROUPED.fullmatch(text), _WHOLE.fullmatch(text)
    if whole:
        count = int(whole[1])
    elif grouped and isinstance(value, str):
        mark = grouped[1]
        if mark in ",." and mark != thousands and text.count(mark) == 1:
            raise ValueError(
                f"{where}: the count {text!r} may be a fraction or have a thousands separator. "
                "Write whole numbers of shots, without separators."
            )
        count = int(text.replace(mark, ""))
    elif _SCIENTIFIC.fullmatch(text):
        count = int(_in_full(text, where, "count"))
    else:
        fault = "negative" if text.startswith("-") else "not a whole number" if text else "empty"
        raise ValueError(
            f"{where}: the count {value!r:.40} is {fault}. Give the number of shots with each "
            "outcome, not probabilities or mitigated counts."
        )
    if count > MAX_SHOTS:
        raise ValueError(f"{where}: the count is past the limit of {MAX_SHOTS:.0e} shots.")
    return count


def parse_qubits(value: object, where: str) -> tuple[int, ...]:
    """Qubits from a list, or from text such as ``7 2 5``."""
    if isinstance(value, str):
        value = re.split(r"[\s,;]+", value.strip("[]() "))
    items = value if isinstance(value, list) else []
    indices = [str(item).strip().removesuffix(".0") for item in items]
    if not indices or not all(map(str.isdecimal, indices)):
        raise ValueError(
            f"{where}: the qubits {value!r:.60} are not a list of indices, such as [7, 2, 5]."
        )
    return tuple(map(int, indices))


def restore(
    circuits: Sequence[Entry], width: int | None, *, spreadsheet: bool
) -> tuple[list[str], list[dict[str, int]]]:
    """The labels and counts, with the leading zeros put back where no other reading is possible."""
    labels = [_undo_number_format(entry.label or "", entry.where, "label") for entry in circuits]
    for label, circuit in zip(labels, circuits, strict=True):
        if not is_label(label):
            raise ValueError(
                f"{circuit.where}: {circuit.label!r:.60} is not a label. Use the letters "
                f"{BASIS_LETTERS} for a basis, or {PREPARATION_LETTERS} for a preparation."
            )
    places: dict[str, str] = {}
    for circuit in circuits:
        for where, written, _ in circuit.outcomes:
            places.setdefault(written, where)
    outcomes = {text: _undo_number_format(text, where, "outcome") for text, where in places.items()}
    plain = {text: places[written] for written, text in outcomes.items() if _is_binary(text)}
    width = width or _infer_width(labels, list(plain))
    if width > MAX_QUBITS:
        raise ValueError(f"it has {width:,} qubits, past the limit of {MAX_QUBITS:,}. Split it.")
    # One surviving leading zero shows that short bitstrings were not stripped, but are wrong.
    stripped = not any(map(_has_leading_zero, plain))
    if stripped and spreadsheet:
        _check_precision(plain, "outcome")
    elif stripped:
        _warn_if_decimal(plain, width)
    bitstrings = {
        written: _bitstring(text, places[written], width, stripped)
        for written, text in outcomes.items()
    }
    counts: list[dict[str, int]] = []
    for circuit in circuits:
        counts.append({})
        for _, written, count in circuit.outcomes:
            if count:
                counts[-1][bitstrings[written]] = counts[-1].get(bitstrings[written], 0) + count
        if not counts[-1]:
            raise ValueError(f"{circuit.where}: {circuit.label!r} has no shots. Leave it out.")
    return _restore_labels(labels, circuits, width, spreadsheet), counts


def _is_binary(text: str) -> bool:
    return bool(text) and not text.strip("01")


def _has_leading_zero(text: str) -> bool:
    return len(text) > 1 and text[0] == "0"


def _undo_number_format(written: str, where: str, noun: str) -> str:
    if _is_binary(written):
        return written
    text = "".join(clean(written).replace("_", "").split())
    if _SCIENTIFIC.fullmatch(text.lower()):
        return _in_full(text.lower(), where, noun)
    return re.sub(r"^([0-9]+)[.,]00?$", r"\1", text)


def _in_full(text: str, where: str, noun: str) -> str:
    """The digits of a number in scientific notation, if it shows them all."""
    number = Decimal(text.replace(",", "."))
    places = int(number.as_tuple().exponent)
    if places > 0 or number.adjusted() >= _SPREADSHEET_DIGITS:
        raise ValueError(
            f"{where}: the {noun} {text.upper()!r} is in scientific notation, which has lost "
            f"digits. {_AS_TEXT}"
        )
    if number != int(number):
        raise ValueError(f"{where}: the {noun} {text!r} is not a whole number. Give raw counts.")
    return str(int(number))


def _check_precision(places: dict[str, str], noun: str) -> None:
    long = [text for text in places if len(text) > _SPREADSHEET_DIGITS]
    if long and not any("1" in text[_SPREADSHEET_DIGITS:] for text in long):
        raise ValueError(
            f"{places[long[0]]}: the {noun} {long[0]!r}, like all long ones, has only zeros after "
            f"its {_SPREADSHEET_DIGITS}th digit, where a spreadsheet loses digits. {_AS_TEXT}"
        )


def _warn_if_decimal(places: dict[str, str], width: int) -> None:
    """JSON turns the integer keys of counts into text, so that outcome ten looks like two."""
    long = [text for text in places if len(text) > 1]
    if long and all(len(text) < width and float(text) < 2**width for text in long):
        warn(
            f"At {places[long[0]]}, the outcome {long[0]!r:.60} is read as a bitstring without its "
            "leading zeros, but may be a decimal number. Write every bit, or hex such as 0xa.",
            AmbiguousFileWarning,
        )


def _infer_width(labels: list[str], bitstrings: list[str]) -> int:
    # A spreadsheet shortens only what it takes for a number or a sum.
    texts = [text for text in labels if text.strip("01+-")]
    texts = texts or [text for text in (*labels, *bitstrings) if _has_leading_zero(text)]
    if texts:
        return len(texts[0])
    lengths = {len(text) for text in (*labels, *bitstrings)}
    if len(lengths) > 1:
        fault = (
            "the labels and bitstrings differ in length, as when their leading zeros were "
            f"stripped, so there may be {max(lengths)} qubits or more. Give "
        )
        remedy = Remedy("their number as width", "the qubits with --qubits")
        raise ValueError(Message(fault, remedy, "."))
    return lengths.pop()


def _bitstring(text: str, where: str, width: int, stripped: bool) -> str:
    if (bits := outcome_bits(text, width, padded=not stripped)) is None:
        raise ValueError(
            f"{where}: the outcome {text!r:.60} is not a bitstring. Write it as 0110, 0b110 or 0x6."
        )
    if len(bits) != width:
        raise ValueError(
            f"{where}: the outcome {text!r} has {len(bits)} bits, but there are {width} qubits. "
            "Give one bit and one letter of the label for each qubit."
        )
    return bits


def _restore_labels(
    labels: list[str], circuits: Sequence[Entry], width: int, spreadsheet: bool
) -> list[str]:
    numeric = {
        label: circuit.where
        for label, circuit in zip(labels, circuits, strict=True)
        if _is_binary(label)
    }
    if any(map(_has_leading_zero, numeric)):
        return labels
    if spreadsheet:
        _check_precision(numeric, "label")
    short = [label for label in numeric if len(label) < width]
    if short and any("+" in label or "-" in label for label in labels):
        raise ValueError(
            f"{numeric[short[0]]}: the label {short[0]!r} is too short for {width} qubits, and a "
            f"spreadsheet may have dropped either zeros or a plus sign. {_AS_TEXT}"
        )
    return [label.zfill(width) if label in numeric else label for label in labels]
