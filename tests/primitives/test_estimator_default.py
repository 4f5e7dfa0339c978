"""The estimator with its symmetrized default: with a calibration, and with none."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, random_pauli_list

from qiskit_cremst import MitigatedEstimator, ReadoutModel
from qiskit_cremst.exceptions import PrecisionWarning
from qiskit_cremst.primitives import shot_planning
from qiskit_cremst.simulation import BlockSampler, Crosstalk, ReadoutSimulator, flip_povm

from ..reference import calibration_of, ghz, pauli

FLIPS = ReadoutModel(
    [(3,), (0,), (2,), (1,)],
    [flip_povm(0.01, 0.09), flip_povm(0.03, 0.12), flip_povm(0.06, 0.02), flip_povm(0.02, 0.05)],
)
CALIBRATION = calibration_of(FLIPS, 10**5, alphabet="01")


class Counting(BlockSampler):
    """A device whose crosstalk no calibration has seen, which keeps count of its jobs."""

    def __init__(self, seed=0):
        ring = [(0, 1), (1, 2), (2, 3), (3, 0)]
        crosstalk = Crosstalk.random(ring, pull=0.02, joint_flip=0.01, seed=1)
        super().__init__(FLIPS, crosstalk=crosstalk, seed=seed)
        self.jobs = []

    def run(self, pubs, *, shots=None):
        self.jobs.append(pubs)
        return super().run(pubs, shots=shots)


def ansatz():
    circuit = QuantumCircuit(4)
    circuit.ry(Parameter("a"), 3)
    circuit.cx(3, 0)
    circuit.rx(Parameter("b"), 1)
    return circuit


@pytest.mark.parametrize("calibration", [None, CALIBRATION], ids=["alone", "calibrated"])
def test_pubs_broadcast_and_share_their_references_within_their_shots(calibration):
    angles = np.random.default_rng(0).uniform(0, 3, (3, 2))
    pubs = [(ansatz(), [["XIIX"], ["ZIYI"], ["IIII"]], angles), (ghz([2, 0], 4), "IZIZ")]
    sampler = Counting()
    results = MitigatedEstimator(sampler, calibration, default_shots=30_000).run(pubs).result()
    for found, exact in zip(results, StatevectorEstimator().run(pubs).result(), strict=True):
        assert (np.abs(found.data.evs - exact.data.evs) <= 4 * found.data.stds + 1e-12).all()
        assert found.data.stds.max() < 0.02
        assert found.metadata["method"] == "symmetrized"
        assert ("drift" in found.metadata) == (calibration is not None)
    (job,) = sampler.jobs
    assert sum(result.metadata["shots"] for result in results) == sum(n for *_, n in job) == 120_000
    references = [c for c, *_ in job if "cx" not in c.count_ops()]
    assert len(references) == 16


def test_without_a_calibration_only_the_used_qubits_are_measured():
    circuit, sampler = ghz([3, 0], 9), Counting()
    circuit.barrier()
    MitigatedEstimator(sampler).run([(circuit, pauli("Z", [2], 9))]).result()
    for sent, *_ in sampler.jobs[0]:
        measured = [
            sent.find_bit(step.qubits[0]).index for step in sent.get_instructions("measure")
        ]
        assert sorted(measured) == [0, 2, 3]


def test_the_default_follows_what_is_given():
    def method(*given, **options):
        estimator = MitigatedEstimator(Counting(), *given, **options)
        return estimator.run([(ghz([0, 1], 4), ["IIXX", "IIZZ"])]).result()[0].metadata["method"]

    assert [method(), method(CALIBRATION), method(FLIPS)] == ["symmetrized"] * 2 + ["linear"]
    assert method(CALIBRATION, default_shots=8) == "linear"
    with pytest.raises(ValueError, match="needs a calibration"):
        method(method="linear")
    with pytest.raises(ValueError, match="too few"):
        method(default_shots=8)


@pytest.mark.parametrize("shots", [4, 12, 30, 100])
def test_a_small_budget_gives_values(shots):
    estimator = MitigatedEstimator(Counting(), CALIBRATION, default_shots=shots)
    result = estimator.run([(ghz([0, 1], 4), ["IIXX", "IIZZ"])]).result()[0]
    assert np.isfinite(result.data.evs).all()
    assert result.metadata["shots"] <= shots


@pytest.mark.parametrize("calibration", [None, CALIBRATION], ids=["alone", "calibrated"])
def test_a_precision_is_met_also_where_the_terms_are_correlated(calibration):
    total = SparsePauliOp.sum([pauli("Z", [qubit], 4) for qubit in range(4)])
    sampler, pubs = Counting(), [(ghz(range(4), 4), total), (ghz(range(4), 4), "XXXX", None, 0.01)]
    summed, parity = MitigatedEstimator(sampler, calibration).run(pubs, precision=0.05).result()
    assert len(sampler.jobs) == 2
    assert abs(summed.data.evs) / 4 < summed.data.stds == pytest.approx(0.045, abs=0.012)
    assert abs(parity.data.evs - 1) / 4 < parity.data.stds < 0.0125


def test_a_missed_precision_is_named():
    total = SparsePauliOp.sum([pauli("Z", [qubit], 4) for qubit in range(4)])
    estimator = MitigatedEstimator(Counting(), max_shots=4000)
    with pytest.warns(PrecisionWarning, match="miss the precision 0.05.*max_shots"):
        estimator.run([(ghz(range(4), 4), total)], precision=0.05).result()


def test_a_hamiltonian_of_many_bases_at_few_shots_has_honest_error_bars():
    hamiltonian = SparsePauliOp(random_pauli_list(4, 80, seed=2, phase=False))
    pub = (ansatz(), hamiltonian, np.random.default_rng(1).uniform(0, 3, (16, 2)))
    found = MitigatedEstimator(Counting(), default_shots=1000).run([pub]).result()[0].data
    exact = StatevectorEstimator().run([pub]).result()[0].data.evs
    assert np.std((found.evs - exact) / found.stds) == pytest.approx(1, abs=0.45)


@pytest.mark.parametrize("gates", [["rz", "sx", "x", "cz"], ["rx", "ry", "rxx"], ["u", "cx"]])
def test_any_native_gates_and_a_mid_circuit_measurement(gates):
    device = GenericBackendV2(4, gates, noise_info=False, seed=1)
    backend = ReadoutSimulator.from_backend(device, FLIPS, device_readout=False)
    circuit = QuantumCircuit(2, 1)
    circuit.ry(0.8, 0)
    circuit.measure(0, 0)
    circuit.cx(0, 1)
    circuit.rx(0.5, 0)
    routed = transpile(circuit, backend, initial_layout=[3, 0], optimization_level=1)
    observables = [SparsePauliOp(label).apply_layout(routed.layout) for label in ("ZY", "XX")]
    found = MitigatedEstimator(backend, seed=1).run([(routed, observables)]).result()[0].data
    assert (np.abs(found.evs - [-np.sin(0.5), 0]) < 4 * found.stds).all()


def test_each_call_has_new_frames_and_a_checkpoint_finds_them_again(tmp_path):
    def loop(sampler, calls):
        estimator = MitigatedEstimator(sampler, default_shots=500, checkpoint=tmp_path)
        pub = (ghz(range(4), 4), "XXXX")
        return [float(estimator.run([pub]).result()[0].data.evs) for _ in range(calls)]

    first, second = Counting(0), Counting(1)
    values = loop(first, 2)
    labels = [{circuit.metadata["basis"] for circuit, *_ in job} for job in first.jobs]
    assert labels[0] != labels[1]
    assert loop(second, 3)[:2] == values
    assert len(second.jobs) == 1


def test_the_frames_cancel_the_crosstalk_of_the_device_s_own_neighbours():
    order = np.random.default_rng(0).permutation(24).tolist()
    edges, sent = list(itertools.pairwise(order)), []

    class Recording(GenericBackendV2):
        def run(self, circuits, **options):
            sent.extend(circuit.metadata["basis"][::-1] for circuit in circuits)
            return super().run(circuits, **options)

    device = Recording(24, coupling_map=edges, noise_info=False)
    observables = [pauli("Z", [qubit], 24) for qubit in range(24)]
    MitigatedEstimator(device, default_shots=400).run([(QuantumCircuit(24), observables)]).result()
    frames = [label for label in set(sent) if not label.isdigit()]
    # Every Pauli on a pair cancels if the pair meets all 16 frames equally often.
    assert len(frames) == 16
    assert all(len({label[a] + label[b] for label in frames}) == 16 for a, b in edges)


def test_a_long_sweep_counts_its_reference_circuits_once(monkeypatch):
    estimator, pub = MitigatedEstimator(Counting()), (ansatz(), "IIIZ", np.zeros((50, 2)))
    circuits = estimator.preview([pub]).circuits
    monkeypatch.setattr(shot_planning, "MAX_SWEEP_CIRCUITS", circuits)
    assert estimator.preview([pub]).circuits == circuits
    monkeypatch.setattr(shot_planning, "MAX_SWEEP_CIRCUITS", circuits - 1)
    with pytest.raises(ValueError, match="Split its parameter values"):
        estimator.preview([pub])


def test_absurd_calls_are_refused_before_any_job():
    sampler = Counting()
    estimator = MitigatedEstimator(sampler)
    with pytest.raises(ValueError, match="max_shots"):
        estimator.run([(ghz([0, 1], 2), "ZZ")], precision=1e-300)
    with pytest.raises(ValueError, match="parameter sets"):
        estimator.run([(ansatz(), "IIIZ", np.zeros((300_000, 2)))])
    with pytest.raises(ValueError, match="broadcast"):
        estimator.run([(ansatz(), [["IIIZ"]] * 300, np.zeros((90_000, 2)))])
    assert not sampler.jobs
