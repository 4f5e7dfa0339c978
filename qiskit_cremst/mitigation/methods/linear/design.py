"""Choosing between the linear method's two kinds of design."""

from __future__ import annotations

import math

import numpy as np

from ....core.local_operators import weight
from ...observables import Sums
from ...tiling import Tiling
from ..balanced_design import balanced_bases
from ..budget import LEAST_SHOTS, all_z, check_size, evenly, whole_shots
from ..interface import Design
from .targeted_design import TargetedDesign

# Past this many needs, packing them takes longer than a balanced design is worse.
_MOST_NEEDS = 100_000
_HEAVIEST_BALANCED_TERM = 10


def linear_design(tiling: Tiling, sums: Sums, shots: int) -> Design:
    """The targeted design, unless a balanced one is smaller or gives every term more shots."""
    if not sums.terms:
        return all_z(tiling, shots)
    design = TargetedDesign(tiling, sums.terms, sums.importance / sums.importance.max())
    heaviest = max(sum(weight(letters) for _, letters in term) for term in sums.terms)
    widest = max(
        sum(weight(own) if tiling.responses[k].is_direct else len(own) for k, own in term)
        for term in sums.terms
    )
    may_balance = widest <= _HEAVIEST_BALANCED_TERM and 3**widest <= shots

    def balanced(most: float) -> np.ndarray | None:
        codes = balanced_bases(tiling, sums.terms, shots, whole_clusters=False)
        return codes if codes is not None and len(codes) <= most else None

    groups = design.groups(3**heaviest if may_balance else math.inf)
    targeted = groups and design.bases(groups, shots, _MOST_NEEDS if may_balance else math.inf)
    if not targeted:
        if (codes := balanced(shots)) is not None:
            return evenly(codes, shots)
        groups = design.groups()
        targeted = groups and design.bases(groups, shots, math.inf)
        assert targeted
    codes, shares = targeted
    if may_balance and 3**widest < len(codes) and (smaller := balanced(len(codes) - 1)) is not None:
        return evenly(smaller, shots)
    check_size(codes, shots, LEAST_SHOTS)
    return Design(codes, whole_shots(shares, shots))
