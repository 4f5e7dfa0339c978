"""The sampler with no calibration, its check of one, and what it owes to other packages."""

import json

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Pauli, Statevector, random_unitary
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import MitigatedSampler, ReadoutModel
from qiskit_cremst.exceptions import (
    BlindDirectionWarning,
    DistributionWarning,
    StaleCalibrationWarning,
)
from qiskit_cremst.primitives.sampler_pub import _matched
from qiskit_cremst.simulation import BlockSampler, ReadoutSimulator, flip_povm

from ..execution.stand_in import StandIn
from ..reference import SCATTERED, ghz
from ..release.programs import Unpaid
from .test_sampler import CLASSICAL, FLIPS, bell, distance, frequencies, on_aer


def flips(*rates):
    return ReadoutModel([(q,) for q in range(len(rates))], [flip_povm(*pair) for pair in rates])


def ones(width):
    circuit = QuantumCircuit(width)
    circuit.x(range(width))
    return circuit.measure_all(inplace=False)


def test_coherent_clusters_are_corrected_with_no_calibration():
    circuit = QuantumCircuit(5)
    for qubit in range(5):
        circuit.unitary(random_unitary(2, seed=qubit), qubit)
    circuit.cx(0, 1)
    state, sampler = Statevector(circuit), MitigatedSampler(BlockSampler(SCATTERED, seed=0))
    circuit.measure_all()
    assert sampler.preview([circuit], shots=40_000).shots == 60_000
    result = sampler.run([circuit], shots=40_000).result()[0]
    exact, raw = state.probabilities(), result.metadata["raw"].meas
    assert distance(result.data.meas, exact) < 0.03 < 0.08 < distance(raw, exact)
    for label in ("IIIIZ", "ZIIZI", "IZZII", "ZZZZZ"):
        value, std = sampler.distribution(result).expectation(label)
        assert abs(value - state.expectation_value(Pauli(label))) < 3.5 * std < 0.07


def test_the_twirl_is_undone_in_every_register():
    result = (
        MitigatedSampler(StatevectorSampler(seed=np.random.default_rng(0)))
        .run([bell()], shots=65)
        .result()[0]
    )
    assert set(result.metadata["raw"].c.get_counts()) == {"00", "11"}
    assert (result.data.c, result.data.c.num_shots) == (result.metadata["raw"].c, 65)


def test_a_register_and_a_parameter_set_are_picked():
    low, high = ClassicalRegister(1, "low"), ClassicalRegister(2, "high")
    circuit = QuantumCircuit(QuantumRegister(5), low, high)
    circuit.ry(Parameter("a"), 3)
    circuit.x(1)
    circuit.measure([3, 1], [high[1], low[0]])
    angles, sampler = (
        np.arange(4.0).reshape(2, 2, 1),
        MitigatedSampler(BlockSampler(CLASSICAL, seed=0)),
    )
    other, result = sampler.run([bell(), (circuit, angles)], shots=3000).result()
    found = sampler.distribution(result, "high", (1, 0))
    value, std = found.expectation("ZZ")
    assert abs(value - np.cos(2)) < 3.5 * std < 0.1
    assert (found.bits, found.fit) == (result.data.high[1, 0], result.metadata["fits"][2])
    assert sampler.distribution(result, "high", 2).expectation("ZZ") == (value, std)
    assert sampler.distribution(result, index=0).probability("001")[0] > 0.95
    assert sampler.distribution(other).expectation("ZZ")[0] == pytest.approx(1, abs=0.1)
    for index in (None, 4, (0,)):
        with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
            sampler.distribution(result, index=index)


def test_mid_circuit_bits_get_their_rates_from_the_references():
    circuit = QuantumCircuit(3, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.x(0)
    circuit.measure(0, 1)
    sampler = on_aer(None)
    result = sampler.run([circuit]).result()[0]
    value, std = sampler.probability(result, "01")
    assert abs(value - 1) < 3.5 * std < 0.1
    assert frequencies(result.metadata["raw"].c)[1] < 0.8 < 0.95 < frequencies(result.data.c)[1]


def test_few_shots_for_each_setting_warn_once_and_stay_unbiased():
    circuit = QuantumCircuit(3)
    circuit.h([0, 1])
    circuit.cx([0, 1], [2, 2])
    pubs, device = (
        [(circuit.measure_all(inplace=False), np.zeros((50, 0)))] * 3,
        BlockSampler(FLIPS, seed=0),
    )
    with pytest.warns(DistributionWarning, match="too broad.*expectation") as said:
        MitigatedSampler(device, FLIPS).run(pubs, shots=10).result()
    assert len(said) == 1
    sampler = MitigatedSampler(device, correct_shots=False)
    results = sampler.run(pubs, shots=10).result()
    assert results[0].data.meas == results[0].metadata["raw"].meas
    found = [
        sampler.distribution(r, index=k).expectation("ZZZ") for r in results for k in range(50)
    ]
    values, stds = np.transpose(found)
    assert abs(values.mean() - 1) < 0.15
    assert 0.7 < values.std() / np.sqrt(np.mean(stds**2)) < 1.2


def test_a_dead_qubit_is_named_by_the_references():
    sampler = MitigatedSampler(BlockSampler(flips((0.02, 0.03), (0.3, 0.7)), seed=0))
    with pytest.warns(BlindDirectionWarning, match=r"qubits \[1\]"):
        result = sampler.run([ones(2)]).result()[0]
    assert sampler.probability(result, "*1")[0] == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.DistributionWarning")
@pytest.mark.parametrize(
    ("changed", "shots", "message"),
    [
        ({4: 8, 17: 8}, 10_000, r"qubits \[4, 17\]"),
        (dict.fromkeys(range(20), 0.85), 200_000, "errors, for"),
    ],
)
def test_a_stale_calibration_is_named_and_references_mend_it(changed, shots, message):
    rates = np.tile([0.01, 0.03], (20, 1))
    device = BlockSampler(flips(*(rates.T * [changed.get(q, 1) for q in range(20)]).T), seed=0)
    stale = MitigatedSampler(device, flips(*rates), correct_shots=False, progress=False)
    with pytest.warns(StaleCalibrationWarning, match=message):
        stale.run([ones(20)], shots=shots).result()
    sampler = MitigatedSampler(device, flips(*rates), references=True)
    value, std = sampler.probability(sampler.run([ones(20)]).result()[0], "1" * 20)
    assert abs(value - 1) < 3.5 * std


def test_what_references_cost():
    def shots(asked, *calibration, **options):
        return (
            MitigatedSampler(Unpaid(), *calibration, **options).preview([bell()], shots=asked).shots
        )

    assert [shots(100), shots(100_000)] == [5100, 150_000]
    assert [shots(1000, CLASSICAL), shots(10_000, CLASSICAL)] == [1000, 10_200]
    assert shots(10_000, CLASSICAL, references=False) == 10_000
    with pytest.raises(ValueError, match="needs a calibration"):
        MitigatedSampler(Unpaid(), references=False)


@pytest.mark.parametrize("shots", [10, 1000, 20_001])
def test_references_share_one_job_with_equal_shots(shots):
    service = StandIn(FakeManilaV2())
    circuit = ones(3)
    result = (
        MitigatedSampler(service.backend, correct_shots=False)
        .run([circuit], shots=shots)
        .result()[0]
    )
    assert (len(service.submitted), result.data.meas.num_shots) == (1, shots)
    assert 0.8 < (service.executions - shots) / max(shots / 2, 5000) < 1.03


def test_a_set_meets_references_in_the_proportions_of_its_jobs():
    references = np.array([100, 300, 0])
    assert _matched(references, [[1, 50]]) == [0, 300, 0]
    assert _matched(references, [[0, 10], [1, 20]]) == [100, 200, 0]
    assert _matched(references, [[2, 10]]) == [100, 300, 0]


def test_a_call_of_several_jobs_meets_each_ones_references():
    service = StandIn(FakeManilaV2())
    given = SamplerV2(service.backend, options={"max_execution_time": 20})
    sampler = MitigatedSampler(given, progress=False)
    result = sampler.run([ones(2)], shots=40_000).result()[0]
    references = result.metadata["measured"]["references"]["shots"]
    assert len(references) == len(service.submitted) > 1
    assert min(references) > 0
    value, std = sampler.probability(result, "11")
    assert abs(value - 1) < 4 * std < 0.02


def test_references_survive_a_checkpoint_and_json(tmp_path):
    pubs, sampler = (
        [bell(), ones(2)],
        MitigatedSampler(BlockSampler(CLASSICAL), checkpoint=tmp_path),
    )
    first = sampler.run(pubs, shots=500).result()
    again = MitigatedSampler(Unpaid(), checkpoint=tmp_path).run(pubs, shots=500).result()
    loaded = json.loads(json.dumps(again, cls=RuntimeEncoder), cls=RuntimeDecoder)
    assert len({sampler.distribution(r[1]).expectation("ZZ") for r in (first, again, loaded)}) == 1


@pytest.mark.parametrize("wrapper", ["box", "instruction"])
def test_wrapped_final_measurements_are_corrected(wrapper):
    circuit, inner = ghz([2, 0], 3), QuantumCircuit(2, 2)
    circuit.add_register(ClassicalRegister(2, "c"))
    inner.measure([0, 1], [0, 1])
    if wrapper == "box":
        circuit.box(inner, [2, 0], [0, 1])
    else:
        circuit.append(inner.to_instruction(), [2, 0], [0, 1])
    result, exact = on_aer().run([circuit]).result()[0], [0.5, 0, 0, 0.5]
    assert distance(result.data.c, exact) < 0.04 < 0.1 < distance(result.metadata["raw"].c, exact)


def test_a_call_owns_its_input():
    circuit, values = QuantumCircuit(3, metadata={"steps": [1]}), np.array([np.pi])
    circuit.rx(Parameter("a"), 0)
    circuit.measure_all()
    job = on_aer().run([(circuit, values)])
    circuit.metadata["steps"].append(2)
    circuit.clear()
    values[0] = 0
    result = job.result()[0]
    assert result.metadata["circuit_metadata"] == {"steps": [1]}
    assert frequencies(result.data.meas)[1] > 0.9


def test_options_and_seed_as_in_qiskits_samplers():
    seeded, later = (MitigatedSampler(ReadoutSimulator(FLIPS), FLIPS, seed) for seed in (7, None))
    assert (seeded.seed, seeded.options.default_shots, later.seed) == (7, 4096, None)
    later.options.seed_simulator = 7
    seeded.options.default_shots = later.options.default_shots = 200
    first, second = (s.run([ones(3)]).result()[0].metadata["raw"].meas for s in (seeded, later))
    assert (first, first.num_shots) == (second, 200)
    with pytest.raises(AttributeError):
        seeded.options.twirling = True
