"""Each cluster's POVM from a calibration's shots, and again for warm qubits or fresh counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ...core.rows import distinct_rows
from ...core.shots import ShotTable
from .basis import coefficients_of, coherent_places, components_within, features, rotated_qubits
from .evidence import Evidence, select_coherent, weigh_evidence
from .likelihood import fit_povms
from .uncertainty import DetectorUncertainty

# Below this, a cell's share of Pearson's statistic is far from a χ².
_LEAST_EXPECTED_COUNT = 5
# For one cluster, so that a steady device of a hundred is called unsteady once in a thousand runs.
_FALSE_DISPERSION_RATE = 1e-5
# For one cluster, so that a device of a thousand raises a false alarm once in a thousand runs.
_FALSE_CONFLICT_RATE = 1e-6
# An uncertain preparation error is in conflict only if it still is this many deviations lower.
_BENEFIT_OF_DOUBT = 4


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
    unfitted, counts = np.empty(0), tally.counts / tally.dispersion
    return _fit(DetectorUncertainty(unfitted, tally.preparations, counts, prior, omitted))


def fit_warm(
    detector: DetectorUncertainty, excited: np.ndarray, variances: np.ndarray
) -> tuple[DetectorUncertainty, bool]:
    """The fit of the same counts to mixed states, and whether it converged.

    Args:
        detector: The fit that took the states for pure.
        excited: ``[qubit]``, the chance p of starting in 1.
        variances: ``[qubit]``, the variance of p.
    """
    # The evidence was weighed on coherent components that appeared smaller by Π (1 − 2p).
    growth = np.where(coherent_places(len(excited)), (1 - 2 * excited) ** -2.0, 1).prod(axis=1)
    warm = replace(
        detector,
        prior=detector.prior * growth,
        omitted=detector.omitted * growth,
        excited=excited,
        excited_variances=variances,
    )
    return _fit(warm)


def contradicts(pure: DetectorUncertainty, warm: DetectorUncertainty) -> bool:
    """Whether the counts hold fewer wrong readings than the wrong initial states alone would give.

    Pure and mixed states explain the counts equally well, unless the mixed ones need a POVM that
    is not positive. The statistic is ``2 (log L_pure − log L_warm)``. It is at most a χ² with one
    degree of freedom for each free entry of the assignment matrix.
    """
    size = len(pure.povm)
    limit = scipy.special.chdtri(size * (size - 1), _FALSE_CONFLICT_RATE) / 2
    least = _log_likelihood(pure) - limit
    if _log_likelihood(warm) >= least:
        return False
    cooler = np.maximum(warm.excited - _BENEFIT_OF_DOUBT * np.sqrt(warm.excited_variances), 0)
    return _log_likelihood(_fit(replace(warm, excited=cooler))[0]) < least


def fit_rates(
    detector: DetectorUncertainty, tally: ClusterTally
) -> tuple[DetectorUncertainty, bool]:
    """The fit with a new assignment matrix from counts of basis states, and whether it converged.

    The earlier counts say nothing more of that matrix. Each coherent component gets its earlier
    posterior as a Gaussian prior, and so stays as it was, unless the POVM would not be positive.
    """
    coherent = coherent_places(tally.preparations.shape[1]).any(axis=1)
    fresh = replace(
        detector,
        preparations=tally.preparations,
        counts=tally.counts / tally.dispersion,
        prior=np.where(coherent, detector.kept_variances, np.inf),
    )
    return _fit(fresh, np.where(coherent, coefficients_of(detector.povm), 0))


def _fit(
    detector: DetectorUncertainty, centre: np.ndarray | None = None
) -> tuple[DetectorUncertainty, bool]:
    """The detector with the POVM that fits its counts and prior, and whether that converged."""
    kept = detector.prior[0] > 0
    povms, converged = fit_povms(
        features(detector.preparations, detector.excited)[:, kept],
        kept,
        detector.counts[None],
        precision=1 / detector.prior[:, kept],
        centre=0.0 if centre is None else centre[:, kept],
    )
    return replace(detector, povm=povms[0]), bool(converged[0])


def _log_likelihood(detector: DetectorUncertainty) -> float:
    chances = features(detector.preparations, detector.excited) @ coefficients_of(detector.povm).T
    return float(scipy.special.xlogy(detector.counts, np.maximum(chances, 1e-18)).sum())
