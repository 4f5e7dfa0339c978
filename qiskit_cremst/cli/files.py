"""The files that the commands read and write."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from ..calibration.result import Calibration
from ..formats.counts.files import CountsFile, has_bases, read_points
from ..formats.mthree_file import read_mthree_calibration
from ..mitigation.data import PauliData
from ..model import ReadoutModel

# Whoever opens a file with one of these suffixes expects a format that no command writes.
FOREIGN_SUFFIXES = {
    *(".numbers", ".ods", ".tsv", ".xls", ".xlsb", ".xlsm", ".xlsx"),
    *(".doc", ".docx", ".htm", ".html", ".jpeg", ".jpg", ".pdf", ".png", ".svg", ".tex"),
    *(".feather", ".h5", ".hdf5", ".mat", ".nc", ".npy", ".parquet", ".pickle", ".pkl"),
    *(".bz2", ".db", ".gz", ".sqlite", ".toml", ".xml", ".xz", ".yaml", ".yml"),
}
_ZIP_START = b"PK\x03\x04"
_PEEKED_BYTES = 4096


def check_output(path: Path, *, force: bool, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse a path that cannot or must not be written, before any work is done for it."""
    final = Path(os.path.realpath(path))
    for source in inputs:
        if source is not None and Path(os.path.realpath(source)).is_relative_to(final):
            raise ValueError(f"Writing {path} would destroy {source}. Name another output.")
    if not final.parent.is_dir():
        raise ValueError(f"Cannot write {path}: create the folder {final.parent} first.")
    try:
        if final.exists() and not final.is_file():
            raise ValueError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if final.exists() and not force:
            raise ValueError(f"{path} exists. Name another output, or add --force to replace it.")
        if final.exists():
            tempfile.TemporaryFile(dir=final.parent).close()
        else:
            final.touch(exist_ok=False)
            final.unlink()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Name another output.") from None


def check_archive_output(path: Path, *, force: bool, inputs: Iterable[Path | None]) -> None:
    """`check_output` for a calibration or Pauli data, whose name must promise no other format."""
    check_output(path, force=force, inputs=inputs)
    if path.suffix.lower() in FOREIGN_SUFFIXES | {".csv", ".json", ".qpy", ".txt"}:
        raise ValueError(f"Cannot write {path} as {path.suffix}. End its name in .npz.")


def save_archive(content: Calibration | PauliData, path: Path) -> None:
    """Save what was measured, elsewhere if need be."""
    try:
        content.save(path)
    except OSError as error:
        # The folder can vanish or fill up during hours in a queue, and the shots are paid for.
        error.add_note(f"It is saved as {rescue(content, path.name)} instead.")
        raise


def rescue(content: Calibration | PauliData, name: str) -> Path:
    """Save in a new temporary folder."""
    path = Path(tempfile.mkdtemp(prefix="cremst-")) / name
    content.save(path)
    return path


def load_detector(path: Path) -> Calibration | ReadoutModel:
    """One of our calibrations, or the model in one of mthree's."""
    start = _peek(path)
    if not start.startswith(_ZIP_START) and (b'"cals"' in start or start[:2] in (b"[[", b"[n")):
        return read_mthree_calibration(path)
    return Calibration.load(path)


def is_archive(path: Path) -> bool:
    """Whether this is a zip archive, and no workbook."""
    return path.suffix.lower() not in (".xlsx", ".ods") and _peek(path).startswith(_ZIP_START)


def load_counts(
    path: Path,
    options: Namespace,
    *,
    bases: bool,
    planned: tuple[Sequence[str], tuple[int, ...]] | None = None,
    by: str | None = None,
) -> dict[str | None, CountsFile]:
    """`read_points`, with labels of the expected kind, and the qubits that anything names."""
    labels, qubits = planned or (options.labels, options.qubits)
    points = read_points(
        path, None if qubits is None else len(qubits), labels, options.register, by
    )
    for content in points.values():
        if has_bases(content.labels) != bases:
            found, command = ("prepared states", "calibrate") if bases else ("bases", "mitigate")
            raise ValueError(
                f"The labels of {path} are {found}, such as {content.labels[0]:.20}. Such counts "
                f"are for 'cremst {command}'."
            )
        check_same_qubits(path, content.qubits, qubits, "--plan" if planned else "--qubits")
    return {point: replace(c, qubits=c.qubits or qubits) for point, c in points.items()}


def check_same_qubits(
    path: Path, named: tuple[int, ...] | None, given: tuple[int, ...] | None, flag: str = "--qubits"
) -> None:
    """Refuse a flag that contradicts the file."""
    if named is not None and given is not None and tuple(named) != given:
        raise ValueError(
            f"{path} names the qubits {list(named)}, but {flag} says {list(given)}. Drop {flag}."
        )


def _peek(path: Path) -> bytes:
    """The start of a regular file. Peeking into a pipe would use it up."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_PEEKED_BYTES)
