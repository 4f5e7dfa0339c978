"""The states of a data set's connected clusters."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ....calibration.tomography.response import response_matrix
from ....core.local_operators import Term, clusters_of, pauli_expansion
from ....core.shots import ShotTable
from ....exceptions import ConvergenceWarning, Message, ObservableList, Remedy, warn
from ....limits import MAX_CLUSTER_SIZE, MAX_LIKELIHOOD_QUBITS
from ...tiling import Tiling, abridge
from ..linear.coverage import Coverage
from .state_fit import Likelihood, fit_state

_LINEAR = Remedy.argument("method", "linear")
# Three settings and two outcomes for each qubit.
_MOST_CELLS = 6**MAX_LIKELIHOOD_QUBITS

# A connected cluster: its clusters' indices, the largest cluster first, which is the cheapest order
# in which to apply the responses.
Block = tuple[int, ...]
# The blocks that failed, a remark for the warning, and further diagnostics.
Convergence = tuple[list[Block], str, dict[str, float]]


@dataclass
class States:
    """The most likely states of one data set, each fitted once."""

    coverage: Coverage
    table: ShotTable
    seed: int
    _fits: dict[Block, Any] = field(default_factory=dict)
    name: ClassVar[str] = "likelihood"
    most_qubits: ClassVar[int] = MAX_LIKELIHOOD_QUBITS

    def block(self, term: Term) -> Block:
        return tuple(
            sorted(clusters_of(term), key=lambda k: -len(self.coverage.tiling.clusters[k]))
        )

    @classmethod
    def pieces(cls, tiling: Tiling, term: Term, assume_product: bool) -> list[Term]:
        """A term as the pieces that are read off one state each. Refuses too large a state."""
        pieces: list[Term] = [(part,) for part in term] if assume_product else [term]
        for piece in pieces:
            qubits = tiling.qubits_of(piece)
            if len(qubits) > cls.most_qubits or any(len(p[1]) > MAX_CLUSTER_SIZE for p in piece):
                product = ", or assume_product=True if the state is a product over the clusters"
                message = Message(
                    f"{tiling.describe(piece)} touches a connected cluster of {len(qubits)} "
                    f"qubits, {abridge(qubits)}. That is past the limit of ",
                    Remedy.argument("method", cls.name),
                    f": {cls.most_qubits} qubits, in clusters of up to {MAX_CLUSTER_SIZE}. Use ",
                    _LINEAR,
                    Remedy(f", which has no such limit{product}.", ", which has no such limit."),
                )
                raise ValueError(message)
        return pieces

    def fit(self, block: Block) -> Any:
        """A block's fit, whose ``vector`` is the state's Pauli vector."""
        if block not in self._fits:
            self._fits[block] = self._fit(block, self.likelihood(block, self.table, {}))
        return self._fits[block]

    def generator(self, *data: np.ndarray) -> np.random.Generator:
        """Random numbers that are the same for the same seed and data.

        Without the data in it, one seed would give every data set the same Monte Carlo error.
        """
        return np.random.default_rng([self.seed, *(zlib.crc32(part.tobytes()) for part in data)])

    def diagnose(
        self, terms: dict[Block, list[Term]], users: Callable[[set[Block]], Iterable[int]]
    ) -> dict[str, float]:
        """How the fits behind some terms ended. Warns of those that did not converge.

        ``users`` gives the places of the observables that rest on some blocks.
        """
        failed, detail, figures = self._convergence(terms)
        if failed:
            clusters, rows = self.coverage.tiling.clusters, ObservableList(users(set(failed)))
            qubits = [sorted(q for index in block for q in clusters[index]) for block in failed]
            message = Message(
                f"The {self.name} estimate did not converge on the qubits {abridge(qubits, 4)}"
                f"{detail}, so ",
                Message("the observables ", rows) if rows.places else "its values",
                " may be off. Compare them with ",
                _LINEAR,
                ".",
            )
            warn(message, ConvergenceWarning)
        return {"converged": not failed, **figures}

    def _convergence(self, terms: dict[Block, list[Term]]) -> Convergence:
        return [block for block in terms if not self.fit(block).converged], "", {}

    def _fit(self, block: Block, likelihood: Likelihood) -> Any:
        return fit_state(likelihood)

    def likelihood(self, block: Block, table: ShotTable, coefficients: dict) -> Likelihood:
        """A block's likelihood, with other Pauli coefficients for some clusters' detectors."""
        views = [self.coverage.view(index) for index in block]
        size = math.prod(len(view.settings) * view.response.size for view in views)
        if size > _MOST_CELLS:
            cause = f"The data's bases on these clusters make {size:,} cells, past the limit of "
            raise ValueError(Message(cause, f"{_MOST_CELLS:,} for a state fit. Use ", _LINEAR, "."))
        responses, offsets = [], np.zeros(table.num_circuits, np.intp)
        outcome_offsets = np.zeros(1, np.intp)
        for index, view in zip(block, views, strict=True):
            fitted, outcomes = view.response.coefficients, view.response.size
            response = response_matrix(coefficients.get(index, fitted), view.settings)
            responses.append(response.reshape(-1, outcomes**2))
            offsets = offsets * len(responses[-1]) + view.setting_of_circuit * outcomes
            outcome_offsets = np.add.outer(outcome_offsets * len(responses[-1]), range(outcomes))
        columns = [column for index in reversed(block) for column in self.coverage.columns(index)]
        cells = table.per_row(offsets) + outcome_offsets.ravel().take(table.outcomes(columns))
        counts = np.bincount(cells, table.weights)
        occupied = np.flatnonzero(counts)
        return Likelihood(responses, occupied, counts[occupied].astype(float))

    def expansions(self, term: Term) -> list[np.ndarray]:
        """A term's factors as Pauli vectors, in the order of its block."""
        letters = dict(term)
        return [pauli_expansion(letters[index]) for index in self.block(term)]
