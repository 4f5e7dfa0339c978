"""Raw and mitigated values as a table, as CSV and as JSON."""

import csv
import io
import json
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..calibration.summary import printable

_WIDEST_ALIGNED_LABEL = 48


class Row(NamedTuple):
    """One observable's results. The fields' names are those of the CSV and the JSON."""

    observable: str
    raw: float
    raw_std: float
    mitigated: float
    mitigated_std: float


def as_table(rows: Sequence[Row], exact: Sequence[float] | None = None) -> str:
    """Aligned columns, for people."""
    columns = [
        ["raw", *(_with_error(row.raw, row.raw_std) for row in rows)],
        ["mitigated", *(_with_error(row.mitigated, row.mitigated_std) for row in rows)],
    ]
    if exact is not None:
        columns.insert(0, ["exact", *(f"{value:z.4f}" for value in exact)])
    names = ["observable", *(printable(row.observable) for row in rows)]
    width = max(len(name) for name in names if len(name) <= _WIDEST_ALIGNED_LABEL)
    lines = [name.ljust(width) for name in names]
    for column in columns:
        width = max(map(len, column))
        lines = [f"{line}   {cell:>{width}}" for line, cell in zip(lines, column, strict=True)]
    return "\n".join(lines) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    """All digits, and empty cells for what is unknown."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Row._fields)
    for name, *numbers in map(_known, rows):
        name = printable(name)
        # A spreadsheet would run such a cell as a formula.
        writer.writerow(["'" * name.startswith(("=", "+", "-", "@")) + name, *numbers])
    return text.getvalue()


def as_json(rows: Sequence[Row]) -> str:
    """A list of objects, with all digits, and null for what is unknown."""
    records = [dict(zip(Row._fields, _known(row), strict=True)) for row in rows]
    return json.dumps(records, indent=2, allow_nan=False) + "\n"


FORMATS: dict[str, Callable[[Sequence[Row]], str]] = {
    "table": as_table,
    "csv": as_csv,
    "json": as_json,
}


def _known(row: Row) -> list[str | float | None]:
    return [row.observable, *(float(n) if math.isfinite(n) else None for n in row[1:])]


def _with_error(value: float, std: float) -> str:
    if math.isnan(value):
        return "NaN"
    # Small coefficients need more places, or both numbers would print as zero.
    scale = std if 1e-12 < std < math.inf else abs(value) if abs(value) > 1e-12 else 1
    places = max(4, -math.floor(math.log10(scale)))
    return f"{value:z.{places}f} ± {std:.{places}f}"
