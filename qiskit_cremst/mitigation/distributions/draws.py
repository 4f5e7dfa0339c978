"""Random choices for many shots at once, and keys that tell their strings apart."""

from __future__ import annotations

import zlib

import numpy as np
import scipy


def seeded_by(raw: np.ndarray) -> np.random.Generator:
    """The shots seed their own draws, so that data that are read again give the same result."""
    return np.random.default_rng(zlib.crc32(np.asfortranarray(raw).T.data))


def draw_evenly(
    chances: np.ndarray | scipy.sparse.csr_array, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each shot, a choice with the odds ``chances[rows[shot]]``.

    The shots of one row take evenly spaced quantiles in a random order (systematic sampling). So
    each choice is made as often as expected, to within one shot, and drawing adds almost no noise.
    """
    chances, order = scipy.sparse.csr_array(chances), rng.permutation(len(rows))
    count, starts = len(chances.indptr) - 1, chances.indptr
    order = order[np.argsort(rows[order].astype(np.min_scalar_type(count)), kind="stable")]
    sizes, owners = np.bincount(rows, minlength=count), np.repeat(np.arange(count), np.diff(starts))
    # Each choice ends at this place among the sorted shots, up to its row's random offset.
    expected = (
        chances.data * (sizes / np.bincount(owners, chances.data, count).clip(1e-290))[owners]
    )
    ends = np.floor(expected.cumsum() + rng.random(count)[owners]).astype(np.intp)
    ends = ends.clip((last := sizes.cumsum())[owners] - sizes[owners], last[owners])
    ends[starts[1:][sizes > 0] - 1] = last[sizes > 0]
    choices = np.empty(len(rows), np.intp)
    choices[order] = np.repeat(chances.indices, np.diff(ends, prepend=0))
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
