"""Pilots, precisions, split jobs and joint errors, against exact values and repeated runs."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector, random_pauli_list
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import MitigatedEstimator, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import CircuitWarning
from qiskit_cremst.simulation import BlockSampler, Crosstalk, flip_povm

from ..reference import calibration_of, ghz, labels, pauli
from ..release.programs import Unpaid

RATES = np.random.default_rng(4).uniform([0.005, 0.02], [0.02, 0.07], (6, 2))


def flips(rates=RATES):
    return ReadoutModel([(q,) for q in range(len(rates))], [flip_povm(*pair) for pair in rates])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def run(pub, sampler=None, calibration=None, **options):
    estimator = MitigatedEstimator(sampler or BlockSampler(flips(), seed=0), calibration, **options)
    return estimator.run([pub]).result()[0]


def nearly_filled():
    """Near a basis state, with hopping terms that cancel there, as in a molecule."""
    circuit, rng = QuantumCircuit(6), np.random.default_rng(0)
    circuit.x([0, 4])
    circuit.ry(0.1, range(6))
    terms = [("Z", [q], rng.uniform(1, 3)) for q in range(6)]
    for label in labels("XY", 3) + labels("XYZ", 3)[::2]:
        label += "X"
        size = rng.normal(0, 0.4)
        sign = -1 if label[:2] == "XX" else 1
        terms += [(label, [1, 2, 3, 5], size), (label + "Z", [1, 2, 3, 5, 4], sign * size)]
    return circuit, SparsePauliOp.from_sparse_list(terms, 6).simplify()


def test_a_pilot_finds_the_terms_that_cancel_and_leaves_the_value_unbiased():
    circuit, energy = nearly_filled()
    exact, sampler = (
        Statevector(circuit).expectation_value(energy).real,
        BlockSampler(flips(), seed=1),
    )
    runs = [run((circuit, energy), sampler, default_shots=150_000) for _ in range(6)]
    plain = run((circuit, energy), default_shots=150_000, pilot=False)
    assert runs[0].metadata["shots"] == plain.metadata["shots"] == 150_000
    assert rms([r.data.stds for r in runs]) < 0.9 * plain.data.stds
    assert rms([(r.data.evs - exact) / r.data.stds for r in runs]) < 1.8


@pytest.mark.parametrize("state", ["product", "ghz"])
def test_a_precision_takes_about_the_shots_that_it_needs(state):
    total = SparsePauliOp.sum([pauli("Z", [q], 6) for q in range(6)])
    circuit = ghz(range(6), 6) if state == "ghz" else QuantumCircuit(6)
    readout = np.sum((1 - RATES.sum(axis=1)) ** -2.0 - 1)
    # The references' noise counts only where the terms are not 0.
    needed = (36 + readout if state == "ghz" else 4 * readout) / 0.01**2
    found = run((circuit, total), default_precision=0.01, progress=False)
    assert 0.008 < found.data.stds < 0.0108
    assert 0.9 < found.metadata["shots"] / needed < 1.45


def test_a_round_far_past_the_preview_is_announced(capsys):
    total = SparsePauliOp.sum([pauli("Z", [q], 6) for q in range(6)])
    run((ghz(range(6), 6), total), default_precision=0.1)
    assert "further round" in capsys.readouterr().err


def test_strong_crosstalk_does_not_get_past_two_frames():
    # Both qubits' readings follow whether they agree, which no pair of opposite frames cancels.
    matrix = np.eye(4)[::-1] * [0.1, 0, 0, 0.1] + np.diag([0.9, 1, 1, 0.9])
    detector = ReadoutModel([(4, 1), (0,), (2,), (3,), (5,)], [matrix, *flips().povms[:4]])
    circuit, energy = nearly_filled()
    exact, sampler = (
        Statevector(circuit).expectation_value(energy).real,
        BlockSampler(detector, seed=1),
    )
    mitigator = Mitigator(ReadoutModel.ideal(range(6)), "symmetrized", progress=False)
    plan = mitigator.plan(energy, 20_000)
    pubs = [(c, None, 30 * n) for c, n in zip(plan.circuits(circuit), plan.shots, strict=True)]
    found = mitigator.estimate(
        PauliData.from_counts(plan.bases, sampler.run(pubs).result()), energy
    )
    assert abs(found.values - exact) < 3.5 * found.stds < 0.05


class Drifting(BlockSampler):
    """Its flips grow with every job, and a job holds 200 circuits."""

    max_circuits = 200

    def __init__(self):
        super().__init__(flips(), seed=0)
        self.jobs = 0

    def run(self, pubs, *, shots=None):
        self.jobs += 1
        return BlockSampler(flips(RATES[:3] * self.jobs), seed=self.jobs).run(pubs)


def test_each_point_of_a_split_sweep_has_the_references_of_its_own_job():
    circuit, sampler = QuantumCircuit(3), Drifting()
    circuit.rz(Parameter("a"), 0)
    found = run((circuit, "ZZZ", np.arange(30)[:, None]), sampler, default_shots=4000).data
    assert sampler.jobs > 2
    assert rms((found.evs - 1) / found.stds) < 1.8
    assert found.stds.max() < 0.07


def sweep():
    circuit = QuantumCircuit(6)
    circuit.ry(Parameter("a"), 4)
    observables = [[pauli("ZZZ", [0, 1, 4], 6)], [pauli("ZZ", [0, 1], 6)], [pauli("", [], 6)]]
    return circuit, observables, [[0.1], [0.4]]


def test_the_joint_errors_of_a_call_are_its_scatter_from_run_to_run():
    pubs, values = [sweep(), (QuantumCircuit(6), pauli("ZZZ", [4, 1, 0], 6))], []
    estimator = MitigatedEstimator(BlockSampler(flips(), seed=0), default_shots=2000)
    for _ in range(60):
        found = estimator.estimates(result := estimator.run(pubs).result())
        values.append(found.values)
    assert found.values.tolist() == [*result[0].data.evs.ravel(), result[1].data.evs]
    matrix = found.covariance()
    assert np.sqrt(matrix.diagonal()) == pytest.approx(found.stds)
    assert not matrix[4:6].any()
    for weights in ([1, 1, 1, 1, 0, 0, 1], [1, 0, -1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0, -1]):
        _, std = found.derive(lambda v, weights=weights: v @ weights)
        assert std == pytest.approx(np.sqrt(weights @ matrix @ weights), rel=0.1)
        assert std == pytest.approx(np.std(np.dot(values, weights)), rel=0.3)
    assert matrix[0, 6] > 0.15 * found.stds[0] * found.stds[6]


@pytest.mark.parametrize("method", ["symmetrized", "linear"])
def test_joint_errors_outlive_a_replay_and_a_pickle(method, tmp_path):
    options = {"method": method, "checkpoint": tmp_path, "default_shots": 1000}
    estimator = MitigatedEstimator(BlockSampler(flips(), seed=0), flips(), **options)
    first = estimator.run([sweep()]).result()
    again = MitigatedEstimator(Unpaid(), flips(2 * RATES), **options).run([sweep()]).result()
    matrix = estimator.estimates(first).covariance()
    for result in (again, again[0], pickle.loads(pickle.dumps(again))):
        assert estimator.estimates(result).covariance() == pytest.approx(matrix)
    with pytest.raises(TypeError, match="MitigatedEstimator"):
        estimator.estimates(StatevectorSampler().run([]).result())


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_sum_s_error_bar_is_that_of_its_terms_combined(seed):
    rng = np.random.default_rng(seed)
    terms = [*map(SparsePauliOp, random_pauli_list(6, 4, seed=seed, phase=False))]
    weights, circuit = rng.normal(size=4), QuantumCircuit(6)
    circuit.ry(rng.uniform(0, 3), range(6))
    sampler = BlockSampler(flips(), crosstalk=Crosstalk.random([(0, 5), (2, 3)], seed=1), seed=seed)
    estimator = MitigatedEstimator(sampler, default_shots=1500)
    total = SparsePauliOp.sum([w * term for w, term in zip(weights, terms, strict=True)])
    found = estimator.estimates(estimator.run([(circuit, [*terms, total])]).result())
    derived = found.derive(lambda values: values[:4] @ weights)
    assert derived == pytest.approx((found.values[4], found.stds[4]), rel=1e-3)


def test_connected_correlators_of_many_qubits_agree_with_a_few_alone():
    detector, circuit = flips(np.tile(RATES, (8, 1))), QuantumCircuit(48)
    circuit.ry(1.0, range(48))
    mitigator = Mitigator(ReadoutModel.ideal(range(48)), "symmetrized", progress=False)
    data = mitigator.plan_correlations(paulis="Z", shots=3000).run(
        circuit, BlockSampler(detector, seed=2)
    )
    many = mitigator.correlations(data, paulis="Z", connected=True)
    few = mitigator.correlations(data, [3, 40, 47], paulis="Z", connected=True)
    chosen = np.ix_([3, 40, 47], [3, 40, 47])
    assert many.stds["ZZ"][chosen] == pytest.approx(few.stds["ZZ"], rel=2e-3)
    whole, part = many.derive(lambda v: v["ZZ"][chosen].sum()), few.derive(lambda v: v["ZZ"].sum())
    assert whole == pytest.approx(part, rel=2e-3)


def test_a_calibration_of_some_qubits_or_of_perfect_ones_does_no_harm():
    circuit, some = QuantumCircuit(6), calibration_of(flips(RATES[:2]), 10**5, alphabet="01")
    circuit.x(5)
    found = run((circuit, pauli("ZZ", [5, 1], 6)), calibration=some).data
    assert (
        abs(found.evs + 1) / 4 < found.stds < run((circuit, pauli("ZZ", [5, 1], 6))).data.stds * 1.1
    )
    ideal, pub = ReadoutModel.ideal([0, 1]), (QuantumCircuit(2), "ZZ")
    known = calibration_of(ideal, 10**4, alphabet="01")
    alone, helped = (run(pub, BlockSampler(ideal, seed=0), k).data.stds for k in (None, known))
    assert helped < 2 * alone
    spent = [
        run(pub, BlockSampler(ideal, seed=0), k, default_precision=0.01) for k in (None, known)
    ]
    assert spent[1].metadata["shots"] < 1.1 * spent[0].metadata["shots"]


def test_each_estimator_draws_its_own_signs_unless_it_is_seeded():
    class Recording(StatevectorSampler):
        def run(self, pubs):
            sent.append([circuit.metadata["basis"] for circuit, *_ in pubs])
            return super().run(pubs)

    sent = []
    for seed in (None, None, 3, 3):
        run((ghz(range(6), 6), "XXXXXX"), Recording(), seed=seed, default_shots=100)
    assert sent[0] != sent[1]
    assert sent[2] == sent[3]


def test_the_options_may_change_between_calls():
    estimator, pub = MitigatedEstimator(AerSimulator(), seed=1), (ghz([0, 1], 2), "IZ")
    estimator.options.default_shots = 500
    first, second = (estimator.run([pub]).result()[0] for _ in range(2))
    assert first.metadata["shots"] == 500
    estimator.options.seed_simulator = 2
    assert estimator.seed == 2
    other = estimator.run([pub]).result()[0]
    estimator.options.seed_simulator = 1
    assert (
        second.data.evs
        != first.data.evs
        == estimator.run([pub]).result()[0].data.evs
        != other.data.evs
    )


def test_coefficients_in_any_unit_and_labels_with_projectors():
    small = SparsePauliOp(["IIIIZI", "IIIIIZ", "IIIIXY"], [2e-12, 9e-13 + 1e-27j, 1e-27j])
    found = run((QuantumCircuit(6), [small, 0 * small, {"+IIIII": 2}])).data
    assert found.evs == pytest.approx([2.9e-12, 0, 1], rel=0.05, abs=0)


def test_a_call_owns_its_input_and_names_a_forgotten_layout():
    circuit, angles = sweep()[0], np.array([[0.0]])
    circuit.metadata = {"steps": [1]}
    job = MitigatedEstimator(BlockSampler(flips(), seed=0)).run(
        [(circuit, "IZIIII", angles)], precision=0.004
    )
    circuit.x(4), circuit.metadata["steps"].append(2), angles.fill(3)
    assert job.result()[0].data.evs == pytest.approx(1, abs=0.02)
    assert job.result()[0].metadata["circuit_metadata"] == {"steps": [1]}
    routed = transpile(QuantumCircuit(1), FakeManilaV2(), initial_layout=[3])
    with pytest.warns(CircuitWarning, match="apply_layout"):
        MitigatedEstimator(FakeManilaV2()).preview([(routed, "IIIIZ")])


def test_too_many_observables_are_refused():
    with pytest.raises(ValueError, match="2,000,000"):
        run((QuantumCircuit(1), np.full(2_000_001, "Z", object)))
