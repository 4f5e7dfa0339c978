"""Each construction alone, since the public functions show only the smallest result."""

from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.designs import is_covering_array, is_perfect_hash_family
from qiskit_cremst.designs.covering_arrays import pair_array
from qiskit_cremst.designs.finite_fields import compositions, finite_field
from qiskit_cremst.designs.hash_families import density_family
from qiskit_cremst.designs.search import local_search
from qiskit_cremst.designs.search.geometry import column_sets, distinct_values, projective_space
from qiskit_cremst.designs.search.trimming import trimmed

from .obvious import covers_all, separates_all


@pytest.mark.parametrize("order", [2, 3, 4, 5, 8, 9, 16, 25, 27, 32])
def test_field_axioms(order):
    field = finite_field(order)
    add, multiply = field.add, field.multiply
    a, b, c = np.indices((order,) * 3)
    assert (multiply[a, add[b, c]] == add[multiply[a, b], multiply[a, c]]).all()
    for table in add, multiply:
        assert (table[a, table[b, c]] == table[table[b, a], c]).all()
    assert (np.sort(multiply[1:]) == np.arange(order)).all()
    assert add[0].tolist() == multiply[1].tolist() == list(range(order))


def test_no_field_has_six_elements():
    with pytest.raises(ValueError, match="power of a prime"):
        finite_field(6)


@given(st.integers(4, 9), st.integers(1, 4))
def test_column_sets(columns, size):
    assert list(map(tuple, column_sets(columns, size))) == list(combinations(range(columns), size))


@pytest.mark.parametrize(("strength", "symbols"), list(product((3, 4), (2, 3, 4))))
def test_independence_has_the_textbook_chance(strength, symbols):
    vectors = symbols**strength
    chance = np.prod([(vectors - symbols**rank) / (vectors - 1) for rank in range(strength)])
    assert projective_space(strength, symbols).separation_chance == pytest.approx(chance)


@given(st.integers(3, 200), st.integers(2, 4))
def test_pair_arrays_cover(columns, symbols):
    array = pair_array(columns, symbols)
    assert array.shape[1] == columns
    assert is_covering_array(array, 2, symbols)


@pytest.mark.parametrize(("columns", "pairs", "strength"), [(16, 3, 3), (300, 3, 3), (49, 6, 4)])
def test_every_composition_is_perfect(columns, pairs, strength):
    def small(few):
        return density_family(few, strength, np.random.default_rng(few))

    families = list(compositions(columns, pairs, small))
    assert {family.shape[1] for family in families} == {columns}
    assert all(is_perfect_hash_family(family, strength) for family in families)


@pytest.mark.usefixtures("short_searches")
def test_search_adds_rows_to_a_hopeless_start():
    start = np.zeros((1, 14), np.uint8)
    family = local_search.search_family(distinct_values(3), start, np.random.default_rng(0))
    assert separates_all(family, 3)


@pytest.mark.usefixtures("short_searches")
def test_trimming_removes_rows_and_keeps_the_coverage():
    array = np.array(list(product(range(2), repeat=6)), np.uint8)
    smaller = trimmed(array, 3, 2, np.random.default_rng(0))
    assert len(smaller) < len(array) / 2
    assert covers_all(smaller, 3, 2)
