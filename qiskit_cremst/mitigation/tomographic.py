"""The methods that reconstruct each connected cluster's state: likelihood and Bayes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from ..exceptions import ConvergenceWarning, warn
from ..execution.progress import track
from ..limits import MAX_BAYES_QUBITS, MAX_CLUSTER_SIZE, MAX_LIKELIHOOD_QUBITS
from ..numerics.bayes import Posterior, sample_posterior
from ..numerics.frame import frame_matrix
from ..numerics.local_operators import Term, pauli_expansion
from ..numerics.pauli import kron_rows
from ..numerics.shots import ShotTable
from ..numerics.state_fit import Likelihood, StateFit, fit_state
from .coverage import Coverage
from .detector import Detector, abridge
from .observables import Sums

_MOST_CELLS = 6**MAX_LIKELIHOOD_QUBITS
_REFITS, _RESPONSES = 32, 128
# The Bayesian replicates are this small a part of a full one, so that their response is linear.
_NUDGE = 0.01
_LARGEST_R_HAT, _FEWEST_DRAWS = 1.05, 200

# Cluster indices, the largest cluster first: the cheapest order in which to apply the frames.
Block = tuple[int, ...]


def pieces_of(terms: Iterable[Term], assume_product: bool) -> list[list[Term]]:
    """Each term as the pieces that are read off one state each, and multiplied."""
    return [[(part,) for part in term] if assume_product else [term] for term in terms]


def check_size(detector: Detector, term: Term, method: str) -> None:
    """Refuse a connected cluster that is too large to reconstruct."""
    qubits = detector.qubits_of(term)
    limit = MAX_BAYES_QUBITS if method == "bayes" else MAX_LIKELIHOOD_QUBITS
    if len(qubits) > limit or any(len(letters) > MAX_CLUSTER_SIZE for _, letters in term):
        raise ValueError(
            f"{detector.describe(term)} touches a connected cluster of {len(qubits)} qubits, "
            f"{abridge(qubits)}. That is past the limit of method={method!r}: {limit} qubits, in "
            f"clusters of up to {MAX_CLUSTER_SIZE}. Use method='linear', which has no such limit, "
            "or assume_product=True if the state is a product over the clusters."
        )


@dataclass
class States:
    """The reconstructed states of one data set, each fitted once."""

    coverage: Coverage
    table: ShotTable
    method: str
    seed: int
    _fits: dict[Block, StateFit | Posterior] = field(default_factory=dict)

    def block(self, term: Term) -> Block:
        clusters = self.coverage.detector.clusters
        return tuple(sorted((index for index, _ in term), key=lambda k: -len(clusters[k])))

    def fit(self, block: Block) -> StateFit | Posterior:
        if block not in self._fits:
            likelihood = self.likelihood(block, self.table, {})
            if self.method == "bayes":
                rng = np.random.default_rng([self.seed, *block])
                self._fits[block] = sample_posterior(likelihood, rng)
            else:
                self._fits[block] = fit_state(likelihood)
        return self._fits[block]

    def likelihood(
        self, block: Block, table: ShotTable, coefficients: dict[int, np.ndarray]
    ) -> Likelihood:
        """A block's likelihood, with other Pauli coefficients for some clusters' detectors."""
        views = [self.coverage.view(index) for index in block]
        size = math.prod(len(view.settings) * view.frame.size for view in views)
        if size > _MOST_CELLS:
            raise ValueError(
                f"The data's bases on these clusters make {size:,} cells, past the limit of "
                f"{_MOST_CELLS:,} for a state fit. Use method='linear'."
            )
        frames, offsets = [], np.zeros(table.num_circuits, np.intp)
        outcome_offsets = np.zeros(1, np.intp)
        for index, view in zip(block, views, strict=True):
            frame = frame_matrix(coefficients.get(index, view.frame.coefficients), view.settings)
            frames.append(frame.reshape(-1, frame.shape[2]))
            offsets = offsets * len(frames[-1]) + view.setting_of_circuit * view.frame.size
            outcome_offsets = np.add.outer(
                outcome_offsets * len(frames[-1]), range(view.frame.size)
            )
        columns = [column for index in reversed(block) for column in self.coverage.columns(index)]
        cells = table.per_row(offsets) + outcome_offsets.ravel().take(table.outcomes(columns))
        counts = np.bincount(cells, table.weights)
        occupied = np.flatnonzero(counts)
        return Likelihood(frames, occupied, counts[occupied].astype(float))

    def expansions(self, term: Term) -> list[np.ndarray]:
        """A term's factors as Pauli vectors, in the order of its block."""
        letters = dict(term)
        return [pauli_expansion(letters[index]) for index in self.block(term)]


class TomographicEstimation:
    """The values and variances of some observables. The arguments are as for the linear method."""

    def __init__(
        self, states: States, sums: Sums, places: list[int], assume_product: bool, progress: bool
    ) -> None:
        self._states, self._sums, self._progress = states, sums, progress
        terms = [sums.terms[place] for place in places]
        self._pieces = dict(zip(places, pieces_of(terms, assume_product), strict=True))
        self._by_block: dict[Block, list[Term]] = {}
        for piece in dict.fromkeys(piece for own in self._pieces.values() for piece in own):
            check_size(states.coverage.detector, piece, states.method)
            self._by_block.setdefault(states.block(piece), []).append(piece)
        for block, pieces in self._by_block.items():
            if not states.coverage.is_tomographic(block):
                for piece in pieces:
                    states.coverage.dual(piece)
        blocks = self._tracked(list(self._by_block), "Fitting states")
        self._read = self._read_off((block, states.fit(block).vector) for block in blocks)
        self.values = self._combine(self._read)
        self.diagnostics = diagnose(states, self._by_block)

    def variances(self) -> np.ndarray:
        """From replicates that redraw both the shots and the detector.

        All blocks share each replicate's shots, which keeps the covariance between their terms.
        """
        bayes = self._states.method == "bayes"
        rng = np.random.default_rng([self._states.seed, 1])
        count, scale = (_RESPONSES, _NUDGE) if bayes else (_REFITS, 1.0)
        base = {
            block: self._score(block, self._states.table, {}) for block in self._by_block if bayes
        }
        replicates = []
        for _ in self._tracked(range(count), "Error bars"):
            table, coefficients = self._redraw(rng, scale)
            vectors = (
                (block, self._respond(block, self._score(block, table, coefficients) - base[block]))
                if bayes
                else (block, fit_state(self._states.likelihood(block, table, coefficients)).vector)
                for block in self._by_block
            )
            replicates.append(self._read_off(vectors))
        deviations = np.array([self._combine(read) for read in replicates]) - self.values
        variances = np.mean(deviations**2, axis=0)
        hidden = np.zeros(len(self._sums.terms))
        hidden[list(self._pieces)] = [
            self._states.coverage.hidden_share(self._sums.terms[place]) for place in self._pieces
        ]
        variances += self._sums.combine_squares(hidden)
        return variances + self._prior_variances(replicates) if bayes else variances

    def _redraw(
        self, rng: np.random.Generator, scale: float
    ) -> tuple[ShotTable, dict[int, np.ndarray]]:
        table, frames = self._states.table, self._states.coverage.detector.frames
        weights = table.row_weights + scale * (rng.poisson(table.row_weights) - table.row_weights)
        clusters = sorted({index for block in self._by_block for index in block})
        coefficients = {
            index: own + scale * (frames[index].redrawn(rng) - own)
            for index in clusters
            for own in [frames[index].coefficients]
        }
        return replace(table, weights=weights), coefficients

    def _score(self, block: Block, table: ShotTable, coefficients: dict) -> np.ndarray:
        """The log-likelihood's gradient at the posterior mean."""
        likelihood = self._states.likelihood(block, table, coefficients)
        return likelihood.gradient(self._states.fit(block).vector)

    def _respond(self, block: Block, change: np.ndarray) -> np.ndarray:
        """The posterior mean after a change of the log-likelihood, to first order."""
        posterior = self._posterior(block)
        return posterior.vector + posterior.covariance @ change / _NUDGE

    def _posterior(self, block: Block) -> Posterior:
        posterior = self._states.fit(block)
        assert isinstance(posterior, Posterior)
        return posterior

    def _prior_variances(self, replicates: list[dict[Term, float]]) -> np.ndarray:
        """What the prior's pull and the posterior's width add to the scatter of its mean."""
        # Near a pure state the pull is many times the width, and the bar must not hide that.
        unpulled = self._read_off((own, self._posterior(own).most_likely) for own in self._by_block)
        extra = (self._combine(unpulled) - self.values) ** 2
        for block, pieces in self._by_block.items():
            posterior = self._posterior(block)
            operators = np.array([kron_rows(self._states.expansions(own)[::-1]) for own in pieces])
            scatter = np.array(
                [[read[own] - self._read[own] for own in pieces] for read in replicates]
            )
            excess = operators @ posterior.covariance @ operators.T - scatter.T @ scatter / len(
                scatter
            )
            # Observables are linear in each piece, so a unit step gives the derivative.
            slopes = np.array(
                [self._combine({**self._read, own: self._read[own] + 1}) for own in pieces]
            )
            slopes -= self.values
            extra += np.maximum((slopes * (excess @ slopes)).sum(axis=0), 0)
        return extra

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


def diagnose(states: States, terms: dict[Block, list[Term]]) -> dict[str, float]:
    """How the fits behind some terms ended. Warns of those that did not converge."""
    clusters = states.coverage.detector.clusters
    failed, r_hats, draws = [], [1.0], [math.inf]
    for block, own in terms.items():
        fit = states.fit(block)
        if isinstance(fit, Posterior):
            checks = [fit.diagnose(kron_rows(states.expansions(term)[::-1])) for term in own]
            r_hats.append(max(r_hat for r_hat, _ in checks))
            draws.append(min(count for _, count in checks))
            converged = r_hats[-1] <= _LARGEST_R_HAT and draws[-1] >= _FEWEST_DRAWS
        else:
            converged = fit.converged
        if not converged:
            failed.append(sorted(qubit for index in block for qubit in clusters[index]))
    diagnostics: dict[str, float] = {"converged": not failed}
    detail = ""
    if states.method == "bayes":
        diagnostics |= {"r_hat": max(r_hats), "effective_draws": min(draws)}
        detail = f" (R-hat {max(r_hats):.2f}, {min(draws):.0f} effective draws)"
    if failed:
        warn(
            f"The {states.method} estimate did not converge on the qubits {abridge(failed, 4)}"
            f"{detail}, so its values may be off. Compare them with method='linear'.",
            ConvergenceWarning,
        )
    return diagnostics


def _contract(tensor: np.ndarray, expansion: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(expansion)
    return expansion[used] @ tensor.reshape(len(expansion), -1)[used]
