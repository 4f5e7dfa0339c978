r"""The error terms that the frames are to cancel, and the expected size of those that they leave.

Within a cluster they are the calibrated ones. Beyond that, a weight falls tenfold with each
further qubit or step on the device's graph. Only the order matters much, since the design cancels
all the heavy ones.

Designed frames form a group. The Walsh transform of the frames' means :math:`m_x`,

.. math:: A_v = 2^{-m} \sum_x (-1)^{\langle v, x\rangle} m_x,

sorts the error terms by their character v (see `designs.frames`). Those that stay, the *residuals*,
hide in :math:`A_0`, the estimate, with signs that a random offset sets. Let :math:`W_v` be the
weight of the known error terms that have the character v, plus an even share of unknown crosstalk.
Then

.. math:: \operatorname{E} A_v^2 = \sigma^2 + \lambda W_v \quad (v \neq 0),

with the shot noise σ. A median gives λ, unmoved by a few heavy Paulis that the design has
cancelled, and the residuals' variance is :math:`\lambda W_0`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ....core.pauli import PHASE, REFERENCE, digits, is_flipped, walsh
from .filters import MASKS, ONE_QUBIT_WEIGHT, STEP, DeviceFilters, ErrorTerms, Lookup
from .shots import Moments, Product
from .strings import Strings

FAR_WEIGHT = ONE_QUBIT_WEIGHT * STEP**4
# Heavy-hex graphs have degree 3, and square ones 4. More would only multiply the paths.
_MOST_NEIGHBOURS = 4
# Pairs of so many terms, in so many products, are about as many as a large device's own Paulis.
_TERMS_PAIRED, _PRODUCTS_ATTENDED = 32, 64
# The median of a squared standard normal variable, and the scatter of a median of n, times sqrt(n).
_MEDIAN_SQUARE, _MEDIAN_SCATTER = 0.4549, 2.33
# With fewer characters, a median is no more robust than the mean.
_LEAST_FOR_MEDIAN = 7
# Dual filters leave no heavy terms, and over many bases a median's margin would hide light ones.
_LEAST_FOR_MEDIAN_OF_DUALS = 31
# Twice the frames of any plan. The transform's matrix grows with the square.
_MOST_FRAMES = 1024
# A factor's unknown crosstalk is that with two neighbours: nine Paulis each, of which one is ZZ.
_UNKNOWN, _UNKNOWN_OF_Z = 18 * ONE_QUBIT_WEIGHT * STEP, 2 * ONE_QUBIT_WEIGHT * STEP


def of_device(filters: DeviceFilters, couplings: Iterable[tuple[int, int]]) -> ErrorTerms:
    """Those that any observable is likely to meet, on the tiling's columns."""
    tiling, column = filters.tiling, filters.tiling.column
    links = [] if tiling.record is None else [link.qubits for link in tiling.record.links]
    couplings = list(couplings) or list(itertools.pairwise(sorted(column)))
    inside = [pair for cluster in tiling.clusters for pair in itertools.combinations(cluster, 2)]
    pairs = dict.fromkeys(
        tuple(sorted(column[qubit] for qubit in pair))
        for pair in (*couplings, *links, *inside)
        if column.keys() >= set(pair)
    )
    twos, threes, fours = np.array([*pairs], int).reshape(-1, 2), *_paths(pairs, len(column))
    # An interaction such as XX acts on every edge, so its products have letters in equal pairs.
    repeated = _all_letters(2).repeat(2, axis=1)
    on_graph = [
        ErrorTerms.on(columns, letters, ONE_QUBIT_WEIGHT * STEP**steps)
        for columns, letters, steps in [
            (twos, _all_letters(2), 1),
            (threes[:, ::2], _all_letters(2), 2),
            (threes, _all_letters(3), 3),
            (fours[:, ::3], _all_letters(2), 3),
            (fours, repeated, 3),
        ]
    ]
    in_clusters = [
        filters.errors(index, 1 << position, column)
        for index, cluster in enumerate(tiling.clusters)
        for position in range(len(cluster))
    ]
    return ErrorTerms.joined(on_graph + in_clusters)


def of_strings(
    filters: DeviceFilters, strings: Strings, importance: np.ndarray
) -> list[ErrorTerms]:
    """What these strings add: their wider factors' errors, and products of two factors' errors."""
    keys = [(factor // MASKS, factor % MASKS) for factor in strings.factors]
    errors = [filters.errors(index, mask, filters.tiling.column) for index, mask in keys]
    found = [part for part, (_, mask) in zip(errors, keys, strict=True) if mask.bit_count() > 1]
    members = strings.members
    weights = np.bincount(strings.product_of, importance / importance.mean())
    totals = np.array([part.weights.sum() for part in errors])
    of_pairs = weights * ((members @ totals) ** 2 - members @ totals**2)
    for product in np.argsort(-of_pairs, kind="stable")[:_PRODUCTS_ATTENDED]:
        parts = [errors[k] for k in np.searchsorted(strings.factors, strings.products[product])]
        joined = ErrorTerms.joined(parts)
        factor_of = np.repeat(np.arange(len(parts)), [len(part.weights) for part in parts])
        heaviest = np.argsort(-joined.weights, kind="stable")[:_TERMS_PAIRED]
        pairs = heaviest[np.argwhere(factor_of[heaviest, None] < factor_of[heaviest])]
        paulis = joined.paulis[pairs].reshape(len(pairs), 2 * joined.paulis.shape[1])
        found.append(ErrorTerms(paulis, weights[product] * joined.weights[pairs].prod(axis=1)))
    return found


def _paths(pairs: Iterable[tuple[int, ...]], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The paths through three and through four qubits, each in one direction."""
    neighbours: list[list[int]] = [[] for _ in range(width)]
    for first, second in pairs:
        if max(len(neighbours[first]), len(neighbours[second])) < _MOST_NEIGHBOURS:
            neighbours[first].append(second)
            neighbours[second].append(first)
    paths: list[tuple[int, ...]] = [(qubit,) for qubit in range(width)]
    found = []
    for length in (2, 3, 4):
        paths = [(*path, end) for path in paths for end in neighbours[path[-1]] if end not in path]
        found.append(np.array([p for p in paths if p[0] < p[-1]], int).reshape(-1, length))
    return found[1], found[2]


def _all_letters(count: int) -> np.ndarray:
    return 1 + digits(np.arange(3**count), 3, count)


class Residuals:
    """What is left by the frames ``codes[frame, column]``, for the factors of a lookup."""

    def __init__(self, codes: np.ndarray, lookup: Lookup, *, dual: bool) -> None:
        (count, width), self._factors = codes.shape, lookup.factors
        self._on_references = bool(codes[0, 0] >= REFERENCE)
        self._is_complete = count == (2 if self._on_references else 4) ** width
        flips, phases = is_flipped(codes), (codes >= PHASE) & (codes < REFERENCE)
        flips, phases = flips ^ flips[0], phases ^ phases[0]
        places = _group_places(np.hstack([flips, phases]))
        self._transform = None if places is None else walsh(count.bit_length() - 1)[places] / count

        self._has_median = count > (_LEAST_FOR_MEDIAN_OF_DUALS if dual else _LEAST_FOR_MEDIAN)
        self._characters = np.arange(1, count)
        if dual and places is not None and not self._has_median and count > 2:
            # Those that opposite flips cancel hold terms of a lower order than the residuals.
            for opposite in np.flatnonzero(flips.all(axis=1))[:1]:
                is_even = np.bitwise_count(self._characters & places[opposite]) % 2 == 0
                self._characters = self._characters[is_even]
        errors = lookup.errors.on_basis_states() if self._on_references else lookup.errors
        starts = lookup.error_starts
        anticommutes = np.stack([np.zeros_like(flips), phases, flips ^ phases, flips], axis=2)
        signs = 1 - 2 * np.logical_xor.reduce(anticommutes.reshape(count, -1).T[errors.paulis], 1)
        # W is a convolution over the factors, and so a product in the frames. Dividing each factor
        # by its total weight keeps long products finite.
        self._faultless = 1 / (1 + np.add.reduceat(errors.weights, starts))
        self._by_frame = 1 + np.add.reduceat(errors.weights[:, None] * signs, starts)
        self._by_frame *= self._faultless[:, None]

    def variances(self, products: Sequence[Product], mixing: Any, moments: Moments) -> np.ndarray:
        """``[3, quantity]``, for what `FramedShots.moments` has given; see `residual_variance`."""
        count, found = moments.by_frame.shape[1], np.zeros((3, len(moments.variances)))
        if self._is_complete or count == 1:
            return found
        if self._transform is None:
            powers, ratio = moments.by_frame.var(axis=1, ddof=1) / count, 1
        else:
            powers = (moments.by_frame @ self._transform[:, self._characters]) ** 2
            weights = self._weights(products, self._transform)
            weights = np.vstack([weights, mixing.power(2) @ weights]) + 1e-300
            if self._has_median:
                noise = (1 + _MEDIAN_SCATTER / np.sqrt(count - 1)) * moments.variances[:, None]
                ratios = (powers / _MEDIAN_SQUARE - noise) / weights[:, 1:]
                found[0] = weights[:, 0] * np.maximum(np.median(ratios, axis=1), 0)
                return found
            powers, ratio = (
                powers.mean(axis=1),
                weights[:, 0] / weights[:, self._characters].mean(1),
            )
        found[1] = ratio * (powers - moments.variances)
        found[2] = (ratio * moments.variances) ** 2 * 2 / len(self._characters)
        return found

    def _weights(self, products: Sequence[Product], transform: np.ndarray) -> np.ndarray:
        """``W[product, character]``, up to a factor near 1 for each product."""
        lengths = np.fromiter(map(len, products), np.intp)
        members = np.fromiter(itertools.chain.from_iterable(products), np.intp)
        members, starts = np.searchsorted(self._factors, members), np.cumsum(lengths) - lengths
        weights = np.multiply.reduceat(self._by_frame[members], starts) @ transform
        weights[:, 0] -= np.multiply.reduceat(self._faultless[members], starts)
        unknown = lengths * (_UNKNOWN_OF_Z if self._on_references else _UNKNOWN) / len(transform)
        return weights.clip(0) + unknown[:, None]


def residual_variance(parts: np.ndarray) -> np.ndarray:
    """From the sum over bases of a robust estimate, a noisy one, and the latter's variance.

    Without a margin of one scatter, noise that is clipped at zero would widen all error bars.
    """
    return parts[0] + np.maximum(parts[1] - np.sqrt(parts[2]), 0)


def _group_places(gates: np.ndarray) -> np.ndarray | None:
    """Each frame's x, or ``None`` unless the rows of bits ``gates`` are a whole group."""
    if len(gates) > _MOST_FRAMES:
        return None
    elements = [int.from_bytes(row.tobytes()) for row in np.packbits(gates, axis=1)]
    group = {0: 0}
    for element in elements:
        if element not in group:
            if 2 * len(group) > len(elements):
                return None
            group |= {known ^ element: place + len(group) for known, place in group.items()}
    return np.array([group[element] for element in elements])
