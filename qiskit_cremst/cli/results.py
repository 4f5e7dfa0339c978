"""Where a command's values go."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..formats.archive import atomic_file
from .files import FOREIGN_SUFFIXES, check_output
from .flags import add_output
from .messages import report
from .tables import FORMATS, OBSERVABLE, Row

_FORMAT_BY_SUFFIX = {".csv": "csv", ".json": "json"} | dict.fromkeys(
    ("", ".txt", ".dat", ".log", ".out"), "table"
)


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


def write_results(rows: Sequence[Row], options: Namespace, subject: str = OBSERVABLE) -> None:
    """Print or save."""
    path = options.output
    suffix = "" if path is None else path.suffix.lower()
    text = FORMATS[options.format or _FORMAT_BY_SUFFIX[suffix]](rows, subject)
    if path is None:
        print(text, end="")
        return
    with atomic_file(path) as file:
        file.write(text.encode())
    if not options.quiet:
        report(f"Saved {path}")
