"""Counts from JSON and CSV files, as labs save them."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...arguments import at_most, check_count, check_qubits
from ...core.labels import format_labels, parse_bases, parse_preparations
from ...core.pauli import PREPARATION_LETTERS, SETTING_LETTERS
from ...exceptions import Message, Remedy
from ...limits import MAX_CIRCUITS, MAX_COUNTS_FILE_BYTES, MAX_QUBITS
from ..archive import FilePath
from ..text_files import decode, naming, read_bytes
from .cells import clean, restore
from .entries import Content, Entry, check_one_experiment, check_totals, join_rows, split_sweep
from .json_layouts import read_json
from .tables import read_csv

_LABELS = Remedy("labels", "--labels")


@dataclass(frozen=True)
class CountsFile:
    """The content of a counts file, ready for ``from_counts``.

    Attributes:
        labels: Basis labels in upper case, or preparation labels in lower case.
        counts: For each label, its shots by bitstring. The rightmost bit is ``qubits[0]``.
        qubits: The physical qubits, if the file names them.
    """

    labels: tuple[str, ...]
    counts: tuple[dict[str, int], ...]
    qubits: tuple[int, ...] | None


def read_counts(
    path: FilePath,
    *,
    width: int | None = None,
    labels: Iterable[str] | None = None,
    register: str | None = None,
) -> CountsFile:
    """Read labels and counts from a JSON or CSV file.

    JSON is ``{label: {bitstring: count}}``, or ``{"labels": [...], "counts": [...]}``, or a list
    of records with a ``label`` and either ``counts`` or a ``bitstring`` and its ``count``. It may
    also be a dump of ``get_counts()``, of ``Result.to_dict()``, or of a sampler's result, as IBM's
    service sends it or through ``RuntimeEncoder``. CSV has the columns ``label``, ``bitstring`` and
    ``count``, or labels along one side and bitstrings along the other. Either may name its
    ``qubits``, and may say ``basis`` or ``preparation`` for ``label``, and ``outcome`` for
    ``bitstring``. Single shots may stand for counts: a list of bitstrings in JSON, and in CSV a row
    for each, with a ``bitstring`` or with columns such as ``q0`` and ``q1``.

    Args:
        path: The file. Its content tells the format and the encoding.
        width: The number of qubits. It is needed only if a spreadsheet has stripped the leading
            zeros from both the bitstrings and the labels.
        labels: One for each circuit, in the file's order. They are needed only if it has none.
        register: The classical register to read from a saved result. The default is the one that
            this package measures into, or else all of them, the first one rightmost.

    Raises:
        FileFormatError: The file is too large, is of another layout, has lost digits or cells, or
            holds a sweep. Where it only may hold one, an `AmbiguousFileWarning` says so.
    """
    if width is not None:
        width = check_count(width, "width", most=MAX_QUBITS)
    if isinstance(labels, str):
        raise TypeError(f"Pass a list of labels, such as [{labels!r}], not one string.")
    return read_points(Path(path), width, labels, register)[None]


def read_points(
    path: Path,
    width: int | None,
    labels: Iterable[str] | None,
    register: str | None,
    by: str | None = None,
) -> dict[str | None, CountsFile]:
    """`read_counts` for each value of a column or field. Without one, the one key is ``None``."""
    if labels is not None:
        labels = _checked(at_most(labels, MAX_CIRCUITS, "labels", "Split the data."), width)
    files = {}
    with naming(path):
        content, spreadsheet = _parse(path, register, by)
        qubits = _named_qubits(content, width)
        width = len(qubits) if qubits else width or (len(labels[0]) if labels else None)
        points = {None: content.entries} if by is None else split_sweep(content.entries, by)
        for point, entries in points.items():
            _fill_in(labels, circuits := join_rows(entries))
            found, counts = restore(circuits, width, spreadsheet=spreadsheet)
            checked = _checked(found, len(next(iter(counts[0]))))
            if labels is not None and checked != labels:
                fault = "it has other labels than those given. Drop "
                raise ValueError(Message(fault, _LABELS, "."))
            check_one_experiment(entries)
            check_totals(circuits)
            files[point] = CountsFile(checked, tuple(counts), qubits)
    return files


def read_one_circuit(
    path: Path, width: int | None, index: int | None, register: str | None
) -> tuple[dict[str, int], tuple[int, ...] | None]:
    """The Z counts of a file's only circuit, or of the one at an index, and any qubits it names."""
    with naming(path):
        content, spreadsheet = _parse(path, register)
        qubits, circuits = _named_qubits(content, width), join_rows(content.entries)
        if (len(circuits) > 1) if index is None else (index >= len(circuits)):
            raise ValueError(
                f"it holds {len(circuits):,} circuits. Choose one with --index, from 0 up."
            )
        circuit = circuits[index or 0]
        if circuit.label is not None and clean(circuit.label).upper().strip("Z"):
            raise ValueError(
                f"{circuit.where} has the label {circuit.label!r:.60}, but a distribution needs "
                "counts that were measured in Z alone. Use 'cremst mitigate' for other bases."
            )
        if (width := len(qubits) if qubits else width) is None:
            raise ValueError(
                "it does not say which physical qubits its bits are. Add --circuit, or --qubits "
                "with the rightmost bit first."
            )
        _, (counts,) = restore([replace(circuit, label="Z")], width, spreadsheet=spreadsheet)
        # Only rows are joined, so only they could pool a sweep.
        check_one_experiment([entry for entry in content.entries if entry.is_row])
        check_totals([circuit])
    return counts, qubits


def has_bases(labels: Iterable[str]) -> bool:
    """Whether these are no preparations. Among bases, labels of 0 and 1 are reference circuits."""
    letters = set("".join(map(str, labels)).upper()) - set("01")
    return not letters.isdisjoint(SETTING_LETTERS)


def _checked(labels: Sequence[str], width: int | None) -> tuple[str, ...]:
    if has_bases(labels):
        return format_labels(parse_bases(labels, width), SETTING_LETTERS)
    return format_labels(parse_preparations(labels, width), PREPARATION_LETTERS)


def _parse(path: Path, register: str | None, by: str | None = None) -> tuple[Content, bool]:
    """The content, and whether it is a table that a spreadsheet may have saved."""
    text, suffix = decode(read_bytes(path, MAX_COUNTS_FILE_BYTES)), path.suffix.lower()
    content = None
    if suffix == ".json" or re.match(r"\s*([{[]|(Counter|Counts|defaultdict|OrderedDict)\()", text):
        try:
            content = read_json(text, register)
        except json.JSONDecodeError as error:
            if suffix not in (".csv", ".tsv"):
                raise ValueError(f"it is not valid JSON ({error}). Save it again.") from None
    is_table = content is None
    if not (content := content or read_csv(text, by)).entries:
        raise ValueError("it holds no counts. Check the path.")
    return content, is_table


def _named_qubits(content: Content, width: int | None) -> tuple[int, ...] | None:
    if not content.qubits:
        return None
    qubits, *others = sorted(content.qubits)
    if others:
        raise ValueError(
            f"it names both the qubits {list(qubits)} and {list(others[0])}. Keep one file for "
            "each list of qubits."
        )
    if width not in (None, len(check_qubits(qubits))):
        fault = f"it names {len(qubits)} qubits, but {width} were asked for. "
        raise ValueError(Message(fault, Remedy("Drop width", "Drop --qubits"), "."))
    return qubits


def _fill_in(labels: Sequence[str] | None, circuits: Sequence[Entry]) -> None:
    """Give the circuits without a label theirs."""
    if labels is None:
        if bare := next((circuit for circuit in circuits if circuit.label is None), None):
            fault = f"{bare.where} is not a label with its counts, but counts alone. Give "
            order = f", one for each of the file's {len(circuits):,} circuits, in its order."
            raise ValueError(Message(fault, _LABELS, order))
        return
    if len(labels) != len(circuits):
        raise ValueError(
            f"it holds {len(circuits):,} circuits, but {len(labels):,} labels were given. Give one "
            "for each circuit, in the file's order."
        )
    for circuit, label in zip(circuits, labels, strict=True):
        circuit.label = label if circuit.label is None else circuit.label
