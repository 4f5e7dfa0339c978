"""The layouts of JSON and CSV counts files.

Each reader returns the circuits, and the qubits if the file names them.
"""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from .count_cells import Circuit, clean, field_name, parse_count, parse_qubits

Content = tuple[list[Circuit], tuple[int, ...] | None]

_LABEL = {"label", "labels", "basis", "bases", "preparation", "preparations", "prep", "setting"}
_OUTCOME = {"bitstring", "bitstrings", "outcome", "outcomes", "bits", "result"}
_COUNT = {"count", "counts"}
_REPETITION = {"circuit", "run", "repetition", "job", "jobid"}
_TOTAL = {"total", "sum", "shots"}
# A title may hold the words of a header, so spaces are the last resort.
_DELIMITERS = (",;\t|", " ")
_TITLE_LINES = 100
_OUTCOME_HEADER = re.compile(
    r"[01][01 ]*(\.0)?|0x[0-9a-f]+|0b[01]+|1[.,]?[01]*e\+[0-9]+", re.IGNORECASE
)
_JSON_FORMS = (
    'Write {"XZ": {"01": 7, ...}, ...}, or {"labels": [...], "counts": [...]}, or a list of '
    '{"label": ..., "counts": {...}}.'
)


class _Object(tuple[tuple[str, Any], ...]):
    """A JSON object as its pairs, so that repeated keys all stay."""

    def field(self, names: set[str], where: str) -> Any:
        found = [(key, value) for key, value in self if field_name(key) in names]
        if len(found) > 1:
            raise ValueError(f"{where} has both {found[0][0]!r} and {found[1][0]!r}. Keep one.")
        return found[0][1] if found else None


def read_json(text: str) -> Content:
    """The circuits of a JSON document, or of several in a row, as in JSON Lines."""
    decoder, documents, position = json.JSONDecoder(object_pairs_hook=_Object), [], 0
    content = re.compile(r"\S")
    while start := content.search(text, position):
        document, position = decoder.raw_decode(text, start.start())
        documents.append(document)
    qubits: list[tuple[int, ...]] = []
    circuits = list(_json_circuits(documents if documents[1:] else documents[0], "JSON", qubits))
    return circuits, _same_qubits(qubits)


def _json_circuits(node: Any, where: str, qubits: list[tuple[int, ...]]) -> Iterator[Circuit]:
    if isinstance(node, list):
        long_form: dict[str, Circuit] = {}
        for index, item in enumerate(node):
            single = isinstance(item, _Object) and item.field(_OUTCOME, where) is not None
            for circuit in _json_circuits(item, f"{where}[{index}]", qubits):
                if single and circuit.label in long_form:
                    long_form[circuit.label].outcomes += circuit.outcomes
                    continue
                if single:
                    long_form[circuit.label] = circuit
                yield circuit
        return
    if not isinstance(node, _Object):
        raise ValueError(f"{where} is {node!r:.40}, not an object. {_JSON_FORMS}")
    if (named := node.field({"qubits"}, where)) is not None:
        qubits.append(parse_qubits(named, where))
    label, counts = node.field(_LABEL, where), node.field(_COUNT, where)
    if label is None and counts is not None:
        yield from _json_circuits(counts, f"{where}.counts", qubits)
    elif label is None:
        for key, value in node:
            if field_name(key) != "qubits":
                yield _json_circuit(key, value, f"{where}[{key!r}]")
    elif isinstance(label, list):
        if not isinstance(counts, list) or len(counts) != len(label):
            found = f"{len(counts)} entries" if isinstance(counts, list) else "no list"
            raise ValueError(
                f"{where} has {len(label)} labels, but {found} of counts. Give one for each label."
            )
        for index, (own, mapping) in enumerate(zip(label, counts, strict=True)):
            yield _json_circuit(own, mapping, f"{where}.counts[{index}]")
    elif (outcome := node.field(_OUTCOME, where)) is not None:
        yield _json_circuit(label, _Object([(str(outcome), counts)]), where)
    else:
        yield _json_circuit(label, counts, where)


def _json_circuit(label: Any, mapping: Any, where: str) -> Circuit:
    if not isinstance(mapping, _Object) or not isinstance(label, str | int):
        raise ValueError(f"{where} is not a label with its counts by outcome. {_JSON_FORMS}")
    outcomes = [(where, key, parse_count(count, f"{where}[{key!r}]")) for key, count in mapping]
    return Circuit(str(label), where, outcomes)


def read_csv(text: str) -> Content:
    """The circuits of a table with a row for each outcome (long) or for each circuit (wide)."""
    for delimiters in _DELIMITERS:
        lines = io.StringIO(text, newline=None)
        for number, line in enumerate(itertools.islice(lines, _TITLE_LINES), 1):
            for delimiter in delimiters:
                reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
                header = _cells(next(reader))
                names = [field_name(cell) for cell in header]
                if _LABEL.isdisjoint(names):
                    continue
                rows = _rows(lines, delimiter, number, names)
                thousands = "," if delimiter == "," else ""
                if not _OUTCOME.isdisjoint(names):
                    return _long_form(header, rows, thousands)
                if sum(bool(_OUTCOME_HEADER.fullmatch(cell)) for cell in header) > 1:
                    return _wide_form(header, number, rows, thousands), None
    raise ValueError(
        "no header was found. Start the table with a row that names the columns: label (or "
        "basis, or preparation), and either bitstring and count or each of the bitstrings."
    )


def _cells(row: list[str]) -> list[str]:
    cells = [clean(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(
    lines: Iterator[str], delimiter: str, header_line: int, names: list[str]
) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells, where = _cells(row), f"line {header_line + reader.line_num}"
        first = next(filter(None, cells), "").lower()
        # A spreadsheet's error values, such as #NAME?, are lost labels and not comments.
        comment = first.startswith("#") and not re.fullmatch(r"#[^ ]+[?!]|#n/a|##+", first)
        if not first or comment or first.rstrip(":") in _TOTAL:
            continue
        if first[0].isalpha() and all(
            a == field_name(b) for a, b in zip(names, cells, strict=False)
        ):
            continue
        if len(cells) > len(names):
            raise ValueError(
                f"{where} has {len(cells)} cells, but the header has {len(names)}. Name every "
                "column, and write counts without thousands separators."
            )
        yield where, cells + [""] * (len(names) - len(cells))


def _column(header: list[str], names: set[str]) -> int | None:
    found = [index for index, cell in enumerate(header) if field_name(cell) in names]
    if len(found) > 1:
        raise ValueError(
            f"the header has both {header[found[0]]!r} and {header[found[1]]!r}. Keep one."
        )
    return found[0] if found else None


def _long_form(header: list[str], rows: Iterator[tuple[str, list[str]]], thousands: str) -> Content:
    label, outcome, count = (_column(header, names) for names in (_LABEL, _OUTCOME, _COUNT))
    # Beside a column of probabilities, "shots" would be the circuit's total.
    if count is None and sum(map(bool, header)) == 3:
        count = _column(header, {"shots", "n", "frequency"})
    if label is None or outcome is None or count is None:
        raise ValueError(
            f"the header {header} has no column named count. Give the number of shots with each "
            "outcome, not probabilities."
        )
    qubits_column = _column(header, {"qubits"})
    repetition = [index for index, cell in enumerate(header) if field_name(cell) in _REPETITION]
    unknown = [index for index, cell in enumerate(header) if cell and index != count]
    circuits: dict[tuple[str, ...], Circuit] = {}
    first_rows: dict[tuple[str, ...], list[str]] = {}
    qubits = set()
    for where, cells in rows:
        if not cells[label]:
            raise ValueError(f"{where} has no label. Write the label in every row.")
        if qubits_column is not None and cells[qubits_column]:
            qubits.add(parse_qubits(cells[qubits_column], where))
        key = (cells[label].lower(), *(cells[index] for index in repetition))
        earlier = first_rows.setdefault((*key, cells[outcome]), cells)
        for index in unknown:
            if index not in (label, qubits_column) and earlier[index] != cells[index]:
                raise ValueError(
                    f"{where} repeats a label and outcome with another {header[index]!r}, so the "
                    "file may hold several experiments. Split it, or name that column 'run' to "
                    "pool them."
                )
        circuit = circuits.setdefault(key, Circuit(cells[label], where))
        shots = parse_count(cells[count], where, thousands=thousands)
        circuit.outcomes.append((where, cells[outcome], shots))
    return list(circuits.values()), _same_qubits(sorted(qubits))


def _wide_form(
    header: list[str], header_line: int, rows: Iterator[tuple[str, list[str]]], thousands: str
) -> list[Circuit]:
    label = _column(header, _LABEL) or 0
    others = _LABEL | _TOTAL | _REPETITION | {""}
    columns = [index for index, cell in enumerate(header) if field_name(cell) not in others]
    circuits = []
    for where, cells in rows:
        if not cells[label]:
            raise ValueError(f"{where} has no label. Write the label in every row.")
        circuits.append(Circuit(cells[label], where))
        for index in columns:
            place = f"{where}, column {header[index]!r}"
            count = parse_count(cells[index] or 0, place, thousands=thousands)
            circuits[-1].outcomes.append((f"line {header_line}", header[index], count))
    return circuits


def _same_qubits(named: Sequence[tuple[int, ...]]) -> tuple[int, ...] | None:
    for other in named[1:]:
        if other != named[0]:
            raise ValueError(
                f"it names both the qubits {list(named[0])} and {list(other)}. Keep one file for "
                "each list of qubits."
            )
    return named[0] if named else None
