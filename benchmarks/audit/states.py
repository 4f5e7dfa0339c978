"""The audit's states: their circuits as a user would write them, and their exact values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Pauli, partial_trace, random_unitary

from .devices import EXCITED, Device, over_rotated

KINDS = ["eigenstate", "product", "GHZ", "random", "mixed"]
FORMS = ["plain", "transpiled", "transpiled with measurements", "scheduled", "boxed", "dynamic"]
# Up to here a state is held as a matrix. A wider one is a sum of product vectors.
MOST_DENSE_QUBITS = 7
Term = tuple[str, Sequence[int], float]
_LETTERS = {letter: Pauli(letter).to_matrix() for letter in "IXYZ"}
_LETTERS |= {letter: DensityMatrix.from_label(letter).data for letter in "01+-rl"}


@dataclass
class State:
    """A circuit, with one parameter if it is ``swept``.

    Attributes:
        circuit: As it is run, with no measurements unless its form has them.
        places: The physical qubit of each qubit that may be asked about.
        exact: The state at each of the ``angles``, as a matrix or as ``[branch, qubit, 2]``.
    """

    circuit: QuantumCircuit
    places: list[int]
    angles: np.ndarray
    exact: list[np.ndarray]

    def value(self, terms: Sequence[Term], point: int = 0) -> float:
        """The exact mean of a sum of terms."""
        state = self.exact[point]
        if state.ndim == 3:
            return sum(size * _on_branches(state, *term) for *term, size in terms)
        count, total = len(self.places), 0.0
        tensor = state.reshape((2,) * 2 * count)
        for letters, qubits, size in terms:
            rows, columns = [*range(count)], [*range(count)]
            operands: list = []
            for letter, qubit in zip(letters, qubits, strict=True):
                columns[qubit] = count + qubit
                operands += [_LETTERS[letter], [count + qubit, qubit]]
            total += size * np.einsum(tensor, rows[::-1] + columns[::-1], *operands, []).real
        return total

    def measured(self, *, boxed: bool = False) -> QuantumCircuit:
        """With the register ``bits`` for `places`."""
        circuit = self.circuit.copy()
        if "bits" not in {register.name for register in circuit.cregs}:
            _measure(circuit, self.places, boxed=boxed)
        return circuit


def make_state(
    kind: str, form: str, device: Device, points: int, rng: np.random.Generator
) -> State:
    """A state on all of a device's qubits. A mixed or a dynamic one keeps one of them to itself."""
    width, angles = device.width, rng.uniform(0, 1, points) * (points > 1)
    places = list(range(width - (kind == "mixed" or form == "dynamic")))
    circuit, branches = _prepared(kind, width, rng)
    if points > 1:
        circuit.ry(Parameter("t"), 0)
    meant = circuit.copy()
    if form == "dynamic":
        _add_feed_forward(circuit, meant, rng)
    elif form == "boxed":
        _measure(circuit, places, boxed=True)
    elif form != "plain":
        if form != "transpiled":
            _measure(circuit, places, barrier=form == "scheduled")
        options = {"scheduling_method": "alap"} if form == "scheduled" else {}
        level, layout = int(rng.integers(4)), rng.permutation(width).tolist()
        circuit = transpile(
            circuit,
            device.backend,
            optimization_level=level,
            initial_layout=layout,
            seed_transpiler=1,
            **options,
        )
    kept, moved = (
        places,
        circuit.layout.final_index_layout()[: len(places)] if circuit.layout else places,
    )
    if device.kind == "pulse errors":
        # The errors of the user's own gates are part of the state.
        meant, kept = over_rotated(circuit), moved
    if width > MOST_DENSE_QUBITS:
        exact = [branches.copy() for _ in angles]
        for own, angle in zip(exact, angles / 2, strict=True):
            own[:, 0] = own[:, 0] @ [
                [np.cos(angle), np.sin(angle)],
                [-np.sin(angle), np.cos(angle)],
            ]
    else:
        excited = EXCITED * (device.kind == "warm")
        bound = [meant.assign_parameters([angle] * meant.num_parameters) for angle in angles]
        exact = [_reduced(one, kept, excited) for one in bound]
    return State(circuit, moved, angles, exact)


def _prepared(kind: str, width: int, rng: np.random.Generator) -> tuple[QuantumCircuit, np.ndarray]:
    circuit, ones = QuantumCircuit(width), rng.integers(2, size=width)
    branches = np.eye(2, dtype=complex)[ones][None]
    if kind == "GHZ":
        circuit.h(0)
        circuit.cx(range(width - 1), range(1, width))
        branches = np.array([branches[0], branches[0, :, ::-1]])
    if kind in ("GHZ", "eigenstate"):
        for qubit in np.flatnonzero(ones).tolist():
            circuit.x(qubit)
    elif kind == "product":
        for qubit, (polar, azimuth) in enumerate(rng.uniform(0, [1, 6], (width, 2))):
            circuit.u(polar, azimuth, 0, qubit)
            branches[0, qubit] = np.cos(polar / 2), np.exp(1j * azimuth) * np.sin(polar / 2)
    else:
        for first in [*range(width - 1), *range(0, width - 1, 2)]:
            circuit.unitary(random_unitary(4, seed=rng), [first, first + 1])
    return circuit, branches


def _add_feed_forward(
    circuit: QuantumCircuit, meant: QuantumCircuit, rng: np.random.Generator
) -> None:
    """The last qubit steers a gate. By deferred measurement, a controlled gate does the same."""
    last, angle = circuit.num_qubits - 1, rng.choice([np.pi, rng.uniform(1, 3)])
    circuit.add_register(record := ClassicalRegister(1, "record"))
    circuit.measure(last, record)
    with circuit.if_test((record[0], 1)):
        circuit.x(0) if angle == np.pi else circuit.rx(angle, 0)
    meant.crx(angle, last, 0)


def _measure(
    circuit: QuantumCircuit, qubits: list[int], *, boxed: bool = False, barrier: bool = False
) -> None:
    circuit.add_register(bits := ClassicalRegister(len(qubits), "bits"))
    if barrier:
        circuit.barrier()
    if boxed:
        with circuit.box():
            circuit.measure(qubits, bits)
    else:
        circuit.measure(qubits, bits)


def _reduced(circuit: QuantumCircuit, kept: list[int], excited: float) -> np.ndarray:
    """The state of these qubits, the first of them least significant."""
    start, count = np.ones(1), circuit.num_qubits
    for _ in range(count):
        start = np.kron(start, [1 - excited, excited])
    state = DensityMatrix(np.diag(start)).evolve(circuit)
    others = sorted(set(range(count)) - set(kept))
    tensor = (partial_trace(state, others) if others else state).data.reshape((2,) * 2 * len(kept))
    axes = len(kept) - 1 - np.argsort(np.argsort(kept))[::-1]
    return tensor.transpose([*axes, *(len(kept) + axes)]).reshape(2 ** len(kept), -1)


def _on_branches(branches: np.ndarray, letters: str, qubits: Sequence[int]) -> float:
    operators = np.tile(np.eye(2, dtype=complex), (branches.shape[1], 1, 1))
    operators[list(qubits)] = [_LETTERS[letter] for letter in letters]
    overlaps = np.einsum("aqi,qij,bqj->abq", branches.conj(), operators, branches)
    return overlaps.prod(axis=2).sum().real / len(branches)
