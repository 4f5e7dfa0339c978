"""The classical readout of some bits: independent groups, each with an assignment matrix."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...core.pauli import digits, walsh

# A singular value within the calibration's noise may be zero, unless it is large: then the shots
# were few. A model's own noise is unknown, and taken for that of about 6,000 shots.
_SIGMAS_OF_SIGHT, _ALWAYS_SEEN, _LEAST_SEEN_BIT = 4, 0.1, 0.05
# Blocks of rows hold about this many numbers, which bounds the memory at any number of shots.
BLOCK_SIZE = 2**23


@dataclass(frozen=True, eq=False)
class Group:
    """Bits that are read out together.

    Attributes:
        columns: Their places in a shot, the first one least significant.
        matrix: ``A[outcome, true outcome]``.
        errors: ``[draw, outcome, true outcome]``, changes to A that the calibration allows.
        is_referenced: Whether the bits were twirled, and A is a model of the channel's references.
    """

    columns: tuple[int, ...]
    matrix: np.ndarray
    errors: np.ndarray
    is_referenced: bool = False

    @cached_property
    def bits(self) -> np.ndarray:
        """``uint8[outcome, bit]``."""
        return digits(np.arange(len(self.matrix)), 2, len(self.columns)).astype(np.uint8)

    @cached_property
    def inverse(self) -> np.ndarray:
        """``A⁻¹[true outcome, outcome]``, without the directions that the detector cannot see."""
        noise = np.sqrt(np.mean(self.errors**2) * len(self.matrix))
        least = np.clip(
            _SIGMAS_OF_SIGHT * noise, _LEAST_SEEN_BIT * 2 / len(self.matrix), _ALWAYS_SEEN
        )
        inverse = np.linalg.pinv(self.matrix, rcond=least)
        return inverse + (1 - inverse.sum(axis=0)) / len(inverse)

    @cached_property
    def nonzero_inverse(self) -> np.ndarray:
        """A⁻¹ with a trace in place of each 0, so that any entry can be divided out again."""
        return np.where(np.abs(self.inverse) < 1e-9, 1e-9, self.inverse)

    @cached_property
    def flip_odds(self) -> np.ndarray:
        """``[mask]``: the size of the entries of A⁻¹ that flip these bits, with their errors."""
        squares = self.nonzero_inverse**2 + np.mean(self.errors**2, axis=0)
        return np.sqrt(twirled_errors(squares))

    def twice(self) -> Group:
        """With the inverse of two such readouts in a row."""
        group = replace(self, matrix=self.matrix @ self.matrix)
        vars(group)["inverse"] = self.inverse @ self.inverse
        return group

    def part(self, columns: Collection[int]) -> Group:
        """Without the other columns, if it has references. Others need all their bits."""
        kept = [place for place, column in enumerate(self.columns) if column in columns]
        if not self.is_referenced or len(kept) == len(self.columns):
            return self
        summed = (self.bits[:, kept] @ 2 ** np.arange(len(kept)))[:, None] == range(2 ** len(kept))
        matrix, errors = (twirled_matrix(a[..., 0] @ summed) for a in (self.matrix, self.errors))
        return Group(tuple(self.columns[k] for k in kept), matrix, errors, is_referenced=True)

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

    @property
    def group(self) -> Group:
        """What the groups lack of the joint flip. They hold each bit's own share of it."""
        errors = np.eye(4)[0] + np.expm1(4 * self.joint_rate) * np.array([1, -1, -1, 1]) / 4
        return Group(self.columns, twirled_matrix(errors), np.zeros((1, 4, 4)), is_referenced=True)


@dataclass(frozen=True, eq=False)
class Channel:
    r"""The chance of reading the string y when x is true, :math:`A(y|x) = \prod_c A_c(y_c|x_c)`.

    Every column belongs to one group c.

    Attributes:
        groups: They share out the columns.
        shifts: ``[column]``, the root-mean-square change in a read ⟨Z⟩ that the groups leave out.
        cut_links: The known causes of those.
        references: ``uint8[shot, column]``, the bits that reference shots misread.
        faint_links: Those between neighbours, which the references show only all together.
    """

    groups: tuple[Group, ...]
    shifts: np.ndarray
    cut_links: tuple[CutLink, ...] = ()
    references: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.uint8))
    faint_links: tuple[CutLink, ...] = ()

    @cached_property
    def modelled(self) -> Channel:
        """With the groups in place of any references."""
        groups = [replace(g, is_referenced=False) if g.is_referenced else g for g in self.groups]
        return Channel(tuple(groups), self.shifts, self.cut_links)

    @property
    def links(self) -> tuple[CutLink, ...]:
        return self.cut_links + self.faint_links

    @cached_property
    def width(self) -> int:
        return sum(len(group.columns) for group in self.groups)

    @cached_property
    def sizes(self) -> list[int]:
        """Each group's number of outcomes."""
        return [len(group.matrix) for group in self.groups]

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
        each = ((group.matrix * group.distances).sum(axis=0).mean() for group in self.groups)
        return float(sum(each))

    @property
    def cut_flips(self) -> float:
        """How many errors fewer a string can have, if all crosstalk that is cut spares it."""
        return float(self.shifts.sum() / 2)

    def groups_of(self, columns: Collection[int]) -> list[Group]:
        """As much of the groups as a function of these columns needs."""
        return [self.groups[k].part(columns) for k in np.unique(self.group_of[list(columns)])]

    def unseen(self, columns: Collection[int]) -> tuple[int, ...]:
        """Those of these columns that take part in a Z string which the detector cannot see."""
        found = []
        for group in (group for group in self.groups_of(columns) if group.is_blind):
            strings, asked = walsh(len(group.columns)), np.isin(group.columns, list(columns))
            is_lost = np.abs(strings @ group.inverse @ group.matrix - strings).max(axis=1) > 0.05
            if len(lost := group.bits[is_lost & ~group.bits[:, ~asked].any(axis=1)]):
                lightest = lost[lost.sum(axis=1) == lost.sum(axis=1).min()]
                found += np.compress(lightest.any(axis=0), group.columns).tolist()
        return tuple(found)

    def outcomes(self, bits: np.ndarray) -> np.ndarray:
        """``uint8[group, row]``."""
        return np.array([group.outcomes(bits) for group in self.groups])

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


def twirled_errors(matrices: np.ndarray) -> np.ndarray:
    """``[..., mask]``: the mean of the entries that flip these bits."""
    states = np.arange(matrices.shape[-1])
    return matrices[..., states[:, None] ^ states, states].mean(axis=-1)


def twirled_matrix(errors: np.ndarray) -> np.ndarray:
    """The assignment matrices that flip each mask with the chance ``errors[..., mask]``."""
    states = np.arange(errors.shape[-1])
    return errors[..., states[:, None] ^ states]


def applied(factors: Iterable[np.ndarray], vector: np.ndarray) -> np.ndarray:
    """A Kronecker product, with its first factor most significant, times a vector."""
    for factor in factors:
        vector = vector.reshape(len(factor), -1).T @ factor.T
    return vector.ravel()
