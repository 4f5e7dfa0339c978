"""The same detector, some time later."""

from numbers import Real

import numpy as np

from ...arguments import Seed
from ...core.povm import nearby_povm
from ...model import ReadoutModel
from .device import ClusterReadout, Readouts, check_model

# At this spread rates move by factors of 100, and a detector has nothing left of its past.
_MAX_SPREAD = 5


def drifted_model(model: ReadoutModel, spread: float, *, seed: Seed) -> ReadoutModel:
    r"""A model with the same clusters, in which each qubit's two error rates have moved.

    Each qubit q gets a factor :math:`f_{qs} = e^{\sigma g}` for each of its states s, with g drawn
    from a standard normal distribution. It multiplies the odds of misreading that state:

    .. math:: A'_{yx} \propto A_{yx} w_{yx}, \qquad w_{yx} = \prod_{q:\, y_q \ne x_q} f_{q x_q}.

    A coherent cluster's elements become :math:`D_y M_y D_y` with :math:`D_y = \mathrm{diag}
    (\sqrt{w_{yx}})`, rescaled to add up to the identity. A rate of zero stays zero.

    Args:
        model: The detector as it was.
        spread: σ. With 0.3, a typical rate moves by 30% of itself.
        seed: The same seed gives the same drift.
    """
    if not isinstance(spread, Real) or not 0 <= float(spread) <= _MAX_SPREAD:
        raise ValueError(f"spread must be a number from 0 to {_MAX_SPREAD}, not {spread!r}.")
    readouts, rng = Readouts(check_model(model)).reading(model.qubits), np.random.default_rng(seed)
    moved = [
        _with_factors(readout, rng.lognormal(0, spread, (len(readout.qubits), 2)))
        for readout in readouts
    ]
    if model.is_classical:
        return ReadoutModel.from_assignment_matrices(
            [part.elements for part in moved], model.qubits
        )
    return ReadoutModel(model.clusters, [part.povm for part in moved])


def _with_factors(readout: ClusterReadout, factors: np.ndarray) -> ClusterReadout:
    weights = np.ones((1, 1))
    for up, down in factors:
        weights = np.kron([[1, down], [up, 1]], weights)
    if readout.is_classical:
        weighted = readout.elements * weights
        return ClusterReadout(readout.qubits, weighted / weighted.sum(axis=0))
    roots = np.sqrt(weights)
    weighted = roots[:, :, None] * readout.elements * roots[:, None]
    return ClusterReadout(readout.qubits, nearby_povm(weighted, 0))
