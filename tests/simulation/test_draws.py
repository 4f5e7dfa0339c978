import numpy as np
import pytest

from qiskit_cremst.simulation.noise.draws import draw, draw_from_rows

from .born import assert_follows


def counts(drawn):
    return {f"{outcome:b}": count for outcome, count in enumerate(np.bincount(drawn))}


@pytest.mark.parametrize("count", [1_500, 200_001])
def test_draws_follow_their_weights(count):
    weights = np.array([0, 3, 0, 1, 0.5, 0])
    assert_follows(counts(draw(weights, count, np.random.default_rng(1))), weights / 4.5)


def test_outcomes_rarer_than_one_table_slot_are_not_rounded():
    weights = np.array([1 - 1000e-5, *[1e-5] * 1000])
    drawn = draw(weights, 1_000_000, np.random.default_rng(2))
    assert np.mean(drawn > 0) == pytest.approx(0.01, abs=5e-4)


def test_each_draw_follows_its_own_row():
    weights = np.array([[0, 1, 0, 2, 1], [3, 0, 1, 0, 0.0]])
    rows = np.arange(20_000) % 2
    drawn = draw_from_rows(weights, rows, np.random.default_rng(3))
    for row in range(2):
        assert_follows(counts(drawn[rows == row]), weights[row] / 4)
