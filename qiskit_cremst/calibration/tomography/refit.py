"""A fitted detector, fitted again: to the states of warm qubits, or to fresh basis counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from .basis import coefficients_of, coherent_places, features
from .fit import ClusterTally
from .likelihood import fit_povms
from .uncertainty import DetectorUncertainty

# For one cluster, so that a device of a thousand raises a false alarm once in a thousand runs.
_FALSE_CONFLICT_RATE = 1e-6
# An uncertain preparation error is in conflict only if it still is this many deviations lower.
_BENEFIT_OF_DOUBT = 4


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
