import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.designs import hash_family_rows, is_perfect_hash_family, perfect_hash_family
from qiskit_cremst.designs.hash_families import density_family

from .obvious import covers_all, has_distinct_rows, sampled_columns, separates_all


@pytest.mark.usefixtures("short_searches")
@given(st.integers(5, 12), st.integers(2, 4), st.integers(1, 2**32))
def test_families_are_perfect(columns, strength, seed):
    family = perfect_hash_family(columns, strength, seed=seed)
    assert (family.dtype, family.shape[1], family.max()) == (np.uint8, columns, strength - 1)
    assert separates_all(family, strength)


@given(st.integers(4, 12), st.integers(3, 4), st.integers(0, 2**32))
def test_the_density_algorithm_alone_is_perfect(columns, strength, seed):
    assert separates_all(density_family(columns, strength, np.random.default_rng(seed)), strength)


@pytest.mark.parametrize(("columns", "strength"), [(1, 1), (9, 1), (1, 2), (2, 4), (3, 3), (4, 4)])
def test_one_row_serves_few_columns_or_strength_one(columns, strength):
    family = perfect_hash_family(columns, strength)
    assert family.shape == (1, columns)
    assert separates_all(family, strength)


@pytest.mark.parametrize(("columns", "digits"), [(2, 1), (3, 2), (16, 4), (17, 5), (1000, 10)])
def test_strength_two_is_the_binary_digits(columns, digits):
    family = perfect_hash_family(columns, 2)
    assert (2 ** np.arange(digits) @ family).tolist() == list(range(columns))


@pytest.mark.parametrize(
    ("columns", "strength", "paper"), [(16, 3, 15), (100, 3, 37), (16, 4, 36), (50, 4, 87)]
)
def test_no_more_rows_than_the_paper(columns, strength, paper):
    family = perfect_hash_family(columns, strength)
    assert len(family) <= paper
    assert is_perfect_hash_family(family, strength)


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize("strength", [3, 4])
def test_a_thousand_columns(strength):
    family = perfect_hash_family(1000, strength, seed=1)
    assert family.shape[1] == 1000
    assert is_perfect_hash_family(sampled_columns(family, np.random.default_rng(1), 50), strength)


@pytest.mark.parametrize(("columns", "circuits"), [(1, 4), (2, 16), (16, 52), (100, 88)])
def test_circuits_at_strength_two(columns, circuits):
    rows = hash_family_rows(perfect_hash_family(columns, 2), 2)
    assert (rows.dtype, rows.shape) == (np.uint8, (circuits, columns))
    assert covers_all(rows, 2, 4)


def test_fifteen_functions_of_strength_three_give_904_circuits():
    family = np.random.default_rng(0).integers(3, size=(15, 40))
    assert hash_family_rows(family, 3).shape == (904, 40)


def test_constant_rows_come_last():
    rows = hash_family_rows([[0, 1, 0]], 2, symbols=2)
    assert rows.tolist() == [[0, 1, 0], [1, 0, 1], [0, 0, 0], [1, 1, 1]]


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize("symbols", [2, 3, 4])
@pytest.mark.parametrize(("columns", "strength"), [(5, 1), (2, 4), (9, 3), (8, 4)])
def test_expansion_covers_without_repeats(columns, strength, symbols):
    rows = hash_family_rows(perfect_hash_family(columns, strength, seed=1), strength, symbols)
    assert covers_all(rows, strength, symbols)
    assert has_distinct_rows(rows)
