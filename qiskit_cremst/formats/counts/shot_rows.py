"""Tables with a row for each shot, or a column for each qubit, as tables of counts."""

import re
from collections import Counter

from ...exceptions import AmbiguousFileWarning, warn
from .cells import is_number
from .entries import BIT, LABEL, OUTCOME, QUBITS, REPETITION, Content
from .grid import Grid

# These tell single shots apart, and say nothing else of them.
_SHOT = re.compile(r"shot(id|index|no|num|number)?|id|timestamp|date|datetime")


def join_bits(grid: Grid, content: Content) -> None:
    """Turn columns such as ``q0`` and ``q1`` into one of bitstrings, the lowest rightmost."""
    named = [(int(m[1]), k) for k, name in enumerate(grid.names) if (m := BIT.fullmatch(name))]
    if not named or grid.column(OUTCOME) is not None:
        return
    qubits, columns = zip(*sorted(named), strict=True)
    if len(set(qubits)) < len(qubits):
        raise ValueError(f"{grid.where} has two columns for one qubit. Keep one.")
    # From 0 up, the numbers may as well be places, whose qubits are named elsewhere.
    if qubits != tuple(range(len(qubits))) and grid.column(QUBITS) is None:
        content.qubits.add(qubits)
    label = grid.column(LABEL)
    labels = set() if label is None else set(grid.cells(label))
    if list(columns) != sorted(columns, reverse=True) and any(t != t[::-1] for t in labels):
        warn(
            f"A label's rightmost letter is taken for {grid.header[columns[0]]!r:.60}, which is "
            "not the rightmost column. Put the columns in the labels' order, the highest first.",
            AmbiguousFileWarning,
        )
    for row in grid.rows:
        bits = [row.cells[column].removesuffix(".0") for column in reversed(columns)]
        if not {"0", "1"}.issuperset(bits):
            raise ValueError(f"{row.where} has a qubit that is not 0 or 1. Write each one's bit.")
        row.cells[columns[0]] = "".join(bits)
    grid.header[columns[0]] = "bitstring"
    grid.keep([k for k in range(len(grid.header)) if k not in columns[1:]])


def count_shots(grid: Grid, label: int | None, outcome: int, by: int | None) -> None:
    """Give a table its column of counts, if its rows are single shots."""
    ignored = {k for k, name in enumerate(grid.names) if _SHOT.fullmatch(name) or grid.is_index(k)}
    kept = [k for k in range(len(grid.names)) if k not in ignored - {label, outcome, by}]
    keys = [tuple(row.cells[k] for k in kept) for row in grid.rows]
    others = (k for k in kept if k not in (label, outcome, by))
    numeric = [k for k in others if any(map(is_number, grid.cells(k)))]
    # Another number may be a probability, or a count by an unknown name, unless many rows repeat.
    shots = Counter(keys)
    if 2 * len(shots) > len(keys) and {grid.names[k] for k in numeric} - REPETITION - QUBITS:
        return
    first = dict(zip(reversed(keys), reversed(grid.rows), strict=True))
    grid.rows = [first[key] for key in shots]
    for row, count in zip(grid.rows, shots.values(), strict=True):
        row.cells.append(str(count))
    grid.header.append("count")
    grid.keep([*kept, len(grid.header) - 1])
