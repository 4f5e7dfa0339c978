"""Text in whichever encoding an editor, a spreadsheet or a shell gave it."""

import codecs
from pathlib import Path

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY")
_BLOCK_BYTES = 2**20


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
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS if content.startswith(marks)), None)
    # Unmarked UTF-16 has a zero in about every other byte. A stray zero is only a damaged cell.
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    # Labels and numbers are ASCII, so a legacy code page can garble only titles and notes.
    text = content.decode(encoding or "utf-8", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")
