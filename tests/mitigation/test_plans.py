import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import ExecutionError, StaleCalibrationWarning
from qiskit_cremst.simulation import (
    BlockSampler,
    ReadoutSimulator,
    coherent_povm,
    flip_povm,
    iswap_povm,
    random_povm,
)

from ..execution.support import RemoteSampler, Service
from ..reference import SCATTERED, calibration_of, ghz, labels, measure, pauli

IDEAL = ReadoutModel.ideal([3, 0])
BELL = [pauli(word, [0, 3], 4) for word in ("XX", "YY", "ZZ")]


@pytest.mark.parametrize("method", ["likelihood", "linear"])
def test_a_plan_is_deterministic_spends_its_budget_and_measures_every_qubit(method):
    observables = [pauli("XZ", [1, 2]), pauli("YY", [3, 4])]
    first, second = (Mitigator(SCATTERED, method, seed=k).plan(observables, 12_345) for k in (1, 2))
    assert (first.bases, first.shots) == (second.bases, second.shots)
    assert sum(first.shots) == 12_345
    assert len(set(first.bases)) == len(first.shots) <= 2 * 3**4
    assert sorted(first.qubits) == [0, 1, 2, 3, 4]


def test_a_likelihood_plan_has_just_the_settings_of_the_connected_cluster():
    povms = [coherent_povm(len(cluster), 0.3) for cluster in SCATTERED.clusters]
    mitigator = Mitigator(ReadoutModel(SCATTERED.clusters, povms))
    plan = mitigator.plan([pauli(word, [1, 2]) for word in labels("XYZ", 2)])
    assert len(plan.bases) == 27
    assert set("".join(plan.bases)) == set("XYZ")


def test_flipped_repeats_are_balanced_across_clusters():
    model = ReadoutModel(
        [(0, 3), (1,), (2, 4)], [iswap_povm(0.4), flip_povm(0.02, 0.1), iswap_povm(0.35)]
    )
    plan = Mitigator(model).plan([pauli("ZZ", pair) for pair in ([0, 2], [0, 1], [1, 4])])
    letters = np.array([list(basis[::-1]) for basis in plan.bases])
    first, second, both = (
        np.unique(letters[:, [plan.qubits.index(q) for q in qubits]], axis=0)
        for qubits in ([0, 3], [2, 4], [0, 3, 2, 4])
    )
    assert len(first) == len(second) == 18
    assert len(both) == len(plan.bases) == 18**2


def test_a_likelihood_plan_favours_the_settings_that_a_rotation_moves_the_qubit_to():
    model = ReadoutModel([(0, 2), (1, 3)], [coherent_povm(2, 0.9), coherent_povm(2, 0.7)])
    observables = [pauli(word, [0, 3], 4) for word in labels("XYZ", 2)]
    plan, mixed = Mitigator(model).plan(observables, 810_000), np.eye(16) / 16
    shared, even = (
        Mitigator(model, "linear").estimate(measure(model, mixed, plan.bases, shots), observables)
        for shots in (plan.shots, 10_000)
    )
    assert (len(plan.bases), sum(plan.shots)) == (81, 810_000)
    assert np.mean(shared.stds**2) < 0.85 * np.mean(even.stds**2)


def test_circuits_without_a_backend_stay_ready_for_an_ibm_device():
    backend = FakeManilaV2()
    circuit = transpile(ghz([0, 3], 5), backend, initial_layout=range(5), seed_transpiler=0)
    observables = [pauli(word, [0, 3]).apply_layout(circuit.layout) for word in ("XX", "YY", "ZZ")]
    mitigator = Mitigator(ReadoutModel.ideal(range(5)), "linear")
    plan = mitigator.plan(observables, 300)
    circuits = plan.circuits(circuit)
    assert {name for built in circuits for name in built.count_ops()} <= {
        "barrier",
        *backend.target,
    }
    data = PauliData.from_counts(plan.bases, StatevectorSampler().run(circuits).result())
    assert mitigator.estimate(data, observables).values == pytest.approx([1, -1, 1])


def test_a_mitigator_and_its_plan_can_go_to_another_process():
    mitigator, observable = Mitigator(calibration_of(SCATTERED, 500, seed=0)), pauli("XZ", [1, 2])
    plan = mitigator.plan(observable, 5000)
    data = plan.run(ghz([1, 2], 5), BlockSampler(SCATTERED, seed=0))
    before = mitigator.estimate(data, observable)
    mitigator, copied, data = pickle.loads(pickle.dumps((mitigator, plan, data)))
    assert (copied.bases, copied.shots) == (plan.bases, plan.shots)
    assert mitigator.estimate(data, observable).values == pytest.approx(before.values)


def test_a_product_state_past_the_limit_is_refused():
    data = PauliData.from_counts(["Z" * 30], [{0: 10}])
    with pytest.raises(ValueError, match="30 qubits is past the limit"):
        Mitigator(ReadoutModel.ideal(range(30)), assume_product=True).state(data, range(30))


def test_a_classical_ising_plan_has_two_bases_with_shots_by_their_noise():
    terms = [("ZZ", [q, q + 1], 1) for q in range(9)] + [("X", [q], 0.1) for q in range(9)]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, 10)
    plan = Mitigator(ReadoutModel.ideal(range(10)), "linear").plan(hamiltonian, 11_000)
    assert plan.bases == ("Z" * 10, "Z" + "X" * 9)
    assert plan.shots == pytest.approx([10_000, 1000], abs=5)


def test_all_zz_of_a_classical_device_take_one_circuit_however_many_they_are(monkeypatch):
    monkeypatch.setattr("qiskit_cremst.mitigation.methods.linear.method._MOST_NEEDS", 100)
    plan = Mitigator(ReadoutModel.ideal(range(30)), "linear").plan_correlations(paulis="Z")
    assert plan.bases == ("Z" * 30,)


def test_a_small_coherent_error_gets_a_small_share():
    plan = Mitigator(ReadoutModel([(0,)], [coherent_povm(1, 0.1)]), "linear").plan("Z", 10**5)
    assert plan.bases == ("Z", "Y", "X")
    assert plan.shots[1] / plan.shots[0] == pytest.approx(np.tan(0.1), rel=0.02)


@pytest.mark.parametrize("method", ["likelihood", "linear"])
def test_every_pair_of_156_qubits_fits_one_plan(method):
    clusters = [(q, q + 52, q + 104) for q in range(52)]
    model = ReadoutModel(clusters, [random_povm(3, 0.1, seed=0)] * 52)
    plan = Mitigator(model, method).plan_correlations(paulis="XZ", shots=10**6)
    letters = np.array([list(basis) for basis in plan.bases])[:, ::-1]
    assert len(plan.bases) == 3**7
    assert len(np.unique(letters[:, [0, 1, 2, 153, 154, 155]], axis=0)) == 3**6


@pytest.mark.parametrize("method", ["likelihood", "linear"])
def test_too_few_shots_are_refused(method):
    with pytest.raises(ValueError, match=r"too few.*at least"):
        Mitigator(SCATTERED, method).plan([pauli(word, [0, 1]) for word in labels("XYZ", 2)], 10)


def with_final_measurements(circuit):
    circuit.measure_all()


def measured_twice(circuit):
    circuit.measure_all()
    circuit.measure_all()


def with_our_register_name(circuit):
    circuit.add_register(Mitigator(IDEAL).plan(BELL).circuits(circuit)[0].cregs[0])
    circuit.measure(1, 0)
    circuit.x(1)


def with_a_mid_circuit_measurement(circuit):
    circuit.add_register(QuantumCircuit(1, 1).cregs[0])
    circuit.h(1)
    circuit.measure(1, 0)
    circuit.reset(1)


@pytest.mark.parametrize(
    "change",
    [
        with_final_measurements,
        measured_twice,
        with_our_register_name,
        with_a_mid_circuit_measurement,
    ],
)
def test_awkward_circuits_give_the_clean_result(change):
    circuit, mitigator = ghz([0, 3], 4), Mitigator(IDEAL, "linear")
    change(circuit)
    plan = mitigator.plan(BELL, 300)
    result = AerSimulator().run(plan.circuits(circuit), shots=100).result()
    by_hand = PauliData.from_counts(plan.bases, result, qubits=plan.qubits)
    for data in (plan.run(circuit, AerSimulator()), by_hand):
        assert mitigator.estimate(data, BELL).values == pytest.approx([1, -1, 1])


def test_unbound_parameters_are_refused_and_leave_no_checkpoint(tmp_path):
    circuit = QuantumCircuit(4)
    circuit.rx(Parameter("angle"), 0)
    with pytest.raises(ValueError, match=r"unbound parameters \(angle"):
        Mitigator(IDEAL).plan(BELL).run(circuit, StatevectorSampler(), checkpoint=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_transpiled_circuit_needs_its_layout_on_the_observables():
    backend = ReadoutSimulator.from_backend(FakeManilaV2(), SCATTERED, device_readout=False)
    circuit = transpile(ghz([0, 1], 2), backend, initial_layout=[4, 2], seed_transpiler=0)
    mitigator, virtual = Mitigator(SCATTERED, "linear"), SparsePauliOp("XX")
    with pytest.raises(ValueError, match="apply_layout"):
        mitigator.plan(virtual).run(circuit, backend)
    physical = virtual.apply_layout(circuit.layout)
    data = mitigator.plan(physical, 50_000).run(circuit, backend, seed=0)
    with pytest.raises(ValueError, match="apply_layout"):
        mitigator.estimate(data, virtual)
    assert mitigator.estimate(data, physical).values == pytest.approx([0.96], abs=0.06)


def test_another_backend_warns():
    mitigator = Mitigator(calibration_of(IDEAL, 1000, alphabet="01", backend_name="first"))
    with pytest.warns(StaleCalibrationWarning, match="'first'.*'block_sampler'"):
        data = mitigator.plan(BELL, 900).run(ghz([0, 3], 4), BlockSampler(IDEAL))
    with pytest.warns(StaleCalibrationWarning, match="'first'.*'block_sampler'"):
        mitigator.estimate(data, BELL)


def test_a_plan_is_submitted_now_and_read_later(tmp_path):
    service, mitigator = Service({0: "QUEUED", 1: "DONE", 2: "QUEUED"}), Mitigator(IDEAL, "linear")
    plan, call = mitigator.plan(BELL, 300), (ghz([0, 3], 4), RemoteSampler(service))
    assert str(plan.preview(call[1])) == "3 circuits, 300 shots, 3 jobs"
    assert plan.submit(*call, checkpoint=tmp_path) == ("id0", "id2")
    with pytest.raises(ExecutionError, match="lacks 200"):
        PauliData.from_checkpoint(tmp_path)
    service.states.clear()
    assert plan.run(*call, checkpoint=tmp_path).counts == PauliData.from_checkpoint(tmp_path).counts
    assert len(service.submitted) == 3
    found = mitigator.estimate(PauliData.from_checkpoint(tmp_path), BELL).values
    assert found == pytest.approx([1, -1, 1])
