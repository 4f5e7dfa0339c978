"""The linear method's entry in the table."""

from __future__ import annotations

import numpy as np

from ...data import Measurements
from ...observables import Sums
from ..interface import Design, Estimation
from ..model_based import ModelBased, visible_terms
from ..states.method import Likelihood
from .design import linear_design
from .estimation import LinearEstimation


class Linear(ModelBased):
    """Unbiased for a true model, and for terms of any weight. Its states are likelihood fits."""

    name = "linear"

    def __post_init__(self) -> None:
        if self.assume_product:
            raise ValueError("method='linear' needs no product state. Drop assume_product.")
        super().__post_init__()
        self._likelihood = Likelihood(self.tiling, progress=self.progress)

    def design(self, sums: Sums, shots: int) -> Design:
        return linear_design(self.tiling, sums, shots)

    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        coverage = self.coverage(data.qubits, data.codes, data.table.shots)
        places = visible_terms(coverage, sums)
        found = LinearEstimation(coverage, data.table, sums, places, self.progress, eager=eager)
        found.warn_if_unphysical()
        return found

    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        return self._likelihood.state(data, qubits)
