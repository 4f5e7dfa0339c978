"""Counts from JSON and CSV files, as labs save them."""

import codecs
import csv
import json
from dataclasses import dataclass
from pathlib import Path

from ..arguments import check_count, check_qubits
from ..core.labels import format_labels, parse_labels
from ..core.pauli import BASIS_LETTERS, PREPARATION_LETTERS
from ..exceptions import FileFormatError
from ..limits import MAX_COUNTS_FILE_BYTES, MAX_QUBITS
from .archive import FilePath
from .count_cells import restore
from .count_formats import Content, read_csv, read_json

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY")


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


def read_counts(path: FilePath, *, width: int | None = None) -> CountsFile:
    """Read labels and counts from a JSON or CSV file.

    JSON is ``{label: {bitstring: count}}``, or ``{"labels": [...], "counts": [...]}``, or a list
    of records with a ``label`` and either ``counts`` or a ``bitstring`` and its ``count``. CSV has
    the columns ``label``, ``bitstring`` and ``count``, or ``label`` and one column for each
    bitstring. Either may name its ``qubits``, and may say ``basis`` or ``preparation`` for
    ``label``, and ``outcome`` for ``bitstring``.

    Args:
        path: The file. Its content tells the format and the encoding.
        width: The number of qubits. It is needed only if a spreadsheet has stripped the leading
            zeros from both the bitstrings and the labels.

    Raises:
        FileFormatError: The file is too large, is of another layout, or has lost digits.
    """
    if width is not None:
        width = check_count(width, "width", most=MAX_QUBITS)
    try:
        text = _read_text(Path(path))
        (circuits, qubits), spreadsheet = _parse(text, Path(path).suffix.lower())
        if not circuits:
            raise ValueError("it holds no counts. Check the path.")
        if qubits is not None:
            if width not in (None, len(check_qubits(qubits))):
                raise ValueError(
                    f"it names {len(qubits)} qubits, but {width} were asked for. Pass its qubits."
                )
            width = len(qubits)
        labels, counts = restore(circuits, width, spreadsheet=spreadsheet)
        bases = not set(labels[0].upper()).isdisjoint(BASIS_LETTERS)
        alphabet = BASIS_LETTERS if bases else PREPARATION_LETTERS
        codes = parse_labels(labels, alphabet, len(next(iter(counts[0]))))
    except (csv.Error, RecursionError, ValueError) as error:
        raise FileFormatError(f"Cannot read {path}: {error}") from None
    return CountsFile(format_labels(codes, alphabet), tuple(counts), qubits)


def _read_text(path: Path) -> str:
    # A pipe has no size to check beforehand.
    if path.stat().st_size <= MAX_COUNTS_FILE_BYTES:
        with path.open("rb") as file:
            content = bytearray()
            while len(content) <= MAX_COUNTS_FILE_BYTES and (block := file.read(2**20)):
                content += block
        if len(content) <= MAX_COUNTS_FILE_BYTES:
            return _decode(content).replace("\ufeff", "").rstrip("\x1a")
    raise ValueError(f"it is past the limit of {MAX_COUNTS_FILE_BYTES:,} bytes. Split it.")


def _decode(content: bytearray) -> str:
    if content.startswith(_BINARY_STARTS):
        raise ValueError("it is a workbook or an archive, not text. Save it as CSV or JSON.")
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS if content.startswith(marks)), None)
    # Unmarked UTF-16 has a zero in about every other byte. A stray zero is only a damaged cell.
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    # Labels and numbers are ASCII, so a legacy code page can garble only titles and notes.
    return content.decode(encoding or "utf-8", errors="replace")


def _parse(text: str, suffix: str) -> tuple[Content, bool]:
    """The content, and whether it is a table that a spreadsheet may have saved."""
    if suffix == ".json" or text.lstrip().startswith(("{", "[")):
        if not text.strip():
            return ([], None), False
        try:
            return read_json(text), False
        except json.JSONDecodeError as error:
            if suffix not in (".csv", ".tsv"):
                raise ValueError(f"it is not valid JSON ({error}). Save it again.") from None
    return read_csv(text), True
