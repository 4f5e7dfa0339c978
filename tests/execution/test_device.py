import copy

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate
from qiskit.primitives import BackendSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakePerth, FakeSherbrooke

from qiskit_cremst.core.labels import parse_bases
from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.execution.circuits.rotations import setting_circuits
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.jobs.workload import workload

from .stand_in import SAMPLERS, StandIn
from .support import (
    EXPECTED,
    LABELS,
    QUBITS,
    SEEDED,
    SHOTS,
    LocalSampler,
    as_counts,
    prepare,
    run_circuits,
)

pytestmark = pytest.mark.filterwarnings("ignore:Options .* have no effect in local")

PERTH = FakePerth()


def run(device, labels, shots, qubits=QUBITS):
    circuits = prepare(labels, qubits, device.target)
    return run_circuits(circuits, shots, device, qubits=qubits)


def likeliest(table):
    return [max(counts, key=counts.get) for counts in as_counts(table)]


KINDS = {
    "statevector": (StatevectorSampler, None),
    "unknown": (LocalSampler, "mock"),
    "aer": (AerSimulator, "aer_simulator"),
    "aer from fake": (lambda: AerSimulator.from_backend(PERTH), "aer_simulator_from(fake_perth)"),
    "aer sampler": (AerSampler, "aer_simulator"),
    "basic": (BasicSimulator, "basic_simulator"),
    "generic": (lambda: GenericBackendV2(7, seed=0), "generic_backend_7q"),
    "fake": (lambda: PERTH, "fake_perth"),
    "backend sampler": (lambda: BackendSamplerV2(backend=PERTH), "fake_perth"),
    "runtime": (lambda: SamplerV2(PERTH, options=SEEDED), "fake_perth"),
    "runtime batch": (lambda: SamplerV2(Batch(PERTH), options=SEEDED), "fake_perth"),
    "server side": (lambda: SAMPLERS[-1](Batch(PERTH)), "fake_perth"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_returns_the_circuits_in_order(kind):
    make, name = KINDS[kind]
    device = Device(make())
    table = run(device, LABELS[:3], [60, 90, 60])
    assert likeliest(table) == list(LABELS[:3])
    assert table.shots.tolist() == [60, 90, 60]
    assert (device.name, device.remote) == (name, False)


def shot_by_shot():
    """A simulator that draws every shot from a seed of its own."""
    noise = NoiseModel(["u"])
    noise.add_all_qubit_quantum_error(pauli_error([("X", 0.5), ("I", 0.5)]), "u")
    return AerSimulator(method="statevector", noise_model=noise)


def with_seed(simulator, seed):
    simulator.set_options(seed_simulator=seed)
    return simulator


SEEDED_KINDS = {
    "statevector": lambda: StatevectorSampler(seed=5),
    "aer": lambda: with_seed(shot_by_shot(), 5),
    "aer sampler": lambda: AerSampler.from_backend(shot_by_shot(), seed=5),
    "backend sampler": lambda: BackendSamplerV2(
        backend=shot_by_shot(), options={"seed_simulator": 5}
    ),
    "runtime": lambda: SamplerV2(shot_by_shot(), options=SEEDED),
    "server side": lambda: SAMPLERS[-1](shot_by_shot(), options=SEEDED),
}


@pytest.mark.parametrize("kind", SEEDED_KINDS)
def test_a_seed_reproduces_a_run_but_repeats_no_random_numbers(kind):
    given = SEEDED_KINDS[kind]()
    options = copy.deepcopy(getattr(given, "options", None))

    def two_runs():
        device = Device(given)
        runs = [run(device, ["0+0+0+"] * 3, [50, 50, 51], range(6)) for _ in range(2)]
        return [counts for table in runs for counts in as_counts(table)]

    counts = two_runs()
    assert counts == two_runs()
    for index, one in enumerate(counts):
        for other in counts[:index]:
            assert sum(abs(one.get(key, 0) - other.get(key, 0)) for key in one | other) > 1
    assert getattr(given, "options", None) == options
    assert getattr(given, "seed", 5) == 5


@pytest.mark.parametrize("seed", [None, 5])
def test_long_aer_circuits_share_no_shots(seed):
    device = Device(AerSampler.from_backend(shot_by_shot(), seed=seed))
    bits = run(device, ["0", "0"], [2400, 2400], [0]).packed[0]
    assert np.mean(bits[2113:2400] == bits[2400 : 2400 + 287]) < 0.75


def test_the_seed_argument_seeds_a_backend():
    def counts(seed):
        return as_counts(run(Device(AerSimulator(), seed=seed), ["+++"], [2000]))

    assert counts(1) == counts(1) != counts(2)
    assert counts(None) != counts(None)


def test_new_devices_of_one_seed_give_different_runs_their_own_numbers():
    tables = [run(Device(StatevectorSampler(seed=5)), ["+++", x], [64, 1]) for x in ("000", "111")]
    assert tables[0].packed[0, :64].tolist() != tables[1].packed[0, :64].tolist()


@pytest.mark.parametrize(
    "make",
    [AerSimulator, AerSampler, lambda: BackendSamplerV2(backend=AerSimulator())],
    ids=["aer", "aer sampler", "backend sampler"],
)
def test_aer_runs_more_qubits_than_it_advertises(make):
    device = Device(make())
    label = "0011" * 25
    assert device.check_qubits(range(100)) == tuple(range(100))
    assert as_counts(run(device, [label], [5], range(100))) == [{label: 5}]


def test_a_state_vector_leaves_out_idle_qubits():
    assert as_counts(run(Device(StatevectorSampler()), LABELS, SHOTS, [90, 2, 50])) == EXPECTED


def test_aer_gets_gates_that_it_knows_and_that_its_noise_acts_on():
    noise = NoiseModel(["rz", "sx", "cx"])
    noise.add_all_qubit_quantum_error(pauli_error([("X", 1)]), "measure")
    circuit = QuantumCircuit(70)
    circuit.append(QFTGate(2), [68, 69])
    circuits = setting_circuits(circuit, parse_bases(["XU"]), [68, 69], None)
    table = run_circuits(circuits, [9], Device(AerSimulator(noise_model=noise)))
    assert as_counts(table) == [{"10": 9}]


def test_a_subclass_is_run_through_its_own_method_with_its_own_choices():
    seen = []

    class Watched(AerSimulator):
        def run(self, circuits, **options):
            seen.append(set(options))
            return super().run(circuits, **options)

    assert likeliest(run(Device(Watched()), ["0" * 9 + "1"], [5], range(10))) == ["0" * 9 + "1"]
    assert seen == [{"shots", "seed_simulator"}]


def test_a_large_device_keeps_the_noise_of_the_qubits_in_use():
    noise = NoiseModel(["u"])
    for qubit in range(3, 30):
        noise.add_quantum_error(pauli_error([("X", 1)]), "u", [qubit])
    assert as_counts(run(Device(AerSimulator(noise_model=noise)), ["001"], [5])) == [{"100": 5}]
    assert len(noise.to_dict()["errors"]) == 27


@pytest.mark.parametrize("wrap", [lambda fake: fake, SamplerV2], ids=["backend", "runtime"])
def test_a_fake_device_of_127_qubits_runs_at_full_width(wrap):
    label = "001" * 42 + "1"
    table = run(Device(wrap(FakeSherbrooke())), [label], [20], range(127))
    ones = table.row_weights @ table.bits(0, table.offsets[1])
    assert np.sum((ones > 10) == [letter == "1" for letter in label[::-1]]) > 120


def test_what_a_device_tells():
    device = Device(SamplerV2(PERTH))
    assert device.target is PERTH.target
    assert device.rep_delay == pytest.approx(250e-6)
    assert Device(SamplerV2(PERTH, {"execution": {"rep_delay": 1e-4}})).rep_delay == 1e-4
    assert Device(StatevectorSampler()).target is None
    assert workload([100_000] * 101, device).jobs == 2
    assert workload([100_001], device).jobs == 1
    with pytest.raises(ValueError, match=r"no qubit 7.*0 to 6"):
        device.check_qubits([2, 7])
    with pytest.raises(ValueError, match="duplicate"):
        device.check_qubits([2, 2])


@pytest.mark.parametrize("given", [None, "ibm_perth", AerSimulator, StatevectorEstimator()])
def test_other_objects_are_refused(given):
    with pytest.raises(TypeError, match="BackendV2 or a BaseSamplerV2"):
        Device(given)


def test_an_ibm_backend_runs_through_the_runtimes_sampler(temporary_root):
    service = StandIn(PERTH)
    device = Device(service.backend)
    table = run(device, LABELS, SHOTS)
    assert (likeliest(table), tuple(table.shots)) == (list(LABELS), SHOTS)
    assert (device.name, device.remote, len(service.submitted)) == (PERTH.backend_name, True, 1)


def test_a_job_whose_id_never_arrived_is_found_by_its_tag(tmp_path):
    service = StandIn(PERTH)
    sampler = SamplerV2(service.backend, {"environment": {"job_tags": ["mine"]}})

    def attempt():
        device = Device(sampler)
        return run_circuits(prepare(target=device.target), SHOTS, device, tmp_path)

    service.loses_replies = True
    with pytest.raises(ExecutionError, match="could not be submitted"):
        attempt()
    assert likeliest(attempt()) == list(LABELS)
    (job,) = service.submitted
    assert job.tags[0] == "mine"
    assert sampler.options.environment.job_tags == ["mine"]
