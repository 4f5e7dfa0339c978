"""Samples of a large block, one cluster after another.

Each shot follows a quantum trajectory: at a channel or a readout with Kraus matrices K, its state ψ
becomes Kψ with the probability ‖Kψ‖² / ‖ψ‖². Each cluster's POVM is refined into a measurement of
rank one, so the qubits not yet read stay pure. Shots with the same history share their state, as
one branch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from ..noise.draws import draw_from_rows
from .blocks import Block, Component
from .states import IDENTITY, Channel, Step

# These keep each array of a walk to about 32 MB.
_BATCH_ENTRIES = 2**21
_BATCH_SHOTS = 2**20
# Every branch weighs all of a qubit's tails. Three bases in four Pauli frames fit twice.
_MAX_TAILS = 32


@dataclass(frozen=True)
class _Stage:
    """Kraus matrices ``[k, out, in]`` that bring in a component, act on qubits or read a cluster.

    ``axes`` moves their input qubits to the front, ``rest`` is the dimension of the others, and
    ``reading`` is a cluster's place in the block with its probabilities ``[k, outcome]``. If the
    matrices hold ``num_tails`` channels in turn, ``tail_of`` says which one each variant takes.
    """

    kraus: np.ndarray
    axes: list[int]
    rest: int
    reading: tuple[int, np.ndarray] | None = None
    reads_basis: bool = False
    tail_of: np.ndarray | None = None
    num_tails: int = 1

    @cached_property
    def effects(self) -> np.ndarray:
        """``K†K`` as real columns, whose product with a flattened ρ is ``tr(K ρ K†)``."""
        effects = self.kraus.conj().swapaxes(1, 2) @ self.kraus
        return effects.reshape(len(effects), -1).view(float).T

    @property
    def entries_per_branch(self) -> int:
        choices, _, size = self.kraus.shape
        return max(size * self.rest, 0 if self.reads_basis else size * size, choices)

    def weights(self, states: np.ndarray) -> np.ndarray:
        """``[branch, k]``: the squared norm that each Kraus matrix leaves of each state."""
        choices, outputs, size = self.kraus.shape
        if self.reads_basis:
            return (states.real**2 + states.imag**2).sum(axis=2)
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
    variants: Sequence[Sequence[Channel]],
    counts: Sequence[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """``uint8[cluster, shot]``: the outcomes of the block's clusters, variant after variant.

    Args:
        block: The qubits and their clusters.
        states: Each component's state, as `evolve` gives it.
        variants: For each, the tail of each of ``block.qubits``.
        counts: The shots of each variant.
        rng: The source of random numbers.
    """
    few_tails = all(len(set(tails)) <= _MAX_TAILS for tails in zip(*variants, strict=True))
    together = len(variants) if few_tails else _MAX_TAILS
    outcomes = []
    for first in range(0, len(variants), together):
        tails = zip(*variants[first : first + together], strict=True)
        stages = _stages(block, states, dict(zip(block.qubits, tails, strict=True)))
        ends = np.cumsum(counts[first : first + together])
        for start in range(0, ends[-1], _BATCH_SHOTS):
            shots = np.arange(start, min(start + _BATCH_SHOTS, ends[-1]))
            outcomes.append(np.empty((len(block.readouts), len(shots)), np.uint8))
            _walk(stages, ends.searchsorted(shots, side="right"), outcomes[-1], rng)
    return np.hstack(outcomes)


def _stages(
    block: Block, states: Sequence[np.ndarray], tails: Mapping[int, Sequence[Channel]]
) -> list[_Stage]:
    stages, held = [], list[int]()
    prepared, places = iter(states), count()

    def add(kraus: np.ndarray, inputs: Sequence[int], outputs: Sequence[int], **rest: Any) -> None:
        others = [qubit for qubit in held if qubit not in inputs]
        axes = [0, *(1 + held.index(qubit) for qubit in [*reversed(inputs), *others])]
        stages.append(_Stage(kraus, axes, 2 ** len(others), **rest))
        held[:] = [*reversed(outputs), *others]

    for action in block.actions:
        if isinstance(action, Component):
            add(next(prepared)[:, :, None], (), action.qubits)
        elif isinstance(action, Step):
            add(action.channel.kraus, action.qubits, action.qubits)
        else:
            for qubit in action.qubits:
                if any(tail is not IDENTITY for tail in tails[qubit]):
                    kraus, tail_of, num_tails = _side_by_side(tails[qubit])
                    add(kraus, [qubit], [qubit], tail_of=tail_of, num_tails=num_tails)
            bras, response = action.refinement
            reading = next(places), response
            add(bras, action.qubits, (), reading=reading, reads_basis=action.is_classical)
    return stages


def _side_by_side(tails: Sequence[Channel]) -> tuple[np.ndarray, np.ndarray, int]:
    """The distinct tails' Kraus matrices, padded alike; each tail's place; and their number."""
    place_of = {tail: place for place, tail in enumerate(dict.fromkeys(tails))}
    kraus = np.zeros((len(place_of), max(len(tail.kraus) for tail in place_of), 2, 2), complex)
    for tail, place in place_of.items():
        kraus[place, : len(tail.kraus)] = tail.kraus
    return kraus.reshape(-1, 2, 2), np.array([place_of[tail] for tail in tails]), len(place_of)


def _walk(
    stages: Sequence[_Stage], variants: np.ndarray, outcomes: np.ndarray, rng: np.random.Generator
) -> None:
    # An entry holds a stage, the states that met it, and each shot's state and choice there.
    # Taking the last entry first keeps few states in memory.
    shots = np.arange(outcomes.shape[1])
    root = np.ones((1, 1, 1), complex)
    pending = [(0, root, shots, _choose(stages[0], root, np.zeros_like(shots), variants, rng))]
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
        paths = _choose(stage, states, branches, variants[shots], rng)
        if stage.reading:
            place, response = stage.reading
            outcomes[place, shots] = draw_from_rows(response, paths % len(response), rng)
            # Without this, the norms of a long chain would underflow.
            states = states / np.linalg.norm(states, axis=(1, 2), keepdims=True)
        if depth + 2 < len(stages):
            pending.append((depth + 1, states, shots, paths))


def _choose(
    stage: _Stage,
    states: np.ndarray,
    branches: np.ndarray,
    variants: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each shot, ``branch × len(stage.kraus) + choice``."""
    if stage.tail_of is not None:
        branches = branches * stage.num_tails + stage.tail_of[variants]
    choices = len(stage.kraus) // stage.num_tails
    if choices == 1:
        return branches
    weights = stage.weights(states).reshape(-1, choices)
    return branches * choices + draw_from_rows(weights, branches, rng)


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
