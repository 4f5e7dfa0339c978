"""We measure the state that the user meant, or say why not."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Pauli, Statevector
from qiskit_aer import AerSimulator

from qiskit_cremst import MitigatedEstimator
from qiskit_cremst.core.labels import parse_bases
from qiskit_cremst.exceptions import CircuitWarning
from qiskit_cremst.execution.circuits.intent import warn_of_another_state
from qiskit_cremst.execution.circuits.rotations import setting_circuits

from .entry_points import MANILA
from .test_measurements import HIDDEN, before_a_store


def bell(clbits=2):
    circuit = QuantumCircuit(2, clbits)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.rz(2.0, 1)
    return circuit


def bare():
    circuit = bell()
    circuit.measure([0, 1], [0, 1])
    return circuit


def placed(circuit, **options):
    return transpile(circuit, MANILA, initial_layout=[3, 4], seed_transpiler=1, **options)


@pytest.mark.parametrize("ending", HIDDEN)
def test_hidden_final_measurements_leave_the_state_whole(ending):
    circuit = QuantumCircuit(3, 3)
    circuit.h(0)
    circuit.cx(0, 2)
    ending(circuit)
    backend = AerSimulator() if ending is before_a_store else StatevectorSampler()
    result = MitigatedEstimator(backend, default_shots=400).run([(circuit, "XIX")]).result()
    assert result[0].data.evs == pytest.approx(1)


def test_a_timed_box_is_refused_on_a_device():
    circuit = QuantumCircuit(1)
    with circuit.box(duration=160, unit="dt"):
        circuit.x(0)
    with pytest.raises(ValueError, match="box's duration"):
        setting_circuits(circuit, parse_bases(["Z"]), [0], MANILA.target)


@pytest.mark.parametrize("method", ["alap", "asap"])
@pytest.mark.parametrize("measured", [[0, 1], [1]])
def test_the_state_does_not_wait_out_a_schedules_padding(method, measured, tmp_path):
    circuit = bell()
    circuit.delay(1600, 1)
    circuit.measure(measured, measured)
    scheduled = placed(circuit, scheduling_method=method)
    given = [scheduled]
    if len(measured) == 2:
        with (tmp_path / "file").open("w+b") as file:
            qpy.dump(scheduled, file)
            file.seek(0)
            given += qpy.load(file)
    for one in given:
        (sent,) = setting_circuits(one, parse_bases(["ZZZZZ"]), range(5), MANILA.target)
        assert sent.estimate_duration(MANILA.target) == pytest.approx(
            scheduled.estimate_duration(MANILA.target), abs=1e-9
        )


def test_a_delay_that_is_meant_stays_on_a_qubit_that_is_not_measured():
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.delay(1600, 0)
    circuit.measure(1, 0)
    (sent,) = setting_circuits(circuit, parse_bases(["Z"]), [0], MANILA.target)
    assert sent.count_ops()["delay"] == 1


TRANSPILERS = {
    "device": placed,
    "scheduled": lambda circuit: placed(circuit, scheduling_method="alap"),
    "simulator": lambda circuit: transpile(circuit, AerSimulator()),
    "OpenQASM": lambda circuit: qasm3.loads(
        qasm3.dumps(transpile(circuit, basis_gates=["rz", "sx", "cx"]))
    ),
}


@pytest.mark.parametrize("transpiled", TRANSPILERS.values(), ids=TRANSPILERS)
def test_dropped_gates_are_named_where_they_can_matter(transpiled):
    circuit = transpiled(bare())
    pair = [3, 4] if circuit.num_qubits == 5 else [0, 1]
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    assert state.expectation_value(Pauli("XX"), pair) != pytest.approx(np.cos(2.0), abs=0.1)
    for letters in ("ZX", "Y", "+"):
        with pytest.warns(CircuitWarning, match=f"qubit {pair[1]} and no barrier"):
            warn_of_another_state(circuit, {pair[0]: "Z", pair[1]: letters})
    warn_of_another_state(circuit, dict.fromkeys(pair, "IZ01"))
    for safe in (bell(), bell().measure_all(inplace=False)):
        warn_of_another_state(transpiled(safe), dict.fromkeys(pair, "XY"))


def test_nothing_was_dropped_from_a_circuit_as_written_or_behind_a_delay():
    warn_of_another_state(bare(), {0: "X", 1: "X"})
    ramsey = bell()
    ramsey.delay(160)
    ramsey.measure([0, 1], [0, 1])
    warn_of_another_state(placed(ramsey), {3: "X", 4: "X"})


def in_steps(circuit):
    for _ in range(20):
        circuit.rx(np.pi / 20, 0)


def steer(circuit):
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.z(0)


@pytest.mark.parametrize(
    ("after", "named"),
    [
        (lambda circuit: circuit.x(0), "XZ"),
        (lambda circuit: circuit.append(Gate("xslow", 1, []), [0]), "XZ"),
        (in_steps, "XZ"),
        (lambda circuit: circuit.x([0, 0]), "X"),
        (lambda circuit: circuit.h(0), ""),
        (lambda circuit: circuit.rx(Parameter("θ"), 0), ""),
        (lambda circuit: circuit.reset(0), ""),
        (lambda circuit: circuit.cx(1, 0), ""),
        (lambda circuit: None, ""),
        (steer, ""),
    ],
)
def test_a_qubit_that_was_measured_and_only_flipped_is_named(after, named):
    circuit = bell()
    circuit.measure(0, 0)
    after(circuit)
    circuit.measure(0, 1)
    for letter in "XZ":
        if letter in named:
            with pytest.warns(CircuitWarning, match="measures qubit 0 before its end"):
                warn_of_another_state(circuit, {0: letter})
        else:
            warn_of_another_state(circuit, {0: letter})


def test_an_ancilla_is_named_unless_it_was_put_to_use():
    circuit = placed(bell())
    with pytest.warns(
        CircuitWarning, match="qubits 0, 1, where.*ends on qubits 3, 4.*apply_layout"
    ):
        warn_of_another_state(circuit, {0: "Z", 1: "X"})
    warn_of_another_state(circuit, {0: "I", 3: "Z", 4: "X", 7: "Z"})
    circuit.x(0)
    warn_of_another_state(circuit, {0: "Z"})
    routed = transpile(bell(), MANILA, initial_layout=[0, 2], seed_transpiler=1)
    (left,) = {0, 1, 2} - set(routed.layout.final_index_layout())
    with pytest.warns(CircuitWarning, match="ancilla"):
        warn_of_another_state(routed, {left: "Z"})
