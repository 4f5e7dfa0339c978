import shutil

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.optimize import minimize

from qiskit_cremst import MitigatedEstimator, ReadoutModel, calibrate
from qiskit_cremst.exceptions import ExecutionError, StaleCalibrationWarning
from qiskit_cremst.mitigation.methods.linear import coverage
from qiskit_cremst.simulation import BlockSampler, ReadoutSimulator

from ..execution.support import RemoteSampler, Service
from ..reference import SCATTERED, calibration_of, ghz, pauli


def estimator(seed=0, **options):
    return MitigatedEstimator(BlockSampler(SCATTERED, seed=seed), SCATTERED, **options)


def ansatz():
    circuit = QuantumCircuit(3, metadata={"mine": 1})
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 2)
    circuit.rx(Parameter("b"), 1)
    return circuit


@pytest.mark.parametrize(
    ("observables", "shape"),
    [
        ("XIX", (2,)),
        (["IYI", "ZIZ", {"IIZ": 2, "III": 1}], (2,)),
        (["IYI", "IIZ", "XZX"], (3, 2)),
        ([["IYI"], ["IIZ"], ["III"]], (2, 2)),
        ("IZI", (2, 1, 2)),
        ("III", (2,)),
    ],
)
def test_broadcasting_on_a_circuit_narrower_than_its_clusters(observables, shape):
    pub = (ansatz(), observables, np.random.default_rng(0).uniform(0, 3, shape))
    expected = StatevectorEstimator().run([pub]).result()[0].data
    result = estimator().run([pub], precision=0.01).result()[0]
    assert isinstance(estimator(), BaseEstimatorV2)
    assert result.data.shape == result.data.evs.shape == result.data.stds.shape == expected.shape
    assert (np.abs(result.data.evs - expected.evs) <= 4 * result.data.stds + 1e-12).all()
    assert (result.data.stds < 0.013).all()
    assert result.metadata["circuit_metadata"] == {"mine": 1}


def test_each_pub_gets_its_precision_and_reports_its_shots():
    circuit, observable = ghz([0, 2], 3), SparseObservable.from_list([("0I0", 2), ("+IX", 1)])
    pubs = [(circuit, observable), (circuit, observable, None, 0.005)]
    primitive = estimator(default_precision=0.02)
    rough, fine = primitive.run(pubs).result()
    assert (rough.metadata["target_precision"], fine.metadata["target_precision"]) == (0.02, 0.005)
    assert fine.metadata["shots"] / rough.metadata["shots"] == pytest.approx(16, rel=0.3)
    assert primitive.preview(pubs).shots == rough.metadata["shots"] + fine.metadata["shots"]
    assert 0.001 < fine.data.stds < 0.005
    assert fine.data.evs == pytest.approx(1.5, abs=0.02)


def test_correlated_terms_get_a_second_round_of_shots():
    model = ReadoutModel.ideal(range(9))
    total = SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in range(9)], 9)
    pubs = [(ghz(range(9), 9), total)]
    primitive = MitigatedEstimator(BlockSampler(model, seed=0), model)
    result = primitive.run(pubs, precision=0.1).result()[0]
    assert result.data.stds == pytest.approx(0.1, rel=0.1)
    assert result.metadata["shots"] > 8 * primitive.preview(pubs, precision=0.1).shots


@pytest.mark.parametrize("method", ["likelihood", "bayes"])
def test_the_other_methods(method):
    result = estimator(method=method).run([(ansatz(), "IIZ", [1.0, 0.0])]).result()[0]
    assert result.data.evs == pytest.approx(np.cos(1), abs=4 * result.data.stds)
    assert result.metadata["shots"] == 20_000


def test_plans_and_duals_are_reused_and_shots_are_not(monkeypatch):
    primitive, pub = estimator(), (ansatz(), SparsePauliOp(["XIX", "IZI"]), [1.0, 2.0])
    first = primitive.run([pub]).result()[0].data.evs
    monkeypatch.delattr("qiskit_cremst.mitigation.methods.linear.method.linear_design")
    monkeypatch.delattr(coverage, "fit_term_dual")
    assert 0 < abs(primitive.run([pub]).result()[0].data.evs - first) < 0.15


def test_mistakes_are_refused_at_once():
    circuit = transpile(ghz([0, 1], 2), FakeManilaV2(), initial_layout=[3, 1])
    with pytest.raises(ValueError, match="apply_layout"):
        estimator().run([(circuit, "ZZ")])
    with pytest.raises(ValueError, match="not calibrated"):
        estimator().run([(QuantumCircuit(6), pauli("Z", [5], 6))])
    with pytest.raises(ValueError, match="above 0"):
        estimator().run([(circuit, "IIIIZ")], precision=0)
    with pytest.raises(ValueError, match="max_shots"):
        estimator().run([(circuit, "IIIIZ")], precision=1e-6)
    elsewhere = calibration_of(ReadoutModel.ideal([0]), 100, alphabet="01", backend_name="other")
    with pytest.warns(StaleCalibrationWarning, match="'other'"):
        MitigatedEstimator(FakeManilaV2(), elsewhere)


def test_a_routed_circuit_on_a_fake_device():
    backend = ReadoutSimulator.from_backend(FakeManilaV2(), SCATTERED, device_readout=False)
    circuit = QuantumCircuit(3)
    circuit.ry(0.8, 0)
    circuit.cx(0, [1, 2])
    circuit.x(2)
    routed = transpile(circuit, backend, initial_layout=[0, 4, 2], seed_transpiler=1)
    assert routed.layout.final_index_layout() != [0, 4, 2]
    observables = [SparsePauliOp(label) for label in ("IIZ", "ZII", "XXX")]
    pub = (routed, [observable.apply_layout(routed.layout) for observable in observables])
    found = MitigatedEstimator(backend, SCATTERED, seed=0).run([pub], precision=0.01).result()[0]
    assert found.data.evs == pytest.approx([np.cos(0.8), -np.cos(0.8), np.sin(0.8)], abs=0.15)


def test_a_vqe_reaches_a_better_energy_by_swapping_one_line():
    backend = ReadoutSimulator.from_backend(FakeManilaV2(), SCATTERED, seed_simulator=0)
    hamiltonian = SparsePauliOp(["ZZ", "XI", "IX"], [-1, -0.7, -0.7])
    virtual = real_amplitudes(2, reps=1)
    circuit = transpile(virtual, backend, initial_layout=[3, 4], seed_transpiler=0)
    mapped, ground = hamiltonian.apply_layout(circuit.layout), np.linalg.eigvalsh(hamiltonian)[0]

    def vqe(primitive):
        def energy(angles):
            return primitive.run([(circuit, mapped, angles)], precision=0.02).result()[0].data.evs

        best = minimize(energy, [1, 0, 0, 1], method="COBYLA", options={"maxiter": 25}).x
        return energy(best), Statevector(virtual.assign_parameters(best))

    raw, _ = vqe(BackendEstimatorV2(backend=backend))
    ours, state = vqe(MitigatedEstimator(backend, calibrate(backend, range(5), shots=400_000)))
    assert abs(ours - ground) < 0.15 < 0.5 * abs(raw - ground)
    assert state.expectation_value(hamiltonian).real < ground + 0.1


def test_a_failed_remote_call_resumes_from_the_folder_that_its_error_names():
    service, model = Service({1: "ERROR"}), ReadoutModel.ideal([3, 0])
    pubs = [(ghz([0, 3], 4), [pauli(letters, [0, 3], 4) for letters in ("XX", "YY", "ZZ")])]
    options = {"default_shots": 300, "progress": False}
    with pytest.raises(ExecutionError, match="fridge") as caught:
        MitigatedEstimator(RemoteSampler(service), model, **options).run(pubs).result()
    folder = caught.value.checkpoint
    resumed = MitigatedEstimator(RemoteSampler(service), model, checkpoint=folder, **options)
    assert resumed.run(pubs).result()[0].data.evs == pytest.approx([1, -1, 1])
    assert len(service.submitted) == 4
    shutil.rmtree(folder)


def test_a_checkpoint_replays_a_loop_and_repeated_calls_get_new_shots(tmp_path):
    def loop(primitive, angles):
        pubs = [(ansatz(), "XIX", [angle, 0.3]) for angle in angles]
        return [float(primitive.run([pub]).result()[0].data.evs) for pub in pubs]

    first = loop(estimator(0, checkpoint=tmp_path), [0.4, 0.4, 0.9])
    again = loop(estimator(1, checkpoint=tmp_path), [0.4, 0.4, 0.9, 0.9])
    assert again[:3] == first
    assert len(set(again)) == 4
