"""Text in whichever encoding an editor, a spreadsheet or a shell gave it."""

import csv
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..exceptions import FileFormatError, Message

_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY")
_BLOCK_BYTES = 2**20


@contextmanager
def naming(file: Path | str) -> Iterator[None]:
    """Name the file in whatever goes wrong while it is read."""
    try:
        yield
    except (csv.Error, RecursionError, ValueError) as error:
        raise FileFormatError(Message(f"Cannot read {file}: ", error)) from None


def read_bytes(path: Path, most_bytes: int) -> bytearray:
    """The content of a file or a pipe. A ``ValueError`` does not repeat the path."""
    # A pipe has no size to check beforehand.
    if path.stat().st_size <= most_bytes:
        with path.open("rb") as file:
            content = bytearray()
            while len(content) <= most_bytes and (block := file.read(_BLOCK_BYTES)):
                content += block
        if len(content) <= most_bytes:
            return content
    raise ValueError(f"it is past the limit of {most_bytes:,} bytes. Split it.")


def decode(content: bytearray) -> str:
    """The text, without byte-order marks and the end-of-file mark of DOS."""
    if content.startswith(_BINARY_STARTS):
        raise ValueError("it is a workbook or an archive, not text. Save it as text, such as CSV.")
    # Labels and numbers are ASCII, so a legacy code page can garble only titles and notes.
    text = content.decode(json.detect_encoding(content), errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")
