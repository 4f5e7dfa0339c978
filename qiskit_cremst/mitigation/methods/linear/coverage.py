"""What a data set's bases can tell of each term."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np

from ....calibration.tomography.response import BLIND_SHARE
from ....core.local_operators import NATURAL_BASIS, Term, pauli_expansion, weight
from ....core.pauli import BASIS_LETTERS, walsh
from ....exceptions import MissingSettingError
from ...tiling import Tiling, abridge
from .cluster_view import ClusterView
from .sparse_dual import planned_dual, sampled_dual
from .term_dual import MANY_CLUSTERS, Strata, TermDual, fit_term_dual

# Settings may be lacking if their likely bias is below the shot noise, within these bounds. That
# bias then goes into the error bar.
_TAIL_BOUNDS = (1e-3, 0.25)
_TAIL_WORTH_SAMPLING = 0.5
_ANCHORS_TRIED = 16
_BYTES_OF_CACHED_WEIGHTS = 2**28


class Coverage:
    """A detector under one set of bases and shots. Nothing here depends on the outcomes.

    Args:
        tiling: The clusters.
        qubits: The measured qubits.
        codes: ``[circuit, qubit]``, the bases.
        shots: ``[circuit]``.
    """

    def __init__(
        self, tiling: Tiling, qubits: tuple[int, ...], codes: np.ndarray, shots: np.ndarray
    ) -> None:
        self.tiling, self.codes, self.shots = tiling, codes, shots.astype(float)
        self._column = {qubit: place for place, qubit in enumerate(qubits)}
        self.view = cache(self._view)
        self.is_tomographic = cache(self._is_tomographic)
        self.dual = lru_cache(_BYTES_OF_CACHED_WEIGHTS // self.shots.nbytes)(self._dual)

    def columns(self, index: int) -> list[int]:
        """Where a cluster's qubits stand in the data."""
        cluster = self.tiling.clusters[index]
        if absent := [qubit for qubit in cluster if qubit not in self._column]:
            raise ValueError(
                f"The data lack qubits {absent}; they have {abridge(self._column)}. All qubits of "
                f"the cluster {cluster} must be measured, since they share a detector. To "
                "approximate without them, use model.reduced(measured_qubits)."
            )
        return [self._column[qubit] for qubit in cluster]

    def hidden_share(self, term: Term) -> float:
        """About how much of a term's squared norm the detector cannot see."""
        return sum(self.view(index).hidden_share(letters) for index, letters in term)

    def blind_factors(self, term: Term) -> list[tuple[int, str]]:
        """The factors that make a term unknowable."""
        return [(k, own) for k, own in term if self.view(k).hidden_share(own) > BLIND_SHARE]

    def explain_blindness(self, index: int, letters: str) -> str:
        """The cause and the remedy for one blind factor."""
        response, name = self.tiling.responses[index], self.tiling.describe(((index, letters),))
        cluster = self.tiling.clusters[index]
        if not response.is_direct:
            expansion = pauli_expansion(letters)
            hidden = np.sum((expansion @ response.always_blind) ** 2) / np.sum(expansion[1:] ** 2)
            if hidden <= BLIND_SHARE:
                return (
                    f"the detector of qubits {cluster} cannot see {name} in these bases; add "
                    "flipped bases (U, V, W), as Mitigator.plan does"
                )
        return f"the detector of qubits {cluster} cannot see {name} in any basis; avoid that qubit"

    def outcome_duals(self, index: int, letters: str) -> np.ndarray:
        """``[mitigated outcome, measured outcome]`` for a Z string's qubits, from Z counts."""
        choices = ["IZ" if letter == "Z" else "I" for letter in reversed(letters)]
        strings = ["".join(own)[::-1] for own in itertools.product(*choices)]
        duals = [np.ones(2 ** len(letters))]
        for part in ((index, own) for own in strings[1:]):
            if self.blind_factors((part,)):
                raise ValueError(
                    f"The distribution is not determined: {self.explain_blindness(*part)}."
                )
            found = self.dual((part,))
            duals.append(found.factors[0].dual[0] * found.weights[0] * self.shots[0])
        return walsh(weight(letters)) @ duals / len(duals)

    def _view(self, index: int) -> ClusterView:
        return ClusterView(self.tiling.responses[index], self.codes[:, self.columns(index)])

    def _is_tomographic(self, indices: tuple[int, ...]) -> bool:
        """Whether these clusters have all their settings, in all combinations."""
        views = [self.view(index) for index in indices]
        shape = [len(view.settings) for view in views]
        if not all(view.spans for view in views) or np.prod(shape, dtype=float) > len(self.shots):
            return False
        joint = np.ravel_multi_index([view.setting_of_circuit for view in views], shape)
        return bool(np.bincount(joint, minlength=np.prod(shape)).all())

    def _dual(self, term: Term) -> TermDual:
        """A term's linear estimator. Raises `MissingSettingError` if there is none."""
        strata = Strata([(self.view(index), letters) for index, letters in term], self.shots)
        fitted = fit_term_dual(strata)
        long = len(strata.general) >= MANY_CLUSTERS and len(strata.shots)
        may_be_sampled = long and not _is_close(fitted, _TAIL_WORTH_SAMPLING)
        if may_be_sampled and (sampled := sampled_dual(strata, self.tiling.sample(term))):
            return sampled
        # The fitted duals can miss where a plan's own do not, so that a plan is never refused.
        for dual in itertools.chain([fitted], self._planned_duals(term, strata)):
            if dual is not None and _is_close(dual, 1.0):
                return dual
        raise MissingSettingError(self._explain_lack(term, strata))

    def _planned_duals(self, term: Term, strata: Strata) -> Iterator[TermDual | None]:
        """The sparse duals around each natural stratum, those with the most shots first."""
        general = [part for part in term if not self.tiling.responses[part[0]].is_direct]
        natural = np.flatnonzero(strata.natural)
        for stratum in natural[np.argsort(-strata.shots[natural], kind="stable")[:_ANCHORS_TRIED]]:
            sparse = [
                self.tiling.sparse_duals(index).near(
                    letters, tuple((self.view(index).settings[own] % 3).tolist())
                )
                for (index, letters), own in zip(general, strata.settings[stratum], strict=True)
            ]
            yield planned_dual(strata, sparse)

    def _explain_lack(self, term: Term, strata: Strata) -> str:
        tiling = self.tiling
        letters = zip(tiling.qubits_of(term), "".join(own for _, own in term), strict=True)
        setting = {qubit: NATURAL_BASIS[letter] for qubit, letter in letters if letter != "I"}
        remedy = "Measure the bases of Mitigator.plan for these observables."
        if strata.natural.any():
            sample = tiling.sample(term)
            choices = sample.choices[np.argmin(sample.locate(strata) >= 0)]
            general = [index for index, _ in term if not tiling.responses[index].is_direct]
            for index, dual, choice in zip(general, sample.duals, choices, strict=True):
                setting.update(zip(tiling.clusters[index], dual.settings[choice], strict=True))
            remedy += (
                " To correct only the classical part of the errors from these data, use "
                "Mitigator(calibration.classical()) or Mitigator(model.classical())."
            )
        qubits = sorted(setting)
        label = "".join(BASIS_LETTERS[setting[qubit]] for qubit in reversed(qubits))
        return (
            f"The data lack a setting that {tiling.describe(term)} needs: the basis {label} on "
            f"qubits {qubits}, the first of them rightmost. {remedy}"
        )


def _is_close(dual: TermDual | None, share: float) -> bool:
    """Whether the likely bias is within this share of what is tolerated."""
    return dual is not None and dual.tail <= share * np.clip(dual.spread, *_TAIL_BOUNDS)
