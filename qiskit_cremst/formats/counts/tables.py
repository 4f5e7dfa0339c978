"""The layouts of CSV counts files.

A *long* table has a row for each outcome of each circuit. A *wide* one has a row for each circuit
and a column for each outcome, and a *transposed* one has these the other way round.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from ...exceptions import AmbiguousFileWarning, warn
from .cells import is_label, is_number, is_outcome, parse_count, parse_qubits
from .entries import (
    BOOKKEEPING,
    COUNT,
    LABEL,
    OUTCOME,
    QUBITS,
    REMARK,
    REPETITION,
    TOTAL,
    Content,
    Entry,
    field_name,
)
from .grid import Grid, Row, read_grid
from .shot_rows import count_shots, join_bits

# Beside a column of probabilities these would be something else. pandas calls a Series 0.
_COUNT_IF_ALONE = {"shots", "n", "frequency", "0"}
# What a second column of counts is called, by hand or after pandas has joined two tables.
_MORE_COUNTS = re.compile(r"counts?[ ._]?([0-9]+|[xy])")


def read_csv(text: str, by: str | None = None) -> Content:
    """The entries of a table in any of the layouts. The column ``by`` is that of a sweep."""
    grid, content, swept = read_grid(text), Content(), set() if by is None else {field_name(by)}
    join_bits(grid, content)
    label, outcome = grid.column(LABEL), grid.column(OUTCOME)
    # Without a column of labels, others that are named like labels or outcomes hold counts.
    by_circuit = label is None and any(is_label(name) or is_outcome(name) for name in grid.header)
    if outcome is not None and not by_circuit and not {*grid.names} & (COUNT | _COUNT_IF_ALONE):
        count_shots(grid, label, outcome, grid.column(swept))
        label, outcome = grid.column(LABEL), grid.column(OUTCOME)
    if (qubits := grid.column(QUBITS)) is not None:
        named = {row.cells[qubits]: row.where for row in grid.rows if row.cells[qubits]}
        content.qubits.update(itertools.starmap(parse_qubits, named.items()))
    if not grid.rows:
        return content
    if label is not None and outcome is not None:
        content.entries = _long(grid, label, outcome)
    elif label is not None:
        content.entries = _wide(grid, label, swept)
    elif grid.column(COUNT) is not None or grid.names[1:] in (["shots"], ["n"]):
        # The index of a table from pandas holds whichever of the two has no column.
        labelled = outcome and grid.is_index(0) and not _numbers_rows(grid.cells(0))
        content.entries = _long(grid, 0 if labelled else None, outcome or 0)
    elif outcome is not None or _has_circuits_in_columns(grid):
        content.entries = _transposed(grid, outcome or 0)
    else:
        content.entries = _wide(grid, 0, swept)
        if _counts_from_zero(grid.cells(0)):
            for entry in content.entries:
                entry.label = None
    _check_orientation(grid, content.entries)
    return content


def _long(grid: Grid, label: int | None, outcome: int) -> list[Entry]:
    count = grid.column(COUNT)
    named = sum(not grid.is_index(i) for i in range(len(grid.names)) if i not in (label, outcome))
    if count is None and named == 1:
        count = grid.column(_COUNT_IF_ALONE)
    if count is None:
        raise ValueError(
            f"the header {grid.header} has no column named count. Give the number of shots with "
            "each outcome, not probabilities."
        )
    others = _context_columns(grid, set(range(len(grid.names))) - {label, outcome, count})
    if more := [name for name in others if _MORE_COUNTS.fullmatch(name.lower())]:
        warn(
            f"Only the column {grid.header[count]!r} is read, and not {more[0]!r}. Give its counts "
            "rows of their own.",
            AmbiguousFileWarning,
        )
    # Typed rows may stop before their remarks. A lost number could have been any of the row's.
    numeric = [i for i in others.values() if any(map(is_number, grid.cells(i)))]
    _check_lengths(grid, max(numeric, default=0))
    _check_separators(grid, [count])
    entries = []
    for row in grid.rows:
        shots = parse_count(row.cells[count], row.where, thousands=grid.thousands)
        outcomes = [(row.where, row.cells[outcome], shots)]
        context = {name: row.cells[index] for name, index in others.items()}
        text = None if label is None else _label(row, label)
        entries.append(Entry(text, row.where, outcomes, context, True, row.section))
    return entries


def _wide(grid: Grid, label: int, swept: set[str]) -> list[Entry]:
    columns = [k for k in _count_columns(grid, label) if grid.names[k] not in swept]
    for index in columns:
        if not is_outcome(grid.header[index]):
            raise ValueError(
                f"{grid.where}: the column {grid.header[index]!r:.60} is not a bitstring. Write "
                "it as 0110, 0b110 or 0x6, or remove it. For a sweep, give the command --by."
            )
    for text, times in Counter(grid.header[index] for index in columns).items():
        if times > 1:
            raise ValueError(
                f"{grid.where} has the outcome {text!r} {times} times. Give each one column."
            )
    _check_separators(grid, columns)
    others = _context_columns(grid, set(range(len(grid.names))) - {label, *columns})
    return [
        Entry(
            _label(row, label),
            row.where,
            [(grid.where, grid.header[index], _count(grid, row, index)) for index in columns],
            {name: row.cells[index] for name, index in others.items()},
            section=row.section,
        )
        for row in grid.rows
    ]


def _transposed(grid: Grid, outcome: int) -> list[Entry]:
    columns = _count_columns(grid, outcome)
    _check_separators(grid, columns)
    numbered = _counts_from_zero([grid.header[index] for index in columns])
    for text, times in Counter(grid.cells(outcome)).items():
        if times > 1:
            raise ValueError(f"the outcome {text!r:.60} has {times} rows. Give each one row.")
    return [
        Entry(
            None if numbered else grid.header[index],
            f"{grid.where}, column {index + 1}",
            [(row.where, row.cells[outcome], _count(grid, row, index)) for row in grid.rows],
        )
        for index in columns
    ]


def _has_circuits_in_columns(grid: Grid) -> bool:
    """Which way round a table is whose corner has no name."""
    columns = _count_columns(grid, 0)
    across, down = [grid.header[index] for index in columns], grid.cells(0)
    if not all(map(is_outcome, across)) or not all(map(is_outcome, down)):
        return all(map(is_outcome, down))
    for numbered, other, in_columns in ((across, down, True), (down, across, False)):
        if _counts_from_zero(numbered) and max(map(len, other)) > 1:
            return in_columns
    if not all(map(is_label, across)) or not all(map(is_label, down)):
        return all(map(is_label, across))
    # Prepared states and outcomes look alike. But only circuits have equal shots.
    by_row, by_column = _totals([[_count(grid, row, i) for i in columns] for row in grid.rows])
    if min(len(across), len(down)) > 1 and (len(by_row) == 1) != (len(by_column) == 1):
        return len(by_column) == 1
    raise ValueError(
        f"{grid.where} does not say whether the rows are the prepared states or the outcomes. "
        "Write preparation or outcome in its first cell, for what the first column holds."
    )


def _check_orientation(grid: Grid, entries: Sequence[Entry]) -> None:
    """Warn if a square table's corner names the side that it does not seem to stand above."""
    outcomes = {outcome for _, outcome, _ in entries[0].outcomes}
    if len(entries) > 1 and not entries[0].is_row and outcomes == {e.label for e in entries}:
        by_circuit, by_outcome = _totals([[n for _, _, n in entry.outcomes] for entry in entries])
        if len(by_circuit) > 1 and len(by_outcome) == 1:
            warn(
                f"Below {grid.where}, the outcomes have equal shots and the prepared states do "
                "not, so they may be swapped. The first cell must name the first column.",
                AmbiguousFileWarning,
            )


def _totals(counts: Sequence[Sequence[int]]) -> tuple[set[int], set[int]]:
    """The distinct sums of the rows, and those of the columns."""
    return set(map(sum, counts)), set(map(sum, zip(*counts, strict=True)))


def _count_columns(grid: Grid, key: int) -> list[int]:
    """The columns of counts in a table whose rows are named in the column ``key``."""
    described = TOTAL | REPETITION | BOOKKEEPING | REMARK | QUBITS
    columns = []
    for index, name in enumerate(grid.names):
        if index != key and not grid.is_index(index) and name not in described:
            columns.append(index)
        elif index > key and grid.is_index(index):
            for row in grid.rows:
                if is_number(row.cells[index]) and row.cells[index].strip("0.,"):
                    raise ValueError(
                        f"column {index + 1} has no header, but {row.where} has "
                        f"{row.cells[index]:.20} in it. Name the column, or remove it."
                    )
    _check_lengths(grid, max(columns, default=0))
    return columns


def _context_columns(grid: Grid, columns: Iterable[int]) -> dict[str, int]:
    """Columns by the names that messages give them, but for the qubits and the row numbers."""
    found: dict[str, int] = {}
    for index in sorted(columns):
        is_row_number = index == 0 and grid.is_index(0) and _numbers_rows(grid.cells(0))
        if grid.names[index] not in QUBITS and not is_row_number:
            name = grid.header[index]
            found[name if name and name not in found else f"column {index + 1}"] = index
    return found


def _check_lengths(grid: Grid, last_needed: int) -> None:
    for row in grid.rows:
        if row.length <= last_needed:
            raise ValueError(
                f"{row.where} has {row.length} cells, but the header has {len(grid.header)}, so it "
                "may have been cut short. Fill every cell, with 0 where there were no shots."
            )


def _check_separators(grid: Grid, columns: list[int]) -> None:
    """Refuse a bare ``8,550`` among these columns, which pushes a count into the next one."""
    first, last = min(columns, default=0), max(columns, default=0)
    if not grid.thousands or last + 1 >= len(grid.names):
        return
    is_text = grid.names[last + 1] in REMARK or not all(map(is_number, grid.cells(last + 1)))
    for row in grid.rows if is_text else ():
        text = ",".join(row.cells[first : last + 2])
        split = re.search(r"(?<![^,])[1-9][0-9]{0,2},[0-9]{3}(?![^,])", text)
        if split and row.cells[last + 1].isdecimal():
            raise ValueError(
                f"{row.where} has a number under {grid.header[last + 1]!r:.60}, so {split[0]} may "
                "be one count. Write counts without thousands separators, and no bare number there."
            )


def _numbers_rows(cells: Sequence[str]) -> bool:
    """Whether these can be the row numbers of tables that were sorted, filtered or joined."""
    plain = all(cell.isdecimal() and (cell == "0" or cell[0] != "0") for cell in cells)
    return plain and all(above != below for above, below in itertools.pairwise(cells))


def _counts_from_zero(cells: Sequence[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells))


def _label(row: Row, column: int) -> str:
    if not row.cells[column]:
        raise ValueError(f"{row.where} has no label. Write the label in every row.")
    return row.cells[column]


def _count(grid: Grid, row: Row, column: int) -> int:
    where = f"{row.where}, column {grid.header[column]!r}"
    return parse_count(row.cells[column] or 0, where, thousands=grid.thousands)
