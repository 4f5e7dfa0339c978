"""Target states that factorise into small chunks, and exact samples of their noisy readout."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np
from qiskit.primitives import BitArray
from qiskit.quantum_info import Pauli

from qiskit_cremst import PauliData, ReadoutModel

LETTERS = "XYZUVW"
_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_PLAIN = [_HADAMARD, _HADAMARD * [1, -1j], np.eye(2)]
GATES = _PLAIN + [Pauli("X").to_matrix() @ gate for gate in _PLAIN]

Chunks = Sequence[Sequence[int]]


class Target:
    """An equal mixture of states that are products over chunks, behind a detector.

    Args:
        model: The true detector. Each chunk lists whole clusters, in the model's order.
        chunks: Physical qubits, the least significant first.
        branches: ``[branch, chunk, d, d]``, the density matrices.
    """

    def __init__(self, model: ReadoutModel, chunks: Chunks, branches: np.ndarray) -> None:
        self._model, self._chunks, self._branches = model, [list(c) for c in chunks], branches
        self._known: dict[tuple[int, int, int], np.ndarray] = {}

    def expectation(self, letters: str, qubits: Sequence[int]) -> float:
        """The exact value of ``letters[k]`` on ``qubits[k]``."""
        letter_of, values = dict(zip(qubits, letters, strict=True)), np.ones(len(self._branches))
        for index in self._touched(qubits):
            label = "".join(letter_of.get(qubit, "I") for qubit in reversed(self._chunks[index]))
            values *= np.einsum(
                "bij,ji->b", self._branches[:, index], Pauli(label).to_matrix()
            ).real
        return float(values.mean())

    def neighbourhood(self, qubits: Sequence[int]) -> list[int]:
        """All qubits of the chunks that hold these. No other one affects their readout."""
        return [qubit for index in self._touched(qubits) for qubit in self._chunks[index]]

    def measure(
        self,
        qubits: Sequence[int],
        bases: Sequence[str],
        shots: Sequence[int],
        rng: np.random.Generator,
    ) -> PauliData:
        """Sample whole chunks. The rightmost letter of a basis is ``qubits[0]``."""
        codes = np.array([[LETTERS.index(letter) for letter in basis[::-1]] for basis in bases])
        total, count = sum(shots), len(self._branches)
        branch = rng.integers(count, size=total, dtype=np.uint16)
        packed = np.zeros((-(-len(qubits) // 8), total), np.uint8)
        for index in self._touched(qubits):
            columns = [qubits.index(qubit) for qubit in self._chunks[index]]
            settings = codes[:, columns] @ len(LETTERS) ** np.arange(len(columns))
            cells = np.repeat(settings.astype(np.uint16), shots) * np.uint16(count) + branch
            outcomes = self._draw(index, cells, rng)
            for place, column in enumerate(columns):
                packed[-1 - column // 8] |= (outcomes >> place & 1) << column % 8
        rows = np.split(np.ascontiguousarray(packed.T), np.cumsum(shots)[:-1])
        counts = [BitArray(row, len(qubits)) for row in rows]
        return PauliData.from_counts(bases, counts, qubits=qubits)

    def _draw(self, chunk: int, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One outcome for each shot, whose cell is its setting and its branch."""
        sizes, drawn = np.bincount(cells), []
        for cell in np.flatnonzero(sizes).tolist():
            born = self._probabilities(chunk, *divmod(cell, len(self._branches)))
            values = np.arange(len(born), dtype=np.uint8)
            drawn.append(rng.permutation(values.repeat(rng.multinomial(sizes[cell], born))))
        outcomes = np.empty(len(cells), np.uint8)
        outcomes[np.argsort(cells, kind="stable")] = np.concatenate(drawn)
        return outcomes

    def _probabilities(self, chunk: int, setting: int, branch: int) -> np.ndarray:
        if (key := (chunk, setting, branch)) not in self._known:
            letters = np.unravel_index(setting, [len(LETTERS)] * len(self._chunks[chunk]))
            rotation = reduce(np.kron, [GATES[letter] for letter in letters])
            state = rotation @ self._branches[branch, chunk] @ rotation.conj().T
            born = np.einsum("oij,ji->o", self._povms[chunk], state).real.clip(0)
            self._known[key] = born / born.sum()
        return self._known[key]

    @cached_property
    def _povms(self) -> list[np.ndarray]:
        joint = []
        for chunk in self._chunks:
            part = self._model.reduced(chunk)
            assert list(part.qubits) == chunk
            joint.append(np.array([reduce(np.kron, e) for e in product(*reversed(part.povms))]))
        return joint

    def _touched(self, qubits: Sequence[int]) -> list[int]:
        return [k for k, chunk in enumerate(self._chunks) if not set(chunk).isdisjoint(qubits)]
