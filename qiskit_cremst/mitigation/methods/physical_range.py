"""Values that no state can have: the warning of them, and the nearest state."""

from collections.abc import Callable

import numpy as np

from ...exceptions import Message, ObservableList, Remedy, StaleCalibrationWarning, warn
from ..observables import Sums
from ..tiling import Tiling

# Noise alone goes this far past the edge of the range once in three million values.
_SIGMAS = 5
# Only the worst few are examined, so that reading the values stays cheap.
_MOST_EXAMINED = 20
# The share of a range that single precision may add to a value at its edge.
_ROUNDING = 1e-5


def warn_if_unphysical(
    tiling: Tiling,
    sums: Sums,
    values: np.ndarray,
    errors_of: Callable[[np.ndarray], np.ndarray],
    cause: str = "",
) -> None:
    """Values are never clipped; one far out of its range is a sign of a wrong correction.

    The cause lies with the calibration, so each tiling warns once. The text holds no values, so
    Python's default filter shows it once even in a loop that makes new mitigators.

    Args:
        tiling: The calibration.
        sums: The observables.
        values: ``[observable]``.
        errors_of: The standard errors of the observables at some places.
        cause: A sentence on what else can mislead the method, beside preparation errors.
    """
    if warn_if_unphysical in tiling.warned:
        return
    low, high = sums.bounds
    excess = np.maximum(low - values, values - high) - _ROUNDING * (high - low)
    outside = np.flatnonzero(excess > 0)
    worst = outside[np.argsort(-excess[outside] / (high - low)[outside])[:_MOST_EXAMINED]]
    if not len(worst) or not len(far := worst[excess[worst] > _SIGMAS * errors_of(worst)]):
        return
    separated = tiling.record.preparation_errors if tiling.record else {}
    acted_on = {q for row in far for p, _ in sums.rows[row] for q in tiling.letters(sums.terms[p])}
    preparation = (
        Message("The calibration's preparation errors may be too small. ")
        if acted_on <= set(separated)
        else Message(
            "Preparation errors were not separated from readout errors, so qubits that start "
            "excited inflate the values: calibrate with ",
            Remedy.argument("preparation_errors", "measure"),
            ". ",
        )
    )
    message = Message(
        "Observable " if len(far) == 1 else "The observables ",
        ObservableList(np.sort(far)),
        f" came out more than {_SIGMAS} error bars outside the physical range. ",
        preparation,
        Message(cause, " ") if cause else "",
        "This warning is not repeated for later values.",
    )
    warn(message, StaleCalibrationWarning)
    tiling.warned.add(warn_if_unphysical)


def nearest_states(matrices: np.ndarray) -> np.ndarray:
    """The nearest density matrices: the eigenvalues less one level, and zero below it."""
    values, vectors = np.linalg.eigh(matrices)
    levels = (np.cumsum(values[..., ::-1], axis=-1) - 1) / np.arange(1, values.shape[-1] + 1)
    values = (values - levels.max(axis=-1, keepdims=True)).clip(0)
    return (vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
