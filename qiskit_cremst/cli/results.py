"""Raw and mitigated values as a table, as CSV or as JSON, and where they go."""

import csv
import io
import json
import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..calibration.summary import printable
from ..formats.archive import atomic_file
from ..formats.counts.cells import is_number
from .files import FOREIGN_SUFFIXES, check_output
from .flags import add_output
from .messages import report

# What the rows are about, which is the name of the first column.
OBSERVABLE, OUTCOME = "observable", "outcome"
_WIDEST_ALIGNED_LABEL = 48
_FORMAT_BY_SUFFIX = {".csv": "csv", ".json": "json"} | dict.fromkeys(
    ("", ".txt", ".dat", ".log", ".out"), "table"
)


class Row(NamedTuple):
    """An observable's or an outcome's results, by their names in the CSV and the JSON."""

    name: str
    raw: float
    raw_std: float
    mitigated: float
    mitigated_std: float
    point: str | None = None
    covariance: Sequence[float] | None = None


def as_table(
    rows: Sequence[Row], subject: str = OBSERVABLE, exact: Sequence[float] | None = None
) -> str:
    """Aligned columns, for people."""
    columns = [
        ["raw", *(_with_error(row.raw, row.raw_std) for row in rows)],
        ["mitigated", *(_with_error(row.mitigated, row.mitigated_std) for row in rows)],
    ]
    if exact is not None:
        columns.insert(0, ["exact", *(f"{value:z.4f}" for value in exact)])
    names = [subject, *(printable(row.name) for row in rows)]
    aligned = [name for name in names if subject == OUTCOME or len(name) <= _WIDEST_ALIGNED_LABEL]
    width = max(map(len, aligned))
    lines = [name.ljust(width) for name in names]
    if rows and rows[0].point is not None:
        columns.insert(0, ["point", *(printable(row.point) for row in rows)])
    for column in columns:
        width = max(map(len, column))
        lines = [f"{line}   {cell:>{width}}" for line, cell in zip(lines, column, strict=True)]
    return "\n".join(lines) + "\n"


def as_csv(rows: Sequence[Row], subject: str = OBSERVABLE) -> str:
    """All digits, and empty cells for what is unknown."""
    text, records = io.StringIO(), [_record(row, subject) for row in rows]
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    for record in records:
        # A spreadsheet would take a bitstring for a number, and run a signed sum as a formula.
        record[subject] = "0b" * (subject == OUTCOME) + record[subject]
        for key in record.keys() & {subject, "point"}:
            cell = printable(record[key])
            is_plain = key == "point" and is_number(cell)
            is_formula = cell.startswith(("=", "+", "-", "@")) and not is_plain
            record[key] = "'" * is_formula + cell
        writer.writerow(record)
    return text.getvalue()


def as_json(rows: Sequence[Row], subject: str = OBSERVABLE) -> str:
    """A list of objects, with all digits, and null for what is unknown."""
    records = [_record(row, subject) for row in rows]
    return json.dumps(records, indent=2, allow_nan=False) + "\n"


FORMATS: dict[str, Callable] = {"table": as_table, "csv": as_csv, "json": as_json}


def _record(row: Row, subject: str) -> dict[str, Any]:
    def known(numbers: Iterable[float]) -> list[float | None]:
        return [float(number) if math.isfinite(number) else None for number in numbers]

    record: dict[str, Any] = {subject: row.name, "point": row.point}
    record |= zip(Row._fields[1:5], known(row[1:5]), strict=True)
    if row.covariance is not None:
        record["covariance"] = known(row.covariance)
    if row.point is None:
        del record["point"]
    return record


def _with_error(value: float, std: float) -> str:
    if math.isnan(value):
        return "NaN"
    if 0 < std < 1e-8 and abs(value) < 1e-4:
        return f"{value:.4e} ± {std:.1e}"
    # Small coefficients need more places, or both numbers would print as zero.
    scale = std if 1e-12 < std < math.inf else abs(value) if abs(value) > 1e-12 else 1
    places = max(4, -math.floor(math.log10(scale)))
    return f"{value:z.{places}f}" + f" ± {std:.{places}f}" * (not math.isnan(std))


def add_results(parser: ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument(
        "--format", choices=FORMATS, help="default: by the output's suffix, or else a table"
    )
    add_output(parser, "write the values to this .csv, .json or .txt file")


def check_results(options: Namespace, inputs: Iterable[Path | None]) -> None:
    """Refuse an output that cannot be written, or whose suffix promises another format."""
    if (path := options.output) is None:
        return
    check_output(path, force=options.force, inputs=inputs)
    suffix = path.suffix.lower()
    if suffix in FOREIGN_SUFFIXES | {".npz", ".qpy", ".zip"}:
        raise ValueError(f"Cannot write {path} as {suffix}. End its name in .csv, .json or .txt.")
    if suffix not in _FORMAT_BY_SUFFIX and options.format is None:
        raise ValueError(
            f"The suffix of {path} names no format. End it in .csv, .json or .txt, or add --format."
        )


def chosen_format(options: Namespace) -> str:
    """The one that is named, or else that of the output's suffix."""
    path = vars(options).get("output")
    return vars(options).get("format") or _FORMAT_BY_SUFFIX[path.suffix.lower() if path else ""]


def write_results(rows: Sequence[Row], options: Namespace, subject: str = OBSERVABLE) -> None:
    """Print or save."""
    path, text = options.output, FORMATS[chosen_format(options)](rows, subject)
    if path is None:
        print(text, end="")
        return
    with atomic_file(path) as file:
        file.write(text.encode())
    if not options.quiet:
        report(f"Saved {path}")
