"""The circuits and shots of the symmetrized method."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, random_pauli_list

from qiskit_cremst import Mitigator, ReadoutModel
from qiskit_cremst.simulation import flip_povm

from ...reference import SCATTERED, pauli

PLAIN = str.maketrans("UVWFGHMNP01", "XYZXYZXYZRR")


def plan_of(source, observables, shots):
    return Mitigator(source, "symmetrized").plan(observables, shots)


def frames_by_basis(plan):
    return Counter(label.translate(PLAIN) for label in plan.bases)


@given(st.lists(st.text("IXYZ0+", min_size=5, max_size=5), min_size=1, max_size=6), st.data())
def test_a_plan_spends_exactly_its_shots_on_whole_groups_of_frames(labels, data):
    shots = data.draw(st.integers(2000, 10**7))
    plan = plan_of(SCATTERED, [*labels, "IIIIZ"], shots)
    assert sum(plan.shots) == shots
    assert min(plan.shots) >= 2
    counts = frames_by_basis(plan)
    assert "RRRRR" in counts
    assert all(count.bit_count() == 1 and count > 1 for count in counts.values())


def test_an_ising_chain_takes_two_bases_and_under_a_hundred_circuits():
    rates = np.random.default_rng(0).uniform(0, 0.2, (12, 2))
    model = ReadoutModel([(q,) for q in range(12)], [flip_povm(*pair) for pair in rates])
    terms = [pauli("ZZ", [q, q + 1], 12) for q in range(11)]
    plan = plan_of(model, terms + [pauli("X", [q], 12) for q in range(12)], 200_000)
    assert set(frames_by_basis(plan)) == {"X" * 12, "Z" * 12, "R" * 12}
    assert 64 < len(plan.bases) <= 100


def test_hundreds_of_bases_share_their_frames():
    hamiltonian = SparsePauliOp(random_pauli_list(10, 400, seed=1, phase=False))
    counts = frames_by_basis(plan_of(ReadoutModel.ideal(range(10)), hamiltonian, 200_000))
    assert len(counts) > 200
    assert counts.total() < 3 * len(counts)


def test_shots_follow_the_coefficients():
    plan = plan_of(ReadoutModel.ideal([0]), {"X": 3, "Z": 1}, 100_000)
    shots = Counter()
    for label, count in zip(plan.bases, plan.shots, strict=True):
        shots[label.translate(PLAIN)] += count
    assert shots["X"] / shots["Z"] == pytest.approx(3, rel=0.01)


def test_too_few_shots_are_refused():
    with pytest.raises(ValueError, match="needs at least 12"):
        plan_of(SCATTERED, ["IIIIX", "IIIIZ"], 11)
