"""Single clbits of samples ``uint8[shots, bytes]``, which are packed as in a ``BitArray``."""

from typing import Any

import numpy as np


def read_bits(packed: np.ndarray, shots: np.ndarray, clbits: np.ndarray | int) -> np.ndarray:
    """The bit at each pair of a shot and a clbit."""
    return packed[shots, -1 - clbits // 8] >> clbits % 8 & 1


def flip_bits(packed: np.ndarray, shots: np.ndarray, clbits: np.ndarray | int) -> None:
    """Flip the bit at each pair of a shot and a clbit, once for each time that it is named."""
    places: Any = shots, -1 - clbits // 8
    np.bitwise_xor.at(packed, places, np.asarray(1 << clbits % 8, np.uint8))
