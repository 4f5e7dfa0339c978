"""A calibration's links by row and column, for the pictures of it."""

import math

import numpy as np

from ..result import Calibration
from .link import Link

VIEWS = ("links", "coefficients")
# A logarithmic scale has no zero, and with the noise taken off a significant link can have no size.
SMALLEST_SIZE = 1e-6


def check_calibration(calibration: object) -> None:
    """Refuse anything but a `Calibration`."""
    if not isinstance(calibration, Calibration):
        raise TypeError(
            f"This plot needs a Calibration, not {type(calibration).__name__}. Get one from "
            "calibrate or Calibration.load."
        )


def links_by_cell(calibration: Calibration) -> dict[tuple[int, int], Link]:
    """Each link at both orders of its qubits' places in ``calibration.qubits``."""
    place = {qubit: index for index, qubit in enumerate(calibration.qubits)}
    return {
        (place[row], place[column]): link
        for link in calibration.links
        for row, column in (link.qubits, link.qubits[::-1])
    }


def link_sizes(calibration: Calibration, *, directed: bool = False) -> np.ndarray:
    """``[row, column]``: each link's size, and 0 where there is none.

    A directed size leaves out the shift of the column's qubit, if the link's parts are known.
    """
    sizes = np.zeros((len(calibration.qubits),) * 2)
    for (row, column), link in links_by_cell(calibration).items():
        if directed and link.shifts is not None:
            shift = link.shifts[link.qubits.index(calibration.qubits[row])]
            sizes[row, column] = math.hypot(link.covariance or 0, shift)
        else:
            sizes[row, column] = max(link.size, SMALLEST_SIZE)
    return sizes
