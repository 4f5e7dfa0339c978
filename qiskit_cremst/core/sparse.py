"""Sparse matrices from their entries."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy


def sparse(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix from its entries, of which repeated ones add up."""
    places = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
    return scipy.sparse.csr_array((np.asarray(values, float), places), shape)


def incidence(lists: Collection[Any], width: int) -> Any:
    """A sparse matrix whose row k is 1 in the columns ``lists[k]``."""
    columns = np.fromiter(itertools.chain.from_iterable(lists), np.intp)
    rows = np.repeat(np.arange(len(lists)), np.fromiter(map(len, lists), np.intp))
    return sparse(np.ones(len(rows)), rows, columns, (len(lists), width))
