"""Backends that behave as those of AQT and IQM do, and those providers' own where installed."""

import itertools
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CZGate, RGate, RZGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from qiskit_cremst import MitigatedEstimator, MitigatedSampler, Mitigator, ReadoutModel, calibrate
from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.execution.devices import device as device_module
from qiskit_cremst.execution.devices.device import Device

from .support import EXPECTED, SHOTS, as_counts, prepare, run_circuits

IDEAL = ReadoutModel.ideal([0, 1])
OBSERVABLES = [SparsePauliOp(label) for label in ("ZZ", "XX", "YZ", "IZ")]


class Provider(BackendV2):
    """Seven noiseless qubits, which are all coupled. ``sent`` has each job's circuits and shots."""

    max_circuits = 50

    def __init__(self):
        super().__init__(name="provider")
        self.sent, self._target = [], Target(num_qubits=7)
        for gate in (RGate(Parameter("θ"), Parameter("φ")), RZGate(Parameter("λ")), Measure()):
            self._target.add_instruction(gate, {(qubit,): None for qubit in range(7)})
        self._target.add_instruction(CZGate(), dict.fromkeys(itertools.permutations(range(7), 2)))

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options()

    def run(self, circuits, shots):
        self.sent.append((circuits, shots))
        return AerSimulator().run(circuits, shots=shots, seed_simulator=10**6 * len(self.sent))


class Ions(Provider):
    MAX_SHOTS = 2000

    def get_scheduling_stage_plugin(self):
        return "default"


def tilted(angle=4.0):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.rx(-0.5, 1)
    return circuit


def exact(observables=OBSERVABLES):
    return [Statevector(tilted()).expectation_value(one).real for one in observables]


def test_a_shot_limit_that_is_a_class_attribute_is_kept():
    calibration = calibrate(ions := Ions(), [0], shots=30_000)
    assert max(shots for _, shots in ions.sent) <= 2000
    assert sum(len(circuits) * shots for circuits, shots in ions.sent) == calibration.shots


def test_every_circuit_passes_the_backends_own_transpiler(monkeypatch):
    def marking(circuit, backend, **options):
        circuit = transpile(circuit, backend, **options)
        circuit.metadata = {**circuit.metadata, "marked": backend}
        return circuit

    monkeypatch.setattr(device_module, "transpile", marking)
    ions, sampled = Ions(), tilted().measure_all(inplace=False)
    calibrate(ions, [0], shots=5000)
    result = MitigatedEstimator(ions, IDEAL).run([(tilted(), OBSERVABLES)]).result()
    MitigatedSampler(ions, IDEAL).run([sampled], shots=10).result()
    circuits = Mitigator(IDEAL).plan("XY", shots=10).circuits(tilted(), ions)
    circuits += [circuit for job, _ in ions.sent for circuit in job]
    assert all(circuit.metadata["marked"] is ions for circuit in circuits)
    assert result[0].data.evs == pytest.approx(exact(), abs=0.05)


def test_our_register_is_found_in_a_result_that_names_none():
    """IQM's results have keys such as ``"01 1"``, and only a name in their header."""

    class Nameless(Provider):
        def run(self, circuits, shots):
            counts = super().run(circuits, shots).result().get_counts
            data = [{"counts": dict(counts(index))} for index in range(len(circuits))]
            results = [{"shots": shots, "success": True, "data": own, "header": {}} for own in data]
            names = dict.fromkeys(("backend_name", "backend_version", "job_id"), "")
            result = Result.from_dict({**names, "success": True, "results": results})
            return SimpleNamespace(result=lambda: result)

    circuit = QuantumCircuit(2, 3)
    circuit.x(0)
    circuit.measure(0, 1)
    circuit.cx(0, 1)
    circuit.x(0)
    result = MitigatedEstimator(Nameless(), default_shots=400).run([(circuit, ["IZ", "ZI"])])
    assert result.result()[0].data.evs == pytest.approx([1, -1])


@pytest.mark.parametrize("model", [IDEAL, None])
def test_a_transpiler_may_add_a_wire_for_a_resonator(model):
    via_resonator = QuantumCircuit(8)
    via_resonator.ry(4.0, 0)
    via_resonator.swap(0, 7)
    via_resonator.cx(7, 1)
    via_resonator.swap(0, 7)
    via_resonator.rx(-0.5, 1)
    laid_out = transpile(via_resonator, initial_layout=range(8), optimization_level=0)
    observables = [one.apply_layout([0, 1], 8) for one in OBSERVABLES]
    estimator = MitigatedEstimator(Provider(), model)
    result = estimator.run([(laid_out, observables)]).result()
    assert result[0].data.evs == pytest.approx(exact(), abs=0.05)
    with pytest.raises(ValueError, match="has 8 qubits, but the device has 7"):
        estimator.run([(via_resonator, observables)])


@pytest.mark.parametrize("fetch", ["retrieve_job", "restore_job"])
def test_a_backend_that_finds_its_jobs_again_is_remote(fetch, tmp_path):
    jobs, persisted = [], []

    class Cloud(Provider):
        def run(self, circuits, shots):
            jobs.append(super().run(circuits, shots))
            job_id, persist = str(len(jobs) - 1), lambda: persisted.append(job_id)
            broken = mock.Mock(side_effect=OSError)
            return SimpleNamespace(job_id=lambda: job_id, result=broken, persist=persist)

    setattr(Cloud, fetch, lambda _, job_id: jobs[int(job_id)])
    device = Device(Cloud())
    arguments = prepare(target=device.target), SHOTS, device, tmp_path
    with pytest.raises(ExecutionError, match="could not be fetched"):
        run_circuits(*arguments)
    assert as_counts(run_circuits(*arguments)) == EXPECTED
    assert (len(jobs), persisted) == (1, ["0"])
    assert not Device(BackendSamplerV2(backend=Cloud())).remote


def aqt():
    """The offline simulator, behind the check that AQT's cloud makes of each job."""
    backend = pytest.importorskip("qiskit_aqt_provider").AQTProvider().offline.ideal()
    simulate = backend.run

    def run(circuits, shots):
        turns = [step.params[0] for c in circuits for step in c.get_instructions("r")]
        assert all(0 <= turn <= np.pi for turn in turns)
        return simulate(circuits, shots=shots)

    backend.run = run
    return backend


def iqm():
    return pytest.importorskip("iqm.qiskit_iqm.fake_backends.fake_deneb").IQMFakeDeneb()


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CremstWarning")
@pytest.mark.parametrize("make", [aqt, iqm])
def test_a_providers_own_simulator_gives_the_right_values(make):
    backend, angle = make(), Parameter("θ")
    circuit = transpile(tilted(angle), backend, initial_layout=[0, 1], optimization_level=1)
    observables = [one.apply_layout(circuit.layout) for one in OBSERVABLES]
    for calibration in (None, calibrate(backend, [0, 1], shots=60_000)):
        estimator = MitigatedEstimator(backend, calibration)
        result = estimator.run([(circuit, observables, [4.0])]).result()
        # IQM's fake has gate errors.
        assert result[0].data.evs == pytest.approx(exact(), abs=0.1)
