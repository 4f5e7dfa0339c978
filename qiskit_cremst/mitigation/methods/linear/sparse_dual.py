"""The settings that a factor needs, from the detector alone, and samples of them for long terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ....calibration.tomography.response import Response
from ....core.local_operators import natural_setting
from ....core.pauli import digits
from ....core.rows import distinct_rows
from ..flips import tomography_settings
from .cluster_view import ClusterView
from .term_dual import Strata, TermDual, truncated_dual

_LIGHT, _NEGLIGIBLE = 1e-2, 1e-5
_PRICE_OF_A_FLIP = 1.25
_DRAWS = 2**16
LEAST_SAMPLE = 32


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


class SparseDuals:
    """The sparse duals of one cluster, each computed once."""

    def __init__(self, response: Response) -> None:
        settings = response.plain_settings
        if response.needs_flips and response.qubits <= 3:
            settings = digits(np.arange(6**response.qubits), 6, response.qubits).astype(np.uint8)
        elif response.needs_flips:
            settings = np.concatenate([settings, tomography_settings(response, may_repeat=False)])
        self.view = ClusterView(response, settings)
        self.near = lru_cache(maxsize=1024)(self._near)

    def standard(self, letters: str) -> SparseDual:
        """The dual near the factor's natural setting with Z on the other qubits."""
        return self.near(letters, tuple(natural_setting(letters).tolist()))

    def _near(self, letters: str, anchor: tuple[int, ...]) -> SparseDual:
        """The dual with the least summed amplitude; among equals, the nearest to ``anchor``."""
        view = self.view
        distance = (view.settings % 3 != anchor).sum(axis=1)
        flips = (view.settings > 2).sum(axis=1)
        shots, price = 0.05**distance * 0.1**flips, _PRICE_OF_A_FLIP**flips
        # Shots in proportion to the amplitudes minimise the variance. A higher power then starves
        # the settings that only repeat what another one does.
        for power in [1] * (16 if view.response.needs_flips else 2) + [1.5, 1.5, 1.5, 1.5]:
            amplitudes = np.sqrt(view.powers(view.dual(letters, shots, exact=True)))
            shots = np.maximum((amplitudes / price / max(amplitudes.max(), 1e-300)) ** power, 1e-9)
        # Light settings go where the others make up for them exactly; negligible ones go anyway.
        for cutoff in (_LIGHT, _NEGLIGIBLE):
            needed = amplitudes >= cutoff * amplitudes.max()
            dual = view.dual(letters, needed * (amplitudes + 1e-300), exact=True)
            lacking = np.linalg.norm(view.operators(dual).sum(axis=0) - view.target(letters))
            if lacking < 1e-8 and np.sqrt(view.powers(dual)).sum() < 1.05 * amplitudes.sum():
                break
        amplitudes = np.sqrt(view.powers(dual))
        order = np.argsort(-amplitudes.round(9), kind="stable")[: needed.sum()]
        sizes = np.sqrt(view.squared_sizes(letters, dual))
        return SparseDual(view.settings[order], dual[order], amplitudes[order], sizes[order])


@dataclass(frozen=True, eq=False)
class SettingSample:
    """A fixed random sequence of joint settings, drawn in proportion to their amplitudes.

    A term on twenty coherent clusters has too many joint settings to measure. A plan measures the
    start of this sequence, and the estimator, which needs no plan, uses as much of it as it finds.

    Attributes:
        choices: ``[entry, cluster]``, places in the sparse duals, by first appearance.
        chances: The probability of each entry in one draw.
        draws_before: For each entry and for the end, the draws before it first appears.
    """

    duals: Sequence[SparseDual]
    choices: np.ndarray
    chances: np.ndarray
    draws_before: np.ndarray

    @classmethod
    def draw(cls, duals: Sequence[SparseDual], seeds: Sequence[int]) -> SettingSample:
        """Each cluster has its own seed, so that overlapping terms share most of their draws."""
        rates = [dual.amplitudes / dual.amplitudes.sum() for dual in duals]
        draws = np.empty((len(duals), _DRAWS), np.int16)
        for row, own, seed in zip(draws, rates, seeds, strict=True):
            # NumPy keeps this generator's stream fixed, so saved data stay usable.
            uniform = np.random.RandomState(seed).random_sample(_DRAWS)
            row[:] = np.searchsorted(np.cumsum(own)[:-1], uniform)
        first = np.sort(distinct_rows(draws.T)[0])
        chances = np.prod([own[row[first]] for own, row in zip(rates, draws, strict=True)], axis=0)
        return cls(duals, draws.T[first], chances, np.append(first, _DRAWS))

    def inclusion(self, length: int) -> np.ndarray:
        """For the first entries, the probability of being in a sample of that many draws."""
        missed = np.log1p(-np.minimum(self.chances[:length], 1 - 1e-16))
        return -np.expm1(self.draws_before[length] * missed)

    def locate(self, strata: Strata) -> np.ndarray:
        """Each entry's stratum, or -1 if the data lack it."""
        wanted = np.column_stack(
            [
                _places(dual.settings, view.settings)[own]
                for dual, (view, _), own in zip(
                    self.duals, strata.general, self.choices.T, strict=True
                )
            ]
        )
        return _places(wanted + 1, strata.settings + 1)


def sampled_dual(strata: Strata, sample: SettingSample) -> TermDual | None:
    """The Horvitz-Thompson estimator on the sample's start, if the data hold enough of it."""
    found = sample.locate(strata)
    length = int(np.argmax(np.append(found, -1) < 0))
    if length < min(LEAST_SAMPLE, len(found)):
        return None
    scale, left_out = np.zeros((2, len(strata.shots)))
    inclusion = sample.inclusion(length)
    scale[found[:length]], left_out[found[:length]] = 1 / inclusion, np.sqrt(1 - inclusion)
    duals, shots = _on_strata(strata, sample.duals, scale)
    leaders = strata.per_circuit(strata.circuits[strata.first])
    dual = strata.term_dual(duals, shots, scale, 0.0)
    return replace(dual, sampling=(leaders, strata.per_circuit(left_out)))


def planned_dual(strata: Strata, sparse: Sequence[SparseDual]) -> TermDual | None:
    """The estimator that a plan has in mind, on the strata that the data hold."""
    return truncated_dual(strata, *_on_strata(strata, sparse, 1.0))


def _on_strata(
    strata: Strata, sparse: Sequence[SparseDual], scale: np.ndarray | float
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Sparse duals as tables over the data's settings, and what each setting's shots are worth."""
    duals = []
    for own, (view, _) in zip(sparse, strata.general, strict=True):
        places = _places(view.settings, own.settings)
        duals.append(own.dual[places] * (places >= 0)[:, None])
    powers = [view.powers(dual) for (view, _), dual in zip(strata.general, duals, strict=True)]
    shots = []
    for index, settings in enumerate(strata.settings.T):
        variances = strata.direct_power * strata.product(powers, index) * scale**2 / strata.shots
        cost = np.bincount(settings, variances, len(duals[index]))
        shots.append((cost > 0) / np.maximum(cost, 1 / strata.shots.sum()))
    return duals, shots


def _places(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each row stands among some distinct rows, or -1."""
    first, inverse = distinct_rows(np.concatenate([among, rows]))
    places = first[inverse[len(among) :]]
    return np.where(places < len(among), places, -1)
