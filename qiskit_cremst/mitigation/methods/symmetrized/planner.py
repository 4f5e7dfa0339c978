r"""The circuits of the symmetrized method: bases, frames and reference circuits.

A string of value v and scale factor c has the variance

.. math:: \frac{1/c^2 - v^2}{n} + v^2\, \frac{1/c^2 - 1}{n_\text{ref}},

so the shots are split between the user's circuits and the references as the roots of the two
numerators. The state is unknown, so v² is taken to be c²/2, but at least 1/9. For c near 1 that is
halfway between the extremes. For a small c, 1/9 has the least regret: whatever v is, the error is
at most 15% above that of the best split.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ....core.cache import Cache
from ....core.pauli import FLIP, PHASE, REFERENCE, is_flipped, is_reference, plain_basis
from ....core.sparse import incidence
from ....designs.frames import frame_vectors, frames
from ....limits import MAX_CIRCUITS
from ..budget import LEAST_SHOTS, TooFewShots, all_z, equal_shares
from ..interface import Design
from . import unwanted
from .bases import choose_bases
from .filters import DeviceFilters
from .frame_counts import LEAST_FRAMES, frame_counts
from .leaks import Leaks
from .scales import LEAST_SIGNIFICANCE
from .strings import Strings, top_mask, z_weights

_LEAST_TYPICAL_SQUARE = 1 / 9
# Without a calibration: 2.5% flips, between the medians of IBM's Heron and Eagle and their tails.
_TYPICAL_SCALE = 0.95
# The part of the references' variance that is left once the calibration has refined them. It is
# near 0 on a steady device and near 1 on a drifting one. Against 1/8, this value widens an Ising
# chain's error bars by 1% on the first, and narrows them by 2% where the rates drift by a fifth.
_LEFT_WITH_CALIBRATION = 0.3
# No budget makes up for this much noise.
_HOPELESS = 1e12
# Four sizes of frames for each of an optimiser's few observables.
_DESIGNS_KEPT = 64


class Planner:
    """Designs for one device, whose ``couplings`` are pairs of physical qubits."""

    def __init__(self, filters: DeviceFilters, couplings: Iterable[tuple[int, int]]) -> None:
        self._filters, self._couplings = filters, tuple(couplings)
        self._frames: Cache[np.ndarray] = Cache(_DESIGNS_KEPT)

    def design(self, strings: Strings, shots: int, sharing: int) -> Design:
        """See `Method.design`."""
        if not strings.terms:
            return all_z(self._filters.tiling, shots)
        noise, reference_noise = self._noise(strings)
        squares = np.maximum(1 / (2 * noise), _LEAST_TYPICAL_SQUARE)
        importance = strings.coefficients.power(2).sum(axis=0).clip(1e-300)
        importance /= importance.max()
        # A string that no budget resolves must not take the shots of the others.
        served = importance * np.where(noise < shots, 1, 1e-6 / noise)
        bases = choose_bases(strings, served * (noise - squares))
        least = LEAST_FRAMES * LEAST_SHOTS
        if (circuits := LEAST_FRAMES * (len(bases.codes) + 1)) > MAX_CIRCUITS:
            raise ValueError(
                f"These observables need more than the limit of {MAX_CIRCUITS:,} circuits. Plan "
                "for fewer at a time."
            )
        if shots < circuits * LEAST_SHOTS:
            raise TooFewShots(shots, circuits, circuits * LEAST_SHOTS)

        ratio = np.sqrt(served @ (squares * reference_noise) / (bases.cost * sharing))
        resolving = self._resolving_shots(noise) / sharing
        # Half of the shots may go to a scale factor that they lift to just the least significance.
        resolving = min(resolving[resolving / 4 < shots / 2].max(initial=0), shots / 2)
        wanted = max(shots * ratio / (1 + ratio), resolving)
        references = int(np.clip(wanted, least, shots - least * len(bases.codes)))
        totals = least + (shots - references - least * len(bases.codes)) * bases.shares
        counts = frame_counts(np.append(totals, references), sharing, MAX_CIRCUITS / (2 * sharing))
        codes, each = [], []
        for basis, total, count in zip(bases.codes, totals, counts[:-1], strict=True):
            codes.append(basis + self._frames_of(strings, importance, count, (FLIP, PHASE)))
            each += [int(total / len(codes[-1]))] * len(codes[-1])
        # Phases do nothing to a reference circuit.
        codes.append(REFERENCE + self._frames_of(strings, importance, counts[-1], (1, 0)))
        each += equal_shares(shots - sum(each), len(codes[-1])).tolist()
        return Design(np.concatenate(codes), np.array(each))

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
            elif filters.is_blind(index, top_mask(letters)):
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

    def _frames_of(
        self, strings: Strings, importance: np.ndarray, count: int, steps: tuple[int, int]
    ) -> np.ndarray:
        """``[frame, column]``: what a design adds to the codes. Few qubits have fewer frames.

        ``steps`` is what a flip adds, and what a phase does.
        """

        def make() -> np.ndarray:
            width, bits = len(self._filters.tiling.qubits), count.bit_length() - 1
            of_strings = unwanted.of_strings(self._filters, strings, importance)
            leaks, phased = Leaks.joined([self._of_device, *of_strings]), bool(steps[1])
            leaks = leaks if phased else leaks.on_basis_states()
            vectors = frame_vectors(
                width, bits, leaks.paulis, leaks.weights, unwanted.FAR_WEIGHT, phased=phased
            )
            return np.unique(frames(vectors, bits) @ np.array(steps, np.uint8), axis=0)

        return self._frames.get((strings, count, steps), make)

    @cached_property
    def _of_device(self) -> Leaks:
        return unwanted.of_device(self._filters, self._couplings)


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
