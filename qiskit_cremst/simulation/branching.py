"""Samples of a large block, one detector after another.

Each detector is refined into a measurement of rank one, so the qubits not yet read stay in a pure
state. Shots with the same results so far share that state, as one branch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .blocks import Block
from .draws import draw_from_rows
from .states import IDENTITY, Channel

_BATCH_ENTRIES = 2**21
_BATCH_SHOTS = 2**20


@dataclass(frozen=True)
class _Stage:
    """Kraus matrices ``[k, out, in]`` that bring in a component, act on a qubit or read a cluster.

    ``axes`` moves their input qubits to the front, ``rest`` is the dimension of the others, and
    ``reading`` is a detector's place in the block with its probabilities ``[k, outcome]``.
    """

    kraus: np.ndarray
    axes: list[int]
    rest: int
    reading: tuple[int, np.ndarray] | None

    @cached_property
    def effects(self) -> np.ndarray:
        """``K†K`` as real columns, whose product with a flattened ρ is ``tr(K ρ K†)``."""
        effects = self.kraus.conj().swapaxes(1, 2) @ self.kraus
        return effects.reshape(len(effects), -1).view(float).T

    @property
    def entries_per_branch(self) -> int:
        choices, _, size = self.kraus.shape
        return max(size * self.rest, size * size, choices)

    def weights(self, states: np.ndarray) -> np.ndarray:
        """``[branch, k]``: the squared norm that each Kraus matrix leaves of each state."""
        choices, outputs, size = self.kraus.shape
        # Building the effects pays only if many states share them.
        if len(states) * self.rest * outputs > 8 * size:
            reduced = states @ states.conj().swapaxes(1, 2)
            return reduced.reshape(len(states), -1).view(float) @ self.effects
        images = states.swapaxes(1, 2).reshape(-1, size) @ self.kraus.reshape(-1, size).T
        squares = images.real**2 + images.imag**2
        return squares.reshape(len(states), self.rest, choices, outputs).sum(axis=(1, 3))


def sample_branches(
    block: Block,
    states: Sequence[np.ndarray],
    tails: Sequence[Channel],
    shots: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """``uint8[detector, shot]``: the outcomes of the block's detectors.

    Args:
        block: The qubits and their detectors.
        states: Each component's state, as `evolve` gives it.
        tails: The tail of each of ``block.qubits``.
        shots: The number of samples.
        rng: The source of random numbers.
    """
    stages = _stages(block, states, dict(zip(block.qubits, tails, strict=True)))
    outcomes = np.empty((len(block.detectors), shots), np.uint8)
    for start in range(0, shots, _BATCH_SHOTS):
        _walk(stages, outcomes[:, start : start + _BATCH_SHOTS], rng)
    return outcomes


def _stages(block: Block, states: Sequence[np.ndarray], tails: dict[int, Channel]) -> list[_Stage]:
    stages, held = [], list[int]()
    waiting = zip(block.components, states, strict=True)

    def add(
        kraus: np.ndarray,
        inputs: Sequence[int],
        outputs: Sequence[int],
        reading: tuple[int, np.ndarray] | None = None,
    ) -> None:
        others = [qubit for qubit in held if qubit not in inputs]
        axes = [0, *(1 + held.index(qubit) for qubit in [*reversed(inputs), *others])]
        stages.append(_Stage(kraus, axes, 2 ** len(others), reading))
        held[:] = [*reversed(outputs), *others]

    for place, detector in enumerate(block.detectors):
        while not set(detector.qubits) <= set(held):
            component, rows = next(waiting)
            add(rows[:, :, None], (), component.qubits)
        for qubit in detector.qubits:
            if tails[qubit] is not IDENTITY:
                add(tails[qubit].kraus, [qubit], [qubit])
        bras, response = detector.refinement
        add(bras, detector.qubits, (), (place, response))
    return stages


def _walk(stages: Sequence[_Stage], outcomes: np.ndarray, rng: np.random.Generator) -> None:
    # An entry holds a stage, the states that met it, and each shot's state and choice there.
    # Taking the last entry first keeps few states in memory.
    shots = np.arange(outcomes.shape[1])
    root = np.ones((1, 1, 1), complex)
    pending = [(0, root, shots, _choose(stages[0], root, np.zeros_like(shots), rng))]
    while pending:
        depth, parents, shots, paths = pending.pop()
        kraus, stage = stages[depth].kraus, stages[depth + 1]
        taken, branches = np.unique(paths, return_inverse=True)
        if len(taken) > 1 and len(taken) * stage.entries_per_branch > _BATCH_ENTRIES:
            low = branches < len(taken) // 2
            pending += [(depth, parents, shots[half], paths[half]) for half in (low, ~low)]
            continue
        states = _children(kraus, parents, *np.divmod(taken, len(kraus)))
        states = states.reshape(-1, *(2,) * (len(stage.axes) - 1)).transpose(stage.axes)
        states = states.reshape(len(taken), -1, stage.rest)
        paths = _choose(stage, states, branches, rng)
        if stage.reading:
            place, response = stage.reading
            outcomes[place, shots] = draw_from_rows(response, paths % len(response), rng)
            # Without this, the norms of a long chain would underflow.
            states = states / np.linalg.norm(states, axis=(1, 2), keepdims=True)
        if depth + 2 < len(stages):
            pending.append((depth + 1, states, shots, paths))


def _choose(
    stage: _Stage, states: np.ndarray, branches: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each shot, ``branch × choices + choice``."""
    if len(stage.kraus) == 1:
        return branches
    return branches * len(stage.kraus) + draw_from_rows(stage.weights(states), branches, rng)


def _children(
    kraus: np.ndarray, states: np.ndarray, parents: np.ndarray, choices: np.ndarray
) -> np.ndarray:
    if states[0].size < 1024:
        return kraus[choices] @ states[parents]
    # A copy of a large state for each of its children would cost more than this loop.
    children = np.empty((len(parents), kraus.shape[1], states.shape[2]), complex)
    distinct, starts = np.unique(parents, return_index=True)
    for parent, start, stop in zip(distinct, starts, [*starts[1:], len(parents)], strict=True):
        matrices = kraus[choices[start:stop]].reshape(-1, kraus.shape[2])
        np.matmul(matrices, states[parent], out=children[start:stop].reshape(len(matrices), -1))
    return children
