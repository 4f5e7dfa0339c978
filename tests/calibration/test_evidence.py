"""What a calibration accepts as evidence of coherent errors, of drift and of a link."""

import numpy as np
import pytest

from qiskit_cremst import Calibration, ReadoutModel
from qiskit_cremst.calibration.tomography.evidence import select_coherent, weigh_evidence
from qiskit_cremst.core.labels import parse_preparations
from qiskit_cremst.simulation import coherent_povm

from ..reference import calibration_of, joint_povm, labels, product_state

FLIPS = np.array([[0.95, 0.1], [0.05, 0.9]])


@pytest.mark.parametrize(
    ("p_values", "kept"),
    [
        ([3e-4, 0.01, 0.01, 0.01], [False] * 4),
        ([2e-4, 0.3, 0.18, 0.15], [True, False, True, True]),
    ],
)
def test_weak_evidence_counts_only_beside_a_clearly_coherent_qubit(p_values, kept):
    assert select_coherent(np.array(p_values)).tolist() == kept


@pytest.mark.parametrize(("qubits", "dispersion"), [(1, 1), (1, 9), (2, 1)])
def test_a_classical_detector_s_p_values_are_valid_but_not_idle(qubits, dispersion):
    preparations, rng = labels("0abc", qubits), np.random.default_rng(0)
    matrix = np.kron(FLIPS, FLIPS) if qubits == 2 else FLIPS
    chances = [matrix @ product_state(label).probabilities() for label in preparations]
    codes = parse_preparations(preparations)
    p_values = [
        weigh_evidence(codes, dispersion * rng.multinomial(2000, chances), dispersion).p_values[0]
        for _ in range(150)
    ]
    assert 0.07 < np.mean(np.less(p_values, 0.2)) < 0.27


def test_the_prior_keeps_what_is_there_and_takes_out_noise():
    tilted = 0.8 * coherent_povm(1, 0.1) + 0.1 * np.eye(2)
    model = ReadoutModel([(0,), (1,), (2,)], [tilted] * 3)
    supported, free = (
        calibration_of(model, 10**4, seed=0, clusters=[(0, 1, 2)], detector_fit=fit).model
        for fit in ("supported", "likelihood")
    )
    errors = [np.linalg.norm(m.povms[0] - joint_povm(model, [0, 1, 2])) for m in (supported, free)]
    assert errors[0] < 0.85 * errors[1]


def test_no_component_is_less_certain_after_the_fit_than_before():
    model = ReadoutModel([(0, 1)], [0.8 * coherent_povm(2, 0.1) + 0.05 * np.eye(4)])
    (detector,) = calibration_of(model, 10**4, clusters=[(0, 1)])._record.uncertainties
    assert np.isfinite(detector.prior[detector.prior > 0]).any()
    assert (detector.kept_variances <= detector.prior).all()


def test_shot_noise_between_repeats_is_not_taken_for_drift():
    flips = np.random.default_rng(0).binomial(1000, 0.1, 10).tolist()
    counts = [{kept: 1000 - n, flipped: n} for kept, flipped in ("01", "10") for n in flips]
    calibration = Calibration.from_counts(["0"] * 10 + ["1"] * 10, counts)
    assert calibration._record.uncertainties[0].shots.tolist() == [10_000, 10_000]


def test_one_coincidence_of_rare_flips_is_no_link():
    """It is ten standard deviations from its mean of 0.01, but its chance is 1%."""
    preparations = labels("01", 2)
    counts = [{k: 9980, k ^ 1: 10, k ^ 2: 10} for k in range(4)]
    counts[0] = {0: 9981, 1: 9, 2: 9, 3: 1}
    assert not Calibration.from_counts(preparations, counts).links
