"""Which measurements are final, however they are written."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction
from qiskit.circuit.classical import expr

from qiskit_cremst.execution.circuits.measurements import find_measurements, unwrapped


def named(name):
    return Instruction(name, 1, 1, [])


def boxed(circuit):
    with circuit.box(), circuit.box():
        circuit.measure([2, 0], [0, 1])


def in_an_instruction(circuit):
    inner, outer = QuantumCircuit(1, 1, name="measure_z"), QuantumCircuit(2, 2)
    inner.measure(0, 0)
    outer.append(inner.to_instruction(), [1], [0])
    outer.measure(0, 1)
    circuit.append(outer.to_instruction(), [0, 2], [0, 1])


def before_a_store(circuit):
    circuit.measure([2, 0], [0, 1])
    circuit.store(circuit.clbits[2], expr.lift(True))


def before_waiting(circuit):
    circuit.measure([2, 0], [0, 1])
    circuit.id(2)
    with circuit.box():
        circuit.delay(16, 0)


def by_another_detector(circuit):
    circuit.append(named("measure_2"), [2], [0])
    circuit.measure(0, 1)


HIDDEN = [boxed, in_an_instruction, before_a_store, before_waiting, by_another_detector]


def finals(circuit):
    return [(one.qubit, one.clbit) for one in find_measurements(circuit)[1] if one.final]


@pytest.mark.parametrize("ending", HIDDEN)
def test_final_measurements_are_found_anywhere(ending):
    circuit = QuantumCircuit(3, 3)
    circuit.h([0, 2])
    ending(circuit)
    before = circuit.copy()
    assert sorted(finals(circuit)) == [(0, 1), (2, 0)]
    assert circuit == before


def test_a_result_that_is_read_is_not_final():
    circuit = QuantumCircuit(4, 4)
    circuit.measure(range(3), range(3))
    circuit.store(circuit.clbits[3], expr.logic_not(circuit.clbits[0]))
    with circuit.box(), circuit.if_test((circuit.clbits[1], 1)):
        circuit.x(3)
    assert finals(circuit) == [(2, 2)]


def test_a_measurement_that_resets_is_not_final():
    circuit = QuantumCircuit(1, 1)
    circuit.append(named("measure_reset"), [0], [0])
    assert [one.final for one in find_measurements(circuit)[1]] == [False]


def test_boxes_are_written_out_under_conditions_and_keep_their_variables():
    circuits = [QuantumCircuit(QuantumRegister(2, "q"), ClassicalRegister(2, "c")) for _ in "ab"]
    wrapped, plain = circuits
    flag = expr.Var.new("flag", expr.lift(True).type)
    for circuit in circuits:
        circuit.add_var(flag, True)
    with wrapped.box(), wrapped.if_test(flag), wrapped.box():
        wrapped.measure(1, 0)
    with plain.if_test(flag):
        plain.measure(1, 0)
    assert unwrapped(wrapped) == plain
    assert unwrapped(plain) is plain


STEPS = st.tuples(st.sampled_from(["measure", "x", "id", "if", "store"]), *[st.integers(0, 2)] * 2)


@settings(max_examples=60)
@given(st.lists(STEPS, max_size=8))
def test_each_measurement_agrees_with_a_search_of_what_follows_it(steps):
    circuit = QuantumCircuit(3, 3)
    for name, qubit, clbit in steps:
        if name == "if":
            with circuit.if_test((circuit.clbits[clbit], 1)):
                circuit.x(qubit)
        elif name == "store":
            circuit.store(circuit.clbits[clbit], expr.lift(False))
        else:
            getattr(circuit, name)(*[qubit, clbit][: 1 + (name == "measure")])

    def uses(index):
        return [
            n for n, _, c in steps[index + 1 :] if c == steps[index][2] and n not in ("x", "id")
        ]

    def is_final(index):
        after = [k for k in range(index + 1, len(steps)) if steps[k][1] == steps[index][1]]
        acting = [k for k in after if steps[k][0] not in ("id", "store")]
        return (
            steps[index][0] == "measure"
            and uses(index)[:1] != ["if"]
            and all(map(is_final, acting))
        )

    found = find_measurements(circuit)[1]
    assert [one.index for one in found] == [k for k, s in enumerate(steps) if s[0] == "measure"]
    for one in found:
        assert one.final == is_final(one.index)
        assert one.overwritten == bool({"measure", "store"} & set(uses(one.index)))
