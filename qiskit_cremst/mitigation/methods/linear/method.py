r"""The linear method, and its plans, which put the shots where the terms need them.

Terms that commute qubit by qubit share a group and its natural basis. On general clusters, each
term also needs nearby settings with small weights. These *needs* are packed into circuits. If one
shot for the need n has the standard deviation :math:`a_n`, its *amplitude*, the circuits' shots
:math:`N_c` minimise the summed variance

.. math:: \sum_n a_n^2 \Big/ \sum_{c \text{ meets } n} N_c .
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy

from ....core.grouping import first_fit
from ....core.local_operators import NATURAL_BASIS, Term, weight
from ....core.rows import distinct_rows, find_rows
from ...data import Measurements
from ...observables import Sums
from ...tiling import Tiling
from ..balanced_design import balanced_bases
from ..budget import LEAST_SHOTS, all_z, check_size, evenly, whole_shots
from ..interface import Design, Estimation
from ..model_based import ModelBased, without_references
from ..states.method import Likelihood
from .estimation import linear_estimation
from .sparse_dual import LEAST_SAMPLE, SettingSample, SparseDual, sparse_dual
from .term_dual import MANY_CLUSTERS

# Packing takes a time of needs times circuits, and so many needs would fill a balanced design.
_MOST_NEEDS = 100_000
# A balanced design has a few times 3^10 = 59,049 circuits here, which is the limit on circuits.
_WIDEST_BALANCED_TERM = 10
# Settings are left out until their likely bias reaches this share of the term's shot noise, which
# widens the error bar by sqrt(1 + 0.4²) - 1, or 8%. The cap is the same share of the largest tail
# that `Coverage` accepts.
_TAIL_OVER_NOISE, _LARGEST_TAIL = 0.4, 0.1
# A term on up to four qubits gets all its settings, and so has no bias, if each can have 50 shots.
_ALWAYS_EXACT, _SHOTS_PER_EXACT_SETTING = 3**4, 50
# Two clusters of five have 3^10 joint settings. A long term with more than that, or with more than
# 300 that matter, is sampled.
_MOST_LISTED, _MOST_KEPT_OF_MANY = 60_000, 300
# Sampled settings add a variance that falls as one over their number, but each costs a circuit.
_SAMPLED_PER_TERM, _SAMPLED_IN_ALL, _SHOTS_PER_SAMPLED = 1000, 4000, 20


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
        return linear_estimation(coverage, data.table, sums, self.progress, eager=eager)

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


@dataclass(frozen=True)
class _Needs:
    """One term's joint settings ``[need, column]``, and their amplitudes."""

    columns: list[int]
    settings: np.ndarray
    amplitudes: np.ndarray


def targeted_bases(
    tiling: Tiling, sums: Sums, shots: int, groups: float = math.inf, needs: float = math.inf
) -> tuple[np.ndarray, np.ndarray] | None:
    """Basis codes and each circuit's share of the shots; ``None`` past so many groups or needs."""
    importance = sums.importance / sums.importance.max()
    order = np.argsort(-importance, kind="stable").tolist()
    strings = (_natural(tiling, sums.terms[place]) for place in order)
    bases, group_of = first_fit(strings, len(tiling.qubits), most=groups)
    if len(bases) > groups:
        return None
    long_terms = sum(len(tiling.general(term)) >= MANY_CLUSTERS for term in sums.terms)
    sample = min(_SAMPLED_IN_ALL, shots // _SHOTS_PER_SAMPLED) // max(long_terms, 1)
    sample = int(np.clip(sample, LEAST_SAMPLE, _SAMPLED_PER_TERM))
    by_group: list[list[_Needs]] = [[] for _ in bases]
    # Every circuit of a group serves its terms on direct clusters, so those add no needs.
    direct = []
    for group, place in sorted(zip(group_of, order, strict=True), key=lambda pair: pair[0]):
        if not tiling.general(term := sums.terms[place]):
            direct.append((term, importance[place]))
            continue
        by_group[group].append(_needs(tiling, term, importance[place], bases[group], shots, sample))
        if (needs := needs - len(by_group[group][-1].amplitudes)) < 0:
            return None
    codes = np.concatenate([*map(_pack, by_group, bases)])
    codes = codes[np.sort(distinct_rows(codes)[0])]
    meetings = [_meeting(codes, term_needs) for listed in by_group for term_needs in listed]
    return codes, _shares([*meetings, *_direct_meetings(tiling, codes, direct)])


def _natural(tiling: Tiling, term: Term) -> tuple[list[int], list[int]]:
    """The columns that a term acts on, and their bases."""
    letters = tiling.letters(term)
    return [tiling.column[q] for q in letters], [NATURAL_BASIS[c] for c in letters.values()]


def _direct_amplitude(tiling: Tiling, direct: Term) -> float:
    return math.prod(tiling.responses[index].direct_amplitude(letters) for index, letters in direct)


def _needs(
    tiling: Tiling, term: Term, importance: float, basis: np.ndarray, shots: int, sample_size: int
) -> _Needs:
    """A term's settings near its group's basis, or the start of its sample if they are too many."""
    general = tiling.general(term)
    direct = tuple(part for part in term if part not in general)
    columns, natural = _natural(tiling, direct)
    scale: Any = importance * _direct_amplitude(tiling, direct)
    duals = [
        sparse_dual(tiling, *part, basis[tiling.columns(part[0])], quick=True) for part in general
    ]
    if (choices := _heaviest(duals, shots)) is None:
        sample = SettingSample(tiling, term)
        duals, choices = sample.duals, sample.choices[:sample_size]
        scale = scale / sample.inclusion(len(choices))
    blocks = [np.tile(np.array(natural, np.uint8), (len(choices), 1))]
    amplitudes = np.ones(len(choices)) * scale
    for (index, _), dual, chosen in zip(general, duals, choices.T, strict=True):
        columns += tiling.columns(index)
        blocks.append(dual.settings[chosen])
        amplitudes *= dual.amplitudes[chosen]
    return _Needs(columns, np.hstack(blocks), amplitudes)


def _heaviest(duals: Sequence[SparseDual], shots: int) -> np.ndarray | None:
    """The joint settings worth measuring, ``[need, cluster]``; ``None`` if they are too many."""
    shape = [len(dual.sizes) for dual in duals]
    many, count = len(duals) >= MANY_CLUSTERS, math.prod(shape)
    if many and count > _MOST_LISTED:
        return None
    sizes = reduce(lambda a, b: np.outer(a, b).ravel(), [dual.sizes for dual in duals])
    order = np.argsort(-sizes.round(12), kind="stable")
    if count > min(_ALWAYS_EXACT, shots // _SHOTS_PER_EXACT_SETTING):
        lightest_first = sizes[order[::-1]]
        tails = np.cumsum(lightest_first) if many else np.sqrt(np.cumsum(lightest_first**2))
        noise = math.prod(dual.amplitudes.sum() for dual in duals) / math.sqrt(shots)
        order = order[: max(1, np.sum(tails > min(_TAIL_OVER_NOISE * noise, _LARGEST_TAIL)))]
    if many and len(order) > _MOST_KEPT_OF_MANY:
        return None
    return order[:, None] // (count // np.cumprod(shape)) % shape


def _pack(terms: Sequence[_Needs], basis: np.ndarray) -> np.ndarray:
    """Circuits that meet all needs, the heaviest first. Free qubits keep ``basis``."""
    if not terms:
        return basis[None]
    amplitudes = np.concatenate([needs.amplitudes for needs in terms])
    entries = [(needs.columns, row) for needs in terms for row in needs.settings]
    order = np.argsort(-amplitudes.round(12), kind="stable").tolist()
    return first_fit((entries[place] for place in order), len(basis), free=basis, reuse=True)[0]


# For some needs: the circuits that meet one, which one each meets, and the squared amplitudes.
_Meeting = tuple[np.ndarray, np.ndarray, np.ndarray]


def _meeting(codes: np.ndarray, needs: _Needs) -> _Meeting:
    met = find_rows(codes[:, needs.columns], needs.settings)
    return np.flatnonzero(met >= 0), met[met >= 0], needs.amplitudes**2


def _direct_meetings(
    tiling: Tiling, codes: np.ndarray, terms: Sequence[tuple[Term, float]]
) -> Iterable[_Meeting]:
    """One need for all the terms that the same circuits serve, given each with its importance."""
    by_column, powers = np.ascontiguousarray(codes.T), defaultdict[bytes, float](float)
    for term, importance in terms:
        columns, natural = _natural(tiling, term)
        met = np.equal(by_column[columns].T, natural).all(axis=1)
        powers[met.tobytes()] += (importance * _direct_amplitude(tiling, term)) ** 2
    for packed, power in powers.items():
        circuits = np.flatnonzero(np.frombuffer(packed, bool))
        yield circuits, np.zeros_like(circuits), np.array([power])


def _shares(meetings: Sequence[_Meeting]) -> np.ndarray:
    """The best shares of the shots. Each step scales a share by the root of its marginal gain.

    That is exact in one step where each need has a circuit to itself.
    """
    circuits, met, squares = zip(*meetings, strict=True)
    starts = np.cumsum([0, *map(len, squares)])
    places = np.concatenate([*map(np.add, met, starts)]), np.concatenate(circuits)
    meets = scipy.sparse.csr_array((np.ones(len(places[0])), places))
    powers = np.concatenate(squares)
    powers = np.maximum(powers / max(powers.max(), 1e-300), 1e-24)
    shares = np.ones(meets.shape[1])
    for _ in range(20):
        shares *= np.sqrt((powers / (meets @ shares) ** 2) @ meets)
        shares = np.maximum(shares / shares.sum(), 1e-15)
    return shares
