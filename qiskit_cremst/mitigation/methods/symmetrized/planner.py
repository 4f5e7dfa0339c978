r"""The circuits of the symmetrized method: bases, frames and reference circuits.

A string of value v and scale factor c has the variance

.. math:: \frac{1/c^2 - v^2}{n} + v^2\, \frac{1/c^2 - 1}{n_\text{ref}},

so the shots are split between the user's circuits and the references as the roots of the two
numerators. The state is unknown, and v² is taken to be 1/2, halfway between the extremes.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ....core.cache import Cache
from ....core.pauli import FLIP, PHASE, REFERENCE, is_flipped, is_reference, plain_basis
from ....designs.frames import frame_vectors, frames
from ....limits import MAX_CIRCUITS
from ..budget import LEAST_SHOTS, TooFewShots, evenly
from ..interface import Design
from .bases import choose_bases
from .filters import DeviceFilters
from .scales import LEAST_SIGNIFICANCE
from .strings import Strings, incidence, z_weights
from .unwanted import FAR_WEIGHT, unwanted_paulis

_TYPICAL_SQUARE = 0.5
# Without a calibration: 2.5% flips, between the medians of IBM's Heron and Eagle and their tails.
_TYPICAL_SCALE = 0.95
# The part of the references' variance that is left once the calibration has refined them. It is
# near 0 on a steady device and near 1 on a drifting one; this value loses the least on both.
_LEFT_WITH_CALIBRATION = 1 / 8
# Survivors fall with the frames as shot noise does with the root of the shots, so n shots get up to
# sqrt(n) / 5 frames: 32 from 25,600 shots on.
_ROOT_SHOTS_PER_FRAME = 5
# Two neighbours need 16 frames to cancel all their Paulis. Many bases share this many circuits
# instead, since their survivors average out as their shot noise does.
_FRAMES_FOR_A_PAIR, _CIRCUITS_TO_SHARE = 16, 256
_LEAST_FRAMES, _MOST_FRAMES = 2, 512
# No budget makes up for this much noise.
_HOPELESS = 1e12


class Planner:
    """Designs for one device, whose ``couplings`` are pairs of physical qubits."""

    def __init__(self, filters: DeviceFilters, couplings: Iterable[tuple[int, int]]) -> None:
        self._filters, self._couplings = filters, tuple(couplings)
        self._frames: Cache[np.ndarray] = Cache(_MOST_FRAMES.bit_length())

    def design(self, strings: Strings, shots: int, sharing: int) -> Design:
        """See `Method.design`."""
        if not strings.terms:
            references = REFERENCE + self._flips(_LEAST_FRAMES)
            return evenly(references, shots)
        noise, reference_noise = self._noise(strings)
        importance = strings.coefficients.power(2).sum(axis=0).clip(1e-300)
        # A string that no budget resolves must not take the shots of the others.
        importance = importance / importance.max() * np.where(noise < shots, 1, 1e-6 / noise)
        bases = choose_bases(strings, importance * (noise - _TYPICAL_SQUARE))
        least = _LEAST_FRAMES * LEAST_SHOTS
        if shots < least * (len(bases.codes) + 1):
            count = _LEAST_FRAMES * (len(bases.codes) + 1)
            raise TooFewShots(shots, count, count * LEAST_SHOTS)

        ratio = np.sqrt(_TYPICAL_SQUARE * (importance @ reference_noise) / (bases.cost * sharing))
        resolving = self._resolving_shots(noise) / sharing
        wanted = max(shots * ratio / (1 + ratio), resolving[resolving < shots / 2].max(initial=0))
        references = int(np.clip(wanted, least, shots - least * len(bases.codes)))
        spare = shots - references - least * len(bases.codes)
        most = _power_of_two(MAX_CIRCUITS / (2 * len(bases.codes) * sharing))
        codes, counts = [], []
        for basis, total in zip(bases.codes, least + spare * bases.shares, strict=True):
            count = min(_frame_count(total, total, len(bases.codes)), most)
            codes.append(basis + self._frames_of(count))
            counts += [int(total / len(codes[-1]))] * len(codes[-1])
        references = shots - sum(counts)
        aim = shots * np.sqrt(sharing) / 2
        codes.append(REFERENCE + self._flips(min(_frame_count(aim, references * sharing, 1), most)))
        count = len(codes[-1])
        counts += (references // count + (np.arange(count) < references % count)).tolist()
        if len(counts) > MAX_CIRCUITS:
            raise ValueError(
                f"These observables need more than the limit of {MAX_CIRCUITS:,} circuits. Plan "
                "for fewer at a time."
            )
        return Design(np.concatenate(codes), np.array(counts))

    def foreseen_variances(self, strings: Strings, design: Design, sharing: int) -> np.ndarray:
        """``[observable]``: the larger of those for v = 0 and ±1; infinite if it cannot be seen."""
        noise, reference_noise = self._noise(strings)
        reference = is_reference(design.codes)
        bases, basis_of = np.unique(
            plain_basis(design.codes[~reference]), axis=0, return_inverse=True
        )
        measures = incidence([strings.measured_in(basis) for basis in bases], len(noise))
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
        filters, excess = self._filters, []
        for index, letters in strings.factors:
            weights, scales = z_weights(letters) ** 2, filters.clusters[index].scales
            if not filters.predicts:
                scales = _TYPICAL_SCALE ** np.bitwise_count(np.arange(len(weights)))
            elif filters.is_blind(index, int(np.flatnonzero(weights)[-1])):
                scales = np.zeros_like(scales)
            excess.append(weights @ scales.clip(_HOPELESS**-0.5 / 2) ** -2 / weights.sum() - 1)
        members = incidence(strings.products, len(excess))[strings.product_of]
        noise = np.exp((members @ np.log1p(excess)).clip(0, 300))
        refined = filters.predicts * (1 - _LEFT_WITH_CALIBRATION) * (members @ np.array(excess))
        return noise, np.maximum(noise - 1 - refined, 0)

    @staticmethod
    def _resolving_shots(noise: np.ndarray) -> np.ndarray:
        """The reference shots that put each scale factor at twice the least significance."""
        return (2 * LEAST_SIGNIFICANCE) ** 2 * (noise - 1) + 8 * LEAST_SIGNIFICANCE

    def _flips(self, count: int) -> np.ndarray:
        """``[frame, column]``: the distinct flips of a design. Phases do nothing to a reference."""
        return np.unique(is_flipped(self._frames_of(count)), axis=0).astype(np.uint8)

    def _frames_of(self, count: int) -> np.ndarray:
        """``[frame, column]``: what a design adds to the codes. Few qubits have fewer frames."""

        def make() -> np.ndarray:
            width, bits = len(self._filters.tiling.qubits), count.bit_length() - 1
            paulis, weights = unwanted_paulis(self._filters, self._couplings)
            gates = frames(frame_vectors(width, bits, paulis, weights, FAR_WEIGHT), bits)
            return np.unique(gates @ np.array([FLIP, PHASE], np.uint8), axis=0)

        return self._frames.get(count, make)


def with_offsets(design: Design, rng: np.random.Generator) -> Design:
    """All frames of each basis times one random Pauli, which redraws the survivors' signs."""
    codes, reference = design.codes, is_reference(design.codes)
    plain = plain_basis(codes)
    starts = (plain[1:] != plain[:-1]).any(axis=1) | (reference[1:] != reference[:-1])
    basis_of = np.cumsum([0, *starts])
    flips, phases = rng.integers(2, size=(2, basis_of[-1] + 1, codes.shape[1]), dtype=bool)
    flips, phases = is_flipped(codes) ^ flips[basis_of], (codes >= PHASE) ^ phases[basis_of]
    framed = np.where(reference[:, None], REFERENCE + flips, plain + FLIP * flips + PHASE * phases)
    return Design(framed.astype(np.uint8), design.shots)


def _frame_count(aim: float, shots: float, bases: int) -> int:
    """A power of two, for the precision of ``aim`` shots, that ``shots`` can fill."""
    shared = min(_FRAMES_FOR_A_PAIR, _CIRCUITS_TO_SHARE / bases)
    # Rounding down wastes up to one shot a frame, which is then at most an eighth.
    wanted = min(max(np.sqrt(aim) / _ROOT_SHOTS_PER_FRAME, shared), shots / 8)
    return _power_of_two(wanted)


def _power_of_two(frames: float) -> int:
    return 2 ** int(np.log2(np.clip(frames, _LEAST_FRAMES, _MOST_FRAMES)))
