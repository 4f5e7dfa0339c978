r"""The function of a cluster's bits that shows a Z string with the least noise, and its mean.

Averaged over Pauli frames, with each flip's sign undone, any function g of the outcome y has the
mean :math:`c \langle Z_S\rangle` and a mean square that is the same for all states:

.. math:: c = \sum_y g(y) \operatorname{tr}(M_y Z_S) / d, \qquad
          \overline{g^2} = \sum_y g(y)^2 \operatorname{tr}(M_y) / d.

M is the true POVM and d its dimension. By Cauchy and Schwarz, the *matched filter*
:math:`g(y) \propto \operatorname{tr}(M_y Z_S) / \operatorname{tr}(M_y)` has the largest scale
factor c for its mean square. A filter from a wrong POVM is noisier, but no less unbiased.

A filter g measures the operator :math:`\sum_y g(y) M_y = c\,(1 + \sum_P \epsilon_P P) Z_S`. Each P
is an *error term*. Its weight is :math:`\epsilon_P^2`, times 1/3 for each X or Y in it, which is
that letter's mean square in a random state. A product of filters has the products of their terms.

Each of the R frames counts equally, whatever its shots :math:`n_r`, for only then do the error
terms cancel. With each frame's mean :math:`m_r` and sample variance :math:`s_r^2`,

.. math:: m = \sum_r m_r / R, \qquad \operatorname{var} m = \sum_r s_r^2 / (n_r R^2).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....calibration.tomography.response import Response
from ....core.cache import Cache
from ....core.pauli import digits, is_flipped, num_qubits, walsh
from ....core.rows import distinct_rows
from ....core.shots import ShotTable
from ...tiling import Tiling

# The weight of a typical one-qubit error of 3%, which any qubit may have, calibrated or not.
ONE_QUBIT_WEIGHT = 1e-3
# A further qubit, or a further step on the device's graph, makes an error this much lighter.
STEP = 0.1
Z_LETTER = 3
# Three times the Paulis of two qubits. A larger cluster's further ones are the calibration's noise.
_HEAVIEST_KEPT = 48
# Below this, a model shows nothing of a string but rounding errors.
LEAST_SCALE = 1e-6
# So many single-precision numbers stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**18
_LEAST_ROWS_AT_ONCE = 64
# A matrix product of all factors is the faster once this share of its entries is wanted.
_LEAST_GRAM_SHARE, _LEAST_GRAM_PAIRS = 0.02, 1000


@dataclass(frozen=True, eq=False)
class ErrorTerms:
    """Weighted Pauli strings.

    Attributes:
        paulis: ``int[term, place]``. An entry is ``4 * column + letter``, and 0 pads a short one.
        weights: ``[term]``.
    """

    paulis: np.ndarray
    weights: np.ndarray

    @classmethod
    def on(
        cls, columns: np.ndarray, letters: np.ndarray, weights: np.ndarray | float
    ) -> ErrorTerms:
        """Each row of letters on each row of columns."""
        paulis = (4 * columns[:, None] + letters).reshape(-1, letters.shape[1])
        return cls(paulis, np.tile(np.broadcast_to(weights, len(letters)), len(columns)))

    @classmethod
    def joined(cls, parts: Sequence[ErrorTerms]) -> ErrorTerms:
        ends = np.cumsum([len(part.weights) for part in parts])
        paulis = np.zeros((ends[-1], max(part.paulis.shape[1] for part in parts)), np.intp)
        for part, end in zip(parts, ends, strict=True):
            paulis[end - len(part.weights) : end, : part.paulis.shape[1]] = part.paulis
        return cls(paulis, np.concatenate([part.weights for part in parts]))

    def on_basis_states(self) -> ErrorTerms:
        """With weight only on the strings of Z, since no others show in a reference circuit."""
        return ErrorTerms(self.paulis, self.weights * (self.paulis % 4 % Z_LETTER == 0).all(axis=1))


def cluster_error_terms(
    response: Response, values: np.ndarray, mask: int
) -> tuple[np.ndarray, ...]:
    """``letters[term, qubit]`` and weights of the filter ``values[outcome] / c``."""
    count, on = response.qubits, digits(np.array([mask]), 2, response.qubits)[0]
    if response.is_classical:
        shown, base, wanted = values @ response.assignment @ walsh(count) / response.size, 2, mask
    else:
        shown, base, wanted = (
            values @ response.coefficients,
            4,
            Z_LETTER * on @ 4 ** np.arange(count),
        )
    # Up to a phase, a product of Paulis is the XOR of their indices.
    strings = np.arange(1, base**count)
    letters = digits(strings, base, count) * (Z_LETTER if base == 2 else 1)
    weights = shown[strings ^ wanted] ** 2 / 3.0 ** np.count_nonzero(letters % Z_LETTER, axis=1)
    heaviest = np.argsort(-weights, kind="stable")[: min(_HEAVIEST_KEPT, np.sum(weights > 1e-12))]
    generic = np.kron(np.eye(count, dtype=int)[on > 0], [[1], [2], [Z_LETTER]])
    weights = np.append(weights[heaviest], np.full(len(generic), ONE_QUBIT_WEIGHT))
    return np.vstack([letters[heaviest], generic]), weights


class Filters:
    """One cluster's matched filters, with mean square 1. Bit k of a *mask* puts Z on its qubit k.

    Attributes:
        values: ``[mask, outcome]``.
        scales: ``[mask]``, the scale factors that the model predicts.
        polarization: ``[mask]``, each string's value in the state that stands for the ground state.
    """

    def __init__(self, assignment: np.ndarray, preparation_errors: list[float]) -> None:
        self.size, self._signs = len(assignment), walsh(num_qubits(len(assignment)))
        overlaps = self._signs @ assignment.T / self.size
        matched = overlaps / np.maximum(assignment.mean(axis=1), 1e-300)
        self.scales = np.sqrt(np.vecdot(matched, overlaps))
        seen = self.scales[:, None] > LEAST_SCALE
        self.values = np.where(seen, matched / self.scales.clip(LEAST_SCALE)[:, None], self._signs)
        on = self._signs[:, 2 ** np.arange(len(preparation_errors))] < 0
        self.polarization = np.prod(1 - 2 * on * np.array(preparation_errors), axis=1)

    def table(self, weights: np.ndarray) -> np.ndarray:
        """``[flips * size + outcome]``: one shot's value for ``Σ weights[mask] Z_mask``."""
        masks = np.flatnonzero(weights)
        return ((self._signs[:, masks] * weights[masks]) @ self.values[masks]).ravel()


class DeviceFilters:
    """The filters of all clusters, and how well the calibration knows their scale factors."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling, record = tiling, tiling.record
        self.preparation_errors = {} if record is None else record.preparation_errors
        self.preparation_variances = {} if record is None else record.preparation_variances
        self.clusters = [
            Filters(response.assignment, [self.preparation_errors.get(q, 0.0) for q in cluster])
            for cluster, response in zip(tiling.clusters, tiling.responses, strict=True)
        ]
        self._errors: Cache[tuple[np.ndarray, ...]] = Cache(sum(c.size for c in self.clusters))

    @cached_property
    def predicts(self) -> bool:
        """Whether there is a calibration to lean on. An ideal model stands for none."""
        return self.tiling.record is not None or min(self.tiling.model.assignment_fidelities) < 1

    def errors(self, index: int, mask: int, column: Mapping[int, int]) -> ErrorTerms:
        """Those of one filter, where ``column`` says where each qubit stands."""

        def make() -> tuple[np.ndarray, ...]:
            cluster = self.clusters[index]
            # A nearly blind filter's errors must not outweigh those of all others.
            values = cluster.values[mask] / max(cluster.scales[mask], 0.1)
            return cluster_error_terms(self.tiling.responses[index], values, mask)

        letters, weights = self._errors.get((index, mask), make)
        columns = np.array([column[qubit] for qubit in self.tiling.clusters[index]])
        return ErrorTerms(4 * columns + letters, weights)

    def is_blind(self, index: int, mask: int) -> bool:
        """Whether a predicted scale factor is no more than the calibration's noise could feign."""
        cluster = self.clusters[index]
        # Its square is then χ², with a degree of freedom for each outcome; this is far in the tail.
        return cluster.scales[mask] ** 2 < (2 * cluster.size + 20) * self.scale_variance(
            index, mask
        )

    def scale_variance(self, index: int, mask: int) -> float:
        """About the variance of a predicted scale factor.

        A shot from a basis state has the variance ``1 - c²``, and one from a tetrahedral state 3
        for each Z. The exact figure would cost more than the rest of a first call.
        """
        if self.tiling.record is None:
            return 0.0
        in_basis_states, others = self._calibration_shots[index]
        from_basis_states = in_basis_states / max(1 - self.clusters[index].scales[mask] ** 2, 1e-9)
        return 1 / (from_basis_states + others / 3 ** mask.bit_count())

    @cached_property
    def _calibration_shots(self) -> list[tuple[float, float]]:
        assert self.tiling.record is not None
        shots = []
        for fit in self.tiling.record.uncertainties:
            in_basis_states = (fit.preparations <= 1).all(axis=1)
            shots.append((fit.shots @ in_basis_states, fit.shots @ ~in_basis_states))
        return shots


@dataclass(frozen=True, eq=False)
class Lookup:
    """One shot's value of some factors.

    Attributes:
        columns: ``[factor, place]``, the columns of each one's cluster, padded with -1.
        starts: ``[factor]``, where its table begins.
        values: The tables of `Filters.table`, one after another.
        errors: Those of all factors, one after another.
        error_starts: ``[factor]``, where its errors begin.
    """

    columns: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    errors: ErrorTerms
    error_starts: np.ndarray

    @classmethod
    def of(
        cls,
        columns: Sequence[Sequence[int]],
        tables: Sequence[np.ndarray],
        errors: Sequence[ErrorTerms],
    ) -> Lookup:
        most = max(map(len, columns))
        padded = np.array([[*cluster, *[-1] * (most - len(cluster))] for cluster in columns])
        starts = np.cumsum([0, *map(len, tables)])[:-1]
        error_starts = np.cumsum([0, *(len(part.weights) for part in errors)])[:-1]
        values = np.concatenate(tables).astype(np.float32)
        return cls(padded, starts, values, ErrorTerms.joined(errors), error_starts)


@dataclass(frozen=True, eq=False)
class Moments:
    """``by_frame[quantity, frame]``, the means, and the ``variances`` of the mean over frames."""

    by_frame: np.ndarray
    variances: np.ndarray

    @property
    def means(self) -> np.ndarray:
        return self.by_frame.mean(axis=1)

    def __getitem__(self, quantities: Any) -> Moments:
        return Moments(self.by_frame[quantities], self.variances[quantities])


class FramedShots:
    """Some circuits of a table, which differ only in their frames. Equal ones are pooled.

    Attributes:
        codes: ``[frame, column]``.
        shots: ``[frame]``.
        worth: The shots that would give the same variance if all frames had equally many.
    """

    def __init__(self, table: ShotTable, codes: np.ndarray, circuits: np.ndarray) -> None:
        first, self._frame_of = distinct_rows(codes[circuits])
        self._table, self._circuits, self.codes = table, circuits, codes[circuits[first]]
        self.shots = np.bincount(self._frame_of, table.shots[circuits])
        self.worth = len(self.shots) ** 2 / np.sum(1 / self.shots)

    def moments(self, lookup: Lookup, products: Sequence[Sequence[int]], mixing: Any) -> Moments:
        """Those of each product of factors, then those of the sparse ``mixing`` times them."""
        arities = np.fromiter(map(len, products), np.intp)
        batches = [np.flatnonzero(arities == arity) for arity in np.unique(arities)]
        members = [np.array([products[place] for place in batch.tolist()]) for batch in batches]
        used = np.unique(np.concatenate([batch.ravel() for batch in members]))
        members = [np.searchsorted(used, batch) for batch in members]
        order = np.concatenate([*batches, len(products) + np.arange(mixing.shape[0])])
        mixing = mixing[:, order[: len(products)]].astype(np.float32)
        pairs = max(_LEAST_GRAM_PAIRS, _LEAST_GRAM_SHARE * len(used) ** 2)
        by_gram = not mixing.shape[0] and arities.max() == 2 and len(batches[-1]) >= pairs

        sums = np.zeros((2, len(self.shots), len(order)))
        height = len(used) // 16 if by_gram else len(order) + len(used)
        for frames, starts, factors, weights in self._chunks(lookup, used, height):
            found: Iterable[np.ndarray]
            if by_gram:
                found = _gram_sums(factors, members, starts, weights)
            else:
                found = _sums(factors, members, mixing, starts, weights)
            for frame, part in zip(frames, found, strict=True):
                sums[:, frame] += part
        means, squares = (sums / self.shots[:, None])[..., np.argsort(order)]
        # A frame of one shot has no sample variance; its square is an upper bound on average.
        squares -= means**2 * (self.shots > 1)[:, None]
        variances = 1 / np.maximum(self.shots - 1, 1) @ squares.clip(0) / len(self.shots) ** 2
        return Moments(means.T, variances)

    def _chunks(
        self, lookup: Lookup, used: np.ndarray, height: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Runs of rows: their frames and starts, ``values[factor, row]``, and the rows' weights."""
        table = self._table
        first, cluster_of = distinct_rows(lookup.columns[used] + 1)
        columns = lookup.columns[used][first]
        real, sizes = columns >= 0, np.count_nonzero(columns >= 0, axis=1)
        flips = (is_flipped(self.codes)[:, columns] * real) @ 2 ** np.arange(columns.shape[1])
        bases = ((flips << sizes)[:, cluster_of] + lookup.starts[used]).T
        bit_places = [
            (held, column[held] // 8, (1 << column[held, None] % 8).astype(np.uint8))
            for column, held in zip(columns.T, real.T, strict=True)
        ]
        lengths = np.diff(table.offsets)[self._circuits]
        ends = np.cumsum(lengths)
        step = max(_ENTRIES_AT_ONCE // max(height, 1), _LEAST_ROWS_AT_ONCE)
        for start in range(0, ends[-1], step):
            places = np.arange(start, min(start + step, ends[-1]))
            circuit = np.searchsorted(ends, places, side="right")
            rows = places + (table.offsets[self._circuits] - ends + lengths)[circuit]
            packed = table.packed.take(rows, axis=1)
            outcomes = np.zeros((len(columns), len(rows)), np.uint8)
            for place, (held, byte, mask) in enumerate(bit_places):
                # Multiplying bytes is vectorised, and shifting them is not.
                is_set = (packed[byte] & mask).astype(bool)
                outcomes[held] |= is_set.view(np.uint8) * np.uint8(2**place)
            starts = np.flatnonzero(np.diff(circuit, prepend=-1))
            frames = self._frame_of[circuit[starts]]
            slots = np.repeat(bases[:, frames], np.diff(starts, append=len(rows)), axis=1)
            slots += outcomes[cluster_of]
            weights = None if table.weights is None else table.weights[rows].astype(float)
            yield frames, starts, lookup.values.take(slots, mode="clip"), weights


def _sums(
    factors: np.ndarray,
    members: list[np.ndarray],
    mixing: Any,
    starts: np.ndarray,
    weights: np.ndarray | None,
) -> np.ndarray:
    """``[run, 2, quantity]``: the sums of the values and of their squares."""
    blocks = []
    for batch in members:
        blocks.append(factors[batch[:, 0]])
        for others in batch.T[1:]:
            blocks[-1] *= factors[others]
    values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    blocks = [values, mixing @ values]
    found = np.empty((len(starts), 2, len(values) + mixing.shape[0]))
    for run, rows in enumerate(map(slice, starts, [*starts[1:], None])):
        for block, quantities in zip(blocks, np.s_[: len(values), len(values) :], strict=True):
            weighted = block[:, rows] if weights is None else block[:, rows] * weights[rows]
            found[run, 0, quantities] = weighted @ np.ones(weighted.shape[1], weighted.dtype)
            found[run, 1, quantities] = np.vecdot(weighted, block[:, rows])
    return found


def _gram_sums(
    factors: np.ndarray, members: list[np.ndarray], starts: np.ndarray, weights: np.ndarray | None
) -> Iterator[np.ndarray]:
    """`_sums` for very many products of two factors, and any single ones."""
    factors = np.vstack([factors, np.ones_like(factors[:1])])
    first = np.concatenate([batch[:, 0] for batch in members])
    second = np.concatenate([*(np.full(len(b), -1) for b in members[:-1]), members[-1][:, 1]])
    for rows in map(slice, starts, [*starts[1:], None]):
        root = np.float32(1) if weights is None else np.sqrt(weights[rows])
        powers = (factors[:, rows] ** power * root for power in (1, 2))
        yield np.array([(block @ block.T)[first, second] for block in powers])
