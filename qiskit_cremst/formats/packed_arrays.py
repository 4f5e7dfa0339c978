"""The measured bits in IBM's JSON, unpacked only if they stay within the limits."""

import base64
import io
import math
import zlib
from typing import Any

import numpy as np
from numpy.lib import format as npy
from qiskit.primitives import BitArray

from ..limits import MAX_CIRCUITS, MAX_RESULT_BYTES, MAX_RESULT_SHOTS

BYTES, SHOTS, CIRCUITS = "bytes of measured bits", "single shots", "circuits"
# The longest header of an array that NumPy reads.
_HEADER_BYTES = 10_000


class Unpacker:
    """Unpacks the arrays of one file, which share its limits."""

    def __init__(self) -> None:
        self._limits = {BYTES: MAX_RESULT_BYTES, SHOTS: MAX_RESULT_SHOTS, CIRCUITS: MAX_CIRCUITS}
        self._left = dict(self._limits)

    def bit_array(self, fields: dict[str, Any], where: str) -> BitArray:
        """A ``BitArray`` as ``RuntimeEncoder`` writes it: a compressed ``.npy`` file."""
        packed = base64.b64decode(dict(fields["array"])["__value__"])
        start = io.BytesIO(zlib.decompressobj().decompress(packed, _HEADER_BYTES))
        npy.read_magic(start)
        shape, fortran_order, dtype = npy.read_array_header_1_0(start)
        if dtype != np.uint8 or min(shape, default=0) < 1:
            raise ValueError(f"{where} holds no packed bits. Save it again.")
        self.spend(BYTES, math.prod(shape))
        content = _inflated(packed, start.tell() + math.prod(shape), where)
        array = np.frombuffer(content, np.uint8, offset=start.tell())
        array = array.reshape(shape, order="F" if fortran_order else "C")
        return BitArray(array, fields["num_bits"])

    def tensor(self, fields: dict[str, Any], where: str, *, compressed: bool) -> np.ndarray:
        """``bool[..., shot, bit]`` as IBM's executor writes it: one stream of bits, in C order."""
        shape = fields["shape"]
        if fields["dtype"] != "bool" or len(shape) < 2 or min(shape) < 1:
            raise ValueError(f"{where} holds no measured bits. Run with meas_type='classified'.")
        # Each bit is unpacked to a byte.
        self.spend(BYTES, bits := math.prod(shape))
        content = base64.b64decode(fields["data"])
        if compressed:
            content = _inflated(content, -(-bits // 8), where)
        _check_size(len(content) == -(-bits // 8), where)
        stream = np.unpackbits(np.frombuffer(content, np.uint8), count=bits, bitorder="little")
        return stream.view(bool).reshape(shape)

    def spend(self, what: str, amount: int) -> None:
        """Count towards one of the limits, before the memory is taken."""
        self._left[what] -= amount
        if self._left[what] < 0:
            raise ValueError(
                f"it holds more than the limit of {self._limits[what]:,} {what}. Split it, or "
                "save the counts of each circuit instead."
            )


def _inflated(packed: bytes, size: int, where: str) -> bytes:
    stream = zlib.decompressobj()
    content = stream.decompress(packed, size + 1)
    _check_size(len(content) == size and stream.eof, where)
    return content


def _check_size(fits: bool, where: str) -> None:
    if not fits:
        raise ValueError(f"{where} has another size than it declares. Save it again.")
