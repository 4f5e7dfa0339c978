from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_cremst.designs import is_covering_array, is_perfect_hash_family

from .obvious import covers_all, separates_all


def shortest_prefix(table, holds):
    return next(rows for rows in range(len(table)) if holds(table[:rows]))


@settings(max_examples=30)
@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 2**32))
def test_hash_check_turns_true_at_the_same_row_as_the_definition(columns, strength, seed):
    family = np.random.default_rng(seed).integers(strength, size=(500, columns))
    rows = shortest_prefix(family, lambda prefix: separates_all(prefix, strength))
    assert is_perfect_hash_family(family[:rows], strength) is True
    assert is_perfect_hash_family(family[: rows - 1], strength) is False


@settings(max_examples=30)
@given(st.integers(1, 6), st.integers(1, 4), st.integers(2, 3), st.integers(0, 2**32))
def test_cover_check_turns_true_at_the_same_row_as_the_definition(columns, strength, symbols, seed):
    array = np.random.default_rng(seed).integers(symbols, size=(2000, columns))
    rows = shortest_prefix(array, lambda prefix: covers_all(prefix, strength, symbols))
    assert is_covering_array(array[:rows], strength, symbols) is True
    assert is_covering_array(array[: rows - 1], strength, symbols) is False


@pytest.mark.parametrize("strength", [2, 3, 4])
def test_one_broken_set_is_found_on_either_side_of_a_chunk_boundary(strength):
    table = np.random.default_rng(0).integers(12, size=(700, 36))
    array, family = table % 2, table % strength
    assert is_covering_array(array, strength, 2)
    assert is_perfect_hash_family(family, strength)
    for columns in combinations((0, 31, 32, 34, 35), strength):
        lacks_ones = array[~array[:, columns].all(axis=1)]
        assert not is_covering_array(lacks_ones, strength, 2)
        clashes = [len(set(values)) < strength for values in family[:, columns].tolist()]
        assert not is_perfect_hash_family(family[clashes], strength)
