"""Checks of the files that the commands read and write."""

import os
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ..core.pauli import BASIS_LETTERS
from ..formats.count_files import CountsFile, read_counts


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


def load_counts(path: Path, qubits: tuple[int, ...] | None, *, bases: bool) -> CountsFile:
    """A counts file with labels of the expected kind, on its own qubits or those of --qubits."""
    content = read_counts(path, width=None if qubits is None else len(qubits))
    if (content.labels[0][0] in BASIS_LETTERS) != bases:
        found, command = ("prepared states", "calibrate") if bases else ("bases", "mitigate")
        raise ValueError(
            f"The labels of {path} are {found}, such as {content.labels[0]:.20}. Such counts are "
            f"for 'cremst {command}'."
        )
    check_same_qubits(path, content.qubits, qubits)
    return replace(content, qubits=content.qubits or qubits)


def check_same_qubits(
    path: Path, own: tuple[int, ...] | None, given: tuple[int, ...] | None
) -> None:
    """Refuse a --qubits that contradicts the file."""
    if own is not None and given is not None and tuple(own) != given:
        raise ValueError(
            f"{path} names the qubits {list(own)}, but --qubits says {list(given)}. Drop --qubits."
        )
