"""Choosing a design for some observables."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..limits import MAX_CIRCUITS
from ..numerics.local_operators import Term, weight
from ..numerics.pauli import Z_BASIS
from ..numerics.rows import distinct_rows
from ..numerics.setting_shares import setting_shares
from .balanced_design import balanced_bases, even_shots
from .detector import Detector
from .observables import Sums
from .targeted_design import LEAST_SHOTS, TargetedDesign, whole_shots

# Past this many needs, packing them takes longer than a balanced design is worse.
_MOST_NEEDS = 100_000
_HEAVIEST_BALANCED_TERM = 10
_LEAST_SHOTS_TO_SHARE = 10

Design = tuple[np.ndarray, np.ndarray]


class TooFewShots(ValueError):
    """A budget that leaves some circuit of its design without shots."""

    def __init__(self, shots: int, circuits: int, needed: int) -> None:
        super().__init__(
            f"{shots:,} shots are too few for this design, which has {circuits:,} circuits and "
            f"needs at least {needed:,}. shots is the total over all circuits. Raise it, or ask "
            "for fewer observables."
        )
        self.needed = needed


def tomographic_design(detector: Detector, terms: Sequence[Term], shots: int) -> Design:
    """Basis codes and shots that determine the state of each term's connected cluster."""
    if not terms:
        return _all_z(detector, shots)
    codes, even = _evenly(balanced_bases(detector, terms, shots, whole_clusters=True), shots)
    touched = {index for term in terms for index, _ in term}
    # Shares multiply across clusters, which would starve most circuits of a plan for many states.
    if max(map(len, terms)) < len(touched) or even.min() < _LEAST_SHOTS_TO_SHARE:
        return codes, even
    shares = np.prod([_cluster_shares(detector, index, terms, codes) for index in touched], axis=0)
    return codes, whole_shots(shares, shots) if np.ptp(shares) else even


def linear_design(detector: Detector, sums: Sums, shots: int) -> Design:
    """The targeted design, unless a balanced one is smaller or gives every term more shots."""
    if not sums.terms:
        return _all_z(detector, shots)
    design = TargetedDesign(detector, sums.terms, sums.importance / sums.importance.max())
    heaviest = max(sum(weight(letters) for _, letters in term) for term in sums.terms)
    widest = max(
        sum(weight(own) if detector.frames[k].is_direct else len(own) for k, own in term)
        for term in sums.terms
    )
    may_balance = widest <= _HEAVIEST_BALANCED_TERM and 3**widest <= shots

    def balanced(most: float) -> np.ndarray | None:
        codes = balanced_bases(detector, sums.terms, shots, whole_clusters=False)
        return codes if codes is not None and len(codes) <= most else None

    groups = design.groups(3**heaviest if may_balance else math.inf)
    targeted = groups and design.bases(groups, shots, _MOST_NEEDS if may_balance else math.inf)
    if not targeted:
        if (codes := balanced(shots)) is not None:
            return _evenly(codes, shots)
        groups = design.groups()
        targeted = groups and design.bases(groups, shots, math.inf)
        assert targeted
    codes, shares = targeted
    if may_balance and 3**widest < len(codes) and (smaller := balanced(len(codes) - 1)) is not None:
        return _evenly(smaller, shots)
    _check_size(codes, shots, LEAST_SHOTS)
    return codes, whole_shots(shares, shots)


def _cluster_shares(
    detector: Detector, index: int, terms: Sequence[Term], codes: np.ndarray
) -> np.ndarray:
    """``[circuit]``: one cluster's factor in the shots, for the qubits that the terms act on."""
    factors = {letters for term in terms for own, letters in term if own == index}
    wanted = (np.array(list(map(list, factors))) != "I").any(axis=0)
    settings = codes[:, [detector.qubits.index(qubit) for qubit in detector.clusters[index]]]
    first, row = distinct_rows(settings)
    return setting_shares(detector.frames[index], settings[first], wanted)[row]


def _all_z(detector: Detector, shots: int) -> Design:
    return np.full((1, len(detector.qubits)), Z_BASIS, np.uint8), np.array([shots])


def _evenly(codes: np.ndarray | None, shots: int) -> Design:
    _check_size(codes, shots, 1)
    assert codes is not None
    return codes, even_shots(len(codes), shots)


def _check_size(codes: np.ndarray | None, shots: int, least: int) -> None:
    if codes is None or len(codes) > MAX_CIRCUITS:
        raise ValueError(
            f"These observables need more than the limit of {MAX_CIRCUITS:,} circuits. Plan for "
            "fewer at a time, or calibrate with a lower max_cluster_size."
        )
    if shots < least * len(codes):
        raise TooFewShots(shots, len(codes), least * len(codes))
