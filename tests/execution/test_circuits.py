import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import HGate, RZGate, SXGate, UGate, XGate
from qiskit.converters import circuit_to_dag
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BaseExperiment, CompositeAnalysis, ParallelExperiment

from qiskit_cremst.core.labels import parse_bases
from qiskit_cremst.execution.circuits.measurements import KEEP_MEASUREMENTS, find_measurements
from qiskit_cremst.execution.circuits.rotations import setting_circuits
from qiskit_cremst.formats.counts.bits import shot_table

from .support import QUBITS, as_counts, prepare

LINE = GenericBackendV2(8, coupling_map=[[q, q + 1] for q in range(7)], seed=0).target
TARGETS = pytest.mark.parametrize("target", [None, LINE], ids=["no target", "line"])

H, X = HGate().to_matrix(), XGate().to_matrix()
ROTATIONS = {"X": H, "Y": H @ np.diag([1, -1j]), "Z": np.eye(2)}
ROTATIONS |= {flipped: X @ ROTATIONS[plain] for flipped, plain in zip("UVW", "XYZ", strict=True)}
STATES = {letter: Statevector.from_label(letter) for letter in "01+-rl"}
STATES |= {
    letter: Statevector([3**-0.5, (2 / 3) ** 0.5 * np.exp(2j * np.pi * turn / 3)])
    for turn, letter in enumerate("abc")
}


def append(circuit, basis="ZZZ", qubits=QUBITS, target=None):
    return setting_circuits(circuit, parse_bases([basis]), qubits, target)[0]


def outcomes(circuit, width=3):
    return as_counts(shot_table(AerSimulator().run(circuit, shots=20).result(), width))[0]


def unmeasured(circuit):
    return circuit.remove_final_measurements(inplace=False)


def is_native(circuit, target):
    return all(
        target.instruction_supported(step.name, tuple(map(circuit.qubits.index, step.qubits)))
        for step in circuit.data
        if step.name != "barrier"
    )


@TARGETS
@pytest.mark.parametrize("label", ["01+", "-rl", "abc"])
def test_preparations_put_each_state_on_its_qubit(target, label):
    (circuit,) = prepare([label], target=target)
    factors = [STATES["0"]] * (7 if target is None else 8)
    for qubit, letter in zip(QUBITS, label[::-1], strict=True):
        factors[qubit] = STATES[letter]
    expected = factors[0]
    for factor in factors[1:]:
        expected = factor.tensor(expected)
    assert Statevector(unmeasured(circuit)).equiv(expected)
    assert circuit.metadata == {"preparation": label}
    (barrier,) = circuit.get_instructions("barrier")
    assert tuple(map(circuit.qubits.index, barrier.qubits)) == QUBITS


@TARGETS
def test_the_first_qubit_is_the_rightmost_bit(target):
    assert outcomes(prepare(["011"], target=target)[0]) == {"011": 20}


def test_preparations_combine_in_a_parallel_experiment():
    class Prepared(BaseExperiment):
        def circuits(self):
            return prepare(["01"], self.physical_qubits, LINE)

        _transpiled_circuits = circuits

    parts = [Prepared(qubits, CompositeAnalysis([])) for qubits in ([6, 2], [0, 3])]
    (circuit,) = ParallelExperiment(parts)._transpiled_circuits()
    assert outcomes(circuit, 4) == {"0101": 20}


def test_every_state_takes_the_same_native_pulses():
    for circuit in prepare(list(STATES), [3], LINE):
        assert is_native(circuit, LINE)
        assert circuit.count_ops() == {"rz": 3, "sx": 2, "barrier": 1, "measure": 1}


def test_each_qubit_gets_its_own_gates():
    angle = Parameter("angle")
    target = Target(num_qubits=4)
    target.add_instruction(UGate(angle, Parameter("phi"), Parameter("lam")), {(0,): None})
    target.add_instruction(SXGate(), {(1,): None})
    target.add_instruction(RZGate(angle), {(1,): None, (2,): None})
    target.add_instruction(Measure(), {(qubit,): None for qubit in range(3)})
    (circuit,) = prepare(["01"], [1, 0], target)
    assert is_native(circuit, target)
    assert outcomes(circuit, 2) == {"01": 20}
    with pytest.raises(ValueError, match=r"Qubit 2 has only the gates \['rz'\]"):
        prepare(["1"], [2], target)
    with pytest.raises(ValueError, match=r"cannot measure the qubits \[3\]"):
        prepare(["1"], [3], target)


@TARGETS
@pytest.mark.parametrize("basis", ["XYZ", "UVW"])
def test_rotations_match_the_table_with_their_phases(target, basis):
    circuit = QuantumCircuit(3, global_phase=0.3)
    circuit.sx(0)
    expected = circuit.copy()
    for qubit, letter in zip([2, 0, 1], basis[::-1], strict=True):
        expected.unitary(ROTATIONS[letter], qubit)
    measured = append(circuit, basis, [2, 0, 1], target)
    assert Operator(unmeasured(measured)) == Operator(expected)
    assert target is None or is_native(measured, target)


def test_the_circuit_is_widened_and_never_changed():
    circuit = QuantumCircuit(3, metadata={"mine": [1]})
    circuit.x(2)
    circuit.measure_all()
    before = circuit.copy()
    for _ in range(2):
        first, second = setting_circuits(circuit, parse_bases(["ZZW", "WZZ"]), QUBITS, None)
        assert (outcomes(first), outcomes(second)) == ({"011": 20}, {"110": 20})
    assert second.metadata == {"mine": [1], "basis": "WZZ"}
    assert first.name != second.name
    assert (circuit, circuit.metadata) == (before, {"mine": [1]})


@pytest.mark.parametrize("name", ["meas", "cremst"])
@pytest.mark.parametrize("ending", ["once", "twice", "padded"])
def test_final_measurements_go_with_their_registers(name, ending):
    circuit = QuantumCircuit(QuantumRegister(1), ClassicalRegister(2, name))
    circuit.h(0)
    circuit.measure(0, 0)
    if ending == "twice":
        circuit.barrier()
        circuit.measure(0, 1)
    if ending == "padded":
        circuit.delay(16, 0)
    measured = append(circuit, "U", [0])
    assert [(register.name, register.size) for register in measured.cregs] == [("cremst", 1)]
    assert outcomes(measured, 1) == {"1": 20}


@pytest.mark.parametrize("name", ["mid", "cremst"])
def test_a_last_measurement_that_steers_a_gate_stays(name):
    circuit = QuantumCircuit(QuantumRegister(3), register := ClassicalRegister(1, name))
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((register, 1)):
        circuit.x(2)
    circuit.measure_all()
    measured = append(circuit)
    assert measured.cregs[:-1] == [register]
    assert outcomes(measured) == {"010": 20}


@pytest.mark.parametrize(
    "steer",
    [
        lambda circuit, flip: circuit.if_test((circuit.clbits[0], 1), flip, [2], []),
        lambda circuit, flip: circuit.if_test(expr.equal(circuit.cregs[0], 1), flip, [2], []),
        lambda circuit, flip: circuit.switch(circuit.cregs[0], [(1, flip)], [2], []),
    ],
)
def test_a_condition_steers_although_its_step_lists_no_clbits(steer):
    circuit, flip = QuantumCircuit(3, 1), QuantumCircuit(1)
    flip.x(0)
    circuit.x(0)
    circuit.measure(0, 0)
    steer(circuit, flip)
    graph = circuit_to_dag(circuit)
    if "measure" in {node.name for node in graph.op_predecessors(graph.op_nodes()[-1])}:
        assert outcomes(append(circuit)) == {"010": 20}
    else:
        with pytest.raises(ValueError, match="upgrade Qiskit"):
            append(circuit)


def test_a_labelled_barrier_keeps_the_measurement_before_it():
    circuit = QuantumCircuit(2, 3)
    circuit.measure([0, 1], [0, 1])
    circuit.barrier(0, label=KEEP_MEASUREMENTS)
    circuit.measure(0, 2)
    assert [one.index for one in find_measurements(circuit)[1] if one.final] == [1, 3]


def test_a_mid_circuit_measurement_still_collapses_the_state():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.z(0)
    assert append(circuit, "X", [0]).count_ops()["measure"] == 2


def test_a_quantum_register_may_have_our_name():
    circuit = QuantumCircuit(QuantumRegister(3, "cremst"))
    circuit.x(2)
    assert outcomes(append(circuit)) == {"010": 20}


def test_parameters_can_be_bound_afterwards():
    circuit = QuantumCircuit(3)
    circuit.rx(Parameter("angle"), 2)
    assert outcomes(append(circuit, target=LINE).assign_parameters([np.pi])) == {"010": 20}


def test_the_layout_is_kept():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    placed = transpile(circuit, target=LINE, initial_layout=[6, 5])
    measured = append(placed, target=LINE)
    assert measured.layout.final_index_layout() == [6, 5]
    assert outcomes(measured) == {"001": 20}


def test_gates_are_translated_only_where_no_qubit_moves():
    circuit = QuantumCircuit(7)
    circuit.y(6)
    circuit.swap(6, 5)
    measured = append(circuit, target=LINE)
    assert is_native(measured, LINE)
    assert measured.layout is None
    assert outcomes(measured) == {"100": 20}
    circuit.cx(0, 2)
    with pytest.raises(ValueError, match=r"Transpile.*apply_layout"):
        append(circuit, target=LINE)


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="9 qubits, but the device has 8"):
        append(QuantumCircuit(9), target=LINE)
    with pytest.raises(ValueError, match="no qubit 8"):
        append(QuantumCircuit(1), "Z", [8], LINE)
    with pytest.raises(TypeError, match="one QuantumCircuit, not list"):
        append([QuantumCircuit(1)])


def test_rotations_survive_the_heaviest_transpiling():
    circuit = QuantumCircuit(3)
    circuit.h([0, 1])
    circuit.s(1)
    measured = append(circuit, "ZYU", [0, 1, 2])
    optimised = transpile(measured, basis_gates=["rz", "sx", "cx"], optimization_level=3)
    assert Operator(unmeasured(optimised)).equiv(Operator(unmeasured(measured)))
    result = StatevectorSampler().run([optimised], shots=5).result()
    assert as_counts(shot_table(result, 3)) == [{"001": 5}]
