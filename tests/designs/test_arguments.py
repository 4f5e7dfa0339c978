from functools import partial

import numpy as np
import pytest

from qiskit_cremst.designs import (
    covering_array,
    covering_arrays,
    hash_families,
    hash_family_rows,
    is_covering_array,
    is_perfect_hash_family,
    perfect_hash_family,
)

BUILDERS = [partial(perfect_hash_family, 9, 3), partial(covering_array, 4, 2, 3)]


@pytest.mark.parametrize(
    ("function", "arguments", "error", "message"),
    [
        (perfect_hash_family, (0, 2), ValueError, "num_columns .* from 1 to"),
        (perfect_hash_family, (10**9, 2), ValueError, "num_columns .* from 1 to"),
        (perfect_hash_family, ("8", 2), TypeError, "num_columns must be a whole number"),
        (perfect_hash_family, (8, 5), ValueError, "strength .* from 1 to 4"),
        (covering_array, (8, 2.5, 3), ValueError, "strength .* from 1 to 4"),
        (covering_array, (8, 2, 1), ValueError, "symbols .* from 2 to 4"),
        (covering_array, (8, 2, 5), ValueError, "symbols .* from 2 to 4"),
        (partial(covering_array, seed=-1), (8, 2, 3), ValueError, "seed must be zero or more"),
        (partial(covering_array, seed=0.5), (8, 2, 3), TypeError, "seed must be an integer"),
        (hash_family_rows, ([[0, 1, 2]], 2), ValueError, "holds 2, but strength=2"),
        (hash_family_rows, ([0, 1], 2), ValueError, r"shape \(2,\)"),
        (is_perfect_hash_family, ([[0, 1], [0]], 2), ValueError, "unequal length"),
        (is_perfect_hash_family, ([[0.0, 1.0]], 2), TypeError, "Pass integers"),
        (is_covering_array, ([[0, -1]], 2, 2), ValueError, "holds -1, but symbols=2"),
        (is_covering_array, ([[0, 256]], 2, 2), ValueError, "holds 256, but symbols=2"),
    ],
)
def test_bad_arguments_are_named(function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(*arguments)


@pytest.mark.parametrize("build", BUILDERS)
def test_changing_a_result_leaves_the_cache_alone(build):
    expected = build().tolist()
    build()[:] = 0
    assert build().tolist() == expected


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize(
    ("build", "cached"),
    [
        (partial(perfect_hash_family, 5, 3), hash_families._family),
        (partial(covering_array, 6, 2, 3), covering_arrays._array),
    ],
)
def test_the_seed_decides_the_result(build, cached, monkeypatch):
    # Without the cache, a repeated call has to search again.
    monkeypatch.setattr(f"{cached.__module__}.{cached.__name__}", cached.__wrapped__)
    first = build(seed=np.random.default_rng(1)).tolist()
    assert build(seed=np.random.default_rng(1)).tolist() == first
    assert build(seed=2).tolist() != first
