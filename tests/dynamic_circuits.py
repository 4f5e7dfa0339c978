"""Dynamic circuits for tests: generated ones, and the field's examples."""

from functools import reduce

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction
from qiskit.circuit.classical import expr, types
from qiskit.quantum_info import random_unitary

MEASURE_2, MEASURE_RESET = (Instruction(n, 1, 1, []) for n in ("measure_2", "measure_reset"))


def generated(seed, *, rounds=2):
    """Three qubits and rounds of measurements. Odd seeds keep mostly to Paulis and Cliffords."""
    rng, bits = np.random.default_rng(seed), ClassicalRegister(3, "bits")
    circuit, is_mild = QuantumCircuit(QuantumRegister(3), bits), seed % 2
    flag = circuit.add_var("flag", False)
    circuit.unitary(random_unitary(8, seed=seed), range(3))

    def condition(is_expression=False):
        first, second, third = rng.permutation(3).tolist()
        options = [
            expr.bit_xor(bits[first], bits[second]),
            expr.not_equal(flag, expr.logic_not(expr.index(bits, first))),
            expr.index(expr.bit_xor(bits, 5), third),
            expr.lift(bits[first]) if is_expression else (bits[first], int(rng.integers(2))),
            expr.logic_and(expr.bit_xor(bits[first], bits[second]), bits[third]),
            expr.less(expr.shift_left(expr.bit_not(bits), 1), 3),
            expr.cast(expr.bit_and(bits, 5), types.Bool()),
            expr.equal(bits, 2) if is_expression else (bits, int(rng.integers(8))),
        ]
        return options[rng.integers(4 if is_mild else 8)]

    def gate(names):
        name, (first, second, _) = rng.choice(names), rng.permutation(3).tolist()
        angle = [rng.choice([0.7, np.pi / 2, np.pi])] * (name[0] == "r")
        getattr(circuit, name)(*angle, *[first, second][: 1 + (name in ("cx", "cz", "ecr", "rzz"))])

    for _ in range(rounds):
        for qubit, clbit in zip(
            rng.permutation(3)[: rng.integers(1, 3)], rng.permutation(3), strict=False
        ):
            kind = rng.integers(5)
            if kind < 2:
                circuit.append([MEASURE_2, MEASURE_RESET][kind], [int(qubit)], [int(clbit)])
            else:
                circuit.measure(qubit, clbit)
            if kind == 2:
                circuit.reset(qubit)
        for kind in rng.integers(4 if is_mild else 6, size=3):
            if kind == 0:
                place = [flag, bits[0], expr.index(bits, 1)][rng.integers(3)]
                circuit.store(place, condition(is_expression=True))
            elif kind < 5:
                with circuit.if_test(condition()) as otherwise:
                    gate(["x", "y", "z"] + ["h", "ry", "cx"] * (not is_mild))
                    if kind == 4:
                        circuit.store(bits[2], condition(is_expression=True))
                        with circuit.if_test(condition()):
                            gate(["x", "ry"])
                if kind > 2:
                    with otherwise:
                        gate(["x", "z"])
            else:
                with circuit.switch(bits) as case:
                    for labels in (1, 6), (0,), (case.DEFAULT,):
                        with case(*labels):
                            gate(["x", "rx"])
            gate(["h", "s", "sx", "cx", "cx", "cz", "ecr", "rz", "ry", "rx", "rzz"])
    with circuit.if_test(expr.bit_xor(expr.bit_xor(bits[0], bits[1]), bits[2])):
        circuit.x(0)
    return circuit


def parity(bits):
    return reduce(expr.bit_xor, bits[1:], expr.lift(bits[0]))


def long_range_cnot(width):
    """A Bell pair of the first and the last of an even number of qubits, at constant depth."""
    circuit = QuantumCircuit(QuantumRegister(width), bits := ClassicalRegister(width - 2, "links"))
    circuit.h([0, *range(1, width - 1, 2)])
    circuit.cx(range(1, width - 1, 2), range(2, width, 2))
    circuit.cx(range(0, width, 2), range(1, width, 2))
    circuit.h(range(2, width, 2))
    circuit.measure(range(1, width - 1), bits)
    with circuit.if_test(parity(bits[0::2])):
        circuit.x(width - 1)
    with circuit.if_test(parity(bits[1::2])):
        circuit.z(0)
    return circuit


def counter(width, angle):
    """Each of so many random bits turns qubit 0 by an angle, and its own qubit turns that back."""
    circuit = QuantumCircuit(QuantumRegister(width + 1), bits := ClassicalRegister(width, "bits"))
    circuit.h(range(1, width + 1))
    circuit.cry(-angle, range(1, width + 1), 0)
    circuit.measure(range(1, width + 1), bits)
    for bit in bits:
        with circuit.if_test((bit, 1)):
            circuit.ry(angle, 0)
    return circuit


def teleportations(hops, angle):
    """The state ``ry(angle)`` goes back and forth between qubits 0 and 2."""
    circuit = QuantumCircuit(QuantumRegister(3), bits := ClassicalRegister(2, "bell"))
    circuit.ry(angle, 0)
    for source, goal in [(0, 2), (2, 0)] * (hops // 2):
        circuit.h(goal)
        circuit.cx([goal, source], 1)
        circuit.h(source)
        circuit.measure([source, 1], bits)
        circuit.reset([source, 1])
        for bit, correct in zip(bits, (circuit.z, circuit.x), strict=True):
            with circuit.if_test((bit, 1)):
                correct(goal)
    return circuit
