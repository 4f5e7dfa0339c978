"""Sharing a budget of shots among a design's circuits."""

from __future__ import annotations

import numpy as np

from ...core.pauli import Z_BASIS
from ...exceptions import Message, Remedy
from ...limits import MAX_CIRCUITS
from ..tiling import Tiling
from .interface import Design

# A circuit's variance is unknown with fewer shots.
LEAST_SHOTS = 2
# Up to so many circuits keep their exact shares, at the price of a job each.
_FEW_CIRCUITS = 8


class TooFewShots(ValueError):
    """A budget that leaves some circuit of its design without shots."""

    def __init__(self, shots: int, circuits: int, needed: int) -> None:
        super().__init__(
            f"{shots:,} shots are too few for this design, which has {circuits:,} circuits and "
            f"needs at least {needed:,}. shots is the total over all circuits. Raise it, or ask "
            "for fewer observables."
        )
        self.needed = needed


def all_z(tiling: Tiling, shots: int) -> Design:
    """One circuit, for observables that need none."""
    return Design(np.full((1, len(tiling.qubits)), Z_BASIS, np.uint8), np.array([shots]))


def evenly(codes: np.ndarray | None, shots: int) -> Design:
    """All the shots, as equal as can be."""
    codes = check_size(codes, shots, 1)
    return Design(codes, equal_shares(shots, len(codes)))


def equal_shares(shots: int, circuits: int) -> np.ndarray:
    """Whole numbers that add up to the shots, and differ by at most one."""
    return shots // circuits + (np.arange(circuits) < shots % circuits)


def check_size(codes: np.ndarray | None, shots: int, least: int) -> np.ndarray:
    """The codes, unless they are too many, which ``None`` stands for, or the shots too few."""
    if codes is None or len(codes) > MAX_CIRCUITS:
        message = Message(
            f"These observables need more than the limit of {MAX_CIRCUITS:,} circuits. Plan for "
            "fewer at a time, or calibrate with a lower ",
            Remedy("max_cluster_size.", "--max-cluster-size."),
        )
        raise ValueError(message)
    if shots < least * len(codes):
        raise TooFewShots(shots, len(codes), least * len(codes))
    return codes


def whole_shots(shares: np.ndarray, shots: int) -> np.ndarray:
    """All the shots, in few distinct numbers, since an IBM job takes only one.

    A circuit's shots then lie within about √2 of its share, which costs about 4% in variance.
    """
    ideal = shares / shares.sum() * (shots - LEAST_SHOTS * len(shares)) + LEAST_SHOTS
    whole = np.floor(ideal).astype(np.int64)
    if len(shares) > _FEW_CIRCUITS:
        # Each level is about twice the last. Its circuits share what they would have had in all.
        level = np.unique(np.floor(np.log2(ideal / ideal.max()) + 0.5), return_inverse=True)[1]
        whole = np.floor(np.bincount(level, ideal) / np.bincount(level)).astype(np.int64)[level]
    whole[ideal.argmax()] += shots - whole.sum()
    return whole
