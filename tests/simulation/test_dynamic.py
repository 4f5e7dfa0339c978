"""Dynamic circuits, against an exact calculation of every branch."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Instruction
from qiskit.circuit.classical import expr, types
from qiskit.quantum_info import random_unitary
from qiskit.transpiler import InstructionProperties
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qiskit_cremst import ReadoutModel
from qiskit_cremst.exceptions import CircuitWarning
from qiskit_cremst.simulation import BlockSampler, Crosstalk, ReadoutSimulator, flip_povm

from ..branches import distribution, independent_flips
from .born import SCATTERED, assert_follows, born, entangled
from .test_device_errors import JOINT_FLIPS, KINDS, PULLS, after_crosstalk, counts

RATES = {0: (0.05, 0.2), 1: (0.15, 0.02), 2: (0.1, 0.3)}
OTHER_RATES = {0: (0.3, 0.1), 2: (0, 0.45)}
MEASURE_2, MEASURE_RESET = (Instruction(name, 1, 1, []) for name in ("measure_2", "measure_reset"))
RESET_2 = Instruction("reset_2", 1, 0, [])


def model_of(rates):
    return ReadoutModel([(qubit,) for qubit in rates], [flip_povm(*two) for two in rates.values()])


def add_random_steps(circuit, rng, count, depth=0):
    register, flag = circuit.cregs[0], circuit.get_var("flag")
    for kind in rng.integers(12 if depth < 2 else 7, size=count):
        first, second, _ = rng.permutation(3).tolist()
        clbit, other, _ = (register[k] for k in rng.permutation(3).tolist())
        conditions = [
            (clbit, 0),
            (register, int(rng.integers(8))),
            expr.bit_xor(clbit, other),
            expr.logic_or(flag, expr.logic_not(expr.index(register, first))),
            expr.less(expr.shift_left(expr.bit_not(register), 1), 3),
            expr.cast(expr.bit_and(register, 5), types.Bool()),
        ]
        condition = conditions[rng.integers(len(conditions))]
        if kind < 2:
            circuit.unitary(random_unitary(4, seed=rng), [first, second])
        elif kind < 4:
            circuit.append([MEASURE_2, MEASURE_RESET][kind - 2], [first], [clbit])
        elif kind == 4:
            circuit.measure(first, clbit)
            circuit.ry(1, first)
        elif kind == 5:
            circuit.append(RESET_2, [first])
        elif kind == 6:
            place = [flag, clbit, expr.index(register, first)][second]
            circuit.store(place, conditions[rng.integers(2, len(conditions))])
        elif kind < 10:
            with circuit.if_test(condition) as otherwise:
                add_random_steps(circuit, rng, 2, depth + 1)
            with otherwise:
                add_random_steps(circuit, rng, kind - 7, depth + 1)
        elif kind == 10:
            with circuit.switch(register) as case:
                for labels in (1, 6), (0,), (case.DEFAULT,):
                    with case(*labels):
                        add_random_steps(circuit, rng, 1, depth + 1)
        else:
            with circuit.for_loop(range(1, 3)) as turn:
                circuit.rx(turn, first)
                circuit.measure(first, clbit)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_random_circuits_follow_their_branches(seed):
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(3), last := ClassicalRegister(2))
    circuit.add_var("flag", False)
    circuit.unitary(random_unitary(8, seed=seed), range(3))
    circuit.measure(range(3), range(3))
    add_random_steps(circuit, np.random.default_rng(seed), 6)
    circuit.measure([2, 0], last)
    others = {"measure_2": model_of(OTHER_RATES)}
    found = counts("automatic", model_of(RATES), circuit, 20_000, instruction_models=others)
    assert_follows(found, distribution(circuit, independent_flips(RATES, measure_2=OTHER_RATES)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("steers", [True, False])
def test_bits_that_are_read_together_meet_their_cluster_and_the_crosstalk(kind, steers):
    pair = np.random.default_rng(1).dirichlet(np.ones(4), 4).T * 0.4 + 0.6 * np.eye(4)
    model = ReadoutModel.from_assignment_matrices([pair], [0, 5])
    circuit = QuantumCircuit(6, 4)
    circuit.ry(1, [0, 3, 5])
    circuit.cx(0, 5)
    circuit.measure([0, 5, 3], range(3))
    circuit.x([0, 5, 3])
    if steers:
        with circuit.if_test(expr.bit_xor(circuit.clbits[0], circuit.clbits[2])):
            circuit.x(2)
    circuit.measure(2, 3)

    def misread(name_of):
        first = np.kron(np.eye(2), pair)
        three = np.array([after_crosstalk(column, [0, 5, 3]) for column in first.T]).T
        return {(0, 5, 3): three, (2,): np.eye(2), (0, 5, 3, 2): np.kron(np.eye(2), three)}[
            *name_of
        ]

    found = counts(kind, model, circuit, 4_000, crosstalk=Crosstalk(PULLS, JOINT_FLIPS))
    assert_follows(found, distribution(circuit, misread))


def test_a_bit_that_waits_for_another_is_not_read_with_it():
    circuit = QuantumCircuit(2, 3)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    circuit.store(circuit.clbits[2], circuit.clbits[1])
    always = Crosstalk(joint_flips={(0, 1): 1})
    assert counts("sampler", ReadoutModel.ideal([0]), circuit, 9, crosstalk=always) == {"000": 9}


def test_a_loop_repeats_until_its_bit_reads_0():
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.while_loop((0, 1)):
        circuit.ry(0.8, [0, 1])
        circuit.measure(0, 0)
    circuit.measure(1, 1)
    expected = distribution(circuit, independent_flips(RATES))
    assert_follows(counts("sampler", model_of(RATES), circuit), expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ending", ["box", "instruction", "store", "id"])
def test_hidden_final_measurements_meet_the_whole_povm(kind, ending):
    circuit, inner = QuantumCircuit(6, 7).compose(entangled(6)), QuantumCircuit(6, 6)
    inner.measure(range(6), range(6))
    if ending == "box":
        circuit.box(inner, range(6), range(6))
    elif ending == "instruction":
        circuit.append(inner.to_instruction(), range(6), range(6))
    else:
        circuit.compose(inner, inplace=True)
        circuit.id(4) if ending == "id" else circuit.store(circuit.clbits[6], expr.lift(False))
    assert_follows(counts(kind, SCATTERED, circuit, 3_000), born(entangled(6), SCATTERED))


def test_a_noise_model_acts_under_conditions_and_before_measurements():
    noise, damping = NoiseModel(), amplitude_damping_error(0.3)
    noise.add_all_qubit_quantum_error(damping, ["x", "measure"])
    noise.add_readout_error(ReadoutError([[0.8, 0.2], [0.05, 0.95]]), [0])

    def relay(written_out):
        circuit = QuantumCircuit(2, 3)

        def measure(qubit, clbit):
            circuit.append(damping, [qubit]) if written_out else None
            circuit.measure(qubit, clbit)

        circuit.h(0)
        measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(1)
            circuit.append(damping, [1]) if written_out else None
        measure(1, 1)
        measure(0, 2)
        return circuit

    found = counts("automatic", ReadoutModel.ideal([0]), relay(False), noise_model=noise)
    assert_follows(found, distribution(relay(True), independent_flips({0: (0.2, 0.05)})))


def test_a_long_range_cnot_errs_by_the_parity_of_its_misread_bits():
    width, rate = 70, 0.004
    links, ends = ClassicalRegister(width - 2), ClassicalRegister(2)
    qubits = np.random.default_rng(1).permutation(width).tolist()
    circuit = QuantumCircuit(QuantumRegister(width), links, ends)
    circuit.h([qubits[0], *qubits[1:-1:2]])
    circuit.cx(qubits[1:-1:2], qubits[2::2])
    circuit.cx(qubits[::2], qubits[1::2])
    circuit.h(qubits[2::2])
    circuit.measure(qubits[1:-1], links)
    with circuit.if_test(reduce(expr.bit_xor, [expr.index(links, k) for k in range(0, 68, 2)])):
        circuit.x(qubits[-1])
    with circuit.if_test(reduce(expr.bit_xor, links[1::2])):
        circuit.z(qubits[0])
    circuit.h([qubits[0], qubits[-1]])
    circuit.measure([qubits[0], qubits[-1]], ends)
    model = model_of(dict.fromkeys(qubits[1:-1], (rate, rate)))
    bits = BlockSampler(model, seed=1).run([circuit], shots=5_000).result()[0].data[ends.name]
    assert bits.expectation_values("ZZ") == pytest.approx((1 - 2 * rate) ** 34, abs=0.04)


def test_a_wide_ghz_state_at_constant_depth_holds_few_qubits():
    checks, data = ClassicalRegister(29), ClassicalRegister(30)
    circuit = QuantumCircuit(QuantumRegister(59), checks, data)
    circuit.h(range(0, 59, 2))
    circuit.cx(range(0, 58, 2), range(1, 59, 2))
    circuit.cx(range(2, 59, 2), range(1, 59, 2))
    circuit.measure(range(1, 59, 2), checks)
    for count in range(1, 30):
        with circuit.if_test(reduce(expr.bit_xor, checks[:count], expr.lift(False))):
            circuit.x(2 * count)
    circuit.measure(range(0, 59, 2), data)
    result = BlockSampler(model_of({3: (1, 1)}), seed=1).run([circuit], shots=50).result()
    assert set(result[0].data[data.name].get_counts()) == {"0" * 28 + "11", "1" * 28 + "00"}


def test_a_device_has_its_own_errors_for_its_other_instructions():
    device = FakeKingston()
    device.target.add_instruction(RESET_2, {(4,): InstructionProperties(error=0.25)})
    simulator = ReadoutSimulator.from_backend(device, seed_simulator=1)
    circuit = QuantumCircuit(5, 3)
    circuit.append(MEASURE_2, [0], [0])
    circuit.append(RESET_2, [4])
    circuit.measure([0, 4], [1, 2])
    result = simulator.run(transpile(circuit, simulator, optimization_level=0), shots=100_000)
    ones = sum(np.array([*key[::-1]], int) * n for key, n in result.result().get_counts().items())
    up = device.properties().qubit_property(0, "prob_meas1_prep0")[0]
    expected = [device.target["measure_2"][0,].error, up, 0.25]
    assert ones / 100_000 == pytest.approx(expected, rel=0.1, abs=0.001)


def test_what_has_to_run_in_aer_is_named():
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    with circuit.for_loop(range(2)):
        circuit.append(MEASURE_RESET, [0], [0])
        circuit.break_loop()
    simulator = ReadoutSimulator(model_of(RATES))
    with pytest.warns(CircuitWarning, match="steering bits miss the readout model"):
        assert simulator.run(transpile(circuit, simulator), shots=5).result().get_counts() == {
            "1": 5
        }
    with pytest.raises(ValueError, match="other measurements than 'measure'"):
        BlockSampler(SCATTERED, instruction_models={"measure": SCATTERED})
