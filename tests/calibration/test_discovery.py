"""Which clusters are found, and which coherent terms are kept."""

import numpy as np
import pytest

from qiskit_cremst import Calibration, DetectorTomography, ReadoutModel, calibrate
from qiskit_cremst.exceptions import CalibrationWarning
from qiskit_cremst.simulation import (
    BlockSampler,
    coherent_povm,
    flip_povm,
    iswap_povm,
    joint_flip_povm,
    random_povm,
)

from ..reference import SCATTERED, as_sets, calibration_counts, calibration_of, distance, labels

FLIP = flip_povm(0.01, 0.04)
# The first qubit misreads more often when the second is in 1, and never the reverse.
ONE_WAY = np.kron(np.diag([1, 0]), [[0.99, 0.03], [0.01, 0.97]]) + np.kron(
    np.diag([0, 1]), [[0.93, 0.03], [0.07, 0.97]]
)


def one_way(qubits, others=()):
    matrices = [ONE_WAY] + [[[0.99, 0.04], [0.01, 0.96]]] * len(others)
    return ReadoutModel.from_assignment_matrices(matrices, [*qubits, *others])


def found(model, shots=400_000, seed=0, **options):
    sampler = BlockSampler(model, seed=seed)
    return calibrate(sampler, sorted(model.qubits), shots=shots, progress=False, **options)


@pytest.mark.parametrize("design", ["hash", "covering"])
def test_joint_flips_one_way_crosstalk_and_chains_are_found_at_once(design):
    model = ReadoutModel(
        [(9, 0), (3, 12), (7, 1, 11, 4), (2,), (5,), (14, 6)],
        [
            joint_flip_povm(2, 0.03),
            one_way((0, 1)).povms[0],
            coherent_povm(4, 0.4),
            FLIP,
            coherent_povm(1, 0.3),
            iswap_povm(0.2),
        ],
    )
    calibration = found(model, 1_000_000, design=design)
    assert as_sets(calibration.clusters) == as_sets(model.clusters)
    assert all(link.kept and link.significance > 4 for link in calibration.links)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clustering": "hierarchical", "max_cluster_size": 2, "detector_fit": "likelihood"},
        {"clustering": "hierarchical", "threshold": 0.93, "linkage": "average", "strength": 4},
        {"strength": 3, "max_cluster_size": 3, "stages": 1},
        {"clusters": [(4, 1), (3, 0)]},
    ],
)
def test_the_fit_recovers_the_detector(options):
    calibration = found(SCATTERED, 3_000_000, **options)
    assert as_sets(calibration.clusters) == as_sets(SCATTERED.clusters)
    assert distance(calibration.model, SCATTERED) < 0.006
    assert 0.999 * 3_000_000 < calibration.shots <= 3_000_000


@pytest.mark.parametrize("rate", [0, 1e-4, 0.03])
def test_independent_qubits_get_no_links_and_no_coherent_terms(rate):
    model = ReadoutModel([(q,) for q in range(12)], [flip_povm(rate, 2 * rate)] * 12)
    for seed in range(4):
        calibration = found(model, 60_000, seed, pair_fit="linear")
        assert calibration.links == ()
        assert calibration.model.is_classical


def test_basis_states_alone_show_one_way_crosstalk_and_its_size():
    model = one_way((6, 2), others=(0, 4))
    calibration = calibration_of(model, 20_000, alphabet="01", seed=1)
    assert calibration.clusters == ((0,), (2, 6), (4,))
    assert calibration.model.is_classical
    assert distance(calibration.model, model) < 0.01
    (link,) = calibration.links
    assert (link.qubits, link.kind) == ((2, 6), "preparation")
    assert link.size == pytest.approx(0.06 / np.sqrt(2), rel=0.1)
    assert calibration.directed_coefficients[3, 1] == pytest.approx(0.06, abs=0.01)
    assert calibration.directed_coefficients[1, 3] < 0.005
    assert calibration.coefficients[1, 3] == pytest.approx(0.03, abs=0.01)


def test_a_joint_flip_s_size_is_its_covariance():
    model = ReadoutModel([(0, 1)], [joint_flip_povm(2, 0.1)])
    (link,) = calibration_of(model, 100_000, alphabet="01", seed=0).links
    assert (link.kind, link.size) == ("covariance", pytest.approx(0.09, rel=0.03))


def test_drift_between_circuits_is_no_link():
    rng, preparations, counts = np.random.default_rng(0), labels("01", 5), []
    for seed, label in enumerate(preparations):
        povms = [flip_povm(*rng.uniform(0.02, 0.05, 2)) for _ in range(5)]
        model = ReadoutModel([(q,) for q in range(5)], povms)
        counts += calibration_counts(model, [label], 100_000, seed=seed)
    with pytest.warns(CalibrationWarning, match="drift"):
        assert Calibration.from_counts(preparations, counts).links == ()


def test_the_size_cap_cuts_the_weakest_link_and_says_so():
    weak, strong = joint_flip_povm(2, 0.02), joint_flip_povm(2, 0.1)
    first, second = (np.einsum("oii->oi", povm).real for povm in (weak, strong))
    chain = np.kron(second, np.eye(2)) @ np.kron(np.eye(2), first)
    model = ReadoutModel.from_assignment_matrices([chain], [5, 8, 2])
    with pytest.warns(CalibrationWarning, match=r"max_cluster_size=2.*\(5, 8\)"):
        calibration = found(model, max_cluster_size=2)
    assert calibration.clusters == ((2, 8), (5,))
    assert [(link.qubits, link.kept) for link in calibration.links] == [
        ((2, 8), True),
        ((5, 8), False),
    ]


def test_a_first_stage_alone_suggests_what_it_cannot_fit():
    model = ReadoutModel([(0, 1, 3), (2,)], [coherent_povm(3, 0.5), FLIP])
    preparations = DetectorTomography(range(4)).preparations
    counts = calibration_counts(model, preparations, 20_000, seed=0)
    with pytest.warns(CalibrationWarning) as caught:
        calibration = Calibration.from_counts(preparations, counts)
    assert "second stage" in str(caught[0].message)
    assert calibration.suggested_clusters == ((0, 1, 3), (2,))
    assert max(map(len, calibration.clusters)) == 2


def test_clusters_of_five():
    model = ReadoutModel([(4, 0, 5, 2, 1)], [coherent_povm(5, 0.4)])
    calibration = found(model, 2_000_000, max_cluster_size=5)
    assert calibration.clusters == ((0, 1, 2, 4, 5),)
    assert distance(calibration.model, model) < 0.02


def test_a_dead_qubit_is_named():
    model = ReadoutModel([(1,), (6,)], [random_povm(1, 0.1, seed=0), flip_povm(0.3, 0.7)])
    with pytest.warns(CalibrationWarning, match=r"nothing of qubits \[6\]"):
        calibration = found(model)
    assert calibration.shot_overheads[6] == np.inf


def test_the_shot_overhead_of_symmetric_flips():
    calibration = calibration_of(ReadoutModel([(3,)], [flip_povm(0.1, 0.1)]), 10**8, alphabet="01")
    assert calibration.shot_overheads == {3: pytest.approx(1 / 0.8**2, rel=1e-4)}


def test_where_the_cap_cuts_equal_links_the_second_stage_s_clusters_stand():
    clusters = [range(start, start + 4) for start in range(0, 24, 4)]
    model = ReadoutModel(clusters, [joint_flip_povm(4, 0.05)] * 6)
    with pytest.warns(CalibrationWarning) as caught:
        calibration = found(model, 200_000, max_cluster_size=3, pair_fit="linear")
    assert calibration.clusters == calibration.suggested_clusters
    assert "size cap" in str(caught[0].message)
