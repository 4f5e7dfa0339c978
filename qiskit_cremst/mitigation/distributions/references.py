r"""The readout of twirled bits, from reference circuits in the same job.

A random X gate before each measurement, undone in the record, makes the readout add an error string
that does not depend on the state. References measure the frames alone, and so sample that string.
Unbiased numbers use the samples themselves. Corrected shots need a model, so bits whose errors
coincide are joined in groups, and further links get the rate of a joint flip,
:math:`r_{ij} = \frac14 \log(\lambda_{ij} / \lambda_i \lambda_j)`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ...core.pauli import kron_rows
from ...exceptions import StaleCalibrationWarning, warn
from ..tiling import Tiling, abridge
from .channel import Channel, CutLink, Group, row_blocks, twirled_matrix
from .columns import FINAL, Column
from .readout import DRAWS, Readout, exact_group

# Larger groups have error strings that a few thousand references never show.
_MOST_GROUPED = 4
# Joining two bits needlessly costs little, so about one false link in ten registers may pass.
_LINK_SIGMAS = 0.5
# Below this scale factor, a pair's rate is mostly noise, and would spoil its good qubit.
_LEAST_LINKED_SCALE = 0.3
# Among a hundred qubits and their sum, chance passes this once in a thousand calls.
_STALE_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class References:
    """Reference shots, each ``uint8[shot, qubit]``: what was prepared, and what was misread.

    Crosstalk is expected, and so need not be significant, between the qubits of ``couplings``.
    """

    qubits: Sequence[int]
    prepared: np.ndarray
    errors: np.ndarray
    couplings: Sequence[Sequence[int]] = ()

    def readout(self, columns: Sequence[Column], wanted: Sequence[int]) -> Readout:
        """As `Readout.of`. Mid-circuit bits are not twirled, and get their qubit's two rates."""
        rng, place = np.random.default_rng(0), {q: k for k, q in enumerate(self.qubits)}
        errors, groups, final = np.zeros((len(wanted), len(self.errors)), "u1").T, [], []
        taken = [columns[column] for column in wanted]
        for index, column in enumerate(taken):
            if column.qubit is None:
                groups.append(exact_group(index))
            elif column.moment == FINAL:
                final.append(index)
            else:
                prepared, wrong = (v[:, place[column.qubit]] for v in (self.prepared, self.errors))
                counts = np.bincount(2 * prepared + (prepared ^ wrong), minlength=4).reshape(2, 2)
                rows = [_chances(row, np.full(2, 1e-9), rng) for row in counts]
                chances, draws = (np.stack(part, -1) for part in zip(*rows, strict=True))
                groups.append(Group((index,), chances, draws))
        errors[:, final] = self.errors[:, [place[taken[index].qubit or 0] for index in final]]
        at = {taken[index].qubit: index for index in final}
        pairs = [(at[a], at[b]) for a, b in self.couplings if a in at and b in at]
        blocks, links, faint = _blocks(errors, final, pairs)
        for block in blocks:
            rates, size = errors[:, block].mean(axis=0), len(block)
            counts = np.bincount(errors[:, block] @ 2 ** np.arange(size), minlength=2**size)
            chances, draws = _chances(counts, kron_rows(list(np.c_[1 - rates, rates])), rng)
            groups.append(Group(block, twirled_matrix(chances), twirled_matrix(draws), True))
        channel = Channel(tuple(groups), np.zeros(len(wanted)), links, errors, faint)
        return Readout(channel, tuple(wanted), len(wanted), tuple(column.qubit for column in taken))

    def warn_if_stale(self, tiling: Tiling) -> None:
        """Name the qubits that are misread more or less often than a calibration says."""
        channel = Readout.of(tiling, [*map(Column, self.qubits)], range(len(self.qubits))).channel
        shots, (rates, shifts) = len(self.errors), np.zeros((2, DRAWS, channel.width))
        for group in channel.groups:
            size = len(group.matrix)
            shares = np.bincount(group.outcomes(self.prepared), minlength=size) / shots
            wrong = (group.bits[:, None] ^ group.bits) * shares[:, None]
            rates[:, group.columns] = np.tensordot(group.matrix, wrong)
            shifts[:, group.columns] = np.tensordot(group.errors, wrong)
        doubts = np.mean(shifts**2, axis=0) + (channel.shifts / 2) ** 2
        seen, expected = self.errors.sum(axis=0), shots * rates[0]
        spread = np.maximum(np.maximum(seen, expected), 1)
        deviance = 2 * (scipy.special.xlogy(seen, seen / (expected + 0.1)) - seen + expected + 0.1)
        stale = deviance / (1 + shots**2 * doubts / spread) > _STALE_SIGMAS**2 + 2
        noise = max(self.errors.sum(axis=1).var(), rates[0].sum(), 1 / shots) / shots + doubts.sum()
        found, predicted = seen.sum() / shots, rates[0].sum()
        if stale.any():
            worst = int(np.where(stale, deviance, 0).argmax())
            cause = (
                f"The qubits {abridge(np.compress(stale, self.qubits))} have changed: "
                f"qubit {self.qubits[worst]} was misread in {seen[worst] / shots:.1%} of the "
                f"reference shots, for {rates[0, worst]:.1%} in the calibration."
            )
        elif abs(found - predicted) > _STALE_SIGMAS * np.sqrt(noise):
            cause = (
                f"A reference shot has {found:.3g} errors, for {predicted:.3g} in the calibration."
            )
        else:
            return
        warn(
            f"{cause} Error bars do not hold that. Calibrate again, or pass references=True.",
            StaleCalibrationWarning,
        )


def _chances(
    counts: np.ndarray, prior: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, smoothed by pseudo-counts, and ``[draw, outcome]`` changes from their noise."""
    chances = (counts + prior) / (counts + prior).sum()
    draws = rng.dirichlet(counts + prior + 1 / len(counts), DRAWS)
    return chances, draws - draws.mean(axis=0)


def _blocks(
    errors: np.ndarray, columns: Sequence[int], neighbours: Sequence[tuple[int, int]]
) -> tuple[list[tuple[int, ...]], tuple[CutLink, ...], tuple[CutLink, ...]]:
    """The columns in groups; the significant links between groups; and the neighbours' others."""
    both, shots = np.zeros((errors.shape[1],) * 2), len(errors)
    for rows in row_blocks(*errors.shape):
        block = errors[rows].astype(np.float32)
        both += block.T @ block
    rates = both.diagonal() / shots
    chance = shots * np.outer(rates, rates)
    # The root of a Poisson count has the standard deviation 1/2.
    sigmas = np.triu(2 * np.abs(np.sqrt(both + 0.375) - np.sqrt(chance + 0.375)), 1)
    first, second = np.nonzero(sigmas > np.sqrt(4 * np.log(len(columns) + 1)) + _LINK_SIGMAS)
    strong = sorted(zip(first.tolist(), second.tolist(), strict=True), key=lambda at: -sigmas[at])
    block_of: dict[int, tuple[int, ...]] = {column: (column,) for column in columns}
    for i, j in strong:
        if len(joined := tuple(sorted({*block_of[i], *block_of[j]}))) <= _MOST_GROUPED:
            block_of.update(dict.fromkeys(joined, joined))

    def links(pairs: Sequence[tuple[int, int]]) -> Iterator[CutLink]:
        for i, j in pairs:
            apart = (1 - 2 * rates[i]) * (1 - 2 * rates[j])
            if block_of[i] != block_of[j] and apart > _LEAST_LINKED_SCALE:
                rate = np.log(max(1 + 4 * (both[i, j] - chance[i, j]) / shots / apart, 0.5)) / 4
                yield CutLink((i, j), abs(rate), rate)

    faint = sorted({(min(pair), max(pair)) for pair in neighbours} - set(strong))
    return list(dict.fromkeys(block_of.values())), tuple(links(strong)), tuple(links(faint))
