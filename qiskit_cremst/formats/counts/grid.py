"""A CSV file's header and rows, without its titles, comments and totals."""

import csv
import io
import itertools
import operator
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ...exceptions import AmbiguousFileWarning, warn
from .cells import clean, is_label, is_number, is_outcome
from .entries import BIT, COUNT, LABEL, OUTCOME, TOTAL, field_name

# A title may hold the words of a header, so spaces are the last resort.
_DELIMITERS = (",;\t|", " ")
_TITLE_LINES = 100
_ANY_DELIMITER = r"(?<=\S)( *[,;:|\t] *| +)(?=\S)"
# What pandas and spreadsheets call a column of row names.
_INDEX = re.compile(r"|index|rowlabels|unnamed:[0-9]+")
_UNIT = re.compile(r"|-+|[(\[].*[)\]]|\D*")
# A spreadsheet's error values, such as #NAME?, are lost labels and not comments.
_COMMENT = re.compile(r"(?!(#[^ ]+[?!]|#n/a|##+)$)#.*", re.DOTALL)


class Row(NamedTuple):
    """A row's place, its cells padded to the header's length, and how many of them it had."""

    where: str
    cells: list[str]
    length: int
    section: int


@dataclass
class Grid:
    """A table.

    Attributes:
        where: The header's place.
        thousands: A mark that cannot be a decimal mark in this file.
    """

    header: list[str]
    where: str
    rows: list[Row]
    thousands: str

    @cached_property
    def names(self) -> list[str]:
        """The header, as `field_name` spells it."""
        return list(map(field_name, self.header))

    def column(self, names: set[str]) -> int | None:
        """The place of the one column with any of these names."""
        found = [index for index, name in enumerate(self.names) if name in names]
        if len(found) > 1:
            first, second = (self.header[index] for index in found[:2])
            raise ValueError(f"the header has both {first!r} and {second!r}. Keep one.")
        return found[0] if found else None

    def cells(self, column: int) -> list[str]:
        """One column, from top to bottom."""
        return [row.cells[column] for row in self.rows]

    def is_index(self, column: int) -> bool:
        """Whether a column has no name of its own."""
        return bool(_INDEX.fullmatch(self.names[column]))

    def keep(self, columns: list[int]) -> None:
        """Drop all other columns."""
        self.header = [self.header[k] for k in columns]
        self.names = [*map(field_name, self.header)]
        self.rows = [
            Row(r.where, [r.cells[k] for k in columns], len(columns), r.section) for r in self.rows
        ]


def read_grid(text: str) -> Grid:
    """The table below the first line that can be a header. One that names its labels wins."""
    for is_header in (_names_its_labels, _is_bare_header):
        for delimiters in _DELIMITERS:
            lines, titles = io.StringIO(text, newline=None), list[str]()
            for line in itertools.islice(lines, _TITLE_LINES):
                for delimiter in delimiters:
                    header = _trimmed(_split(line, delimiter))
                    if is_header(header):
                        return _grid(header, titles, lines, delimiter)
                titles.append(line)
    if header := _missing_header(text):
        lines = io.StringIO(re.sub(_ANY_DELIMITER, ",", text), newline=None)
        if header == [""]:
            header, rows = ["", *_split(next(lines), ",")], enumerate(filter(str.strip, lines))
            return _grid(header, [], (f"{number},{line}" for number, line in rows), ",")
        return Grid(header, "line 1", list(_rows(lines, ",", 0, header)), "")
    raise ValueError(
        "no header was found. Start the table with a row that names the columns: label (or "
        "basis, or preparation), and either bitstring and count or each of the bitstrings."
    )


def _missing_header(text: str) -> list[str]:
    """The columns of bare shots or counts, or only an index for rows of counts below bitstrings."""
    lines = [line for line in text.splitlines() if line.strip() and line[0] != "#"]
    rows = [[*map(clean, re.split(_ANY_DELIMITER, line.strip())[::2])] for line in lines]

    def are_outcomes(cells: list[str]) -> bool:
        return len(set(map(len, cells))) == 1 and all(map(is_outcome, cells))

    if len(widths := set(map(len, rows))) != 1:
        return []
    down = are_outcomes([row[0] for row in rows])
    across = widths != {1} and len(rows) > 1 and are_outcomes(rows[0])
    if down == across:
        return []
    return [""] if across else {1: ["bitstring"], 2: ["bitstring", "count"]}.get(widths.pop(), [])


def _names_its_labels(header: list[str]) -> bool:
    names = set(map(field_name, header))
    return bool(names & LABEL) and (_has_outcomes(names) or sum(map(is_outcome, header)) > 1)


def _has_outcomes(names: Collection[str]) -> bool:
    return any(name in OUTCOME or BIT.fullmatch(name) for name in names)


def _is_bare_header(header: list[str]) -> bool:
    """Whether these are the columns of counts without labels, or of a table with its index."""
    names = list(map(field_name, header))
    bits = [name for name in names if BIT.fullmatch(name)]
    if len(names) < 2 or len(bits) > 1:
        return _has_outcomes(names)
    if (COUNT & {*names} and OUTCOME & {*names}) or (len(names) == 2 and names[1] in COUNT):
        return True
    if _INDEX.fullmatch(names[0]) and names[1] in OUTCOME:
        return _is_bare_header(header[1:])
    if not (names[0] in LABEL | OUTCOME or _INDEX.fullmatch(names[0])):
        return False
    return names[1] in COUNT | TOTAL or is_label(header[1]) or is_outcome(header[1])


def _grid(header: list[str], titles: list[str], lines: Iterator[str], delimiter: str) -> Grid:
    for number, title in enumerate(titles, 1):
        if _holds_counts(_split(title, delimiter)) and not title.lstrip().startswith("#"):
            raise ValueError(
                f"line {number} holds counts, but the header is on line {len(titles) + 1}. Move "
                "the header above them, or start that line with # to leave it out."
            )
    rows = list(_rows(lines, delimiter, len(titles) + 1, header))
    # A row of units has no number and no label, and pandas calls its margins All.
    if rows and all(_UNIT.fullmatch(c) and not is_label(c.strip("-")) for c in rows[0].cells):
        del rows[0]
    header = ["total" if name == "All" else name for name in header]
    return Grid(header, f"line {len(titles) + 1}", rows, "," if delimiter == "," else "")


def _rows(
    lines: Iterator[str], delimiter: str, header_line: int, header: list[str]
) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    names, section = list(map(field_name, header)), 0
    outcome = next((index for index, name in enumerate(names) if name in OUTCOME), None)
    for raw in reader:
        cells, where = _trimmed(list(map(clean, raw))), f"line {header_line + reader.line_num}"
        _check_quotes(raw, delimiter, where)
        if not cells:
            continue
        first, *rest = itertools.dropwhile(lambda cell: not cell, cells)
        padded = cells + [""] * (len(names) - len(cells))
        if _COMMENT.fullmatch(first.lower()):
            if _holds_counts(rest) and not is_label(first.lstrip("# ").strip("01")):
                warn(f"The counts on {where} follow a # and are left out.", AmbiguousFileWarning)
            section += 1
        elif (first == "All" or field_name(first.split()[-1].rstrip(":")) in TOTAL) and not (
            outcome and is_outcome(padded[outcome]) and _holds_counts(rest)
        ):
            continue
        elif not is_number(cells[0]) and _repeats_header(cells, names):
            section += 1
        elif len(cells) > len(names):
            raise ValueError(
                f"{where} has {len(cells)} cells, but the header has {len(names)}. Name every "
                "column, and write counts without thousands separators."
            )
        else:
            yield Row(where, padded, len(raw), section)


def _repeats_header(cells: list[str], names: list[str]) -> bool:
    return len(cells) <= len(names) and all(map(operator.eq, map(field_name, cells), names))


def _check_quotes(raw: list[str], delimiter: str, where: str) -> None:
    """Refuse a cell that has swallowed the rows below it."""
    for line in (line for cell in raw if "\n" in cell for line in cell.split("\n")[1:]):
        if _holds_counts(_split(line, delimiter)):
            raise ValueError(
                f"a quotation mark before {where} is not closed, so rows of counts are part of "
                "one cell. Close it, or remove it."
            )


def _holds_counts(cells: list[str]) -> bool:
    """Whether a row has a label, then numbers only. A title such as ``N, 5`` has too few."""
    start = next((index for index, cell in enumerate(cells) if is_label(cell)), len(cells))
    numbers = itertools.takewhile(
        lambda cell: is_number(cell) or is_outcome(cell), filter(None, cells[start + 1 :])
    )
    return len(list(numbers)) > 1


def _split(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return list(map(clean, row))


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells
