"""The choice of clusters where links must be cut."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst import ReadoutModel, calibrate
from qiskit_cremst.calibration.crosstalk.partition import Partitioner, linked_parts
from qiskit_cremst.calibration.crosstalk.survey import Survey
from qiskit_cremst.calibration.options import CalibrationOptions
from qiskit_cremst.core.labels import parse_preparations
from qiskit_cremst.formats.counts.bits import shot_table
from qiskit_cremst.simulation import BlockSampler, flip_povm, joint_flip_povm

from .flipping import calibration_from, outcome_chances, shuffled


def alone(width):
    return [(column,) for column in range(width)]


def removed(errors, clusters):
    return sum(e for group, e in errors.items() if any({*group} <= {*c} for c in clusters))


@given(st.integers(3, 9), st.integers(1, 4), st.integers(0, 10**6))
def test_no_two_clusters_can_be_split_better(width, cap, seed):
    rng = np.random.default_rng(seed)
    pairs = [pair for pair in itertools.combinations(range(width), 2) if rng.random() < 0.5]
    errors = {pair: rng.exponential() for pair in pairs}
    clusters = Partitioner(errors, cap).improve(alone(width))
    assert sorted(itertools.chain(*clusters)) == list(range(width))
    assert max(map(len, clusters)) <= cap
    for one, other in itertools.combinations(clusters, 2):
        both = {*one, *other}
        for size in range(max(len(both) - cap, 0), cap + 1):
            for side in itertools.combinations(both, size):
                split = [side, both.difference(side)]
                assert removed(errors, split) <= removed(errors, [one, other]) + 1e-9


def test_two_links_together_beat_the_largest_one():
    errors = {(0, 1): 3.0, (1, 2): 2.0, (2, 3): 2.0, (1, 3): 2.0}
    assert Partitioner(errors, 3).improve(alone(4)) == [(0,), (1, 2, 3)]


def test_a_cluster_must_be_allowed_and_worth_its_cost():
    errors = {(0, 1): 5.0, (1, 2): 1.0, (3, 4): 1.0}
    costly = Partitioner(errors, 3, cost=lambda cluster: 2.0 * (len(cluster) > 2))
    assert costly.improve(alone(5)) == [(0, 1), (2,), (3, 4)]
    barred = Partitioner(errors, 3, allowed=lambda cluster: not {0, 1} <= {*cluster})
    assert barred.improve(alone(5)) == [(0,), (1, 2), (3, 4)]


def test_linked_parts_ignore_groups_that_reach_outside():
    assert linked_parts([0, 1, 2, 4, 5], [(0, 4), (1, 3), (2, 4, 5)]) == [(0, 2, 4, 5), (1,)]


def test_a_joint_flip_and_a_shift_are_weighed_by_their_errors():
    """A covariance c biases ⟨ZZ⟩ by 4c, and a shift s biases about four terms by s."""

    def clusters(pull):
        def rates(bits, circuit):
            return [0.001, 0.001, 0.001 + pull * bits[1]]

        options = {"joint": [(0, 1, 0.02)], "max_cluster_size": 2, "shots": 10**6}
        return calibration_from(rates, shuffled(3, 2), qubits=range(3), **options).clusters

    assert clusters(0.03) == ((0, 1), (2,))
    assert clusters(0.05) == ((0,), (1, 2))


def test_a_faint_link_is_cut_if_a_larger_cluster_would_add_more_error_than_it_removes():
    wander = np.random.default_rng(0).normal(size=(32, 4))

    def calibration(drift):
        def rates(bits, circuit):
            return 0.1 + drift * wander[circuit]

        options = {"joint": [(0, 1, 0.1), (1, 2, 0.002), (2, 3, 0.0005)], "max_cluster_size": 3}
        return calibration_from(rates, shuffled(4, 2), qubits=range(4), shots=10**7, **options)

    assert calibration(0).clusters == ((0, 1, 2), (3,))
    unsteady = calibration(0.02)
    assert unsteady.clusters == ((0, 1), (2,), (3,))
    assert "too little data" in unsteady.warnings[0]


def test_a_second_stage_also_prepares_a_link_that_is_only_likely():
    """Qubits 2 and 3 flip together with about 3σ of evidence."""
    joint = [(0, 1, 0.1), (2, 3, 0.008)]
    chances = (outcome_chances(state, [0.2] * 4, joint) for state in range(16))
    table = shot_table([dict(enumerate(np.round(2000 * row))) for row in chances], 4)
    survey = Survey(
        table, parse_preparations([f"{s:04b}" for s in range(16)]), CalibrationOptions()
    )
    assert survey.suggested_clusters == [(0, 1), (2,), (3,)]
    assert survey.planned_clusters == [(0, 1), (2, 3)]


@pytest.mark.parametrize("planned", [[(0, 1, 2, 3), (4, 5)], alone(6)])
def test_a_second_stage_that_was_planned_otherwise_resumes_unpaid(planned, tmp_path, monkeypatch):
    """Another version may choose other clusters from the same first stage."""
    povms = [joint_flip_povm(2, 0.1), joint_flip_povm(3, 0.05), flip_povm(0.01, 0.04)]
    model = ReadoutModel([(0, 5), (1, 2, 4), (3,)], povms)
    options = {"shots": 50_000, "checkpoint": tmp_path, "pair_fit": "linear"}
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(Survey, "planned_clusters", planned)
        first = calibrate(BlockSampler(model, seed=0), range(6), **options)

    class Spent(BlockSampler):
        def run(self, pubs, *, shots=None):
            raise AssertionError("The checkpoint holds these circuits.")

    with warnings.catch_warnings(action="ignore"):
        resumed = calibrate(Spent(model), range(6), **options)
    assert resumed.shots == first.shots
    assert resumed.suggested_clusters == model.clusters


def test_the_paper_s_method_cuts_its_tree_on_the_first_stage_and_fits_both():
    sampler = BlockSampler(ReadoutModel([(0, 1)], [joint_flip_povm(2, 0.1)]), seed=0)
    found = calibrate(sampler, range(2), shots=64_000, clustering="hierarchical")
    # A quarter of the shots go to the first stage's 16 circuits.
    assert found.threshold == pytest.approx(1 - 1000**-0.5)
    assert found.shots > 63_900
