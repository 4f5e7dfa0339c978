"""How many jobs a call takes, how long they run and how large they are."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime import SamplerV2

from qiskit_cremst import (
    MitigatedEstimator,
    MitigatedSampler,
    Mitigator,
    preview_calibration,
    submit_calibration,
)
from qiskit_cremst.execution.circuits.user_circuit import duration
from qiskit_cremst.execution.devices import device

from .entry_points import (
    ALL,
    MANILA,
    MODEL,
    OBSERVABLE,
    QUBITS,
    WITH_A_CIRCUIT,
    Estimating,
    Planning,
    Sampling,
    measured,
    state,
)
from .stand_in import StandIn

pytestmark = pytest.mark.usefixtures("temporary_root")
SLOW = {"execution": {"rep_delay": 4e-3}}


def waiting(microseconds):
    circuit = state()
    circuit.delay(microseconds, 3, unit="us")
    return circuit


def ansatz(layers):
    circuit = QuantumCircuit(5)
    for layer in np.reshape(ParameterVector("θ", 5 * layers), (layers, 5)):
        for qubit, angle in enumerate(layer):
            circuit.sx(qubit)
            circuit.rz(angle, qubit)
        circuit.cx([0, 2, 1, 3], [1, 3, 2, 4])
    return circuit


@pytest.mark.parametrize("entry", ALL)
def test_a_preview_tells_the_qpu_time(entry):
    usual, slow = entry(MANILA).preview(), entry(SamplerV2(MANILA, SLOW)).preview()
    assert usual.seconds == pytest.approx(2 + usual.shots * 350e-6, rel=0.002)
    assert slow.seconds == pytest.approx(2 + slow.shots * 4.1e-3, rel=0.002)
    assert str(slow).endswith("1 job, about 14 s of QPU time")
    assert entry(StatevectorSampler()).preview().seconds is None


@pytest.mark.parametrize("entry", [Planning, Sampling])
def test_the_circuits_duration_counts(entry):
    short, long = (entry(MANILA, waiting(n)).preview() for n in (0, 1000))
    assert long.seconds - short.seconds == pytest.approx(long.shots * 1e-3)


def test_a_duration_is_the_longest_path():
    circuit = QuantumCircuit(5, 1)
    circuit.cx(0, 1)
    circuit.x(4)
    circuit.measure(1, 0)
    with circuit.for_loop(range(3)), circuit.if_test((0, 1)):
        circuit.sx(2)
    steps = [("cx", (0, 1), 1), ("measure", (1,), 1), ("sx", (2,), 3)]
    expected = sum(MANILA.target[name][qubits].duration * times for name, qubits, times in steps)
    assert duration(circuit, MANILA.target) == pytest.approx(expected)


def test_no_job_of_a_slow_device_nears_three_hours(tmp_path):
    service = StandIn(MANILA, "Queued")
    sampler = SamplerV2(service.backend, SLOW)
    submit_calibration(sampler, QUBITS, shots=12_000_000, checkpoint=tmp_path / "run")
    assert len(service.submitted) == 2
    assert max(job.executions for job in service.submitted) * 4e-3 < 2.5 * 3600


def test_a_short_pause_between_shots_has_a_short_overhead():
    fast = Planning(SamplerV2(MANILA, {"execution": {"rep_delay": 1e-6}})).preview()
    assert 100_000 < fast.shots / (fast.seconds - 2) < 150_000


def test_ibms_published_shot_limit_does_not_split_a_pub():
    service, shots = StandIn(MANILA, "Queued"), MANILA.configuration().max_shots * 2 + 1
    Sampling(service.backend).primitive.run([measured(state())], shots=shots)
    (job,) = service.submitted
    assert job.executions >= shots


@pytest.mark.filterwarnings("ignore:.*max_execution_time")
@pytest.mark.parametrize(
    "limit", [{"max_execution_time": 8}, {"environment": {"max_execution_time": 8}}]
)
def test_no_job_of_a_long_circuit_passes_the_samplers_time_limit(limit):
    service = StandIn(MANILA, "Queued")
    work = Sampling(SamplerV2(service.backend, limit), waiting(15_000))
    work.start()
    assert len(service.submitted) == work.preview().jobs > 1
    assert max(job.executions for job in service.submitted) * 15.25e-3 + 2 < 8


def test_no_job_passes_the_size_limit(monkeypatch):
    monkeypatch.setattr(device, "_IBM_JOB_BYTES", 60_000)
    service, values = StandIn(MANILA, "Queued"), np.random.default_rng(0).random((400, 40))
    sampler = MitigatedSampler(service.backend, MODEL)
    sampler.run([(measured(ansatz(8)), values)], shots=10)
    sizes = [job.size for job in service.submitted]
    assert max(sizes) < 60_000 < sum(sizes) / 2
    assert service.executions == 4000


@pytest.mark.parametrize(("model", "circuits"), [(MODEL, 1), (None, 3)])
def test_a_sweep_sends_its_circuit_once(model, circuits):
    """The other two are those of the references, before and after it."""
    service, values = StandIn(MANILA, "Queued"), np.random.default_rng(0).random((20, 40))
    MitigatedEstimator(service.backend, model).run([(ansatz(8), OBSERVABLE, values)])
    (job,) = service.submitted
    assert len(job.program.circuits) == circuits


@pytest.mark.parametrize("model", [MODEL, None])
def test_pubs_of_unlike_precision_share_a_job(model):
    pubs = [(state(), OBSERVABLE, None, precision) for precision in (0.05, 0.013, 0.003)]
    assert MitigatedEstimator(MANILA, model, pilot=False).preview(pubs).jobs == 1


def test_a_samplers_pubs_share_a_job_and_keep_their_shots():
    service, shots = StandIn(MANILA), [100, 1024, 300]
    pubs = [(measured(state()), None, count) for count in shots]
    result = MitigatedSampler(service.backend, MODEL).run(pubs).result()
    assert [pub.data.c.num_shots for pub in result] == shots
    # Equal shots for 8, 32 and 16 frames.
    assert (len(service.submitted), service.executions) == (1, 104 + 1024 + 304)


@pytest.mark.parametrize("shots", [50_001, 3_333_333])
def test_each_stage_of_a_calibration_is_one_job(shots):
    assert preview_calibration(MANILA, range(5), shots=shots).jobs == 2


@pytest.mark.parametrize("entry", WITH_A_CIRCUIT)
def test_a_circuit_that_breaks_the_coupling_map_costs_nothing(entry):
    service, circuit = StandIn(MANILA), state()
    circuit.cx(0, 3)
    work = entry(service.backend, circuit)
    for call in (work.preview, work.run):
        with pytest.raises(ValueError, match=r"not coupled.*Transpile it"):
            call()
    assert not service.submitted


def test_absurd_sizes_cost_nothing():
    service, circuit = StandIn(MANILA), state()
    circuit.rz(Parameter("θ"), 0)
    backend, sets = service.backend, np.zeros((300_000, 1))
    plan = Mitigator(MODEL, "linear").plan(OBSERVABLE, shots=10**12)
    for call in [
        lambda: plan.preview(backend),
        lambda: plan.run(state(), backend),
        lambda: preview_calibration(backend, QUBITS, shots=10**12),
        lambda: MitigatedEstimator(backend, default_shots=10**12).run([(state(), OBSERVABLE)]),
        lambda: Estimating(backend).primitive.run([(circuit, OBSERVABLE, sets)]),
        lambda: Sampling(backend).primitive.run([measured(state())], shots=10**12),
        lambda: Sampling(backend).primitive.run([(measured(circuit), sets)]),
    ]:
        with pytest.raises(ValueError, match=r"\d,000"):
            call()
    assert not service.submitted
