"""The symmetrized method's error bars and drift report, against repeated experiments."""

import numpy as np
import pytest
from qiskit.primitives import BitArray
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, random_statevector

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import BlindDirectionWarning
from qiskit_cremst.simulation import flip_povm, random_povm

from ...reference import calibration_of, expectations, pauli, run_plan


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def flips_of(rates):
    return ReadoutModel([(q,) for q in range(len(rates))], [flip_povm(*pair) for pair in rates])


def repeated_ghz(source, rates, observables, shots, runs, joint=0.0, seed=0):
    """Estimates for a mixture of all 0 and all 1, with flips and with joint flips of neighbours."""
    mitigator, rng = Mitigator(source, "symmetrized", progress=False), np.random.default_rng(seed)
    plan = mitigator.plan(observables, shots)
    letters = np.array([list(label[::-1]) for label in plan.bases])
    flipped = np.repeat(np.isin(letters, list("WP1")), plan.shots, axis=0)
    is_state = np.repeat(~np.isin(letters[:, :1], list("01")), plan.shots, axis=0)
    for _ in range(runs):
        bits = flipped ^ (is_state & (rng.random(is_state.shape) < 0.5))
        bits ^= rng.random(bits.shape) < np.where(bits, rates[:, 1], rates[:, 0])
        both = rng.random(bits.shape) < joint
        parts = np.split(bits ^ both ^ np.roll(both, 1, axis=1), np.cumsum(plan.shots)[:-1])
        counts = [BitArray.from_bool_array(part, "little") for part in parts]
        yield mitigator.estimate(PauliData.from_counts(plan.bases, counts), observables)


def test_a_fifty_qubit_parity_and_a_sum_whose_terms_share_their_references():
    rates = np.random.default_rng(1).uniform([0.002, 0.005], [0.01, 0.03], (50, 2))
    star = SparsePauliOp.sum([pauli("ZZ", [0, qubit], 50) for qubit in range(1, 50)])
    source, observables = ReadoutModel.ideal(range(50)), [pauli("Z" * 50, range(50), 50), star]
    runs = list(repeated_ghz(source, rates, observables, 6000, 50, joint=0.002))
    scores = np.array([(run.values - [1, 49]) / run.stds for run in runs])
    assert rms(scores, axis=0) == pytest.approx([1, 1], abs=0.27)


def test_the_error_bar_of_one_term_has_its_closed_form():
    rates, source = np.array([[0.05, 0.05], [0.1, 0.1]]), ReadoutModel.ideal([0, 1])
    plan = Mitigator(source, "symmetrized").plan("ZZ", 10**5)
    references = sum(n for label, n in zip(plan.bases, plan.shots, strict=True) if label.isdigit())
    (found,) = repeated_ghz(source, rates, "ZZ", 10**5, 1)
    variance = (1 / 0.72**2 - 1) * (1 / references + 1 / (10**5 - references))
    assert found.stds == pytest.approx(np.sqrt(variance), rel=0.03)


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_the_frames_residuals_are_in_the_error_bars(is_calibrated):
    # Without shot noise, all of the error is that of the residuals.
    observables = [pauli("ZZ", [0, 1], 4), pauli("ZZZ", [1, 2, 3], 4), pauli("ZZZZ", range(4), 4)]
    errors, stds = [], []
    for seed in range(12):
        povms = [random_povm(2, 0.25, seed=(seed, k)) for k in range(2)]
        detector, state = ReadoutModel([(0, 2), (3, 1)], povms), random_statevector(16, seed=seed)
        source = detector if is_calibrated else ReadoutModel.ideal(range(4))
        mitigator = Mitigator(source, "symmetrized", progress=False)
        data = run_plan(detector, state, mitigator.plan(observables, 5000), scale=10**6)
        found = mitigator.estimate(data, observables)
        errors.append(found.values - expectations(state, observables))
        stds.append(found.stds)
    assert rms(errors) > 1e-3
    assert 0.4 < rms(errors) / rms(stds) < 1.6


RATES = np.random.default_rng(2).uniform([0.01, 0.02], [0.03, 0.06], (6, 2))
PAIRS = [pauli("ZZ", [qubit, qubit + 1], 6) for qubit in range(5)]


@pytest.fixture(scope="module")
def calibration():
    return calibration_of(flips_of(RATES), 10**5, alphabet="01")


def test_a_calibration_lowers_the_error_of_a_steady_device(calibration):
    errors = []
    for source in (calibration, ReadoutModel.ideal(range(6))):
        runs = list(repeated_ghz(source, RATES, PAIRS, 4000, 30))
        errors.append(rms([run.values - 1 for run in runs]))
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(
    "growth",
    [np.ones(6), np.full(6, 1.3), np.array([1, 1, 1, 1, 4, 1])],
    ids=["steady", "all rates rise", "one qubit jumps"],
)
def test_error_bars_hold_as_the_device_leaves_its_calibration(calibration, growth):
    observables = [*PAIRS, SparsePauliOp.sum(PAIRS)]
    runs = list(repeated_ghz(calibration, RATES * growth[:, None], observables, 20_000, 25))
    scores = np.array([(run.values - [1, 1, 1, 1, 1, 5]) / run.stds for run in runs])
    assert 0.6 < rms(scores[:, :-1]) < 1.25
    assert 0.5 < rms(scores[:, -1]) < 1.5


def test_a_drift_that_all_qubits_share_is_in_the_error_bar_of_their_sum():
    # The references hardly show it in any one qubit, and it adds up over independent terms.
    rates, rng = np.tile([0.02, 0.04], (40, 1)), np.random.default_rng(3)
    prepared = ["".join(rng.choice(list("01"), 40)) for _ in range(60)]
    ones = np.array([[bit == "1" for bit in label[::-1]] for label in prepared])[:, None]
    read = ones ^ (rng.random((60, 3000, 40)) < np.where(ones, 0.04, 0.02))
    counts = [BitArray.from_bool_array(bits, "little") for bits in read]
    known = Calibration.from_counts(prepared, counts, clusters=[[q] for q in range(40)])
    pairs = [pauli("ZZ", [q, q + 1], 40) for q in range(0, 40, 2)]
    runs = repeated_ghz(known, rates, [*pairs, SparsePauliOp.sum(pairs)], 3000, 8)
    assert np.mean([run.stds[-1] / np.linalg.norm(run.stds[:-1]) for run in runs]) > 1.06


def test_the_report_of_drift(calibration):
    (steady,) = repeated_ghz(calibration, RATES, PAIRS, 10**5, 1)
    assert steady.diagnostics["drift_significance"] < 3
    moved = RATES + 0.03 * (np.arange(6) == 4)[:, None]
    (found,) = repeated_ghz(calibration, moved, PAIRS, 10**5, 1)
    assert found.diagnostics["drift"] == pytest.approx(0.03 / np.sqrt(6), rel=0.2)
    assert found.diagnostics["drift_significance"] > 5
    assert found.diagnostics["most_drifted_qubit"] == 4


def test_references_of_warm_qubits_are_corrected():
    detector, excited = flips_of(RATES[:2]), {0: 0.02, 1: 0.05}
    # A qubit that starts in 1 with the chance p looks, to basis states, as if it flipped more.
    seen = [
        (1 - p) * pair + p * (1 - pair[::-1])
        for pair, p in zip(RATES, excited.values(), strict=False)
    ]
    calibration = calibration_of(flips_of(seen), 10**7, alphabet="01", preparation_errors=excited)
    mitigator, state = Mitigator(calibration, "symmetrized"), DensityMatrix.from_label("10")
    plan = mitigator.plan(["IZ", "ZZ"])
    cold, warm = (run_plan(model, state, plan, scale=100) for model in (detector, flips_of(seen)))
    counts = [(warm if b.isdigit() else cold).counts[k] for k, b in enumerate(plan.bases)]
    found = mitigator.estimate(PauliData.from_counts(plan.bases, counts), ["IZ", "ZZ"])
    assert found.values == pytest.approx([1, -1], abs=1e-3)


def test_the_error_of_a_preparation_error_reaches_its_terms():
    detector = flips_of(RATES[:2] + 0.03)
    excited = {0: (0.02, 0.004), 1: 0.01}
    calibration = calibration_of(detector, 10**8, alphabet="01", preparation_errors=excited)
    mitigator, observables = Mitigator(calibration, "symmetrized"), ["IZ", "ZI"]
    state = DensityMatrix(np.kron(*[np.diag([0.9, 0.1])] * 2))
    data = run_plan(detector, state, mitigator.plan(observables), scale=10**4)
    found = mitigator.estimate(data, observables)
    assert found.stds / found.values == pytest.approx([2 * 0.004 / 0.96, 0], abs=2e-4)


def test_one_qubit_s_jump_leaves_the_others_their_precision(calibration):
    jumped = RATES * np.array([1, 1, 1, 1, 4, 1])[:, None]
    steady, moved = (
        rms([run.stds[:3] for run in repeated_ghz(calibration, rates, PAIRS, 20_000, 8)])
        for rates in (RATES, jumped)
    )
    assert moved < 1.2 * steady


def test_the_references_residuals_are_in_the_error_bars():
    # Only the references meet errors, so the value is 1/2 over their parity's scale factor.
    mitigator, errors, stds = Mitigator(ReadoutModel.ideal(range(6)), "symmetrized"), [], []
    plan = mitigator.plan("IIIIZZ", 5000)
    flips = [int("".join("01"[c in "WP1"] for c in label), 2) for label in plan.bases]
    parity = 1.0 - 2 * (np.bitwise_count(np.arange(64) & 3) % 2)
    for seed in range(20):
        matrix = 0.8 * np.eye(64) + 0.2 * np.random.default_rng(seed).dirichlet([0.1] * 64, 64).T
        counts = [
            {f"{k:06b}": round(1e9 * p) for k, p in enumerate(matrix[:, state])}
            if label.isdigit()
            else {f"{state:06b}": 3 * 10**9, f"{state ^ 1:06b}": 10**9}
            for label, state in zip(plan.bases, flips, strict=True)
        ]
        found = mitigator.estimate(PauliData.from_counts(plan.bases, counts), "IIIIZZ")
        errors.append(found.values - 0.5 * 64 / (parity @ matrix @ parity))
        stds.append(found.stds)
    assert 0.5 < rms(errors) / rms(stds) < 2


@pytest.mark.parametrize("width", [12, 40])
def test_a_wide_projector_under_joint_flips(width):
    # The second term is one joint flip away from the state, and the third has a Pauli letter.
    rates, source = np.tile([0.004, 0.012], (width, 1)), ReadoutModel.ideal(range(width))
    labels = ["1" * width, "0" * (width - 2) + "11", "Z" + "1" * (width - 1)]
    runs = list(repeated_ghz(source, rates, labels, 30_000, 12, joint=0.12 / width))
    scores = np.array([(run.values - [0.5, 0, -0.5]) / run.stds for run in runs])
    assert rms(scores, axis=0) == pytest.approx([1, 1, 1], abs=0.5)
    assert (runs[0].stds < [0.012, 0.002, 0.012]).all()


def test_a_parity_that_barely_escapes_nan_is_not_low():
    rates, source = np.full((100, 2), 0.0128), ReadoutModel.ideal(range(100))
    with pytest.warns(BlindDirectionWarning):
        values = np.hstack([r.values for r in repeated_ghz(source, rates, "Z" * 100, 11_500, 100)])
    assert 20 < np.isnan(values).sum() < 80
    # A quotient of two such noisy numbers is right in the median, and too high in the mean.
    assert np.nanmedian(values) == pytest.approx(1, abs=0.11)


def test_a_sample_without_a_misread_shot_has_an_error_bar(calibration):
    runs = list(repeated_ghz(calibration, RATES / 2, PAIRS[0], 100, 150))
    assert np.mean([abs(run.values - 1) < 2 * run.stds for run in runs]) > 0.9
