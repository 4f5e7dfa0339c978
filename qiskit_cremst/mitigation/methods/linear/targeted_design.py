"""Plans for the linear method, which put the shots where the terms need them.

Terms that commute qubit by qubit share a group and its natural basis. On coherent clusters, each
term also needs nearby settings with small weights. These *needs* are packed into circuits, and the
shots follow the variance that each circuit carries.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
import scipy

from ....core.local_operators import NATURAL_BASIS, Term
from ....core.pauli import Z_BASIS
from ....core.rows import distinct_rows
from ...tiling import Tiling
from .sparse_dual import LEAST_SAMPLE, SparseDual
from .term_dual import MANY_CLUSTERS

# Settings are left out until their likely bias reaches this share of the term's shot noise.
_TAIL_OVER_NOISE = 0.4
_LARGEST_TAIL = 0.1
# A term that needs no more settings than this gets them all, and so has no bias at all.
_ALWAYS_EXACT = 81
_SHOTS_PER_EXACT_SETTING = 50
_MOST_LISTED, _MOST_KEPT_OF_MANY = 60_000, 300
_SAMPLED_PER_TERM, _SAMPLED_IN_ALL, _SHOTS_PER_SAMPLED = 1000, 4000, 20

# A sparse ``[need, circuit]`` that is 1 where a circuit meets a need, and the squared amplitudes.
_Meeting = tuple[Any, np.ndarray]


@dataclass(frozen=True)
class Group:
    """Terms with a common natural basis: ``basis[qubit]``, and the terms' places."""

    basis: np.ndarray
    members: list[int]


@dataclass(frozen=True)
class _Needs:
    """One term's joint settings ``[need, column]``, with the standard deviation of one shot."""

    columns: list[int]
    settings: np.ndarray
    amplitudes: np.ndarray


class TargetedDesign:
    """The groups and needs of some terms, each with its importance."""

    def __init__(self, tiling: Tiling, terms: Sequence[Term], importance: np.ndarray) -> None:
        self.tiling, self.terms, self.importance = tiling, terms, importance
        column = {qubit: place for place, qubit in enumerate(tiling.qubits)}
        self._columns = [[column[qubit] for qubit in cluster] for cluster in tiling.clusters]
        self._amplitude = cache(lambda index, own: tiling.responses[index].direct_amplitude(own))

    def groups(self, most: float = math.inf) -> list[Group] | None:
        """First fit, the most important terms first; ``None`` if there are more than ``most``."""
        bases = np.empty((0, len(self.tiling.qubits)), np.int8)
        members: list[list[int]] = []
        for place in np.argsort(-self.importance, kind="stable").tolist():
            columns, wanted = self._natural(self.terms[place])
            held = bases[:, columns]
            fitting = np.flatnonzero(((held == wanted) | (held < 0)).all(axis=1))
            if not len(fitting):
                if len(members) >= most:
                    return None
                bases = np.vstack([bases, np.full(bases.shape[1], -1, np.int8)])
                members.append([])
            row = fitting[0] if len(fitting) else -1
            bases[row, columns] = wanted
            members[row].append(place)
        filled = np.where(bases < 0, Z_BASIS, bases).astype(np.uint8)
        return [Group(basis, own) for basis, own in zip(filled, members, strict=True)]

    def bases(
        self, groups: Sequence[Group], shots: int, most_needs: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Basis codes and each circuit's share of the shots; ``None`` past ``most_needs``.

        Every circuit of a group serves its terms on direct clusters, so those add no needs.
        """
        long_terms = sum(len(self._general(term)) >= MANY_CLUSTERS for term in self.terms)
        sample = min(_SAMPLED_IN_ALL, shots // _SHOTS_PER_SAMPLED) // max(long_terms, 1)
        sample = int(np.clip(sample, LEAST_SAMPLE, _SAMPLED_PER_TERM))
        grouped: list[list[_Needs]] = []
        direct = []
        for group in groups:
            grouped.append([])
            for place in group.members:
                if not self._general(self.terms[place]):
                    direct.append(place)
                    continue
                grouped[-1].append(self._needs(place, group.basis, shots, sample))
                most_needs -= len(grouped[-1][-1].amplitudes)
                if most_needs < 0:
                    return None
        codes = np.concatenate(
            [_pack(own, g.basis) for own, g in zip(grouped, groups, strict=True)]
        )
        codes = codes[np.sort(distinct_rows(codes)[0])]
        meets, powers = zip(
            _meeting(codes, [needs for own in grouped for needs in own]),
            self._direct_meeting(codes, direct),
            strict=True,
        )
        return codes, _shares(scipy.sparse.vstack(meets, format="csr"), np.concatenate(powers))

    def _direct_meeting(self, codes: np.ndarray, places: Sequence[int]) -> _Meeting:
        """As `_meeting`, with one row for all the terms that the same circuits serve."""
        by_column, powers = np.ascontiguousarray(codes.T), defaultdict[bytes, float](float)
        for place in places:
            columns, natural = self._natural(self.terms[place])
            met = np.equal(by_column[columns].T, natural).all(axis=1)
            powers[met.tobytes()] += self._scale(place, self.terms[place]) ** 2
        meets = np.frombuffer(b"".join(powers), bool).reshape(-1, len(codes))
        return scipy.sparse.csr_array(meets, dtype=float), np.array([*powers.values()])

    def _scale(self, place: int, direct: Term) -> float:
        """A term's importance, times the noise of one shot on its direct clusters."""
        return self.importance[place] * math.prod(self._amplitude(*part) for part in direct)

    def _general(self, term: Term) -> Term:
        return tuple(part for part in term if not self.tiling.responses[part[0]].is_direct)

    def _natural(self, term: Term) -> tuple[list[int], list[int]]:
        """The columns that a term acts on, and their bases."""
        pairs = [
            (column, NATURAL_BASIS[letter])
            for index, letters in term
            for column, letter in zip(self._columns[index], letters, strict=True)
            if letter != "I"
        ]
        return [column for column, _ in pairs], [basis for _, basis in pairs]

    def _needs(self, place: int, basis: np.ndarray, shots: int, sample_size: int) -> _Needs:
        tiling, term = self.tiling, self.terms[place]
        general = self._general(term)
        direct = tuple(part for part in term if part not in general)
        columns, natural = self._natural(direct)
        scale = self._scale(place, direct)
        duals: Sequence[SparseDual] = [
            tiling.sparse_duals(index).near(letters, tuple(basis[self._columns[index]].tolist()))
            for index, letters in general
        ]
        listed = _heaviest(duals, shots)
        if listed is None:
            sample = tiling.sample(term)
            length = min(sample_size, len(sample.choices))
            duals, choices, scale = (
                sample.duals,
                sample.choices[:length],
                scale / sample.inclusion(length),
            )
        else:
            choices = listed
        blocks = [np.tile(np.array(natural, np.uint8), (len(choices), 1))]
        amplitudes = np.ones(len(choices)) * scale
        for (index, _), dual, own in zip(general, duals, choices.T, strict=True):
            columns += self._columns[index]
            blocks.append(dual.settings[own])
            amplitudes *= dual.amplitudes[own]
        return _Needs(columns, np.hstack(blocks), amplitudes)


def _heaviest(duals: Sequence[SparseDual], shots: int) -> np.ndarray | None:
    """The joint settings worth measuring, ``[need, cluster]``; ``None`` if they are too many."""
    shape = [len(dual.sizes) for dual in duals]
    many, count = len(duals) >= MANY_CLUSTERS, math.prod(shape)
    if many and count > _MOST_LISTED:
        return None
    sizes = reduce(np.multiply.outer, [dual.sizes for dual in duals], np.ones(())).ravel()
    order = np.argsort(-sizes.round(12), kind="stable")
    if count > min(_ALWAYS_EXACT, shots // _SHOTS_PER_EXACT_SETTING):
        lightest_first = sizes[order[::-1]]
        tails = np.cumsum(lightest_first) if many else np.sqrt(np.cumsum(lightest_first**2))
        noise = math.prod(dual.amplitudes.sum() for dual in duals) / math.sqrt(shots)
        order = order[: max(1, np.sum(tails > min(_TAIL_OVER_NOISE * noise, _LARGEST_TAIL)))]
    if many and len(order) > _MOST_KEPT_OF_MANY:
        return None
    strides = [math.prod(shape[place + 1 :]) for place in range(len(shape))]
    return order[:, None] // np.array(strides, int) % np.array(shape, int)


def _pack(terms: Sequence[_Needs], basis: np.ndarray) -> np.ndarray:
    """Circuits that meet all needs: first fit, the heaviest first. Free qubits keep ``basis``."""
    if not terms:
        return basis[None]
    amplitudes = np.concatenate([needs.amplitudes for needs in terms])
    entries = [
        (needs.columns, row[:, None]) for needs in terms for row in needs.settings.view(np.int8)
    ]
    held, count = np.full((len(basis), 16), -1, np.int8), 0
    for place in np.argsort(-amplitudes.round(12), kind="stable").tolist():
        columns, wanted = entries[place]
        if count == held.shape[1]:
            held = np.hstack([held, np.full_like(held, -1)])
        own = held[columns, : count + 1]
        same = own == wanted
        if not same.all(axis=0).any():
            circuit = int((same | (own < 0)).all(axis=0).argmax())
            held[columns, circuit] = wanted[:, 0]
            count = max(count, circuit + 1)
    return np.where(held.T[:count] < 0, basis, held.T[:count]).astype(np.uint8)


def _meeting(codes: np.ndarray, terms: Sequence[_Needs]) -> _Meeting:
    if not terms:
        return scipy.sparse.csr_array((0, len(codes))), np.empty(0)
    rows, circuits, start = [], [], 0
    for needs in terms:
        count = len(needs.amplitudes)
        first, inverse = distinct_rows(np.concatenate([needs.settings, codes[:, needs.columns]]))
        met = first[inverse[count:]]
        circuits.append(np.flatnonzero(met < count))
        rows.append(start + met[circuits[-1]])
        start += count
    places = np.concatenate(rows), np.concatenate(circuits)
    meets = scipy.sparse.csr_array((np.ones(len(places[0])), places), (start, len(codes)))
    return meets, np.concatenate([needs.amplitudes for needs in terms]) ** 2


def _shares(meets: Any, powers: np.ndarray) -> np.ndarray:
    """The shares of the shots that minimise ``Σ amplitude² / shots that meet the need``."""
    powers = np.maximum(powers / max(powers.max(), 1e-300), 1e-24)
    shares = np.ones(meets.shape[1])
    for _ in range(20):
        shares *= np.sqrt((powers / (meets @ shares) ** 2) @ meets)
        shares = np.maximum(shares / shares.sum(), 1e-15)
    return shares
