"""What a data set's bases can tell of each term."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....calibration.tomography.response import BLIND_SHARE
from ....core.cache import Cache
from ....core.local_operators import NATURAL_BASIS, Part, Term, weight
from ....core.pauli import BASIS_LETTERS, plain_basis, walsh
from ....core.rows import distinct_rows
from ....exceptions import Message, MissingSettingError, Remedy
from ...tiling import Tiling, abridge
from .cluster_view import ClusterView, share_along
from .sparse_dual import SettingSample, planned_dual, sampled_dual, sparse_dual
from .term_dual import MANY_CLUSTERS, Strata, TermDual, fit_term_dual

# Settings may be lacking if their likely bias is below the shot noise; it then goes into the error
# bar. A bias of 0.001 always passes, and one of a quarter of a Pauli's range never does.
_TAIL_BOUNDS = (1e-3, 0.25)
# Past half a Pauli's size, a value would say nothing, even with a warning.
_LARGEST_TAIL = 0.5
# A plan that lists its settings leaves 0.4 of that. A larger tail is the sign of a sampled one.
_TAIL_WORTH_SAMPLING = 0.5
# A plan gives its groups' bases the most shots, so the anchor is among the first few strata.
_ANCHORS_TRIED = 16
_BYTES_OF_CACHED_WEIGHTS = 2**28


@dataclass(eq=False)
class Coverage:
    """A detector under one set of bases and shots. Nothing here depends on the outcomes.

    Attributes:
        qubits: The measured qubits.
        codes: ``[circuit, qubit]``, the bases.
        shots: ``[circuit]``.
        best_effort: Whether to take a dual whose likely bias is above the noise.
        partial: The terms that have got such a dual.
    """

    tiling: Tiling
    qubits: tuple[int, ...]
    codes: np.ndarray
    shots: np.ndarray
    best_effort: bool

    def __post_init__(self) -> None:
        self.shots, self.partial = self.shots.astype(float), set[Term]()
        self._column = {qubit: place for place, qubit in enumerate(self.qubits)}
        self._views: Cache[ClusterView] = Cache(len(self.tiling.clusters))
        self._hidden: Cache[float] = Cache(1024 * len(self.tiling.clusters))
        self._duals: Cache[TermDual] = Cache(_BYTES_OF_CACHED_WEIGHTS // self.shots.nbytes)

    def view(self, index: int) -> ClusterView:
        """A cluster under these bases."""
        response, codes = self.tiling.responses[index], self.codes
        return self._views.get(index, lambda: ClusterView(response, codes[:, self.columns(index)]))

    def dual(self, term: Term, *, exactly: bool = False) -> TermDual:
        """A term's linear estimator. Raises `MissingSettingError` if there is none.

        One that is `partial` counts as none if it is asked for ``exactly``.
        """
        dual = self._duals.get(term, lambda: self._find_dual(term))
        if exactly and term in self.partial:
            raise MissingSettingError(self._explain_lack(term, self._strata(term)))
        return dual

    def columns(self, index: int) -> list[int]:
        """Where a cluster's qubits stand in the data."""
        cluster = self.tiling.clusters[index]
        if absent := [qubit for qubit in cluster if qubit not in self._column]:
            message = Message(
                f"The data lack qubits {absent}; they have {abridge(self._column)}. All qubits of "
                f"the cluster {cluster} must be measured, since they share a detector. ",
                Remedy(
                    "To approximate without them, use model.reduced(measured_qubits).",
                    "Measure them too.",
                ),
            )
            raise ValueError(message)
        return [self._column[qubit] for qubit in cluster]

    def hidden_share(self, term: Term) -> float:
        """About how much of a term's squared norm the detector cannot see."""
        return sum(map(self._hidden_share, term))

    def blind_factors(self, term: Term) -> list[Part]:
        """The factors that make a term unknowable."""
        return [part for part in term if self._hidden_share(part) > BLIND_SHARE]

    def explain_blindness(self, index: int, letters: str) -> str:
        """The cause and the remedy for one blind factor."""
        response, name = self.tiling.responses[index], self.tiling.describe(((index, letters),))
        cause = f"the detector of qubits {self.tiling.clusters[index]} cannot see {name}"
        if response.is_direct or share_along(response.always_blind, letters) > BLIND_SHARE:
            return f"{cause} in any basis; avoid that qubit"
        return f"{cause} in these bases; add flipped bases (U, V, W), as Mitigator.plan does"

    def outcome_duals(self, index: int, letters: str) -> np.ndarray:
        """``[mitigated outcome, measured outcome]`` for a Z string's qubits, from Z counts."""
        choices = ["IZ" if letter == "Z" else "I" for letter in reversed(letters)]
        parts = [(index, "".join(string)[::-1]) for string in itertools.product(*choices)][1:]
        for part in self.blind_factors(tuple(parts)):
            raise ValueError(
                f"The distribution is not determined: {self.explain_blindness(*part)}."
            )
        found = (self.dual((part,)) for part in parts)
        duals = [dual.factors[0].dual[0] * dual.weights[0] * self.shots[0] for dual in found]
        return walsh(weight(letters)) @ [np.ones(2 ** len(letters)), *duals] / (len(duals) + 1)

    def is_tomographic(self, indices: tuple[int, ...]) -> bool:
        """Whether these clusters have all their settings, in all combinations."""
        views = [self.view(index) for index in indices]
        met = distinct_rows(np.transpose([view.setting_of_circuit for view in views]))[0]
        return all(v.spans for v in views) and len(met) == math.prod(len(v.settings) for v in views)

    def _hidden_share(self, part: Part) -> float:
        return self._hidden.get(part, lambda: self.view(part[0]).hidden_share(part[1]))

    def _strata(self, term: Term) -> Strata:
        return Strata([(self.view(index), letters) for index, letters in term], self.shots)

    def _find_dual(self, term: Term) -> TermDual:
        strata = self._strata(term)
        fitted = fit_term_dual(strata)
        long = len(strata.views) >= MANY_CLUSTERS and len(strata.shots)
        may_be_sampled = long and not _is_close(fitted, _TAIL_WORTH_SAMPLING)
        if may_be_sampled and (sampled := sampled_dual(strata, SettingSample(self.tiling, term))):
            return sampled
        # The fitted duals can miss where a plan's duals do not, and a plan is never refused.
        for dual in itertools.chain([fitted], self._planned_duals(term, strata)):
            if dual is not None and _is_close(dual, 1.0):
                return dual
        if self.best_effort and fitted and fitted.tail <= _LARGEST_TAIL and strata.natural.any():
            self.partial.add(term)
            return fitted
        raise MissingSettingError(self._explain_lack(term, strata))

    def _planned_duals(self, term: Term, strata: Strata) -> Iterator[TermDual | None]:
        """The sparse duals around each natural stratum, those with the most shots first."""
        natural, tiling = np.flatnonzero(strata.natural), self.tiling
        for stratum in natural[np.argsort(-strata.shots[natural], kind="stable")[:_ANCHORS_TRIED]]:
            basis = plain_basis(self.codes[strata.circuits[strata.first[stratum]]])
            anchored = [(*part, basis[self.columns(part[0])]) for part in tiling.general(term)]
            for quick in (False, True):
                yield planned_dual(strata, [sparse_dual(tiling, *f, quick=quick) for f in anchored])

    def _explain_lack(self, term: Term, strata: Strata) -> str:
        tiling = self.tiling
        setting = {qubit: NATURAL_BASIS[letter] for qubit, letter in tiling.letters(term).items()}
        plan = Remedy("Mitigator.plan", "'cremst plan'")
        remedy = Message("Measure the bases of ", plan, " for these observables.")
        if strata.natural.any():
            sample = SettingSample(tiling, term)
            choices = sample.choices[np.argmin(sample.locate(strata) >= 0)]
            each = zip(tiling.general(term), sample.duals, choices, strict=True)
            for (index, _), dual, k in each:
                setting.update(zip(tiling.clusters[index], dual.settings[k], strict=True))
            remedy = Message(
                remedy,
                " To correct only the classical part of the errors from these data, use ",
                Remedy(
                    "Mitigator(calibration.classical()) or Mitigator(model.classical()).",
                    "--classical.",
                ),
            )
        qubits = sorted(setting)
        label = "".join(BASIS_LETTERS[setting[qubit]] for qubit in reversed(qubits))
        return Message(
            f"The data lack a setting that {tiling.describe(term)} needs: the basis {label} on "
            f"qubits {qubits}, the first of them rightmost. ",
            remedy,
        )


def _is_close(dual: TermDual | None, share: float) -> bool:
    """Whether the likely bias is within this share of what is tolerated."""
    return dual is not None and dual.tail <= share * np.clip(dual.spread, *_TAIL_BOUNDS)
