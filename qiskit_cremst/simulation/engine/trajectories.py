"""The quantum and classical state of all shots of a dynamic circuit.

Each shot follows a quantum trajectory, as in `branching`. Qubits that gates have joined form a
group, a measured qubit leaves its group, and shots with the same history in a group share a vector.
"""

import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

from ..noise.crosstalk import flip_bits, read_bits
from ..noise.device import ClusterReadout
from ..noise.draws import draw_from_rows
from .programs import UnsupportedCircuitError
from .states import IDENTITY

_BRAS = IDENTITY.kraus[0][:, None]
_PROJECTORS = _BRAS.swapaxes(1, 2) * _BRAS
_BINARY = {
    **dict.fromkeys(("BIT_AND", "LOGIC_AND"), operator.and_),
    **dict.fromkeys(("BIT_OR", "LOGIC_OR"), operator.or_),
    "BIT_XOR": operator.xor,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_LEFT": operator.lshift,
    "SHIFT_RIGHT": operator.rshift,
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": operator.floordiv,
}

# Which shots take a step: ``bool[shot]``, or ``None`` for all.
Taken = np.ndarray | None


@dataclass(frozen=True, eq=False)
class _Group:
    """``vectors[amplitude, branch]`` with ``qubits[0]`` most significant; each shot's branch."""

    qubits: list[int]
    vectors: np.ndarray
    branches: np.ndarray


class Trajectories:
    """Shots that start with all qubits and clbits in 0.

    Attributes:
        packed: The clbits ``uint8[shots, bytes]``, as in a ``BitArray``.
        values: ``[shot]`` for each typed variable, and for each block, whether it is taken.
    """

    def __init__(self, shots: int, num_clbits: int, rng: np.random.Generator) -> None:
        self.packed = np.zeros((shots, -(-num_clbits // 8)), np.uint8)
        self.values: dict[Hashable, np.ndarray] = {}
        self.rng = rng
        self._zeros = np.zeros(shots, np.intp)
        self._groups: dict[int, _Group] = {}

    def apply(self, kraus: np.ndarray, qubits: Sequence[int], taken: Taken = None) -> np.ndarray:
        """Apply one of ``kraus[k, out, in]`` in each shot, and say which. Bras drop the qubits."""
        states, others, branches = self._joined(qubits)
        (count, outputs, inputs), (size, rest, old) = kraus.shape, states.shape
        if inputs < size:
            kraus = np.pad(kraus, ((0, 0), (0, 0), (0, size - inputs)))
        choices, weights = self._zeros, np.ones((old, 1))
        if count > 1:
            reduced = np.einsum("irb,jrb->bij", states.conj(), states).reshape(old, -1)
            weights = (reduced @ (kraus.conj().swapaxes(1, 2) @ kraus).reshape(count, -1).T).real
            choices = draw_from_rows(weights, branches, self.rng)
        if taken is not None:
            choices, kraus = np.where(taken, choices, count), np.vstack([kraus, [np.eye(size)]])
            weights = np.column_stack([weights, np.ones(old)])
        if len(kraus) == 1:
            vectors = kraus[0] @ states.reshape(size, -1)
        else:
            kinds, branches = _relabelled(choices * old + branches, len(kraus) * old)
            chosen, parents = np.divmod(kinds, old)
            parts = np.split(parents, chosen.searchsorted(range(1, len(kraus))))
            images = [
                (matrix @ states.take(part, axis=2).reshape(size, -1)).reshape(outputs, rest, -1)
                for matrix, part in zip(kraus, parts, strict=True)
                if len(part)
            ]
            vectors = np.concatenate(images, axis=2) * weights[parents, chosen] ** -0.5
        held = [*reversed(qubits), *others] if outputs > 1 else others
        self._groups |= dict.fromkeys(
            held, _Group(held, vectors.reshape(2 ** len(held), -1), branches)
        )
        return choices

    def collapse(self, qubit: int, taken: Taken = None) -> np.ndarray:
        """``[shot]``: the state in which an ideal measurement finds a qubit, and leaves it."""
        if taken is not None:
            return self.apply(_PROJECTORS, [qubit], taken) & 1
        found = self.apply(_BRAS, [qubit])
        self._groups[qubit] = _Group([qubit], IDENTITY.kraus[0], found)
        return found

    def read(self, readout: ClusterReadout) -> np.ndarray:
        """``[shot]``: the outcome of a cluster's POVM. Its qubits are not used again."""
        if readout.is_classical:
            found = sum(self.collapse(qubit) << k for k, qubit in enumerate(readout.qubits))
            return draw_from_rows(readout.elements.T, np.asarray(found), self.rng)
        bras, response = readout.refinement
        return draw_from_rows(response, self.apply(bras, readout.qubits), self.rng)

    def write(self, clbits: Sequence[int | None], values: np.ndarray, taken: Taken = None) -> None:
        """Put the binary digits of ``values[shot]`` into clbits, the lowest first."""
        for place, clbit in enumerate(clbits):
            if clbit is not None:
                differs = self._bit(clbit) != values >> place & 1
                changed = np.flatnonzero(differs if taken is None else differs & taken)
                flip_bits(self.packed, changed, clbit)

    def evaluate(self, node: Any, index_of: Mapping[Clbit, int]) -> np.ndarray:
        """``[shot]``: a classical expression, as unsigned integers."""
        if node.type.kind not in (types.Bool, types.Uint):
            raise UnsupportedCircuitError(f"A classical expression has the type {node.type}.")
        width = getattr(node.type, "width", 1)
        kind, top = np.uint64 if width <= 64 else object, 2**width - 1
        if isinstance(node, expr.Value):
            return np.full(len(self.packed), int(node.value), kind)
        if isinstance(node, expr.Var) and node.standalone:
            return self.values.setdefault(node, self._zeros.astype(kind))
        if isinstance(node, expr.Var):
            clbits = [node.var] if isinstance(node.var, Clbit) else node.var
            return np.sum(
                [self._bit(index_of[c]).astype(kind) << k for k, c in enumerate(clbits)], 0
            )
        if isinstance(node, expr.Index):
            value = self.evaluate(node.target, index_of) >> self.evaluate(node.index, index_of) & 1
        elif isinstance(node, expr.Binary):
            sides = self.evaluate(node.left, index_of), self.evaluate(node.right, index_of)
            value = _BINARY[node.op.name](*sides)
        elif isinstance(node, expr.Unary):
            value = self.evaluate(node.operand, index_of) ^ top
        else:
            value = self.evaluate(node.operand, index_of)
            value = value != 0 if node.type.kind is types.Bool else value
        # Python's integers are cut before they are converted, and NumPy's after.
        return (value & top if value.dtype == object else value).astype(kind) & top

    def _bit(self, clbit: int) -> np.ndarray:
        return read_bits(self.packed, slice(None), clbit)

    def _joined(self, qubits: Sequence[int]) -> tuple[np.ndarray, list[int], np.ndarray]:
        """The qubits' one group: ``[their amplitude, the others', branch]``, others, branches."""
        first, *rest = dict.fromkeys(
            self._groups.get(q) or _Group([q], _BRAS[0].T, self._zeros) for q in qubits
        )
        held, vectors, branches = first.qubits, first.vectors, first.branches
        for group in rest:
            count = group.vectors.shape[1]
            kinds, branches = _relabelled(
                branches * count + group.branches, vectors.shape[1] * count
            )
            products = vectors[:, None, kinds // count] * group.vectors[:, kinds % count]
            held, vectors = held + group.qubits, products.reshape(-1, len(kinds))
        others = [qubit for qubit in held if qubit not in qubits]
        axes = [*map(held.index, [*reversed(qubits), *others]), len(held)]
        moved = vectors.reshape(*(2,) * len(held), -1).transpose(axes)
        return moved.reshape(2 ** len(qubits), 2 ** len(others), -1), others, branches


def _relabelled(keys: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys and each key's place among them, without a sort where a table is small."""
    if bound > 16 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys, minlength=bound) > 0
    return np.flatnonzero(present), (present.cumsum() - 1)[keys]
