"""Random choices for many shots at once, and keys that tell their strings apart."""

import zlib

import numpy as np


def seeded_by(raw: np.ndarray) -> np.random.Generator:
    """The shots seed their own draws, so that data that are read again give the same result."""
    return np.random.default_rng(zlib.crc32(np.asfortranarray(raw).T.data))


def draw_evenly(chances: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each shot, a choice with the odds ``chances[rows[shot]]``.

    The shots of one row take evenly spaced quantiles in a random order (systematic sampling). So
    each choice is made as often as expected, to within one shot, and drawing adds almost no noise.
    """
    order = rng.permutation(len(rows))
    order = order[np.argsort(rows[order].astype(np.min_scalar_type(len(chances))), kind="stable")]
    sizes = np.bincount(rows, minlength=len(chances))
    cumulative = np.cumsum(chances, axis=1, dtype=float)
    cumulative /= np.maximum(cumulative[:, -1:], np.finfo(float).tiny)
    ends = np.floor(cumulative * sizes[:, None] + rng.random((len(chances), 1))).astype(np.intp)
    ends[:, -1] = sizes
    choices = np.empty(len(rows), np.intp)
    choices[order] = np.repeat(
        np.tile(np.arange(chances.shape[1]), len(chances)), np.diff(ends, prepend=0).ravel()
    )
    return choices


def column_keys(width: int) -> np.ndarray:
    """A fixed random 64-bit number for each column."""
    return np.random.default_rng(0).integers(2**64, size=width, dtype=np.uint64)


def string_keys(bits: np.ndarray) -> np.ndarray:
    """For each row, the XOR of the `column_keys` of its ones. Two strings share one at 2⁻⁶⁴."""
    keys = np.zeros(len(bits), np.uint64)
    for column, key in zip(bits.T, column_keys(bits.shape[1]), strict=True):
        keys ^= column * key
    return keys
