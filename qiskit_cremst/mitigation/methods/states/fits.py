"""The states of a data set's connected clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ....calibration.tomography.response import response_matrix
from ....core.local_operators import Term, pauli_expansion
from ....core.shots import ShotTable
from ....exceptions import ConvergenceWarning, warn
from ....limits import MAX_CLUSTER_SIZE, MAX_LIKELIHOOD_QUBITS
from ...tiling import Tiling, abridge
from ..linear.coverage import Coverage
from .state_fit import Likelihood, fit_state

_MOST_CELLS = 6**MAX_LIKELIHOOD_QUBITS

# Cluster indices, the largest cluster first: the cheapest order in which to apply the responses.
Block = tuple[int, ...]


@dataclass
class States:
    """The reconstructed states of one data set, each fitted once."""

    coverage: Coverage
    table: ShotTable
    name: ClassVar[str] = "likelihood"
    most_qubits: ClassVar[int] = MAX_LIKELIHOOD_QUBITS
    seed: int
    _fits: dict[Block, Any] = field(default_factory=dict)

    def block(self, term: Term) -> Block:
        clusters = self.coverage.tiling.clusters
        return tuple(sorted((index for index, _ in term), key=lambda k: -len(clusters[k])))

    @classmethod
    def check_size(cls, tiling: Tiling, term: Term) -> None:
        """Refuse a connected cluster that is too large to reconstruct."""
        qubits = tiling.qubits_of(term)
        if len(qubits) > cls.most_qubits or any(len(part[1]) > MAX_CLUSTER_SIZE for part in term):
            raise ValueError(
                f"{tiling.describe(term)} touches a connected cluster of {len(qubits)} qubits, "
                f"{abridge(qubits)}. That is past the limit of method={cls.name!r}: "
                f"{cls.most_qubits} qubits, in clusters of up to {MAX_CLUSTER_SIZE}. Use "
                "method='linear', which has no such limit, or assume_product=True if the state is "
                "a product over the clusters."
            )

    def fit(self, block: Block) -> Any:
        """A block's fit, whose ``vector`` is the state's Pauli vector."""
        if block not in self._fits:
            self._fits[block] = self._fit(block, self.likelihood(block, self.table, {}))
        return self._fits[block]

    def diagnose(self, terms: dict[Block, list[Term]]) -> dict[str, float]:
        """How the fits behind some terms ended. Warns of those that did not converge."""
        return self._report([block for block in terms if not self.fit(block).converged], "")

    def _fit(self, block: Block, likelihood: Likelihood) -> Any:
        return fit_state(likelihood)

    def _report(self, failed: list[Block], detail: str) -> dict[str, float]:
        clusters = self.coverage.tiling.clusters
        if qubits := [sorted(q for index in block for q in clusters[index]) for block in failed]:
            warn(
                f"The {self.name} estimate did not converge on the qubits {abridge(qubits, 4)}"
                f"{detail}, so its values may be off. Compare them with method='linear'.",
                ConvergenceWarning,
            )
        return {"converged": not failed}

    def likelihood(
        self, block: Block, table: ShotTable, coefficients: dict[int, np.ndarray]
    ) -> Likelihood:
        """A block's likelihood, with other Pauli coefficients for some clusters' detectors."""
        views = [self.coverage.view(index) for index in block]
        size = math.prod(len(view.settings) * view.response.size for view in views)
        if size > _MOST_CELLS:
            raise ValueError(
                f"The data's bases on these clusters make {size:,} cells, past the limit of "
                f"{_MOST_CELLS:,} for a state fit. Use method='linear'."
            )
        responses, offsets = [], np.zeros(table.num_circuits, np.intp)
        outcome_offsets = np.zeros(1, np.intp)
        for index, view in zip(block, views, strict=True):
            response = response_matrix(
                coefficients.get(index, view.response.coefficients), view.settings
            )
            responses.append(response.reshape(-1, response.shape[2]))
            offsets = offsets * len(responses[-1]) + view.setting_of_circuit * view.response.size
            outcome_offsets = np.add.outer(
                outcome_offsets * len(responses[-1]), range(view.response.size)
            )
        columns = [column for index in reversed(block) for column in self.coverage.columns(index)]
        cells = table.per_row(offsets) + outcome_offsets.ravel().take(table.outcomes(columns))
        counts = np.bincount(cells, table.weights)
        occupied = np.flatnonzero(counts)
        return Likelihood(responses, occupied, counts[occupied].astype(float))

    def expansions(self, term: Term) -> list[np.ndarray]:
        """A term's factors as Pauli vectors, in the order of its block."""
        letters = dict(term)
        return [pauli_expansion(letters[index]) for index in self.block(term)]
