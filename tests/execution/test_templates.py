"""A sweep that is sent as one circuit does what its rows do as circuits of their own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator

from qiskit_cremst.core.pauli import REFERENCE, SETTING_ROTATIONS
from qiskit_cremst.execution.call import Call
from qiskit_cremst.execution.circuits import shortcuts
from qiskit_cremst.execution.circuits.rotations import setting_circuits
from qiskit_cremst.execution.circuits.sweep import Sweep
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.jobs.reading import with_width
from qiskit_cremst.execution.jobs.sweep_rows import SweepRows

from .entry_points import MANILA, QUBITS
from .stand_in import SAMPLERS, StandIn
from .support import as_counts, prepare


def ansatz():
    """Its parameters' names sort before and after those of a template's own."""
    circuit = QuantumCircuit(5)
    for name, qubit in (("z", 0), ("a", 3)):
        circuit.sx(qubit)
        circuit.rz(Parameter(name), qubit)
    circuit.cx(3, 2)
    return circuit


def unitary(circuit):
    return Operator(circuit.remove_final_measurements(inplace=False))


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([1, 3, 6, REFERENCE]))
def test_each_row_of_a_template_is_its_circuit_and_its_setting(seed, letters):
    rng, circuit = np.random.default_rng(seed), ansatz()
    values, codes = rng.uniform(-7, 7, (3, 2)), rng.integers(letters, size=(3, 3), dtype=np.uint8)
    rows = SweepRows([Sweep(circuit, values, codes, np.full(3, 9), QUBITS)], Device(MANILA))
    ((template, table, _),) = rows.template_pubs([2, 0, 1], 9)
    for row, bound in zip([2, 0, 1], table, strict=True):
        expected = circuit.assign_parameters(values[row])
        for qubit, code in zip(QUBITS, codes[row], strict=True):
            expected.unitary(SETTING_ROTATIONS[code], qubit)
        assert unitary(template.assign_parameters(bound)).equiv(Operator(expected))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_row_gets_its_own_shots_back(sampler, temporary_root):
    """Rows of three templates alternate, and one keeps a bit from the middle of its circuit."""
    turned = QuantumCircuit(5)
    turned.sx(3)
    turned.rz(Parameter("θ"), 3)
    turned.sx(3)
    early = QuantumCircuit(5)
    early.add_register(ClassicalRegister(2, "early"))
    early.x(2)
    early.measure(2, 1)
    early.x(2)
    z, w = 2, 5
    codes = np.array([[z, z, w], [REFERENCE, REFERENCE + 1, REFERENCE], [z, z, z]], np.uint8)
    first = Sweep(turned, np.array([[0], [0], [np.pi]]), codes, np.array([40, 80, 120]), QUBITS)
    second = Sweep(early, np.empty((1, 0)), codes[2:], np.array([80]), QUBITS, keeps_clbits=True)
    service = StandIn(MANILA)
    with Call(None, Device(sampler(service.backend))) as call:
        table = call.run("run", SweepRows([first, second, first], call.device)).table()
    tables = list(map(with_width, table.split([3, 1, 3]), [3, 4, 3]))
    likeliest = [[max(counts, key=counts.get) for counts in as_counts(table)] for table in tables]
    assert likeliest == [["101", "010", "000"], ["1000"], ["101", "010", "000"]]
    assert [table.shots.tolist() for table in tables[:2]] == [[40, 80, 120], [80]]
    assert [len(job.program.circuits) for job in service.submitted] == [3]


def test_the_public_calls_build_the_same_circuits_as_the_private_ones(monkeypatch):
    def build():
        codes = np.array([[0, 4, 7], [REFERENCE + 1] * 3], np.uint8)
        return setting_circuits(circuit, codes, QUBITS, MANILA.target) + prepare(["+l1"])

    circuit = ansatz()
    quick = build()
    monkeypatch.setattr(shortcuts, "has_shortcuts", lambda: False)
    assert build() == quick
