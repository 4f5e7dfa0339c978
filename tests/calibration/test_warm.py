"""Qubits that start in 1 now and then: given, measured, and carried into the error bars."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import DensityMatrix
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakeVigoV2

from qiskit_cremst import (
    Calibration,
    MitigatedEstimator,
    Mitigator,
    ReadoutModel,
    RepeatedReadout,
    calibrate,
    preparation_errors_from_counts,
    preview_calibration,
    submit_calibration,
)
from qiskit_cremst.calibration.measuring import protocol
from qiskit_cremst.exceptions import AnalysisError, CalibrationWarning
from qiskit_cremst.simulation import BlockSampler, coherent_povm, flip_povm, random_povm

from ..execution.support import LocalSampler
from ..reference import distance, ghz, labels, measure, pauli
from .warm_qubits import WarmAer, chain_chances, warm_counts, warm_state

DETECTOR = ReadoutModel([(7, 2), (5,)], [random_povm(2, 0.3, seed=1), flip_povm(0.02, 0.1)])
EXCITED = {7: 0.03, 2: 0.005, 5: 0.015}


def fitted(model, excited, errors, shots=10**9, seed=None):
    qubits = sorted(model.qubits)
    preparations = labels("01abc", len(qubits))
    counts = warm_counts(model, preparations, excited, shots, seed)
    return Calibration.from_counts(
        preparations, counts, qubits=qubits, clusters=model.clusters, preparation_errors=errors
    )


def population(chances, shots, rng=None):
    counts = [np.round(p * shots) if rng is None else rng.multinomial(shots, p) for p in chances]
    mappings = [dict(enumerate(row.astype(int).tolist())) for row in counts]
    readings = len(chances[0]).bit_length() - 1
    return preparation_errors_from_counts(["0", "1"], mappings, readings=readings)[0]


def test_given_errors_give_the_true_detector():
    calibration = fitted(DETECTOR, EXCITED, EXCITED)
    assert distance(calibration.model, DETECTOR) < 1e-4
    assert calibration.preparation_errors == calibration.options["preparation_errors"] == EXCITED
    assert calibration.warnings == ()
    blind = fitted(DETECTOR, EXCITED, None)
    assert distance(blind.model, DETECTOR) > 0.02
    assert blind.preparation_errors == {}


def test_a_check_of_new_states_knows_that_they_are_mixed():
    calibration = fitted(DETECTOR, EXCITED, {q: (p, 0.02) for q, p in EXCITED.items()})
    states = ["+r-", "l+1", "0-r"]
    for excited, fits in ((EXCITED, True), ({}, False)):
        counts = warm_counts(DETECTOR, states, excited, 10**6, seed=1)
        assert calibration.check_counts(states, counts, tolerance=0).fits == fits


@pytest.mark.parametrize("method", ["linear", "likelihood", "bayes"])
def test_an_uncertain_population_reaches_the_error_bars(method):
    model = ReadoutModel([(1,), (0,)], [flip_povm(0.04, 0.1), flip_povm(0.05, 0.06)])
    calibration = fitted(model, {1: 0.02}, {1: (0.02, 0.005)})
    state = DensityMatrix(np.kron(np.diag([0.85, 0.15]), np.diag([0.2, 0.8])))
    data = measure(model, state, labels("XYZ", 2), 10**6, seed=0)
    result = Mitigator(calibration, method).estimate(data, ["ZI", "IZ"])
    # The value is proportional to 1 − 2p.
    assert result.stds[0] == pytest.approx(0.7 * 2 * 0.005 / 0.96, rel=0.3)
    assert result.stds[1] < 0.002


def test_a_population_that_may_be_zero_is_still_uncertain():
    model = ReadoutModel([(0,)], [flip_povm(0.04, 0.1)])
    data = measure(model, DensityMatrix.from_label("0"), ["Z"], 10**9)
    result = Mitigator(fitted(model, {}, {0: (0, 0.005)}), "linear").estimate(data, "Z")
    assert result.stds == pytest.approx(2 * 0.005, rel=0.05)


# The shots are so few that the priors matter, and that some directions count as unseen.
@pytest.mark.filterwarnings("ignore:The readout shows nothing")
def test_pure_and_mixed_states_give_fits_that_predict_the_same_counts():
    povm = 0.5 * np.kron(coherent_povm(1, 0.9), coherent_povm(1, 0.9)) + 0.125 * np.eye(4)
    model, excited = ReadoutModel([(0, 1)], [povm]), {0: 0.2, 1: 0.1}
    pure, mixed = (fitted(model, excited, errors, 900, seed=1).model for errors in (None, excited))
    assert not pure.is_classical
    for label in ("+r", "l1", "0-"):
        first = np.einsum("oij,ji->o", pure.povms[0], warm_state(label, [0, 0]).data)
        second = np.einsum("oij,ji->o", mixed.povms[0], warm_state(label, [0.2, 0.1]).data)
        assert second == pytest.approx(first, abs=1e-3)


def test_errors_that_the_counts_rule_out_are_named():
    model = ReadoutModel([(3,), (1,)], [flip_povm(0.002, 0.05), flip_povm(0.02, 0.05)])
    with pytest.warns(CalibrationWarning, match=r"clusters \[\(3,\)\].*too large"):
        fitted(model, {}, {3: 0.01, 1: 0.01}, 10**5, seed=0)
    assert fitted(model, {}, {3: (0.01, 0.004)}, 10**5, seed=0).warnings == ()


@given(
    st.floats(0, 0.2),
    st.tuples(st.floats(0, 0.15), st.floats(0, 0.15)),
    st.tuples(st.floats(0, 0.03), st.floats(0, 0.3)),
    st.floats(0, 0.1),
    st.integers(2, 4),
)
def test_repeated_readings_give_the_population_of_any_chain(p, flips, jumps, decay, readings):
    chances = [chain_chances(start, flips, jumps, readings, decay) for start in (p, 1 - p)]
    assert population(chances, 10**11)[0] == pytest.approx(p, abs=1e-7)


def test_the_population_s_error_bar_is_its_scatter():
    rng = np.random.default_rng(0)
    chances = [chain_chances(start, (0.08, 0.12), (0.01, 0.15)) for start in (0.02, 0.98)]
    values, errors = np.transpose([population(chances, 20_000, rng) for _ in range(400)])
    assert values.mean() == pytest.approx(0.02, abs=3 * values.std() / 20)
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_an_excitation_taken_from_a_neighbour_is_no_wrong_start():
    # Beside qubit 1 in 1, qubit 0 is found in 1 twice in a tenth of the shots.
    counts = [{"0000": 10_000}, {"0101": 10_000}, {"1010": 9000, "0101": 1000}]
    found = preparation_errors_from_counts(["00", "01", "10"], counts, readings=2)
    assert found[0][0] == 0


def test_each_reading_of_all_qubits_happens_at_once():
    steps = [step.name for step in RepeatedReadout([4, 1]).isa_circuits()[0].data]
    assert steps[-9:] == ["barrier", "measure", "measure"] * 3


def test_a_measurement_that_resets_the_qubit_tells_nothing():
    # Each qubit's second reading is on the left. Qubit 4 is always found in 0 there.
    counts = [{"0000": 9800, "0101": 100, "0010": 100}, {"0111": 10_000}]
    with pytest.warns(CalibrationWarning, match=r"could not tell .* qubits \[4\]"):
        found = preparation_errors_from_counts(["00", "11"], counts, readings=2, qubits=[9, 4])
    assert list(found) == [9]


@pytest.mark.parametrize(
    ("preparations", "readings", "cause"),
    [(["0", "0"], 2, "in 0 and in 1"), (["0", "+"], 2, "no other"), (["0", "1"], 1, "twice")],
)
def test_unusable_repeats_are_refused(preparations, readings, cause):
    with pytest.raises(ValueError, match=cause):
        preparation_errors_from_counts(preparations, [{"00": 9}] * 2, readings=readings)


@pytest.mark.parametrize(
    "design", [{}, {"clusters": [(7, 2)]}, {"stages": 1, "max_cluster_size": 2}], ids=str
)
def test_measured_errors_share_the_budget_and_the_checkpoint(design, tmp_path):
    sampler = BlockSampler(DETECTOR.classical(), preparation_errors=EXCITED, seed=1)
    call = {"shots": 600_000, "preparation_errors": "measure", **design}
    assert submit_calibration(sampler, [5, 7, 2], checkpoint=tmp_path, **call) == ()
    calibration = Calibration.from_checkpoint(tmp_path)
    preview = preview_calibration(sampler, [5, 7, 2], **call)
    assert 599_000 < calibration.shots <= preview.shots <= 600_000
    for qubit, chance in EXCITED.items():
        error = calibration.preparation_stds[qubit]
        assert abs(calibration.preparation_errors[qubit] - chance) < 3.5 * error < 0.005
    assert distance(calibration.model, DETECTOR.classical()) < 0.015

    sampler.run = None
    assert calibrate(sampler, [5, 7, 2], checkpoint=tmp_path, **call).model == calibration.model
    assert Calibration.from_checkpoint(tmp_path, preparation_errors=None).preparation_errors == {}
    with pytest.raises(ValueError, match="different run"):
        calibrate(sampler, [5, 7, 2], checkpoint=tmp_path, shots=600_000, **design)


def test_a_failed_analysis_keeps_the_repeated_readings(temporary_root, monkeypatch):
    monkeypatch.setattr(protocol, "fit_stages", lambda *args, **kwargs: 1 / 0)
    sampler = BlockSampler(DETECTOR, preparation_errors=EXCITED, seed=1)
    with pytest.raises(AnalysisError) as caught:
        calibrate(sampler, [5], shots=200_000, preparation_errors="measure")
    found = Calibration.from_checkpoint(caught.value.checkpoint).preparation_errors
    assert found == pytest.approx({5: 0.015}, abs=0.003)


@pytest.fixture(scope="module")
def warm_device():
    backend = WarmAer(dict.fromkeys(range(8), 0.01), relaxation=0.1, seed_simulator=1)
    options = {"preparation_errors": "measure", "design": "covering", "max_cluster_size": 1}
    calibration = calibrate(backend, range(8), shots=60_000, stages=1, **options)
    assert backend.shots_run <= 60_000
    return backend, calibration


@pytest.mark.parametrize("options", [{"method": "linear"}, {}], ids=["linear", "default"])
def test_a_warm_ghz_state_has_the_parity_that_was_really_prepared(warm_device, options):
    backend, calibration = warm_device
    estimator = MitigatedEstimator(backend, calibration, default_shots=10_000, **options)
    data = estimator.run([(ghz(range(8), 8), pauli("X" * 8, range(8), 8))]).result()[0].data
    # Only the first qubit's wrong start flips the parity. Taken for readout errors, they give 1.15.
    assert abs(data.evs - 0.98) < 2.5 * data.stds < 0.07


class EndsWithMeasurement(BackendV2):
    """Has no reset and no control flow, like a device whose measurement ends the shot."""

    target, max_circuits = Target.from_configuration(["u", "measure"], 2), None
    _default_options = classmethod(lambda cls: Options())

    def run(self, circuits, **options):
        raise AssertionError("a job was submitted")


@pytest.mark.parametrize("device", [FakeVigoV2, EndsWithMeasurement, StatevectorSampler])
def test_a_device_that_cannot_measure_twice_is_refused_before_any_job(device, tmp_path):
    with pytest.raises(ValueError, match="cannot measure a qubit twice"):
        calibrate(device(), [0, 1], preparation_errors="measure", checkpoint=tmp_path)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("errors", "error", "cause"),
    [
        ({0: 0.5}, ValueError, "below 0.5"),
        ({0: -0.1}, ValueError, "below 0.5"),
        ({0: float("nan")}, ValueError, "below 0.5"),
        ({0: (0.01, -1)}, ValueError, "standard error"),
        ({0: "1%"}, TypeError, "must be a number"),
        ({9: 0.01}, ValueError, r"qubits \[9\]"),
        ([0.01, 0.01], TypeError, "map physical qubits"),
        ("auto", ValueError, "'measure'"),
    ],
)
def test_bad_errors_are_refused_before_any_job(errors, error, cause):
    sampler = LocalSampler()
    with pytest.raises(error, match=cause):
        calibrate(sampler, [0, 1], preparation_errors=errors)
    assert sampler.jobs == []


def test_counts_of_single_readings_cannot_measure():
    with pytest.raises(ValueError, match="no repeated measurements"):
        fitted(DETECTOR.reduced([5]), {}, "measure")


def test_on_ibmq_casablanca_the_populations_match_the_double_ones(measured_data):
    counts = np.load(measured_data / "hardware" / "ibmq_casablanca_twice.npz")["counts"]
    for from_zero, from_one in counts.swapaxes(0, 1):
        chances = [table.T.ravel() / table.sum() for table in (from_zero, from_one)]
        value, error = population(chances, 8192)
        assert abs(value - from_zero[1, 1] / from_one[1, 1]) < error
