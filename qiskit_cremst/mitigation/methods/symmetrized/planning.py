r"""The circuits of the symmetrized method: bases, frames and reference circuits.

A string of value v and scale factor c has the variance

.. math:: \frac{1/c^2 - v^2}{n} + v^2\, \frac{1/c^2 - 1}{n_\text{ref}},

so the shots are split between the user's circuits and the references as the roots of the two
numerators. The state is unknown, so v² is taken to be c²/2, but at least 1/9. For c near 1 that is
halfway between the extremes. For a small c, 1/9 has the least regret: whatever v is, the error is
at most 15% above that of the best split.

The bases' shares :math:`n_b` minimise :math:`\sum_s w_s / \sum_{b \ni s} n_b`, where :math:`w_s` is
the variance that one shot of string s adds to the observables.

Residuals' variance falls with the frames as shot noise does with the shots, so frames are shared
out as the shots are. All circuits of a plan then have about equally many shots.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....core.cache import Cache
from ....core.grouping import first_fit
from ....core.pauli import FLIP, PHASE, REFERENCE, Z_BASIS, is_flipped, is_reference, plain_basis
from ....designs.covering_arrays import covering_array
from ....designs.frames import frame_vectors, frames
from ....limits import MAX_CIRCUITS
from ..budget import LEAST_SHOTS, TooFewShots, equal_shares
from ..interface import Design
from .filters import MASKS, DeviceFilters, ErrorTerms
from .frames import FAR_WEIGHT, of_device, of_strings
from .pilot import LEAST_TYPICAL_SQUARE, Guess, Splitting
from .references import LEAST_SIGNIFICANCE
from .strings import Strings

# Without a calibration: 2.5% flips, between the medians of IBM's Heron and Eagle and their tails.
_TYPICAL_SCALE = 0.95
# The part of the references' variance that is left once the calibration has refined them. It is
# near 0 on a steady device and near 1 on a drifting one. Against 1/8, this value widens an Ising
# chain's error bars by 1% on the first, and narrows them by 2% where the rates drift by a fifth.
_LEFT_WITH_CALIBRATION = 0.3
# The same after a pilot. In a sum, the drift that all qubits share leaves more.
_LEFT_IN_A_SUM = 0.5
# With a calibration, the references must still rule out drift, and so get at least the shots that
# they would for 1.5% flips.
_BEST_SCALE = 0.97
# No budget makes up for this much noise.
_HOPELESS = 1e12
# Eight sizes of frames for each of an optimiser's few observables.
_DESIGNS_KEPT = 128
# Each step moves the shares about halfway to the best ones.
_STEPS = 20
# More bases have fewer frames each, so twice as many must lower the variance by 7%.
_PRICE_OF_BASES = 0.1
# A covering array of pairs has at most 40 rows, and costs a search, so it is tried only past this.
_MOST_BASES_WITHOUT_ARRAY = 9
LEAST_FRAMES, _MOST_FRAMES = 2, 512
# Each circuit costs a job a little time, so their number grows only as the root of the shots: 100
# for 200,000 shots, as for IBM's usual 32 frames on two bases and the references.
_SHOTS_PER_SQUARED_CIRCUIT = 20
# Two neighbours need 16 frames to cancel all their Paulis. Many bases share 256 circuits or more,
# since their residuals average out as their shot noise does.
_FRAMES_FOR_A_PAIR, _CIRCUITS_TO_SHARE = 16, 256
# Their residuals stay well below the shot noise while a circuit has so many shots.
_SHOTS_PER_CIRCUIT = 1000
# However many bases there are, so many circuits are left for the heaviest and for the references.
_LEAST_SPARE_CIRCUITS = 128
# A pilot measures the heaviest bases, in few frames. A quarter of its shots are references.
_PILOT_BASES, _PILOT_FRAMES, _PILOT_REFERENCES = 6, 8, 0.25
# The references get at least this share, however little a pilot finds at stake in them.
_LEAST_REFERENCE_SHARE = 0.02
# Rounding down wastes up to one shot a frame, which is then at most an eighth.
_LEAST_SHOTS_EACH = 8
# The references' residuals reach every term, however few shots they need.
_LEAST_REFERENCE_WEIGHT = 0.5


class Allocation(NamedTuple):
    """How to spend shots.

    Attributes:
        codes: ``[basis, column]``, plain.
        shares: ``[basis]``, of the shots on the user's circuit.
        ratio: The references' shots over those.
        noise: ``[string]``, 1 / c².
        variance: The largest of the observables for one shot in all, if a pilot has shown it.
        least_shots: Those that tell all scale factors from zero, likewise.
    """

    codes: np.ndarray
    shares: np.ndarray
    ratio: float
    noise: np.ndarray
    variance: float = np.nan
    least_shots: float = 0


class Planner:
    """Designs for one device, whose ``couplings`` are pairs of physical qubits."""

    def __init__(self, filters: DeviceFilters, couplings: Iterable[tuple[int, int]]) -> None:
        self._filters, self._couplings = filters, tuple(couplings)
        self._bases: Cache[Bases] = Cache(_DESIGNS_KEPT)
        self._terms: Cache[list[ErrorTerms]] = Cache(2)
        self._frames: Cache[np.ndarray] = Cache(_DESIGNS_KEPT)

    def allocation(
        self, strings: Strings, shots: int, sharing: int, guess: Guess | None = None
    ) -> Allocation:
        """The best use of about so many shots, for any state or for a pilot's."""
        noise, reference_noise = self._noise(strings)
        squares = np.maximum(1 / (2 * noise), LEAST_TYPICAL_SQUARE)
        # A string that no budget resolves must not take the shots of the others.
        served = _importance(strings) * np.where(noise < shots, 1, 1e-6 / noise)
        bases = self._bases.get(
            (strings, (noise < shots).tobytes()),
            lambda: choose_bases(strings, served * (noise - squares)),
        )
        if guess is None:
            ratio = np.sqrt(served @ (squares * reference_noise) / (bases.cost * sharing))
            return Allocation(bases.codes, bases.shares, ratio, noise)
        splitting = Splitting(guess, bases.codes, bases.shares)
        shares, own = splitting.best_shares(bases.shares)
        shared = guess.reference_variances() / sharing
        shared *= _LEFT_IN_A_SUM if self._filters.calibrated else 1
        # A value that will be NaN has no precision to reach.
        is_seen = strings.coefficients.power(2) @ guess.is_blind == 0
        own, shared, noise = own[is_seen], shared[is_seen], guess.noise
        ratio = max(np.sqrt(shared.sum() / max(own.sum(), 1e-300)), _LEAST_REFERENCE_SHARE)
        variance = ((own + shared / ratio) * (1 + ratio)).max(initial=0)
        least = 2 * self._resolving_shots(noise[~guess.is_blind]).max(initial=0) / sharing
        return Allocation(bases.codes, shares, ratio, noise, variance, least)

    def pilot(self, strings: Strings, shots: int, planned: Allocation) -> Design:
        """The heaviest bases, and more until each qubit is seen in each letter that it has."""
        heaviest = np.argsort(-planned.shares, kind="stable")[:_PILOT_BASES]
        codes, shares = planned.codes[heaviest], planned.shares[heaviest]
        unseen = strings.letters.sum(axis=0).reshape(-1, FLIP) > 0
        unseen[np.arange(len(unseen)), codes] = False
        letters = np.flatnonzero(unseen.any(axis=0)).astype(np.uint8)
        codes = np.vstack([codes, letters[:, None].repeat(len(unseen), axis=1)])
        shares = np.pad(shares / shares.sum(), (0, len(letters))) + 1 / len(codes)
        totals = shares / 2 * (1 - _PILOT_REFERENCES) * shots
        counts = [_PILOT_FRAMES] * len(totals) + [2 * _PILOT_FRAMES]
        return self._framed(strings, codes, totals, counts, shots)

    def design(
        self, strings: Strings, shots: int, sharing: int, bases: Allocation, data_sets: int
    ) -> Design:
        """See `Method.design`."""
        least = LEAST_FRAMES * LEAST_SHOTS
        if (circuits := LEAST_FRAMES * (len(bases.codes) + 1)) > MAX_CIRCUITS:
            raise ValueError(
                f"These observables need more than the limit of {MAX_CIRCUITS:,} circuits. Plan "
                "for fewer at a time."
            )
        if shots < circuits * LEAST_SHOTS:
            raise TooFewShots(shots, circuits, circuits * LEAST_SHOTS)

        resolving = self._resolving_shots(bases.noise) / sharing
        # Half of the shots may go to a scale factor that they lift to just the least significance.
        resolving = min(resolving[resolving / 4 < shots / 2].max(initial=0), shots / 2)
        wanted = max(shots * bases.ratio / (1 + bases.ratio), resolving)
        references = int(np.clip(wanted, least, shots - least * len(bases.codes)))
        totals = least + (shots - references - least * len(bases.codes)) * bases.shares
        most = MAX_CIRCUITS / (2 * data_sets)
        counts = frame_counts(np.append(totals, references), sharing, most)
        return self._framed(strings, bases.codes, totals, counts, shots)

    def _framed(
        self, strings: Strings, bases: np.ndarray, totals: np.ndarray, counts: list[int], shots: int
    ) -> Design:
        """Each basis in its frames, and the references, which take the rest of the shots."""
        codes, each = [], []
        for basis, total, count in zip(bases, totals, counts[:-1], strict=True):
            codes.append(basis + self._frames_of(strings, count, (FLIP, PHASE)))
            each += [int(total / len(codes[-1]))] * len(codes[-1])
        # Phases do nothing to a reference circuit.
        codes.append(REFERENCE + self._frames_of(strings, counts[-1], (1, 0)))
        each += equal_shares(shots - sum(each), len(codes[-1])).tolist()
        return Design(np.concatenate(codes), np.array(each))

    def foreseen_variances(self, strings: Strings, design: Design, sharing: int) -> np.ndarray:
        """``[observable]``: the larger of those for v = 0 and ±1; infinite if it cannot be seen."""
        noise, reference_noise = self._noise(strings)
        reference = is_reference(design.codes)
        bases, basis_of = np.unique(
            plain_basis(design.codes[~reference]), axis=0, return_inverse=True
        )
        measures = strings.measures(bases)
        shots = np.bincount(basis_of, design.shots[~reference]) @ measures
        references = design.shots[reference].sum() * sharing
        variances = np.maximum(noise / shots, (noise - 1) / shots + reference_noise / references)
        return strings.coefficients.power(2) @ np.where(noise < _HOPELESS, variances, np.inf)

    def unresolved(self, strings: Strings, design: Design, sharing: int) -> np.ndarray:
        """See `Method.unresolved`."""
        references = (design.shots[is_reference(design.codes)].sum() + 1) * sharing
        lost = self._resolving_shots(self._noise(strings)[0]) > references
        return strings.coefficients.power(2) @ lost > 0

    def _noise(self, strings: Strings) -> tuple[np.ndarray, np.ndarray]:
        """``[string]``: 1/c², and the part of 1/c² - 1 that the references have to average."""
        filters, scales, refined = self._filters, [], []
        for index, mask in (divmod(factor, MASKS) for factor in strings.factors):
            refined.append(index < filters.calibrated)
            if not refined[-1]:
                scales.append(_TYPICAL_SCALE ** mask.bit_count())
            else:
                is_blind = filters.is_blind(index, mask)
                scales.append(0 if is_blind else filters.clusters[index].scales[mask])
        members = strings.members[strings.product_of]
        excess = np.clip(scales, _HOPELESS**-0.5 / 2, None) ** -2 - 1
        noise = np.exp((members @ np.log1p(excess)).clip(0, 300))
        room = members @ (_LEFT_WITH_CALIBRATION * (_BEST_SCALE**-2 - 1) * np.array(refined))
        spared = (1 - _LEFT_WITH_CALIBRATION) * (members @ (excess * refined))
        return noise, np.maximum(noise - 1 - spared, room)

    @staticmethod
    def _resolving_shots(noise: np.ndarray) -> np.ndarray:
        """The reference shots that put each scale factor at twice the least significance."""
        return (2 * LEAST_SIGNIFICANCE) ** 2 * (noise - 1) + 8 * LEAST_SIGNIFICANCE

    def _frames_of(self, strings: Strings, count: int, steps: tuple[int, int]) -> np.ndarray:
        """``[frame, column]``: what a design adds to the codes. Few qubits have fewer frames.

        ``steps`` is what a flip adds, and what a phase does.
        """

        def make() -> np.ndarray:
            width, bits = len(self._filters.tiling.qubits), count.bit_length() - 1
            own = self._terms.get(
                strings, lambda: of_strings(self._filters, strings, _importance(strings))
            )
            errors, phased = ErrorTerms.joined([self._of_device, *own]), bool(steps[1])
            errors = errors if phased else errors.on_basis_states()
            vectors = frame_vectors(
                width, bits, errors.paulis, errors.weights, FAR_WEIGHT, phased=phased
            )
            return np.unique(frames(vectors, bits) @ np.array(steps, np.uint8), axis=0)

        return self._frames.get((strings, count, steps), make)

    @cached_property
    def _of_device(self) -> ErrorTerms:
        return of_device(self._filters, self._couplings)


def _importance(strings: Strings) -> np.ndarray:
    importance = strings.coefficients.power(2).sum(axis=0).clip(1e-300)
    return importance / importance.max()


def with_offsets(design: Design, rng: np.random.Generator, far: Sequence[int] = ()) -> Design:
    """All frames of each basis times one random Pauli, which redraws the residuals' signs.

    Columns that are ``far`` from all terms get no offset and no phases, which shrinks a job.
    """
    codes, reference = design.codes, is_reference(design.codes)
    plain = plain_basis(codes)
    starts = (plain[1:] != plain[:-1]).any(axis=1) | (reference[1:] != reference[:-1])
    basis_of = np.cumsum([0, *starts])
    flips, phases = rng.integers(2, size=(2, basis_of[-1] + 1, codes.shape[1]), dtype=bool)
    flips[:, far] = is_flipped(codes[np.flatnonzero([True, *starts])])[:, far]
    flips, phases = is_flipped(codes) ^ flips[basis_of], (codes >= PHASE) ^ phases[basis_of]
    phases[:, far] = False
    framed = np.where(reference[:, None], REFERENCE + flips, plain + FLIP * flips + PHASE * phases)
    return Design(framed.astype(np.uint8), design.shots)


@dataclass(frozen=True, eq=False)
class Bases:
    """Plain ``codes[basis, column]``, their ``shares``, and the ``cost`` of the module's sum."""

    codes: np.ndarray
    shares: np.ndarray
    cost: float


def choose_bases(strings: Strings, variances: np.ndarray) -> Bases:
    """The best of first fit in two orders and, for very many pairs, a covering array."""
    candidates = [_first_fit(strings.letters, np.argsort(-variances, kind="stable"))]
    if len(candidates[0]) > 1:
        # Strings of one letter fit into three bases, but only if they are taken letter by letter.
        has = strings.letters @ np.tile(np.eye(FLIP), (candidates[0].shape[1], 1)) > 0
        kinds = np.where(has.sum(axis=1) == 1, has.argmax(axis=1), FLIP)
        candidates.append(_first_fit(strings.letters, np.lexsort((-variances, kinds))))
    if len(candidates[0]) > _MOST_BASES_WITHOUT_ARRAY and strings.letters.sum(axis=1).max() == 2:
        columns = np.unique(strings.letters.indices // FLIP)
        rows = covering_array(len(columns), 2, FLIP)
        candidates.append(np.full((len(rows), candidates[0].shape[1]), Z_BASIS, np.uint8))
        candidates[-1][:, columns] = rows
    shared = [_shared(strings, codes, variances) for codes in candidates]
    return min(shared, key=lambda bases: bases.cost * len(bases.codes) ** _PRICE_OF_BASES)


def _first_fit(letters: Any, order: np.ndarray) -> np.ndarray:
    """Each string joins the first basis that it commutes with, qubit by qubit."""
    columns, wanted = np.divmod(letters.indices, FLIP)
    needs = [(columns[a:b], wanted[a:b]) for a, b in itertools.pairwise(letters.indptr.tolist())]
    agree = len(np.unique(letters.indices)) == len(np.unique(columns))
    ordered = [(columns, wanted)] if agree else map(needs.__getitem__, order.tolist())
    return first_fit(ordered, letters.shape[1] // FLIP)[0]


def _shared(strings: Strings, codes: np.ndarray, variances: np.ndarray) -> Bases:
    measures = strings.measures(codes)
    shares = np.ones(len(codes))
    for _ in range(_STEPS):
        shares *= np.sqrt(measures @ (variances / (shares @ measures) ** 2))
        shares = np.maximum(shares / shares.sum(), 1e-12)
    return Bases(codes, shares, float(np.sum(variances / (shares @ measures))))


def frame_counts(shots: np.ndarray, sharing: int, most_circuits: float) -> list[int]:
    """Powers of two, for bases with these shots, of which the last is the references'.

    Args:
        shots: Those of one data set.
        sharing: The number of data sets that pool their references.
        most_circuits: A limit on the sum, where two frames each keep to it.
    """
    least = LEAST_FRAMES * len(shots) + _LEAST_SPARE_CIRCUITS
    shared = max(_CIRCUITS_TO_SHARE, least, shots.sum() / _SHOTS_PER_CIRCUIT)
    wanted = max(
        np.sqrt(shots.sum() / _SHOTS_PER_SQUARED_CIRCUIT),
        min(_FRAMES_FOR_A_PAIR * len(shots), shared),
    )
    spare = min(wanted, most_circuits) - LEAST_FRAMES * len(shots)
    weights, room = shots.astype(float), np.minimum(shots / _LEAST_SHOTS_EACH, _MOST_FRAMES)
    weights[-1] = max(shots[-1], _LEAST_REFERENCE_WEIGHT * shots[:-1].max())
    room[-1] = min(shots[-1] * sharing / _LEAST_SHOTS_EACH, _MOST_FRAMES)
    counts = [LEAST_FRAMES] * len(shots)
    queue = sorted((-weight, basis) for basis, weight in enumerate(weights))
    while queue:
        weight, basis = heapq.heappop(queue)
        if counts[basis] <= spare and 2 * counts[basis] <= room[basis]:
            spare -= counts[basis]
            counts[basis] *= 2
            heapq.heappush(queue, (weight / 2, basis))
    # Pooled references run only once, and their residuals do not average out over the data sets.
    pooled = min(counts[-1] * np.sqrt(sharing), room[-1])
    counts[-1] = max(counts[-1], 2 ** int(np.log2(max(pooled, 1))))
    return counts
