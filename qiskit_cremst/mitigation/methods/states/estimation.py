"""Observables read off fitted states, with error bars from refits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ....core.local_operators import Term
from ....core.progress import track
from ....core.shots import ShotTable
from ...observables import Sums
from ..interface import Estimation
from .fits import Block, States
from .state_fit import fit_state


def pieces_of(terms: Iterable[Term], assume_product: bool) -> list[list[Term]]:
    """Each term as the pieces that are read off one state each, and multiplied."""
    return [[(part,) for part in term] if assume_product else [term] for term in terms]


class StateEstimation(Estimation):
    """The values and variances of some observables. The arguments are as for the linear method."""

    # So many replicates give an error bar to within 1 / sqrt(2 * 32), an eighth.
    replicates, step = 32, 1.0

    def __init__(
        self, states: States, sums: Sums, places: list[int], assume_product: bool, progress: bool
    ) -> None:
        self._states, self._sums, self._progress = states, sums, progress
        terms = [sums.terms[place] for place in places]
        self._pieces = dict(zip(places, pieces_of(terms, assume_product), strict=True))
        self._by_block: dict[Block, list[Term]] = {}
        for piece in dict.fromkeys(piece for own in self._pieces.values() for piece in own):
            states.check_size(states.coverage.tiling, piece)
            self._by_block.setdefault(states.block(piece), []).append(piece)
        for block, pieces in self._by_block.items():
            if not states.coverage.is_tomographic(block):
                for piece in pieces:
                    states.coverage.dual(piece)
        blocks = self._tracked(list(self._by_block), "Fitting states")
        self._read = self._read_off((block, states.fit(block).vector) for block in blocks)
        self.values = self._combine(self._read)
        self.diagnostics = states.diagnose(self._by_block)

    def variances(self) -> np.ndarray:
        """From replicates that redraw both the shots and the detector."""
        replicates = self._replicates(self.step)
        hidden = np.zeros(len(self._sums.terms))
        hidden[list(self._pieces)] = [
            self._states.coverage.hidden_share(self._sums.terms[place]) for place in self._pieces
        ]
        return (
            self._scatter(replicates)
            + self._sums.combine_squares(hidden)
            + self._excess(replicates)
        )

    def variance_parts(self) -> np.ndarray:
        total = self.variances()
        from_shots = np.minimum(self._scatter(self._replicates(0.0)), total)
        return np.array([from_shots, total - from_shots])

    def _replicates(self, detector_step: float) -> list[dict[Term, float]]:
        """All blocks share a replicate's shots, which keeps the covariance between their terms."""
        rng = np.random.default_rng([self._states.seed, 1])
        table, responses = self._states.table, self._states.coverage.tiling.responses
        clusters = sorted({index for block in self._by_block for index in block})
        replicates = []
        for _ in self._tracked(range(self.replicates), "Error bars"):
            counts = table.row_weights
            redrawn = replace(table, weights=counts + self.step * (rng.poisson(counts) - counts))
            coefficients = {
                index: fitted + detector_step * (responses[index].redrawn(rng) - fitted)
                for index in clusters
                for fitted in [responses[index].coefficients]
            }
            vectors = ((b, self._refit(b, redrawn, coefficients)) for b in self._by_block)
            replicates.append(self._read_off(vectors))
        return replicates

    def _refit(self, block: Block, table: ShotTable, coefficients: dict) -> np.ndarray:
        return fit_state(self._states.likelihood(block, table, coefficients)).vector

    def _scatter(self, replicates: list[dict[Term, float]]) -> np.ndarray:
        return np.mean([(self._combine(read) - self.values) ** 2 for read in replicates], axis=0)

    def _excess(self, replicates: list[dict[Term, float]]) -> np.ndarray | float:
        """The variance that the replicates' scatter does not show."""
        return 0.0

    def _read_off(self, vectors: Iterable[tuple[Block, np.ndarray]]) -> dict[Term, float]:
        return {
            piece: reduce(_contract, self._states.expansions(piece), vector).item()
            for block, vector in vectors
            for piece in self._by_block[block]
        }

    def _combine(self, read: dict[Term, float]) -> np.ndarray:
        per_term = np.full(len(self._sums.terms), np.nan)
        for place, pieces in self._pieces.items():
            per_term[place] = math.prod(read[piece] for piece in pieces)
        return self._sums.combine(per_term)

    def _tracked(self, items: Sequence, description: str) -> Iterable:
        return track(items, total=len(items), description=description, enabled=self._progress)


def _contract(tensor: np.ndarray, expansion: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(expansion)
    return expansion[used] @ tensor.reshape(len(expansion), -1)[used]
