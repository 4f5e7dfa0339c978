r"""The settings that a factor needs, from the detector alone, and samples of them for long terms.

If one shot in the setting s adds the variance :math:`a_s^2` to a dual's estimate, N shots are best
shared in proportion to :math:`a_s`, and the variance is then :math:`(\sum_s a_s)^2 / N`. So the
best dual has the least :math:`\sum_s a_s`. That is a group lasso, whose solutions use few settings.
It is found by reweighted least squares: take the best dual for some shots, share the shots by its
amplitudes, and repeat.

``python -m benchmarks.sparse_duals`` measures what each constant here earns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....core.cache import Cache
from ....core.local_operators import Term, natural_setting
from ....core.pauli import BASIS_LETTERS, digits, is_flipped, plain_basis
from ....core.rows import distinct_rows, find_rows
from ...tiling import Tiling
from ..balanced_design import tomography_settings
from .cluster_view import ClusterView
from .term_dual import Strata, TermDual, truncated_dual

# The first shots fall by these factors for each letter off the anchor and for each flip. Many duals
# are equally good, and this picks the one whose circuits other terms can share.
_START_PER_LETTER, _START_PER_FLIP = 0.05, 0.1
# A flipped setting must be this much better than a plain one, since fewer terms can share it.
_PRICE_OF_A_FLIP = 1.25
# Rounds of reweighting. Flips bring 2^n times the settings to choose among, and need more.
_ROUNDS, _ROUNDS_WITH_FLIPS = 2, 16
# Further rounds with a higher power starve the settings that only repeat what another one does.
_STARVING = (1.5,) * 4
# A round on four qubits takes milliseconds, so a plan's listed settings take fewer and bolder ones
# there, for 1% to 3% in variance. Samples do not, since saved data are read by the same sample.
_QUICK_POWERS = (1, 2, 2)
# Light settings go if the others make up for them exactly, at no more than this factor in
# amplitude. Negligible ones go anyway: their bias matches the noise of 10^10 shots.
_LIGHT, _PRICE_OF_DROPPING, _NEGLIGIBLE = 1e-2, 1.05, 1e-5
# Far more than a plan samples, so that a sample never runs out.
_DRAWS = 2**16
# The scatter of so many sampled settings gives their error to within 1 / sqrt(2 * 32), an eighth.
LEAST_SAMPLE = 32
# A cluster of four takes 6 MB under all its settings, and neighbouring terms share their clusters.
_CANDIDATES_KEPT = 8


@dataclass(frozen=True, eq=False)
class SparseDual:
    """A unit-norm factor's dual on few settings, the heaviest first.

    Attributes:
        amplitudes: The standard deviation of one shot in each setting. Shots should follow it.
        sizes: The likely bias from leaving each setting out.
    """

    settings: np.ndarray
    dual: np.ndarray
    amplitudes: np.ndarray
    sizes: np.ndarray


def sparse_dual(
    tiling: Tiling, index: int, letters: str, anchor: np.ndarray, *, quick: bool = False
) -> SparseDual:
    """A factor's dual with the least summed amplitude; among equals, the nearest to ``anchor``."""
    quick = quick and len(letters) > 3 and not tiling.responses[index].needs_flips

    def solve() -> SparseDual:
        views = tiling.derived.get(_candidates, lambda: Cache(_CANDIDATES_KEPT))
        view = views.get(index, lambda: _candidates(tiling, index))
        return _reweighted(view, letters, anchor, quick)

    return tiling.derived.get((SparseDual, index, letters, anchor.tobytes(), quick), solve)


def _candidates(tiling: Tiling, index: int) -> ClusterView:
    """A cluster under all the settings that a dual may choose from."""
    response, letters = tiling.responses[index], len(BASIS_LETTERS)
    settings = response.plain_settings
    if response.needs_flips and response.qubits <= 3:
        settings = digits(np.arange(letters**response.qubits), letters, response.qubits)
    elif response.needs_flips:
        settings = np.concatenate([settings, tomography_settings(tiling, index, may_repeat=False)])
    return ClusterView(response, settings.astype(np.uint8))


def _reweighted(view: ClusterView, letters: str, anchor: np.ndarray, quick: bool) -> SparseDual:
    distance = (plain_basis(view.settings) != anchor).sum(axis=1)
    flips = is_flipped(view.settings).sum(axis=1)
    shots, price = _START_PER_LETTER**distance * _START_PER_FLIP**flips, _PRICE_OF_A_FLIP**flips
    rounds = _ROUNDS_WITH_FLIPS if view.response.needs_flips else _ROUNDS
    for power in _QUICK_POWERS if quick else (1,) * rounds + _STARVING:
        amplitudes = np.sqrt(view.powers(view.dual(letters, shots, exact=True, quick=quick)))
        shots = np.maximum((amplitudes / price / max(amplitudes.max(), 1e-300)) ** power, 1e-9)
    for cutoff in (_LIGHT, _NEGLIGIBLE):
        needed = amplitudes >= cutoff * amplitudes.max()
        dual = view.dual(letters, needed * (amplitudes + 1e-300), exact=True, quick=quick)
        lacking = np.linalg.norm(view.operators(dual).sum(axis=0) - view.target(letters))
        kept = np.sqrt(view.powers(dual))
        if lacking < 1e-8 and kept.sum() < _PRICE_OF_DROPPING * amplitudes.sum():
            break
    order = np.argsort(-kept.round(9), kind="stable")[: needed.sum()]
    sizes = np.sqrt(view.squared_sizes(letters, dual))
    return SparseDual(view.settings[order], dual[order], kept[order], sizes[order])


class SettingSample:
    """A fixed random sequence of a term's joint settings, drawn in proportion to their amplitudes.

    A term on twenty general clusters has too many joint settings to measure. A plan measures the
    start of this sequence, and the estimator, which needs no plan, uses as much of it as it finds.

    Attributes:
        duals: One for each general cluster.
        choices: ``[entry, cluster]``, places in the duals, by first appearance.
    """

    def __init__(self, tiling: Tiling, term: Term) -> None:
        general = tiling.general(term)
        self.duals = [sparse_dual(tiling, *part, natural_setting(part[1])) for part in general]
        draws, chances = np.empty((len(general), _DRAWS), np.int16), np.ones(_DRAWS)
        for row, dual, (index, _) in zip(draws, self.duals, general, strict=True):
            # Each cluster has a seed, so that overlapping terms share most of their draws. NumPy
            # keeps this generator's stream fixed, so saved data stay usable.
            uniform = np.random.RandomState(min(tiling.clusters[index])).random_sample(_DRAWS)
            rates = dual.amplitudes / dual.amplitudes.sum()
            row[:] = np.searchsorted(np.cumsum(rates)[:-1], uniform)
            chances *= rates[row]
        first = np.sort(distinct_rows(draws.T)[0])
        self.choices, self._chances = draws.T[first], chances[first]
        self._draws_before = np.append(first, _DRAWS)

    def inclusion(self, length: int) -> np.ndarray:
        """For the first entries, π = 1 - (1 - p)^n: the chance to be among their n draws."""
        missed = np.log1p(-np.minimum(self._chances[:length], 1 - 1e-16))
        return -np.expm1(self._draws_before[length] * missed)

    def locate(self, strata: Strata) -> np.ndarray:
        """Each entry's stratum, or -1 if the data lack it."""
        each = zip(self.duals, strata.views, self.choices.T, strict=True)
        wanted = [find_rows(dual.settings, view.settings)[chosen] for dual, view, chosen in each]
        return find_rows(np.column_stack(wanted) + 1, strata.settings + 1)


def sampled_dual(strata: Strata, sample: SettingSample) -> TermDual | None:
    r"""The Horvitz-Thompson estimator on the sample's start, if the data hold enough of it.

    A stratum with the mean :math:`y_s` enters as :math:`y_s / \pi_s`. The choice of strata adds the
    variance :math:`\sum_s (1 - \pi_s) (y_s / \pi_s)^2`.
    """
    found = sample.locate(strata)
    length = int(np.argmax(np.append(found, -1) < 0))
    if length < min(LEAST_SAMPLE, len(found)):
        return None
    scale, left_out = np.zeros((2, len(strata.shots)))
    inclusion = sample.inclusion(length)
    scale[found[:length]], left_out[found[:length]] = 1 / inclusion, np.sqrt(1 - inclusion)
    leaders = strata.per_circuit(strata.circuits[strata.first])
    dual = strata.term_dual(*_on_strata(strata, sample.duals, scale), scale, 0.0)
    return replace(dual, sampling=(leaders, strata.per_circuit(left_out)))


def planned_dual(strata: Strata, sparse: Sequence[SparseDual]) -> TermDual | None:
    """The estimator that a plan has in mind, on the strata that the data hold."""
    return truncated_dual(strata, *_on_strata(strata, sparse, 1.0))


def _on_strata(
    strata: Strata, sparse: Sequence[SparseDual], scale: np.ndarray | float
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Sparse duals as tables over the data's settings, and what each setting's shots are worth."""
    duals = []
    for planned, view in zip(sparse, strata.views, strict=True):
        places = find_rows(view.settings, planned.settings)
        duals.append(planned.dual[places] * (places >= 0)[:, None])
    powers = list(map(ClusterView.powers, strata.views, duals))
    costs = (strata.costs(powers, index, scale) for index in range(len(duals)))
    return duals, [(cost > 0) / np.maximum(cost, 1 / strata.shots.sum()) for cost in costs]
