"""The linear method's entry in the table, and its choice between two kinds of design."""

from __future__ import annotations

import math

import numpy as np

from ....core.local_operators import weight
from ...data import Measurements
from ...observables import Sums
from ...tiling import Tiling
from ..balanced_design import balanced_bases
from ..budget import LEAST_SHOTS, all_z, check_size, evenly, whole_shots
from ..interface import Design, Estimation
from ..model_based import ModelBased, visible_terms, without_references
from ..physical_range import warn_if_unphysical
from ..states.method import Likelihood
from .estimation import LinearEstimation
from .targeted_design import targeted_bases

# Packing takes a time of needs times circuits, and so many needs would fill a balanced design.
_MOST_NEEDS = 100_000
# A balanced design has a few times 3^10 = 59,049 circuits here, which is the limit on circuits.
_WIDEST_BALANCED_TERM = 10
_WRONG_MODEL = (
    "The calibration may also be stale, or may leave out crosstalk or coherent errors: read its "
    "warnings, and check it against the device."
)


class Linear(ModelBased):
    """Unbiased for a true model, and for terms of any weight. Its states are likelihood fits."""

    name = "linear"

    def __post_init__(self) -> None:
        if self.assume_product:
            raise ValueError("method='linear' needs no product state. Drop assume_product.")
        super().__post_init__()
        self._likelihood = Likelihood(self.tiling, progress=self.progress)

    def design(self, sums: Sums, shots: int) -> Design:
        return linear_design(self.tiling, sums, shots) if sums.terms else all_z(self.tiling, shots)

    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        data = without_references(data)
        coverage = self.coverage(data.qubits, data.codes, data.table.shots)
        places = visible_terms(coverage, sums)
        found = LinearEstimation(coverage, data.table, sums, places, self.progress, eager=eager)
        warn_if_unphysical(self.tiling, sums, found.values, found.errors_of, _WRONG_MODEL)
        return found

    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        return self._likelihood.state(data, qubits)


def linear_design(tiling: Tiling, sums: Sums, shots: int) -> Design:
    """The targeted design, unless a balanced one is smaller or gives every term more shots.

    A balanced design gives a term of weight w one shot in 3^w. A targeted one with more than 3^w
    groups gives it fewer.
    """
    heaviest = max(sum(weight(letters) for _, letters in term) for term in sums.terms)
    widest = max(
        sum(weight(letters) if tiling.responses[k].is_direct else len(letters) for k, letters in t)
        for t in sums.terms
    )
    may_balance = widest <= _WIDEST_BALANCED_TERM and 3**widest <= shots
    limits = (3**heaviest, _MOST_NEEDS) if may_balance else ()
    targeted, balanced = targeted_bases(tiling, sums, shots, *limits), None
    if may_balance and (targeted is None or 3**widest < len(targeted[0])):
        balanced = balanced_bases(tiling, sums.terms, shots, whole_clusters=False)
    balanced_size = math.inf if balanced is None else len(balanced)
    if targeted is None and balanced_size > shots:
        targeted = targeted_bases(tiling, sums, shots)
    if targeted is None or balanced_size < len(targeted[0]):
        return evenly(balanced, shots)
    codes, shares = targeted
    return Design(check_size(codes, shots, LEAST_SHOTS), whole_shots(shares, shots))
