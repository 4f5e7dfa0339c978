"""Exact draws from discrete distributions."""

import numpy as np

_SLOTS = 2**16


def draw(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` indices in proportion to non-negative weights, in the smallest integer type."""
    dtype = np.min_scalar_type(len(weights) - 1)
    if count < 2_000:
        return _search(weights, count, rng).astype(dtype)
    # Each outcome owns a whole number of slots in a table, and a draw is one look-up. The few
    # slots left over stand for the remainders, so nothing is rounded.
    shares = weights * (_SLOTS / weights.sum())
    owned = shares.astype(np.intp)
    table = np.repeat(np.arange(len(weights), dtype=dtype), owned)
    drawn = np.empty(count, dtype)
    for start in range(0, count, _SLOTS):
        part = drawn[start : start + _SLOTS]
        slots = rng.bit_generator.random_raw(len(part) // 4 + 1).view(np.uint16)[: len(part)]
        table.take(slots, out=part, mode="clip")
        left_over = np.flatnonzero(slots > len(table) - 1)
        if len(left_over):
            part[left_over] = _search(shares - owned, len(left_over), rng)
    return drawn


def draw_from_rows(weights: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each entry of ``rows``, one index in proportion to that row of ``weights``."""
    bounds = weights.clip(0).cumsum(axis=1)
    targets = rng.random(len(rows)) * bounds[rows, -1]
    drawn, last = np.zeros(len(rows), np.intp), weights.shape[1] - 1
    for power in reversed(range(last.bit_length())):
        drawn += (bounds[rows, np.minimum(drawn + 2**power - 1, last)] <= targets) * 2**power
    return drawn


def _search(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    bounds = weights.cumsum()
    return bounds[:-1].searchsorted(rng.random(count) * bounds[-1], side="right")
