import copy
import json
import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.primitives import BaseSamplerV2, BitArray, StatevectorSampler
from qiskit.quantum_info import Statevector, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import MitigatedSampler, ReadoutModel, Workload, mitigate_counts
from qiskit_cremst.exceptions import DistributionWarning
from qiskit_cremst.mitigation.tiling import Tiling
from qiskit_cremst.primitives.sampler_frames import pauli_frames
from qiskit_cremst.simulation import BlockSampler, coherent_povm, flip_povm, random_povm

from ..reference import SCATTERED, ghz
from ..release.programs import Unpaid

CLASSICAL = SCATTERED.classical()
RATES = [(0.02, 0.2), (0.1, 0.05), (0.05, 0.15)]
FLIPS = ReadoutModel([(0,), (1,), (2,)], [flip_povm(*rates) for rates in RATES])


def sampler_of(model=CLASSICAL, **options):
    return MitigatedSampler(BlockSampler(model, seed=1), model, progress=False, **options)


def on_aer(model=FLIPS, **options):
    """Aer's own readout errors, which mid-circuit measurements meet too."""
    noise = NoiseModel()
    for qubit, (up, down) in enumerate(RATES):
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return MitigatedSampler(
        AerSimulator(noise_model=noise), model, seed=1, default_shots=3000, **options
    )


def frequencies(bits):
    outcomes = bits.to_bool_array(order="little") @ 2 ** np.arange(bits.num_bits)
    return np.bincount(outcomes, minlength=2**bits.num_bits) / bits.num_shots


def distance(bits, exact):
    return np.abs(frequencies(bits) - exact).sum() / 2


def bell():
    circuit = ghz([4, 0], 5)
    circuit.add_register(ClassicalRegister(2, "c"))
    circuit.measure([4, 0], [0, 1])
    return circuit


def test_some_qubits_in_any_order_into_several_registers_at_many_angles():
    low, high = ClassicalRegister(1, "low"), ClassicalRegister(3, "high")
    circuit = QuantumCircuit(QuantumRegister(5), low, high, metadata={"note": 1})
    circuit.ry(Parameter("a"), 3)
    circuit.cx(3, 1)
    circuit.x(2)
    circuit.h(4)
    circuit.measure([1, 2, 3], [high[2], high[0], low[0]])
    angles = np.array([[[0.0], [1.0], [2.0]], [[3.0], [0.5], [2.5]]])
    sampler = sampler_of()
    result = sampler.run([(circuit, angles, 8000)]).result()[0]
    assert isinstance(sampler, BaseSamplerV2)
    assert list(result.data) == list(result.metadata["raw"]) == ["low", "high"]
    assert type(result.data.high) is BitArray
    assert (result.data.shape, result.data.high.num_shots) == ((2, 3), 8000)
    assert (result.metadata["circuit_metadata"], len(result.metadata["fits"])) == ({"note": 1}, 6)
    raw = BitArray.concatenate_bits(list(result.metadata["raw"].values()))
    for point in np.ndindex(2, 3):
        exact, one = np.zeros(16), np.sin(angles[point][0] / 2) ** 2
        exact[[0b0010, 0b1011]] = 1 - one, one
        assert (
            distance(result.join_data()[point], exact) < 0.04 < 0.15 < distance(raw[point], exact)
        )
    values, stds = sampler.probability(result, "101 1")
    assert (np.abs(values - np.sin(angles[..., 0] / 2) ** 2) < 4 * stds).all()
    assert stds.max() < 0.015
    assert sampler.probability(result, "*1*", "high")[0].max() == 0
    assert sampler.probability(result, "*0*", "high")[0].min() == 1


def test_a_long_sweep_with_rare_errors_raises_no_false_alarm():
    circuit = QuantumCircuit(2)
    circuit.rz(Parameter("a"), 0)
    circuit.measure_all()
    sampler = sampler_of(ReadoutModel([(0,), (1,)], [flip_povm(0.003, 0.02)] * 2))
    fits = sampler.run([(circuit, np.zeros((200, 1)))], shots=1000).result()[0].metadata["fits"]
    assert max(fit["misfit"] for fit in fits) < 3


def test_a_routed_circuit():
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(0, [1, 2, 3])
    circuit.x(2)
    circuit.measure_all()
    routed = transpile(circuit, FakeManilaV2(), initial_layout=[4, 0, 2, 1], seed_transpiler=0)
    assert routed.layout.final_index_layout() != [4, 0, 2, 1]
    counts = sampler_of().run([routed], shots=10_000).result()[0].data.meas.get_counts()
    assert min(counts["0100"], counts["1011"]) > 4700


def test_frames_cancel_coherent_errors():
    circuit = QuantumCircuit(5)
    for qubit in range(5):
        circuit.unitary(random_unitary(2, seed=qubit), qubit)
    circuit.cx(0, 1)
    exact = Statevector(circuit).probabilities()
    circuit.measure_all()
    device = BlockSampler(SCATTERED, seed=0)
    framed = MitigatedSampler(device, SCATTERED).run([circuit], shots=50_001).result()[0]
    with pytest.warns(DistributionWarning, match="coherent"):
        plain = mitigate_counts(device.run([circuit], shots=50_001).result()[0], SCATTERED, circuit)
    assert (framed.metadata["frames"], framed.data.meas.num_shots) == (128, 50_001)
    assert distance(framed.data.meas, exact) < 0.02 < 0.05 < distance(plain.bits, exact)


def test_any_run_of_shots_holds_all_frames():
    circuit = QuantumCircuit(1)
    circuit.rx(np.pi / 2, 0)
    circuit.measure_all()
    sampler = sampler_of(ReadoutModel([(0,)], [coherent_povm(1, 0.5)]))
    bits = sampler.run([circuit], shots=4000).result()[0].data.meas
    assert frequencies(bits.slice_shots(range(2000))) == pytest.approx([0.5, 0.5], abs=0.04)


def test_frames_twirl_each_small_cluster_exactly():
    clusters = [range(3), range(3, 5), *((qubit,) for qubit in range(5, 10))]
    model = ReadoutModel(clusters, [random_povm(len(c), 0.2, seed=c[0]) for c in clusters])
    gates = pauli_frames(range(10), 6, Tiling(model), [])
    for cluster in clusters:
        paulis = gates[:, cluster].reshape(64, -1) @ 2 ** np.arange(2 * len(cluster))
        assert np.bincount(paulis).tolist() == [64 // 4 ** len(cluster)] * 4 ** len(cluster)
    assert (gates[::2, :, 0] != gates[1::2, :, 0]).all()


def test_mid_circuit_bits_are_corrected_unless_they_control_a_gate():
    names = {"early": 1, "steer": 1, "late": 2}
    circuit = QuantumCircuit(
        QuantumRegister(3), *(ClassicalRegister(n, k) for k, n in names.items())
    )
    circuit.x([0, 2])
    circuit.measure([0, 2], [0, 1])
    circuit.x(0)
    flip = QuantumCircuit(1)
    flip.x(0)
    circuit.if_test((circuit.clbits[1], 1), flip, [1], [])
    circuit.measure([0, 1], [2, 3])
    result = on_aer(feed_forward=False).run([circuit]).result()[0]
    assert result.metadata["uncorrected_bits"] == ["steer[0]"]
    assert result.data.steer == result.metadata["raw"].steer
    exact = np.zeros(16)
    exact[[0b1011, 0b0001]] = 0.85, 0.15
    assert distance(result.join_data(), exact) < 0.04


def test_a_bit_that_is_stored_or_written_under_a_condition_stays_raw():
    circuit = QuantumCircuit(3, 4)
    circuit.x([0, 1, 2])
    circuit.measure(0, 0)
    circuit.store(circuit.clbits[1], expr.logic_not(circuit.clbits[0]))
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.measure(1, 2)
    circuit.measure(2, 3)
    result = on_aer(feed_forward=False).run([circuit]).result()[0]
    assert result.metadata["uncorrected_bits"] == ["c[0]", "c[1]", "c[2]"]
    assert frequencies(result.data.c.slice_bits([0, 1]))[[1, 2]] == pytest.approx([0.8, 0.2], 0.15)
    assert frequencies(result.data.c.slice_bits([3]))[1] > 0.97


def test_two_measurements_in_a_row_are_both_made_and_an_overwritten_one_is_lost():
    circuit = QuantumCircuit(2, 3)
    circuit.x(0)
    circuit.measure(1, 2)
    circuit.x(1)
    circuit.measure([0, 0, 1], [0, 1, 2])
    given = circuit.copy()
    result = on_aer().run([circuit]).result()[0]
    raw = frequencies(result.metadata["raw"].c.slice_bits([0, 1]))
    # Only the second measurement is twirled, which gives it the mean of the two rates.
    assert raw == pytest.approx(np.kron([0.11, 0.89], [0.2, 0.8]), abs=0.03)
    assert frequencies(result.data.c)[0b111] > 0.95
    assert circuit == given


def test_a_cluster_that_is_measured_in_one_layer_keeps_its_detector():
    circuit = QuantumCircuit(5, 4)
    circuit.x(4)
    circuit.measure([1, 4], [0, 1])
    circuit.measure([4, 1], [2, 3])
    result = sampler_of().run([circuit], shots=10_000).result()[0]
    assert frequencies(result.data.c)[0b0110] > 0.96
    circuit.reset(1)
    circuit.measure(1, 0)
    circuit.x(1)
    with pytest.warns(DistributionWarning, match="were read without.*one layer"):
        sampler_of().preview([circuit])


def test_shots_previews_and_pubs_that_need_none():
    sampler, swept = sampler_of(SCATTERED, default_shots=160), QuantumCircuit(3, 1)
    swept.rx(Parameter("a"), 2)
    swept.measure(2, 0)
    pubs = [bell(), QuantumCircuit(1, 2), (swept, np.zeros((0, 1))), (bell(), None, 3)]
    assert sampler.preview(pubs) == Workload(10, 163, 1)
    results = sampler.run(pubs).result()
    assert [result.data.c.num_shots for result in results] == [160, 160, 160, 3]
    assert results[1].data.c.get_counts() == {"00": 160}
    assert results[2].data.c.shape == (0,)
    with pytest.warns(UserWarning, match="no classical register"):
        assert not list(sampler.run([QuantumCircuit(1)]).result()[0].data)
    assert len(sampler.run([]).result()) == 0
    assert MitigatedSampler(StatevectorSampler(default_shots=77), FLIPS).default_shots == 77


def test_a_seed_repeats_a_program_and_copies_work():
    circuit = ghz([0, 1, 2], 3).measure_all(inplace=False)
    sampler = on_aer()
    samplers = [on_aer(), copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler)), sampler]
    first, *same, later = (s.run([circuit]).result()[0].data.meas for s in [*samplers, sampler])
    assert same == [first] * 3
    assert later != first


def test_a_checkpoint_gives_the_same_shots_with_nothing_paid_twice(tmp_path):
    first = sampler_of(SCATTERED, checkpoint=tmp_path).run([bell()], shots=500).result()[0]
    again = MitigatedSampler(Unpaid(), SCATTERED, checkpoint=tmp_path).run([bell()], shots=500)
    assert again.result()[0].data.c == first.data.c


def test_a_result_that_was_saved_as_json_keeps_its_report_and_probabilities():
    sampler = sampler_of()
    result = sampler.run([bell()]).result()
    loaded = json.loads(json.dumps(result, cls=RuntimeEncoder), cls=RuntimeDecoder)[0]
    assert loaded.metadata["fits"] == result[0].metadata["fits"]
    assert sampler.probability(loaded, "11") == sampler.probability(result[0], "11")


@pytest.mark.parametrize(
    ("pub", "shots", "message"),
    [
        (bell(), 10**12, "from 1 to 20,000,000"),
        (bell(), 0, "from 1 to"),
        ((bell(), None, 10**8), None, "past the limit"),
        (ghz([0, 5], 6).measure_all(inplace=False), None, r"qubits \[5\] are not calibrated"),
        ((bell(), np.zeros((300_000, 0))), None, "parameter sets"),
        (QuantumCircuit(QuantumRegister(1), ClassicalRegister(1, "values")), None, "Rename"),
        (QuantumCircuit(QuantumRegister(1), ClassicalRegister(1, "shape")), None, "Rename"),
        ((bell(), np.zeros((1000, 0))), 10**7, "10,000,000,000 shots"),
        (QuantumCircuit(1, 5000), None, "clbits"),
    ],
)
def test_bad_input_is_refused_before_any_job(pub, shots, message):
    with pytest.raises(ValueError, match=message):
        MitigatedSampler(Unpaid(), SCATTERED).run([pub], shots=shots)
