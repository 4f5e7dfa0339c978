"""A sweep that is sent as one circuit does what its rows do as circuits of their own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Operator, Pauli, Statevector, random_statevector

from qiskit_cremst.core.pauli import REFERENCE, SETTING_LETTERS, SETTING_ROTATIONS
from qiskit_cremst.execution.call import Call
from qiskit_cremst.execution.circuits import shortcuts
from qiskit_cremst.execution.circuits.rotations import setting_circuits
from qiskit_cremst.execution.circuits.sweep import Sweep
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.jobs.reading import with_width
from qiskit_cremst.execution.jobs.rows import SweepRows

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


def sent_rows(circuit, values, codes, qubits, *, templates):
    """The bound circuit of each row, as a template or a plain circuit has it."""
    shots, places = np.full(len(codes), 9), range(len(codes))
    rows = SweepRows([Sweep(circuit, values, codes, shots, qubits)], Device(MANILA))
    if not templates:
        return rows.circuits(places)
    pubs = rows.template_pubs(places, 9)
    return [template.assign_parameters(row) for template, table, _ in pubs for row in table]


def over_rotated_z(circuit, state, excess):
    """⟨Z⟩ of qubit 0 after its gates, of which every pulse turns too far."""
    pulses = {"sx": RXGate(np.pi / 2 + excess), "x": RXGate(np.pi + 1.7 * excess)}
    for step in circuit.data:
        if step.name not in ("barrier", "measure"):
            state = state.evolve(pulses.get(step.name, step.operation))
    return state.expectation_value(Pauli("Z")).real


@pytest.mark.parametrize("templates", [True, False])
def test_an_over_rotation_cancels_to_first_order_over_the_frames(templates):
    """In X and Y over any two opposite flips, in Z over four frames, and in each reference."""
    codes = np.arange(len(SETTING_LETTERS), dtype=np.uint8)[:, None]
    sent = sent_rows(QuantumCircuit(1), np.empty((len(codes), 0)), codes, (0,), templates=templates)
    sent, excess = dict(zip(SETTING_LETTERS, sent, strict=True)), 1e-3
    designs = {"X": ["XU", "XM", "FU", "FM"], "Y": ["YV", "YN", "GV", "GN"], "Z": ["ZWHP"]}
    for seed in range(5):
        state = random_statevector(2, seed)
        for basis, frames in [(name, one) for name, own in designs.items() for one in own]:
            signs = [-1 if letter in "UVWMNP" else 1 for letter in frames]
            read = [over_rotated_z(sent[letter], state, excess) for letter in frames]
            error = np.dot(signs, read) / len(frames) - state.expectation_value(Pauli(basis))
            assert abs(error) < 3 * excess**2, frames
    for letter, value in (("0", 1), ("1", -1)):
        found = over_rotated_z(sent[letter], Statevector([1, 0]), excess)
        assert abs(found - value) < 3 * excess**2


@pytest.mark.parametrize(("frames", "circuits"), [(2, 1), (400, 2)])
def test_values_are_bound_where_repeating_them_takes_more_bytes(frames, circuits):
    circuit, rng = QuantumCircuit(2), np.random.default_rng(0)
    for angle in ParameterVector("θ", 100):
        circuit.rz(angle, 1)
    values = rng.random((2, 100)).repeat(frames, axis=0)
    codes = rng.integers(REFERENCE, size=(2 * frames, 1), dtype=np.uint8).repeat(2, axis=1)
    rows = SweepRows(
        [Sweep(circuit, values, codes, np.full(len(codes), 9), (0, 1))], Device(MANILA)
    )
    pubs = rows.template_pubs(range(len(codes)), 9)
    assert [len(table) for _, table, _ in pubs] == [len(codes) // circuits] * circuits
    template, table, _ = pubs[-1]
    assert template.num_parameters <= 3 + 100 * (circuits == 1)
    expected = circuit.assign_parameters(values[-1])
    for qubit in range(2):
        expected.unitary(SETTING_ROTATIONS[codes[-1, 0]], qubit)
    assert unitary(template.assign_parameters(table[-1])).equiv(Operator(expected))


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
    assert [len(job.program.circuits) for job in service.submitted] == [4]


def test_the_public_calls_build_the_same_circuits_as_the_private_ones(monkeypatch):
    def build():
        codes = np.array([[0, 4, 7], [REFERENCE + 1] * 3], np.uint8)
        return setting_circuits(circuit, codes, QUBITS, MANILA.target) + prepare(["+l1"])

    circuit = ansatz()
    quick = build()
    monkeypatch.setattr(shortcuts, "has_shortcuts", lambda: False)
    assert build() == quick
