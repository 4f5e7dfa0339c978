"""Both primitives on dynamic circuits, against an exact calculation of every branch."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qiskit_cremst import MitigatedEstimator, MitigatedSampler, Mitigator, ReadoutModel, calibrate
from qiskit_cremst.exceptions import BiasWarning, BlindDirectionWarning, DistributionWarning
from qiskit_cremst.execution.circuits.user_circuit import open_ended
from qiskit_cremst.mitigation.feed_forward.steering import Steering, Twirl
from qiskit_cremst.simulation import BlockSampler, Crosstalk, ReadoutSimulator, flip_povm

from ..branches import distribution, expectation
from ..dynamic_circuits import counter, generated, long_range_cnot, teleportations
from ..execution.stand_in import StandIn

RATES = [(0.02, 0.1), (0.08, 0.03), (0.01, 0.12)]


def model_of(rates):
    return ReadoutModel([(q,) for q in range(len(rates))], [flip_povm(*two) for two in rates])


def device(seed, width=3, scale=1.0, **errors):
    rates = scale * np.resize(RATES, (width, 2))
    others = {"measure_2": model_of(rates[::-1, ::-1]), "measure_reset": model_of(rates / 2)}
    crosstalk = Crosstalk({(0, 1): 0.04 * scale}, {(1, 2): 0.03 * scale})
    return BlockSampler(
        model_of(rates), crosstalk=crosstalk, instruction_models=others, seed=seed, **errors
    )


def on(letters, qubits, width):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], width)


def relay(angle=np.pi):
    """Qubit 2 is turned by the angle, and qubit 0 copies its record."""
    circuit = QuantumCircuit(3, 1)
    circuit.ry(angle, 2)
    circuit.measure(2, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
    return circuit


def with_readout(circuit, qubits):
    circuit.add_register(last := ClassicalRegister(len(qubits), "last"))
    circuit.measure(qubits, last)
    return circuit


def estimated(backend, pubs, *calibration, **options):
    options = {"default_shots": 20_000, "progress": False} | options
    return MitigatedEstimator(backend, *calibration, **options).run(pubs).result()


def assert_near(result, truth, most):
    assert np.all(np.abs(result.data.evs - truth) < 4 * result.data.stds)
    assert np.all(result.data.stds < most)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_generated_circuits_get_their_exact_values(seed):
    circuit = generated(seed)
    observables = [SparsePauliOp(label) for label in ("IIZ", "IZZ", "ZIZ", "ZZI")]
    (result,) = estimated(device(seed), [(circuit, observables)], default_shots=30_000)
    assert_near(result, [expectation(circuit, one) for one in observables], 0.045)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_generated_circuits_get_their_exact_statistics(seed):
    circuit = with_readout(generated(seed), [2, 0])
    sampler = MitigatedSampler(device(seed), correct_shots=False, progress=False)
    found = sampler.distribution(sampler.run([circuit], shots=3000).result()[0])
    exact, strings = distribution(circuit), np.arange(32)[:, None] >> np.arange(5) & 1

    def function(bits):
        return 20.0 + (bits[:, 0] == bits[:, 4]) - bits[:, 2] * bits[:, 3]

    value, std = found.expectation(function)
    assert abs(value - exact @ function(strings)) < 4 * std < 0.25
    with pytest.warns(DistributionWarning, match="wrong branches"):
        assert found.bits.num_shots == 3000


@pytest.mark.parametrize("known", ["nothing", "model", "calibration"])
def test_a_long_range_cnot_is_right_unless_the_option_is_off(known):
    backend, pub = device(1, 6, 0.5), (long_range_cnot(6), [on(p, [0, 5], 6) for p in ("ZZ", "YY")])
    given = {"nothing": lambda: None, "model": lambda: backend.model}.get(
        known, lambda: calibrate(backend, [0, 5], shots=20_000, progress=False)
    )()
    (result,) = estimated(backend, [pub], given)
    assert_near(result, [1, -1], 0.025)
    assert 19_900 < result.metadata["shots"] <= 20_000
    (off,) = estimated(backend, [pub], given, feed_forward=False)
    assert np.all(np.abs(off.data.evs) < 0.9)
    assert "feed_forward_overhead" not in off.metadata


def test_the_overhead_is_foreseen_and_measured():
    backend, pub = BlockSampler(model_of([(0, 0), (0, 0), (0.1, 0.1)]), seed=1), (relay(), "IIZ")
    estimator = MitigatedEstimator(backend, backend.model, progress=False)
    assert "overhead of 1.56" in str(estimator.preview([pub]))
    found = estimator.run([pub]).result()[0].metadata["feed_forward_overhead"]
    assert found == pytest.approx(1 / 0.8**2, rel=0.06)


def test_a_cluster_shares_out_its_errors_and_a_plan_warns():
    model = ReadoutModel([(0,), (1, 2)], [flip_povm(0, 0), np.kron(*[flip_povm(0.1, 0.1)] * 2)])
    estimator = MitigatedEstimator(BlockSampler(model), model)
    assert estimator.preview([(relay(), "IIZ")]).overhead == pytest.approx(1 / 0.8**2)
    with pytest.warns(BiasWarning, match="steering bits"):
        Mitigator(model).plan("IIZ", 100).run(relay(), BlockSampler(model), progress=False)


def test_qubits_that_are_read_again_and_projectors():
    projector = SparseObservable.from_sparse_list([("0", [0], 1)], 3)
    (result,) = estimated(device(2, scale=0.3), [(teleportations(2, 0.9), [projector, "IIX"])])
    assert_near(result, [np.cos(0.45) ** 2, np.sin(0.9)], 0.03)


def test_heavy_masks_are_drawn():
    (result,) = estimated(device(3, 7, 0.7), [(counter(6, 1.5), on("Z", [0], 7))])
    assert_near(result, 1, 0.04)


def test_known_excited_populations_do_not_pass_for_misreadings():
    backend = device(4, preparation_errors={2: 0.05})
    known = calibrate(backend, [0, 2], shots=20_000, preparation_errors={2: 0.05}, progress=False)
    assert_near(estimated(backend, [(relay(), "IIZ")], known)[0], -0.9, 0.015)


def test_a_sweep_beside_a_static_pub_reaches_a_precision_and_shares_its_errors():
    angles, static = np.array([[0.0], [0.2], [3.0]]), QuantumCircuit(3)
    estimator = MitigatedEstimator(device(5), progress=False)
    pubs = [(relay(Parameter("a")), "IIZ", angles), (static, "IIZ")]
    result = pickle.loads(pickle.dumps(estimator.run(pubs, precision=0.015).result()))
    assert_near(result[0], np.cos(angles[:, 0]), 0.018)
    assert_near(result[1], 1, 0.018)
    covariance = estimator.estimates(result).covariance()
    assert covariance[0, 1] > covariance[0, 3] > 0 > covariance[0, 2]


def test_a_checkpoint_replays_and_tells_the_option_apart(tmp_path):
    def run(seed, **options):
        return estimated(device(seed), [(relay(), "IIZ")], checkpoint=tmp_path, **options)[0]

    first = run(1)
    assert run(2).data.evs == first.data.evs == pytest.approx(run(3, reanalyse=True).data.evs)
    with pytest.warns(match="paid for"):
        assert run(1, feed_forward=False).data.evs > -0.95


def test_what_stays_uncorrected_is_named():
    circuit = relay()
    circuit.add_register(again := ClassicalRegister(1, "again"))
    with circuit.while_loop((again, 0)):
        circuit.h(1)
        circuit.measure(1, again)
    with pytest.warns(BiasWarning, match=r"bits \[again\[0\]\] stay.*loop"):
        assert_near(estimated(device(1), [(circuit, "IIZ")])[0], -1, 0.03)
    with pytest.warns(BiasWarning, match=r"c\[0\].*symmetrized"):
        estimated(device(1), [(relay(), "IIZ")], model_of(RATES), method="linear")
    with warnings.catch_warnings(record=True, action="always") as said:
        estimated(device(1, 7), [(counter(6, 1.5), on("Z", [0], 7))], default_shots=60)
    assert any("enough shots" in str(one.message) for one in said)


def test_too_large_an_overhead_gives_nan():
    backend = BlockSampler(model_of([(0.01, 0.02), (0, 0), (0.5, 0.5)]), seed=1)
    with pytest.warns(BlindDirectionWarning, match="steering bits"):
        (result,) = estimated(backend, [(relay(), ["IIZ", "IZI"])])
    assert np.isnan(result.data.evs).tolist() == [True, False]
    sampler = MitigatedSampler(backend, backend.model, correct_shots=False, progress=False)
    result = sampler.run([with_readout(relay(), [0])]).result()[0]
    with pytest.warns(BlindDirectionWarning, match="steering bits"):
        assert np.isnan(sampler.probability(result, "11")[0])


def test_the_samplers_shots_warn_and_its_numbers_are_right(tmp_path):
    def run(seed):
        sampler = MitigatedSampler(device(seed), checkpoint=tmp_path, progress=False)
        with pytest.warns(DistributionWarning, match="wrong branch.*probability"):
            return sampler, sampler.run([(circuit, [[1.0], [np.pi]])], shots=4010).result()[0]

    circuit = with_readout(relay(Parameter("a")), [0, 2])
    run(1)
    sampler, result = run(2)
    assert result.data.c.num_shots == 4010
    assert result.data.c.bitcount()[1].mean() == pytest.approx(0.93, abs=0.02)
    assert result.metadata["feed_forward_overhead"] == pytest.approx(1 / 0.87**2, rel=0.08)
    values, stds = sampler.probability(result, "111")
    assert np.all(np.abs(values - [np.sin(0.5) ** 2, 1]) < 4 * stds)
    found = sampler.distribution(result, index=0)
    value, std = found.expectation("I1I", given="1II")
    assert abs(value - 1) < 4 * std < 0.25
    bits, weights = found.weighted_shots(draws=4)
    assert weights @ (bits[:, 0] != bits[:, 2]) == pytest.approx(0, abs=0.03)


def test_aer_runs_the_twirl():
    backend = ReadoutSimulator(model_of(RATES), seed_simulator=1)
    assert_near(estimated(backend, [(relay(), "IIZ")], default_shots=4000)[0], -1, 0.05)
    ideal = estimated(AerSimulator(), [(relay(), "IIZ")], default_shots=1000, seed=1)
    assert ideal[0].data.evs == pytest.approx(-1)


def test_no_condition_comes_between_the_measurements_of_a_layer():
    steering = Steering(long_range_cnot(8))
    circuit, _ = Twirl(steering.circuit, steering.steps).variant([], np.zeros(6, int))
    names = [step.name for step in open_ended(circuit, 8, None).data]
    assert names[names.index("measure") :][:7] == ["measure"] * 6 + ["barrier"]


@pytest.mark.parametrize("kind", [MitigatedEstimator, MitigatedSampler])
def test_ibm_gets_one_job_and_each_circuit_once(kind):
    service, circuit = StandIn(FakeKingston(), "Queued"), QuantumCircuit(156, 1)
    circuit.compose(relay(Parameter("a")), inplace=True)
    asked = [on("Z", [0], 156)] * (kind is MitigatedEstimator)
    pub = (with_readout(circuit, [0]), *asked, np.linspace(0, 1, 20)[:, None])
    kind(service.backend, progress=False).run([pub])
    (job,) = service.submitted
    assert sum(sent.has_control_flow_op() for sent in job.program.circuits) == 2
