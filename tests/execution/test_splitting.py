import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qiskit_cremst.execution.jobs.splitting import JobLimits, Readings, split
from qiskit_cremst.formats.counts.bits import shot_table

from .support import as_counts

RUNTIME = JobLimits(equal_shots=True)
LIMITS = st.builds(
    JobLimits,
    st.none() | st.integers(1, 7),
    st.none() | st.integers(50, 500),
    st.integers(100, 5000),
    st.booleans(),
)


@settings(max_examples=100)
@given(st.lists(st.integers(0, 2000), max_size=12), LIMITS)
@example([6_000_000] * 3 + [25_000_000], RUNTIME)
def test_jobs_keep_the_limits_and_give_exactly_the_shots(shots, limits):
    given_out = np.zeros(len(shots), int)
    for share in split(shots, limits):
        assert 1 <= len(share.circuits) <= (limits.max_circuits or np.inf)
        assert 1 <= min(share.shots) <= max(share.shots) <= (limits.max_shots or np.inf)
        assert sum(share.shots) <= min(limits.max_executions, 10_000_000)
        assert len(set(share.shots)) == 1 or not limits.equal_shots
        np.add.at(given_out, list(share.circuits), share.shots)
    assert given_out.tolist() == shots


@given(st.lists(st.integers(1, 2000), min_size=1, max_size=8), LIMITS)
def test_joining_puts_each_pub_with_its_circuit(shots, limits):
    shares = split(shots, limits)
    tables = [
        shot_table([{c: n} for c, n in zip(share.circuits, share.shots, strict=True)], 3)
        for share in shares
    ]
    assert as_counts(Readings.of(shares, tables).merged()) == [
        {f"{c:03b}": n} for c, n in enumerate(shots)
    ]


def test_multiples_of_one_number_share_a_job():
    assert len(split([500 * k for k in range(1, 21)], RUNTIME)) == 1


def test_unrelated_numbers_share_a_few_jobs():
    shots = np.random.default_rng(0).integers(100, 10_000, 20).tolist()
    assert len(split(shots, RUNTIME)) <= 5


def test_a_job_is_not_saved_at_the_price_of_very_many_pubs():
    assert [len(share.shots) for share in split([1000, 1001] * 300, RUNTIME)] == [300, 300]


def test_an_absurd_number_of_pubs_is_refused():
    with pytest.raises(ValueError, match="fewer shots"):
        split([10**15], RUNTIME)
