import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.designs import covering_array, is_covering_array
from qiskit_cremst.designs.covering_arrays import _candidates

from .obvious import covers_all, has_distinct_rows, sampled_columns


@pytest.mark.usefixtures("short_searches")
@given(st.integers(5, 9), st.integers(2, 4), st.integers(2, 4), st.integers(1, 2**32))
def test_arrays_cover(columns, strength, symbols, seed):
    array = covering_array(columns, strength, symbols, seed=seed)
    assert (array.dtype, array.shape[1]) == (np.uint8, columns)
    assert covers_all(array, strength, symbols)
    assert has_distinct_rows(array)


@pytest.mark.parametrize("symbols", [2, 3, 4])
@pytest.mark.parametrize(("columns", "strength"), [(1, 1), (7, 1), (1, 3), (2, 2), (3, 4), (5, 4)])
def test_few_columns_take_the_fewest_rows_possible(columns, strength, symbols):
    array = covering_array(columns, strength, symbols)
    assert array.shape == (symbols ** min(columns, strength), columns)
    assert covers_all(array, strength, symbols)


@pytest.mark.parametrize(
    ("columns", "strength", "symbols", "best_known"),
    [
        (16, 2, 3, 15),
        (100, 2, 3, 22),
        (156, 2, 4, 43),
        (16, 3, 3, 51),
        (16, 3, 4, 124),
        (100, 3, 3, 128),
        (156, 3, 4, 316),
        (16, 4, 4, 508),
    ],
)
def test_sizes_are_near_the_best_known(columns, strength, symbols, best_known):
    array = covering_array(columns, strength, symbols)
    assert array.shape[1] == columns
    assert len(array) <= (1.55 if columns == 16 else 1.3) * best_known
    assert is_covering_array(array, strength, symbols)


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize(("columns", "strength", "symbols"), [(21, 3, 2), (25, 4, 2)])
def test_the_losing_constructions_cover_too(columns, strength, symbols):
    arrays = list(_candidates(columns, strength, symbols, seed=1))
    assert len(arrays) > 1
    assert {array.shape[1] for array in arrays} == {columns}
    assert all(is_covering_array(array, strength, symbols) for array in arrays)


@pytest.mark.usefixtures("short_searches")
def test_a_thousand_columns_at_strength_four():
    array = covering_array(1000, 4, 3, seed=1)
    assert array.shape[1] == 1000
    assert is_covering_array(sampled_columns(array, np.random.default_rng(1), 40), 4, 3)
