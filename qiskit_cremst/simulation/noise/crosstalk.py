"""Readout crosstalk on the edges of a graph, which need not fall into clusters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from ...arguments import Seed, check_qubits
from .detectors import check_fraction

Edge = tuple[int, int]

# Shots times edges that are drawn at once, which bounds the memory of a draw to about 32 MB.
_BATCH_TRIALS = 2**22


class Crosstalk:
    """Errors between pairs of qubits that are measured together, for either simulator.

    They act on the bits that the simulator's model reports: first all pulls at once, then the
    joint flips. Each fires independently, and only if both of its qubits are measured.

    Args:
        pulls: ``{(source, target): p}``. Where the two bits differ, the target takes the source's
            value with the probability p. A pair ``(up, down)`` in place of p gives one probability
            for a pull to 1, and one for a pull to 0.
        joint_flips: ``{(a, b): p}``. Both bits flip with the probability p, whatever they are.

    >>> Crosstalk(pulls={(0, 1): (0.04, 0.01), (2, 1): 0.02}, joint_flips={(2, 3): 0.01}).edges
    ((0, 1), (1, 2), (2, 3))
    """

    def __init__(
        self,
        pulls: Mapping[Edge, float | tuple[float, float]] | None = None,
        joint_flips: Mapping[Edge, float] | None = None,
    ) -> None:
        self._pulls = {edge: _pull(value, edge) for edge, value in _by_edge(pulls, "pulls")}
        self._joint_flips = {
            edge: check_fraction(value, f"The joint flip of {edge}")
            for edge, value in _by_edge(joint_flips, "joint_flips")
        }

    @classmethod
    def random(
        cls,
        graph: BackendV2 | Iterable[Edge],
        *,
        pull: float = 0.02,
        joint_flip: float = 0.005,
        seed: Seed,
    ) -> Crosstalk:
        """Crosstalk on every edge of a graph, with probabilities from 0 to twice the given means.

        Args:
            graph: Pairs of physical qubits, a coupling map, or a backend for its coupling map.
            pull: The mean probability of a pull. An edge has four: up and down, each way.
            joint_flip: The mean probability of an edge's joint flip.
            seed: The same seed and edges give the same crosstalk.
        """
        pairs = graph.coupling_map if isinstance(graph, BackendV2) else graph
        if pairs is None:
            raise ValueError("This backend has no coupling map. Pass a list of pairs of qubits.")
        if max(check_fraction(pull, "pull"), check_fraction(joint_flip, "joint_flip")) > 0.5:
            raise ValueError("pull and joint_flip must be at most 0.5, since twice each may occur.")
        edges = sorted({(min(edge), max(edge)) for edge in map(_edge, pairs)})
        rng = np.random.default_rng(seed)
        directed = [*edges, *((second, first) for first, second in edges)]
        pulls = rng.uniform(0, 2 * pull, (len(directed), 2)).tolist()
        joint_flips = rng.uniform(0, 2 * joint_flip, len(edges)).tolist()
        return cls(
            dict(zip(directed, pulls, strict=True)), dict(zip(edges, joint_flips, strict=True))
        )

    @property
    def pulls(self) -> Mapping[Edge, tuple[float, float]]:
        """``{(source, target): (up, down)}``."""
        return MappingProxyType(self._pulls)

    @property
    def joint_flips(self) -> Mapping[Edge, float]:
        """``{(a, b): probability}``."""
        return MappingProxyType(self._joint_flips)

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The pairs that have any crosstalk, in ascending order."""
        pulled = [edge for edge, chances in self._pulls.items() if any(chances)]
        flipped = [edge for edge, chance in self._joint_flips.items() if chance]
        return tuple(sorted({(min(edge), max(edge)) for edge in pulled + flipped}))

    def __repr__(self) -> str:
        return f"<Crosstalk on {len(self.edges)} edges>"


def add_crosstalk(
    packed: np.ndarray, clbit_of: Mapping[int, int], crosstalk: Crosstalk, rng: np.random.Generator
) -> None:
    """Disturb, in place, the clbits that hold these qubits' results."""
    pulled, pull_chances = _on_clbits(crosstalk.pulls, clbit_of)
    flipped, flip_chances = _on_clbits(crosstalk.joint_flips, clbit_of)
    batch_size = max(1, _BATCH_TRIALS // max(len(pulled), len(flipped), 1))
    for start in range(0, len(packed), batch_size):
        batch = packed[start : start + batch_size]
        if len(pulled):
            shots, edges, levels = _candidates(len(batch), pull_chances, rng)
            source, target = (read_bits(batch, shots, clbits) for clbits in pulled[edges].T)
            fires = (source != target) & (levels < pull_chances[edges, target])
            # Two pulls on one bit go the same way, so they flip it once.
            flip_bits(batch, *np.unique([shots[fires], pulled[edges[fires], 1]], axis=1))
        if len(flipped):
            shots, edges, levels = _candidates(len(batch), flip_chances, rng)
            fires = levels < flip_chances[edges]
            for clbits in flipped[edges[fires]].T:
                flip_bits(batch, shots[fires], clbits)


def _on_clbits(
    chances: Mapping[Edge, Any], clbit_of: Mapping[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The clbits ``[edge, 2]`` and the probabilities of the edges with both qubits measured."""
    edges = [(first, second) for first, second in chances if {first, second} <= clbit_of.keys()]
    clbits = [[clbit_of[qubit] for qubit in edge] for edge in edges]
    return np.array(clbits, np.intp), np.array([chances[edge] for edge in edges])


def _candidates(
    shots: int, chances: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of one uniform number for each shot and edge, those below the largest probability.

    Returns their shots, their edges and the numbers. Errors are rare, so few are drawn.
    """
    trials, highest = shots * len(chances), chances.max()
    picked = rng.choice(trials, rng.binomial(trials, highest), replace=False, shuffle=False)
    return picked // len(chances), picked % len(chances), rng.uniform(0, highest, len(picked))


def _by_edge(table: Mapping[Edge, Any] | None, name: str) -> list[tuple[Edge, Any]]:
    if table is not None and not isinstance(table, Mapping):
        raise TypeError(
            f"{name} must map pairs of qubits to probabilities, such as {{(0, 1): 0.02}}. For "
            "crosstalk on a whole graph, use Crosstalk.random."
        )
    return [(_edge(pair), value) for pair, value in (table or {}).items()]


def _edge(pair: Iterable[int]) -> Edge:
    qubits = check_qubits(pair, "An edge")
    if len(qubits) != 2:
        raise ValueError(f"An edge must be a pair of qubits, not {qubits}.")
    return qubits[0], qubits[1]


def _pull(value: Any, edge: Edge) -> tuple[float, float]:
    name = f"The pull of {edge}"
    if not isinstance(value, Real) and np.shape(value) != (2,):
        raise ValueError(f"{name} must be a probability or a pair (up, down), not {value!r}.")
    up, down = (value, value) if isinstance(value, Real) else value
    return check_fraction(up, name), check_fraction(down, name)


def read_bits(
    packed: np.ndarray, shots: np.ndarray | slice, clbits: np.ndarray | int
) -> np.ndarray:
    """The bit at each pair of a shot and a clbit, of bytes packed as in a ``BitArray``."""
    return packed[shots, -1 - clbits // 8] >> clbits % 8 & 1


def flip_bits(packed: np.ndarray, shots: np.ndarray, clbits: np.ndarray | int) -> None:
    """Flip the bit at each pair of a shot and a clbit, once for each time that it is named."""
    places: Any = shots, -1 - clbits // 8
    np.bitwise_xor.at(packed, places, np.asarray(1 << clbits % 8, np.uint8))
