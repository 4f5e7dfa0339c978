"""Every way to spend QPU time, as one small piece of work with a known answer."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import (
    MitigatedEstimator,
    MitigatedSampler,
    Mitigator,
    calibrate,
    preview_calibration,
)

from .stand_in import flips, model_of

MANILA = FakeManilaV2()
QUBITS = (3, 0, 2)
MODEL = model_of(QUBITS)
SHOTS = 3_001
# Unequal weights give the three bases unequal shots.
OBSERVABLE = SparsePauliOp(["IZZII", "IXXIZ", "IYYII"], [1, 0.37, -0.21])
VALUE = 1 - 0.37 + 0.21


def state():
    """Qubit 0 in 1, and qubits 2 and 3 in (|00⟩ + |11⟩) / √2, in Manila's gates."""
    circuit = QuantumCircuit(5)
    circuit.x(0)
    circuit.rz(np.pi / 2, 2)
    circuit.sx(2)
    circuit.rz(np.pi / 2, 2)
    circuit.cx(2, 3)
    return circuit


def measured(circuit):
    circuit = circuit.copy()
    circuit.add_register(ClassicalRegister(3, "c"))
    circuit.measure([0, 2, 3], range(3))
    return circuit


class Calibrating:
    """One stage, since the clusters are given."""

    def __init__(self, backend, circuit=None, **options):
        self._arguments, self._options = (backend, QUBITS), options
        self._design = {"shots": SHOTS, "clusters": [[qubit] for qubit in QUBITS]}

    def preview(self):
        return preview_calibration(*self._arguments, **self._design)

    def run(self):
        return calibrate(*self._arguments, **self._design, **self._options)

    @staticmethod
    def check(calibration):
        expected = [1 - np.mean(flips(qubit)) for qubit in QUBITS]
        assert calibration.model.assignment_fidelities == pytest.approx(expected, abs=0.025)


class Planning:
    def __init__(self, backend, circuit=None, **options):
        self._backend, self._circuit, self._options = backend, circuit or state(), options
        self.plan = Mitigator(MODEL, "linear").plan(OBSERVABLE, shots=SHOTS)

    def preview(self):
        return self.plan.preview(self._backend, self._circuit)

    def run(self):
        return self.plan.run(self._circuit, self._backend, **self._options)

    @staticmethod
    def check(data):
        found = Mitigator(MODEL, "linear").estimate(data, OBSERVABLE)
        assert found.values[0] == pytest.approx(VALUE, abs=0.08)


class Estimating:
    """With the default method, which needs frames and reference circuits."""

    def __init__(self, backend, circuit=None, **options):
        self.primitive = MitigatedEstimator(backend, default_shots=SHOTS, **options)
        self.pubs = [(circuit or state(), OBSERVABLE)]

    def preview(self):
        return self.primitive.preview(self.pubs)

    def start(self):
        return self.primitive.run(self.pubs)

    def run(self):
        return self.start().result()

    @staticmethod
    def check(result):
        assert result[0].data.evs == pytest.approx(VALUE, abs=0.12)


class Sampling(Estimating):
    def __init__(self, backend, circuit=None, **options):
        self.primitive = MitigatedSampler(backend, MODEL, default_shots=SHOTS, **options)
        self.pubs = [measured(circuit or state())]

    @staticmethod
    def check(result):
        counts = result[0].data.c.get_counts()
        assert sum(counts.values()) == SHOTS
        assert [counts["001"], counts["111"]] == pytest.approx([SHOTS / 2] * 2, rel=0.08)


PRIMITIVES = [Estimating, Sampling]
WITH_A_CIRCUIT = [Planning, *PRIMITIVES]
ALL = [Calibrating, *WITH_A_CIRCUIT]
