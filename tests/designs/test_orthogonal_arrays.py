import itertools
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.designs.orthogonal_arrays import orthogonal_array


def assert_balanced(rows, sizes, groups, prime=3):
    for group in groups:
        tally = Counter(map(tuple, rows[:, list(group)].tolist()))
        assert len(tally) == prime ** sum(sizes[column] for column in group)
        assert len(set(tally.values())) == 1


@given(st.lists(st.integers(1, 2), min_size=3, max_size=7), st.sampled_from([2, 3]), st.data())
def test_every_group_is_balanced(sizes, prime, data):
    group = st.sets(st.integers(0, len(sizes) - 1), min_size=1, max_size=3)
    groups = [tuple(sorted(drawn)) for drawn in data.draw(st.lists(group, min_size=1, max_size=8))]
    rows = orthogonal_array(sizes, groups, max_rows=3**8, prime=prime)
    assert_balanced(rows, sizes, groups, prime)


@pytest.mark.parametrize(
    ("sizes", "rows"), [([1] * 4, 9), ([1] * 13, 27), ([1] * 14, 81), ([2] * 10, 81)]
)
def test_all_pairs_take_the_fewest_rows_possible(sizes, rows):
    pairs = list(itertools.combinations(range(len(sizes)), 2))
    found = orthogonal_array(sizes, pairs, max_rows=10**4)
    assert len(found) == rows
    assert_balanced(found, sizes, pairs)


def test_all_pairs_of_39_clusters_of_four_take_no_more_rows_than_one_pair():
    pairs = list(itertools.combinations(range(39), 2))
    found = orthogonal_array([4] * 39, pairs, max_rows=10**5)
    assert len(found) == 3**8
    assert_balanced(found, [4] * 39, pairs[::20])


def test_the_search_stops_at_the_limit():
    assert orthogonal_array([2, 2], [(0, 1)], max_rows=80) is None
