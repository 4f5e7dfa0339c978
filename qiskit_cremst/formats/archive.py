"""Versioned files of arrays: an uncompressed zip of ``header.json`` and ``.npy`` members."""

import json
import math
import os
import secrets
import shutil
import struct
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..core.shots import ShotTable
from ..exceptions import FileFormatError
from ..limits import MAX_CIRCUITS, MAX_FILE_BYTES, MAX_SHOTS

FilePath = str | os.PathLike[str]

FORMAT = "qiskit-cremst"
_HEADER = "header.json"
_PLAIN_DTYPE_KINDS = "biufcSU"
# What zipfile, json and NumPy's header parser raise on damaged input.
_DAMAGE = (
    zipfile.BadZipFile,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    tokenize.TokenError,
)


@contextmanager
def atomic_file(path: FilePath) -> Iterator[IO[bytes]]:
    """A file that replaces ``path`` once it is whole and on disk, or not at all."""
    final = Path(os.path.realpath(path))
    if not final.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {final.parent} first.")
    if final.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    draft = final.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(final, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, final)
    finally:
        draft.unlink(missing_ok=True)
    # This makes the rename durable. Windows and some network drives cannot do it.
    with suppress(OSError):
        folder = os.open(final.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def to_json(value: object) -> str:
    """JSON text, with NumPy's numbers and arrays written as Python's."""

    def plain(item: object) -> object:
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        raise TypeError(f"Cannot save {item!r:.60}. Use numbers, strings, lists and dicts.")

    return json.dumps(value, default=plain)


def check_header(header: Any, path: FilePath, kind: str, newest_version: int) -> int:
    """The version of a file that must be of this package and kind, and not too new."""
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise FileFormatError(f"{path} is not a {kind} file of {FORMAT}. Check the path.")
    if header.get("kind") != kind:
        raise FileFormatError(
            f"{path} is a {header.get('kind')!s:.60} file, not a {kind} file. "
            "Load it with the class that saved it."
        )
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise FileFormatError(f"{path} is damaged: it has no valid version. Use another copy.")
    if version > newest_version:
        raise FileFormatError(
            f"{path} has format version {version}, newer than the version {newest_version} that "
            f"this release reads. Upgrade {FORMAT}."
        )
    return version


def write_archive(
    path: FilePath,
    kind: str,
    version: int,
    meta: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Write one file at exactly ``path``. After a failure, an older file there is still whole."""
    header = to_json({"format": FORMAT, "kind": kind, "version": version, "meta": dict(meta)})
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in arrays.items():
        if array.dtype.kind not in _PLAIN_DTYPE_KINDS:
            raise TypeError(f"Cannot save {name} of dtype {array.dtype}. Use numbers or strings.")
    _check_size(path, len(header) + sum(array.nbytes for array in arrays.values()))
    with atomic_file(path) as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), header)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, array, version=(1, 0), allow_pickle=False)
        _check_size(path, file.tell())


def read_archive(
    path: FilePath, kind: str, newest_version: int
) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """The version, metadata and arrays of a file from `write_archive`.

    Raises:
        FileFormatError: The file is damaged, too large, too new or of another kind. No array is
            allocated that is larger than the file.
    """
    with open(os.fspath(path), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        _check_size(path, size)
        if size and not b"PK\x03\x04".startswith(file.read(4)):
            check_header(None, path, kind, newest_version)
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_members(archive, size, path, kind, newest_version)
        except FileFormatError:
            raise
        except _DAMAGE as error:
            raise FileFormatError(
                f"{path} is truncated or damaged ({error}). Use another copy, or save it again."
            ) from error


def _check_size(path: FilePath, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise FileFormatError(
            f"{path} takes {size:,} bytes, past the limit of {MAX_FILE_BYTES:,}. "
            "Keep the data in several smaller files."
        )


def _read_members(
    archive: zipfile.ZipFile, size: int, path: FilePath, kind: str, newest_version: int
) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    members = archive.infolist()
    declared = sum(member.file_size for member in members)
    _check_size(path, declared)
    if _HEADER not in archive.namelist():
        check_header(None, path, kind, newest_version)
    if declared > size or any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it is compressed, or declares more than it holds")
    header = json.loads(archive.read(_HEADER))
    version = check_header(header, path, kind, newest_version)
    if not isinstance(header.get("meta"), dict):
        raise ValueError("it has no metadata")
    # A damaged comment length makes zipfile skip the members after it without a word.
    if any(member.comment for member in members):
        raise ValueError("its table of contents is broken")
    arrays = {
        member.filename.removesuffix(".npy"): _read_array(archive, member)
        for member in members
        if member.filename != _HEADER
    }
    return version, header["meta"], arrays


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        if npy.read_magic(file) != (1, 0):
            raise ValueError(f"{member.filename} has an unknown array format")
        shape, _, dtype = npy.read_array_header_1_0(file)
        if dtype.kind not in _PLAIN_DTYPE_KINDS or not dtype.itemsize:
            raise ValueError(f"{member.filename} holds neither numbers nor strings")
        size = math.prod(shape) * dtype.itemsize
        if size != member.file_size - file.tell() or min(shape, default=0) < 0:
            raise ValueError(f"{member.filename} does not have the size that it declares")
    with archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


def table_to_arrays(table: ShotTable) -> dict[str, np.ndarray]:
    """The arrays ``packed``, ``offsets`` and, if the table has them, ``weights``."""
    arrays = {"packed": table.packed, "offsets": table.offsets}
    return arrays if table.weights is None else {**arrays, "weights": table.weights}


def table_from_arrays(arrays: Mapping[str, np.ndarray], width: int) -> ShotTable:
    """The inverse of `table_to_arrays`. Other arrays are ignored.

    Raises:
        FileFormatError: The arrays are not a table of this width.
    """

    def damaged(fault: str) -> FileFormatError:
        return FileFormatError(f"The saved shots are damaged: {fault}. Use another copy.")

    packed, offsets, weights = (arrays.get(name) for name in ("packed", "offsets", "weights"))
    if packed is None or offsets is None:
        raise damaged("an array is missing")
    if width < 1 or packed.dtype != np.uint8 or packed.shape[:-1] != (-(-width // 8),):
        raise damaged(f"they are not packed rows of {width} bits")
    if offsets.dtype.kind != "i" or offsets.ndim != 1 or not 1 < len(offsets) <= MAX_CIRCUITS + 1:
        raise damaged("the circuits' offsets are not a list of integers")
    if offsets[0] != 0 or offsets[-1] != packed.shape[1] or (offsets[1:] <= offsets[:-1]).any():
        raise damaged("the circuits' offsets do not match the rows")
    if packed[-1].max() > 0xFF >> -width % 8:
        raise damaged(f"they have more than {width} bits")
    if weights is not None:
        if weights.dtype.kind != "i" or weights.shape != packed.shape[1:]:
            raise damaged("the counts do not match the rows")
        if weights.min() < 1 or weights.sum(dtype=float) > MAX_SHOTS:
            raise damaged("a count is out of range")
        weights = weights.astype(np.int64, copy=False)
    return ShotTable(np.ascontiguousarray(packed), weights, offsets.astype(np.int64), width)
