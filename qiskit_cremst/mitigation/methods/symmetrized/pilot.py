r"""What a small first round tells of the state, and the best use of the other shots.

A string that several bases measure can have its coefficient split among them. The variance
:math:`\sum_b w_b^T C_b w_b / n_b` is least, for :math:`\sum_b w_b` equal to the coefficients h, at

.. math:: w_b = n_b C_b^{-1} \Big(\sum_{b'} n_{b'} C_{b'}^{-1}\Big)^{-1} h, \qquad
          n_b \propto \sqrt{w_b^T C_b w_b}.

Alternating the two is iterative coefficient splitting (Yen, Ganeshram and Izmaylov,
arXiv:2201.01471). A pilot could not measure the covariances :math:`C_b` of hundreds of bases. Ours
are those of the product state with the pilot's Bloch vectors r, as read with scale factors c:

.. math:: C_{st} = \prod_{j \in s \triangle t} r_j \prod_{j \in s \cap t} c_j^{-2} - v_s v_t.

That has 4 numbers for each qubit, and so hardly any noise. The heaviest bases are in the pilot, and
their sample variances overrule it. Any weights are unbiased, since the pilot's shots are not used
again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from ....core.pauli import FLIP
from ....core.sparse import incidence
from .filters import MASKS
from .references import Scales
from .strings import Strings

if TYPE_CHECKING:
    from .estimation import Basis

# A string of unknown value has at least this square, for the references' share; see `planning`.
LEAST_TYPICAL_SQUARE = 1 / 9
# The splitting solves a dense system, for so many observables on their heaviest strings.
_MOST_OBSERVABLES, _MOST_STRINGS = 4, 1500
# The covariances of all bases together, which take about a second.
_MOST_COVARIANCES = 10**7
# Shrinking the covariances by this share keeps the weights from leaning on exact cancellations.
_SHRINKAGE = 0.03
# Within this factor of the product state's, a sample variance may be off by its own noise.
_TOLERATED_RATIO = 2
# The shares are within a per cent of the best after so many steps.
_STEPS = 4
# A qubit that reads worse than this, or not at all, gets no more shots for it.
_LEAST_QUBIT_SCALE = 0.2


class Guess:
    """A pilot's picture of the state and of the detector.

    Attributes:
        bloch: ``[3 * column + basis]``, r.
        qubit_noise: ``[column]``, 1 / c².
        noise: ``[string]``, 1 / c².
        values: ``[string]``, in the product state.
        bases: The pilot's, by their codes.
        scales: ``[string]``, c.
        on: Sparse ``[string, column]``, 1 on each one's qubits.
        is_blind: ``[string]``, whether it is on a qubit that shows nothing.
    """

    def __init__(self, strings: Strings, bases: Sequence[Basis]) -> None:
        tiling, references, self.strings = strings.tiling, bases[0].references, strings
        factor_of = {
            tiling.column[qubit]: MASKS * index + (1 << place)
            for index, cluster in enumerate(tiling.clusters)
            for place, qubit in enumerate(cluster)
        }
        singles = [(factor_of[column],) for column in range(len(factor_of))]
        scales = Scales(references, singles).values
        is_dead, scales = np.isnan(scales), np.nan_to_num(scales).clip(_LEAST_QUBIT_SCALE, 1)
        # A few hundred shots may hold no misread one.
        unseen = 4 / references.shots.worth
        self.qubit_noise = scales**-2 + unseen
        self.on = strings.letters @ incidence(
            np.arange(FLIP * len(scales))[:, None] // FLIP, len(scales)
        )
        self.is_blind = self.on @ is_dead > 0
        joint = references.scales(strings).values[strings.product_of]
        self.scales = np.where(np.isnan(joint), np.exp(self.on @ np.log(scales)), joint.clip(max=1))
        self.scales[strings.is_projector] = np.exp(self.on @ np.log(scales))[strings.is_projector]
        self.noise = self.scales.clip(1e-6) ** -2 + unseen

        self.bases = {basis.codes.astype(np.uint8).tobytes(): basis for basis in bases}
        measures = strings.measures(np.array([basis.codes for basis in bases]))
        spins, sums = np.zeros((2, FLIP * len(scales))), np.zeros((2, len(self.noise)))
        for (framed, codes, _), measured in zip(bases, _rows(measures), strict=True):
            products = [*singles, *(strings.products[p] for p in strings.product_of[measured])]
            means = framed.measure(products, incidence([], len(products)))[0].means
            found = framed.shots.worth * np.array([means, np.ones(len(means))])
            spins[:, FLIP * np.arange(len(scales)) + codes] += found[:, : len(scales)]
            sums[:, measured] += found[:, len(scales) :]
        self.bloch = (spins[0] / spins[1].clip(1) / scales.repeat(FLIP)).clip(-1, 1)
        self.logs = np.log(np.abs(self.bloch).clip(1e-3))
        signs = (-1) ** (strings.letters @ (self.bloch < 0).astype(float))
        self.values = signs * np.exp(strings.letters @ self.logs)
        # Where the pilot can tell a value to a third, it knows better than the product state.
        self._is_seen = (sums[1] > 9 * self.noise) & ~strings.is_projector
        seen = (sums[0] / sums[1].clip(1) / self.scales.clip(1e-6)).clip(-1, 1)
        self._best = np.where(self._is_seen, seen, self.values)

    def reference_variances(self) -> np.ndarray:
        """``[observable]``, for one reference shot. A misread qubit moves all its strings."""
        coefficients, excess = self.strings.coefficients, self.qubit_noise - 1
        together = ((coefficients * self._best) @ self.on).power(2) @ excess
        squares = np.maximum(self._best**2, LEAST_TYPICAL_SQUARE * ~self._is_seen)
        alone = squares * (self.noise - 1) - self._best**2 * (self.on @ excess)
        return (together + coefficients.power(2) @ alone).clip(together / 4)

    def covariance(self, letters: np.ndarray, strings: np.ndarray) -> np.ndarray:
        """C of some strings of one basis, whose rows of `Strings.letters` are given."""
        used = np.flatnonzero(letters.any(axis=0))
        letters, values = letters[:, used], self.values[strings]
        shared = (
            letters * (np.log(self.qubit_noise)[used // FLIP] - 2 * self.logs[used]) @ letters.T
        )
        logs = letters @ self.logs[used]
        matrix = np.exp(logs + logs[:, None] + shared) - np.exp(logs + logs[:, None])
        matrix *= np.outer(np.sign(values), np.sign(values))
        sizes = np.sqrt((self.noise[strings] - values**2) / matrix.diagonal())
        return matrix * sizes * sizes[:, None]


class Splitting:
    """The variances of observables in some plain bases, whose shots are about ``shots``."""

    def __init__(self, guess: Guess, codes: np.ndarray, shots: np.ndarray) -> None:
        strings = guess.strings
        self._coefficients, self._measures = strings.coefficients, strings.measures(codes)
        self._variances, count = guess.noise - guess.values**2, len(strings.terms)
        self._squares = strings.coefficients.power(2)
        self._heavy = np.zeros(0, int)
        few = self._squares.shape[0] <= _MOST_OBSERVABLES
        if few and len(codes) > 1 and not strings.is_projector.any():
            stakes = self._squares.sum(axis=0) * self._variances
            heavy = np.argsort(-stakes, kind="stable")[:_MOST_STRINGS]
            while np.sum(self._measures[:, heavy].sum(axis=1) ** 2) > _MOST_COVARIANCES:
                heavy = heavy[: 3 * len(heavy) // 4]
            self._heavy = np.sort(heavy)
        self._place = np.full(count, -1)
        self._place[self._heavy] = np.arange(len(self._heavy))
        letters = strings.letters[self._heavy].toarray()
        self._members = [own[own >= 0] for own in (self._place[m] for m in _rows(self._measures))]
        self._matrices = [guess.covariance(letters[m], self._heavy[m]) for m in self._members]
        self._ratios = self._sampled_ratios(strings, guess, codes, shots)
        if any(np.abs(np.log(r)).max() > np.log(_TOLERATED_RATIO) for r in self._ratios.values()):
            # The state is far from a product, so its covariances would mislead.
            self._matrices = [np.diag(matrix.diagonal()) for matrix in self._matrices]
            self._ratios = self._sampled_ratios(strings, guess, codes, shots)
        self._inverses = [
            np.linalg.inv((1 - _SHRINKAGE) * matrix + _SHRINKAGE * np.diag(matrix.diagonal()))
            for matrix in self._matrices
        ]

    def weights(self, shots: np.ndarray) -> np.ndarray | None:
        """``[observable, entry of measures]``, or ``None`` if the bases count by their shots."""
        if not len(self._heavy):
            return None
        strings = self._measures.indices
        shares = shots.repeat(np.diff(self._measures.indptr)) / (shots @ self._measures)[strings]
        weights = self._coefficients.toarray()[:, strings] * shares
        weights[:, self._place[strings] >= 0] = np.concatenate(self._split(shots)).T
        return weights

    def best_shares(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bases' shares of the shots, and each observable's variance for one shot in all."""
        for _ in range(_STEPS if len(self._heavy) else 5 * _STEPS):
            shares = np.sqrt(self._by_basis(shares)[0])
            shares = np.maximum(shares / shares.sum(), 1e-9)
        return shares, self._by_basis(shares)[1]

    def _by_basis(self, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each basis's variance for one shot, summed over the observables, and the latter's."""
        worth = shots @ self._measures
        light = self._variances * (self._place < 0) / worth**2
        by_basis = shots**2 * (self._measures @ (self._squares.sum(axis=0) * light))
        totals, heavy = self._squares @ (light * worth), np.zeros((len(shots), 1))
        if len(self._heavy):
            pairs = zip(self._split(shots), self._matrices, strict=True)
            heavy = np.array([np.sum(w * (matrix @ w), axis=0) for w, matrix in pairs])
        by_basis, totals = by_basis + heavy.sum(axis=1), totals + 1 / shots @ heavy
        for basis, ratios in self._ratios.items():
            own = self._squares @ (light * self._measures[[basis]].toarray()[0]) * shots[basis] ** 2
            change = (ratios - 1) * (own + heavy[basis])
            by_basis[basis] += change.sum()
            totals += change / shots[basis]
        return by_basis.clip(0), totals.clip(0)

    def _split(self, shots: np.ndarray) -> list[np.ndarray]:
        """Each basis's ``w[heavy string, observable]``."""
        information = np.zeros((len(self._heavy), len(self._heavy)))
        parts = list(zip(self._members, self._inverses, shots, strict=True))
        for members, inverse, count in parts:
            information[members[:, None], members] += count * inverse
        wanted = self._coefficients[:, self._heavy].toarray().T
        solution = scipy.linalg.cho_solve(scipy.linalg.cho_factor(information), wanted)
        return [count * inverse @ solution[members] for members, inverse, count in parts]

    def _sampled_ratios(
        self, strings: Strings, guess: Guess, codes: np.ndarray, shots: np.ndarray
    ) -> dict[int, np.ndarray]:
        """For the pilot's bases, each observable's sample variance over the foreseen one."""
        ratios, worth = {}, shots @ self._measures
        for index, measured in enumerate(_rows(self._measures)):
            basis = guess.bases.get(codes[index].astype(np.uint8).tobytes())
            if basis is None or not len(measured) or strings.is_projector[measured].any():
                continue
            weights = (self._coefficients[:, measured] * (shots[index] / worth[measured])).tocsr()
            is_heavy, squares = self._place[measured] >= 0, weights.power(2)
            foreseen = squares @ (self._variances[measured] * ~is_heavy)
            if is_heavy.any():
                heavy = weights.toarray()[:, is_heavy]
                foreseen += np.sum(heavy @ self._matrices[index] * heavy, axis=1)
            products = [strings.products[place] for place in strings.product_of[measured]]
            slopes = (weights / guess.scales[measured].clip(1e-6)).tocsr()
            sampled = (
                basis.framed.means_and_parts(products, slopes)[1][0] * basis.framed.shots.worth
            )
            least = np.minimum(foreseen, squares @ (guess.noise[measured] - 1)) / _TOLERATED_RATIO
            ratio = np.where(foreseen > 0, np.maximum(sampled, least) / foreseen.clip(1e-300), 1)
            is_near = np.abs(np.log(ratio)) < np.log(_TOLERATED_RATIO)
            ratios[index] = np.where(is_near, (1 + ratio) / 2, ratio)
        return ratios


def _rows(matrix: Any) -> list[np.ndarray]:
    """The columns of each row's entries."""
    return np.split(matrix.indices, matrix.indptr[1:-1])
