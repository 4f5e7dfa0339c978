"""Removal of repeated rows."""

import numpy as np


def without_repeats(table: np.ndarray) -> np.ndarray:
    """The first occurrence of each row, in the order given."""
    first = {row.tobytes(): row for row in table}
    return np.array(list(first.values()))
