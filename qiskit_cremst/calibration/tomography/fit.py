"""From the shots of a calibration to each cluster's POVM and its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...core.rows import distinct_rows
from ...core.shots import ShotTable
from .basis import components_within, features, rotated_qubits
from .evidence import Evidence, select_coherent, weigh_evidence
from .likelihood import fit_povms
from .uncertainty import DetectorUncertainty

# Below this, a cell's share of Pearson's statistic is far from a χ².
_LEAST_EXPECTED_COUNT = 5
# For one cluster, so that a steady device of a hundred is called unsteady once in a thousand runs.
_FALSE_DISPERSION_RATE = 1e-5


@dataclass(frozen=True, eq=False)
class ClusterTally:
    """One cluster's counts, pooled over the circuits that prepare it alike.

    Attributes:
        preparations: ``[row, qubit]``, distinct.
        counts: ``[row, outcome]``.
        dispersion: How much more than shot noise the pooled circuits differ; at least 1.
    """

    preparations: np.ndarray
    counts: np.ndarray
    dispersion: float

    @cached_property
    def evidence(self) -> Evidence:
        return weigh_evidence(self.preparations, self.counts, self.dispersion)


def tally_clusters(
    table: ShotTable, codes: np.ndarray, clusters: Sequence[Sequence[int]]
) -> list[ClusterTally]:
    """Tally each group of columns, given every circuit's preparation codes."""
    tallies = []
    for columns, by_circuit in zip(clusters, table.tallies(clusters), strict=True):
        first, row = distinct_rows(codes[:, columns])
        counts = np.zeros((len(first), by_circuit.shape[1]))
        np.add.at(counts, row, by_circuit)
        dispersion = _dispersion(by_circuit, counts, row)
        tallies.append(ClusterTally(codes[:, columns][first], counts, dispersion))
    return tallies


def coherent_qubits(tallies: Sequence[ClusterTally]) -> list[np.ndarray]:
    """For each cluster, ``bool[qubit]``: where the data show coherent errors."""
    p_values = [tally.evidence.p_values for tally in tallies]
    ends = np.cumsum([len(values) for values in p_values])
    return np.split(select_coherent(np.concatenate(p_values)), ends[:-1])


def fit_detector(
    tally: ClusterTally, coherent: np.ndarray | None
) -> tuple[DetectorUncertainty, bool]:
    """One cluster's fit, and whether it converged.

    Args:
        tally: The counts.
        coherent: The qubits that keep coherent components, which are then shrunk by their evidence.
            ``None`` gives the plain maximum-likelihood fit of all components.
    """
    if coherent is None:
        components = components_within(rotated_qubits(tally.preparations))
        omitted = np.zeros((tally.counts.shape[1], len(components)))
        prior = np.where(components, np.inf, omitted)
    else:
        components = components_within(coherent)
        prior = np.where(components, tally.evidence.prior, 0)
        omitted = np.where(components, 0, tally.evidence.suspected)
    counts = tally.counts / tally.dispersion
    design = features(tally.preparations)[:, components]
    povms, converged = fit_povms(
        design, components, counts[None], precision=1 / prior[:, components]
    )
    return DetectorUncertainty(povms[0], tally.preparations, counts, prior, omitted), converged[0]


def _dispersion(by_circuit: np.ndarray, pooled: np.ndarray, row: np.ndarray) -> float:
    """Pearson's χ² per degree of freedom between repeats, where it is clearly above 1.

    It is ``Σ (n − e)² / e`` over circuits and outcomes, with e the circuit's share of its pool.
    """
    shots, pooled_shots = by_circuit.sum(axis=1, keepdims=True), pooled.sum(axis=1, keepdims=True)
    rates, share = (pooled / pooled_shots)[row], shots / pooled_shots[row]
    expected = shots * rates
    reliable = expected >= _LEAST_EXPECTED_COUNT
    statistic = np.sum((by_circuit - expected)[reliable] ** 2 / expected[reliable])
    freedom = np.sum(((1 - share) * (1 - rates))[reliable])
    if freedom < 1 or scipy.special.chdtrc(freedom, statistic) > _FALSE_DISPERSION_RATE:
        return 1.0
    return float(statistic / freedom)
