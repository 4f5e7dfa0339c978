import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.execution.jobs.rounding import in_units
from qiskit_cremst.execution.jobs.splitting import JobLimits, split

IBM = JobLimits(max_shots=100_000, equal_shots=True, templates=True)
IONS = JobLimits(max_circuits=50, max_shots=2000, equal_shots=True)
BUDGETS = st.lists(
    st.lists(st.integers(1, 50_000), min_size=1, max_size=12).map(np.array), min_size=1, max_size=3
)


def in_common_unit(budgets, limits):
    return [unit * counts for unit, counts in in_units(budgets, limits)]


@given(BUDGETS, st.sampled_from([IBM, IONS]))
def test_no_budget_grows_and_no_circuit_is_dropped(budgets, limits):
    for asked, rounded in zip(budgets, in_common_unit(budgets, limits), strict=True):
        assert rounded.min() >= 1
        assert rounded.sum() <= asked.sum()
        assert (np.diff(rounded[asked.argsort()]) >= 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_unequal_shots_fit_one_job_for_little_variance(seed):
    asked = np.random.default_rng(seed).lognormal(6, 1, 40).astype(int) + 1
    (rounded,) = in_common_unit([asked], IBM)
    assert len(split(rounded.tolist(), IBM)) == 1
    assert np.sum(asked**2 / rounded) / asked.sum() < 1.03


def test_shots_stay_as_they_are_where_that_costs_no_job():
    assert in_common_unit([np.array([100, 300, 700])], IBM)[0].tolist() == [100, 300, 700]


def test_the_unit_grows_to_keep_the_pubs_in_one_job():
    asked = np.repeat([20, 45, 70, 360], 100)
    tight = JobLimits(max_circuits=1800, equal_shots=True, templates=True)
    (free,), (held,) = in_common_unit([asked], IBM), in_common_unit([asked], tight)
    assert len(split(held.tolist(), tight)) == 1 < len(split(free.tolist(), tight))


def test_budgets_that_are_too_unlike_get_a_job_each():
    budgets = in_common_unit([np.array([3, 4, 8]), np.array([700_001, 2_345_678])], IBM)
    assert [len(split(budget.tolist(), IBM)) for budget in budgets] == [1, 1]
    assert np.gcd.reduce(budgets[1]) > 10_000
