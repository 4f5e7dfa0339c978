"""The same detector, some time later."""

from numbers import Real

import numpy as np

from ..arguments import Seed
from ..core.povm import diagonal_povm, nearby_povm
from ..model import ReadoutModel
from .detectors import check_model, coherent_povms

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
    coherent, rng = coherent_povms(check_model(model)), np.random.default_rng(seed)
    moved = []
    for cluster, assignment in zip(model.clusters, model.assignment_matrices, strict=True):
        weights = np.ones((1, 1))
        for up, down in rng.lognormal(0, spread, (len(cluster), 2)):
            weights = np.kron([[1, down], [up, 1]], weights)
        if cluster in coherent:
            roots = np.sqrt(weights)
            moved.append(nearby_povm(roots[:, :, None] * coherent[cluster] * roots[:, None], 0))
        else:
            moved.append(assignment * weights / (assignment * weights).sum(axis=0))
    if not coherent:
        return ReadoutModel.from_assignment_matrices(moved, model.qubits)
    povms = [part if part.ndim == 3 else diagonal_povm(part) for part in moved]
    return ReadoutModel(model.clusters, povms)
