"""The classical readout of some bits: independent groups, each with an assignment matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.pauli import digits

# Inverting a smaller singular value would take over 10^6 times an ideal detector's shots.
_LEAST_SINGULAR_VALUE = 1e-3
# One within the calibration's noise may be zero too, unless it is large: then the shots were few.
_SIGMAS_OF_SIGHT, _ALWAYS_SEEN = 4, 0.1
# Blocks of rows hold about this many numbers, which bounds the memory at any number of shots.
BLOCK_SIZE = 2**23


@dataclass(frozen=True, eq=False)
class Group:
    """Bits that are read out together.

    Attributes:
        columns: Their places in a shot, the first one least significant.
        matrix: ``A[outcome, true outcome]``.
        errors: ``[draw, outcome, true outcome]``, changes to A that the calibration allows.
    """

    columns: tuple[int, ...]
    matrix: np.ndarray
    errors: np.ndarray

    @cached_property
    def bits(self) -> np.ndarray:
        """``uint8[outcome, bit]``."""
        return digits(np.arange(len(self.matrix)), 2, len(self.columns)).astype(np.uint8)

    @cached_property
    def inverse(self) -> np.ndarray:
        """``A⁻¹[true outcome, outcome]``, without the directions that the detector cannot see."""
        noise = np.sqrt(np.mean(self.errors**2) * len(self.matrix))
        least = np.clip(_SIGMAS_OF_SIGHT * noise, _LEAST_SINGULAR_VALUE, _ALWAYS_SEEN)
        inverse = np.linalg.pinv(self.matrix, rcond=least)
        return inverse + (1 - inverse.sum(axis=0)) / len(inverse)

    @cached_property
    def is_blind(self) -> bool:
        """Whether some true outcomes cannot be told apart."""
        return not np.allclose(self.inverse @ self.matrix, np.eye(len(self.matrix)), atol=1e-6)

    @cached_property
    def distances(self) -> np.ndarray:
        """The number of bits in which two outcomes differ."""
        return (self.bits[:, None] ^ self.bits).sum(axis=2)

    @cached_property
    def error_terms(self) -> np.ndarray:
        """``[draw, x', x]``: the weight that the calibration's error moves from x to x'."""
        return self.inverse @ self.errors

    def outcomes(self, bits: np.ndarray) -> np.ndarray:
        """The group's outcome in each row of ``bits[row, column]``."""
        outcomes = np.zeros(len(bits), np.uint8)
        for column in reversed(self.columns):
            outcomes += outcomes
            outcomes += bits[:, column]
        return outcomes

    def write(self, bits: np.ndarray, outcomes: np.ndarray) -> None:
        """Set the group's columns of ``bits`` to these outcomes."""
        for place, column in enumerate(self.columns):
            bits[:, column] = outcomes >> place & 1


@dataclass(frozen=True, eq=False)
class Stack:
    """Groups of one size, for work that would spend its time in a loop over them.

    Attributes:
        bits: ``uint8[outcome, bit]``.
        columns: ``[group, bit]``.
        cells: ``[group, outcome]``; see `Channel`.
        matrices: ``A[group, outcome, true outcome]``.
    """

    bits: np.ndarray
    columns: np.ndarray
    cells: np.ndarray
    matrices: np.ndarray

    def outcomes(self, strings: np.ndarray) -> np.ndarray:
        """``[row, group]``."""
        return strings[:, self.columns] @ 2 ** np.arange(self.bits.shape[1])


@dataclass(frozen=True)
class CutLink:
    """Crosstalk between two columns that the groups leave out.

    Attributes:
        columns: The two bits.
        size: See `Link`.
        joint_rate: The chance that both flip at once, as far as it is known.
    """

    columns: tuple[int, int]
    size: float
    joint_rate: float


@dataclass(frozen=True, eq=False)
class Channel:
    r"""The chance of reading the string y when x is true, :math:`A(y|x) = \prod_c A_c(y_c|x_c)`.

    Every column belongs to one group c. The outcomes of all groups, one group after the other,
    are the channel's *cells*.

    Attributes:
        groups: They share out the columns.
        shifts: ``[column]``, the root-mean-square change in a read ⟨Z⟩ that the groups leave out.
        cut_links: The known causes of those.
    """

    groups: tuple[Group, ...]
    shifts: np.ndarray
    cut_links: tuple[CutLink, ...] = ()

    @cached_property
    def width(self) -> int:
        return sum(len(group.columns) for group in self.groups)

    @cached_property
    def starts(self) -> np.ndarray:
        """Each group's first cell, and the number of cells."""
        return np.cumsum([0, *(len(group.matrix) for group in self.groups)])

    @cached_property
    def group_of(self) -> np.ndarray:
        """``[column]``: the index of its group."""
        owners = np.empty(self.width, int)
        for index, group in enumerate(self.groups):
            owners[list(group.columns)] = index
        return owners

    @cached_property
    def errors_per_shot(self) -> float:
        """The mean number of wrongly read bits, over uniformly random strings."""
        return float(
            sum((group.matrix * group.distances).sum(axis=0).mean() for group in self.groups)
        )

    @property
    def cut_flips(self) -> float:
        """How many errors fewer a string can have, if all crosstalk that is cut spares it."""
        return float(self.shifts.sum() / 2)

    @cached_property
    def by_size(self) -> list[Stack]:
        """The groups of each size."""
        sizes = np.diff(self.starts)
        chosen = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        return [
            Stack(
                self.groups[indices[0]].bits,
                np.array([self.groups[index].columns for index in indices]),
                self.starts[indices, None] + np.arange(sizes[indices[0]]),
                np.array([self.groups[index].matrix for index in indices]),
            )
            for indices in chosen
        ]

    def one_hot(self, bits: np.ndarray) -> np.ndarray:
        """``float32[row, cell]``: 1 at each group's outcome."""
        hot = np.empty((self.starts[-1], len(bits)), np.float32)
        for group, start in zip(self.groups, self.starts, strict=False):
            size = len(group.matrix)
            hot[start : start + size] = group.outcomes(bits) == np.arange(size)[:, None]
        return hot.T

    def unbiased_bits(self, bits: np.ndarray) -> np.ndarray:
        """``float32[row, column]``: ``Σ_x x_i A⁻¹[x, y]``, whose mean is the true bit ``x_i``."""
        unbiased = np.empty(bits.shape, np.float32, order="F")
        for group in self.groups:
            outcomes = group.outcomes(bits)
            for column, values in zip(group.columns, group.bits.T @ group.inverse, strict=True):
                unbiased[:, column] = values.take(outcomes)
        return unbiased


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cover the rows, each with about `BLOCK_SIZE` numbers."""
    step = max(BLOCK_SIZE // width, 1)
    return (slice(start, start + step) for start in range(0, rows, step))
