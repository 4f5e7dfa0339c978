r"""The error of any function of some values, by the delta method.

With the slopes :math:`g_i = \partial f / \partial v_i` from central differences, the variance is
that of the linear combination :math:`g \cdot v`, which a method finds without the covariance
matrix. That holds while the *remainder* :math:`f(v + d) - f(v) - g \cdot d` is small for noise d.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..exceptions import BiasWarning, warn
from .methods.interface import Estimation
from .tiling import abridge

Function = Callable[[np.ndarray], Any]

# The matrix then takes 800 MB.
MAX_COVARIANCE_VALUES = 10_000
# In standard errors: large against a fit's own tolerance, and small against the noise.
_STEP = 0.03
# A remainder of this many error bars leaves a 95% interval about 93%. 1 / x has it at x = 5σ.
_LARGEST_REMAINDER = 0.4
# So many pairs of opposite draws size the remainder to about a quarter.
_DRAWS = 16
# Draws are independent at first. If the remainder may matter, few values get their true covariance.
_SUSPECT_REMAINDER, _MOST_CORRELATED_DRAWS = 0.05, 500


@dataclass(eq=False)
class Errors:
    """The joint errors of values that follow an estimation's by sparse ``slopes[value, its]``."""

    estimation: Estimation
    slopes: Any

    def variances(self) -> np.ndarray:
        """``[value]``. An unknown observable leaves its values with no meaningful variance."""
        if np.diff(self.slopes.indptr).max(initial=0) <= 1:
            return self.slopes.power(2) @ self.estimation.variances()
        return self.estimation.variances_of(self._known_slopes)

    def variances_of(self, weights: Any) -> np.ndarray:
        """Those of ``weights[combination, value]``, of the real and the imaginary part together."""
        weights = scipy.sparse.csr_array(weights) @ self._known_slopes
        parts = (weights.real, weights.imag) if np.iscomplexobj(weights) else (weights,)
        return np.sum([self.estimation.variances_of(part.copy()) for part in parts], axis=0)

    @cached_property
    def covariance(self) -> np.ndarray:
        """``[value, value]``, with zeros for what is unknown."""
        if (count := max(self.slopes.shape)) > MAX_COVARIANCE_VALUES:
            raise ValueError(
                f"The covariance of {count:,} values takes {8e-9 * count**2:.1f} GB, and is past "
                f"the limit of {MAX_COVARIANCE_VALUES:,} values. Use derive, which needs no matrix."
            )
        slopes = self._known_slopes
        return slopes @ (slopes @ self.estimation.covariance()).T

    def draws(self, count: int) -> np.ndarray:
        """``[draw, value]``: Gaussian noise with the `covariance`, the same at every call."""
        # In units of each value's error, since observables can be of any size.
        scales = np.sqrt(np.maximum(self.covariance.diagonal(), 1e-300))
        sizes, directions = np.linalg.eigh(self.covariance / scales / scales[:, None])
        return (_normals(count, len(sizes)) * np.sqrt(sizes.clip(0))) @ directions.T * scales

    @cached_property
    def _known_slopes(self) -> Any:
        slopes = self.slopes.copy()
        slopes.data[np.isnan(slopes.data + self.estimation.values[slopes.indices])] = 0
        slopes.eliminate_zeros()
        return slopes


def propagate(
    function: Function, values: np.ndarray, stds: np.ndarray, errors: Errors
) -> tuple[Any, Any]:
    """A function's result and its standard error. Warns where it is too curved for the noise."""
    result = as_numbers(function(values.copy()))
    centre, stds = result.ravel(), np.where(np.isfinite(stds), stds, 0)

    def change(shift: np.ndarray) -> np.ndarray:
        return attempt(function, values + shift, result) - centre

    slopes, failed = _slopes(change, np.maximum(_STEP * stds, 1e-9 * abs(values)) * (stds > 0))
    bars = np.sqrt(errors.variances_of(slopes))
    # For a function of one sum, correlations scale the noise as they scale the error bar.
    gains = np.square(bars) / np.maximum(abs(slopes).power(2) @ stds**2, 1e-300)
    remainders = _remainders(change, slopes, _normals(_DRAWS, len(values)) * stds)
    rounding = 1e-9 * abs(centre)
    known = np.isfinite(centre)
    harmless = remainders * np.maximum(gains, 1) <= _SUSPECT_REMAINDER * bars + rounding
    if errors.slopes.shape[1] > _MOST_CORRELATED_DRAWS:
        remainders *= np.where(bars > 0, gains, 1)
    elif not harmless[known].all():
        remainders = _remainders(change, slopes, errors.draws(_DRAWS))
    curved = known & (failed | ~(remainders <= _LARGEST_REMAINDER * bars + rounding))
    if curved.any():
        warn(
            f"The function{entries(curved, result)} is too curved for the noise of its values, or "
            "fails within it, as a ratio or a logarithm near zero does. Its value may be biased, "
            "and its error bar is only a rough guide. Take more shots, or derive a smoother form.",
            BiasWarning,
        )
    bars = np.where(curved, np.hypot(bars, np.nan_to_num(remainders)), bars)
    return result[()], np.where(known & ~failed, bars, np.inf).reshape(result.shape)[()]


def as_numbers(result: Any) -> np.ndarray:
    """What a user's function returned."""
    try:
        if (array := np.asarray(result)).dtype.kind in "biufc":
            return array.astype(np.result_type(array, float))
    except ValueError:
        pass
    raise TypeError(
        f"The function must return a number or one array of numbers, not {result!r:.60}. Of a "
        "curve_fit, return the parameters alone."
    )


def attempt(function: Callable[[Any], Any], argument: Any, like: np.ndarray) -> np.ndarray:
    """A function's flat result at a nearby argument; NaN if it fails there, as a fit may."""
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(function(argument), like.dtype).reshape(like.size)
    except (ArithmeticError, RuntimeError, ValueError):
        return np.full(like.size, np.nan)
    return np.where(np.isinf(result), np.nan, result)


def entries(marked: np.ndarray, result: np.ndarray) -> str:
    """For a warning: which entries of a result are meant, if it has several."""
    places = np.argwhere(marked.reshape(result.shape)).tolist()
    return f", at {abridge([p[0] if len(p) == 1 else p for p in places], 6)}," * (result.size > 1)


def _slopes(change: Function, steps: np.ndarray) -> tuple[Any, np.ndarray]:
    """Sparse ``[entry, value]``, and the entries that have no slope on either side."""
    shift = np.zeros(len(steps))
    unknown = np.isnan(change(shift))
    failed, rows, slopes = np.zeros(len(unknown), bool), [], []
    for place, step in enumerate(steps):
        column = np.zeros(len(unknown))
        if step > 0:
            shift[place] = step
            up, down = change(shift) / step, change(-shift) / -step
            shift[place], column = 0, (up + down) / 2
            if np.isnan(column).any():
                column = np.where(np.isnan(up), down, np.where(np.isnan(down), up, column))
                column[unknown] = 0
        lost = np.isnan(column)
        failed |= lost
        rows.append(np.flatnonzero((column != 0) & ~lost))
        slopes.append(column[rows[-1]])
    parts = np.concatenate(slopes), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(parts, (len(unknown), len(steps))).tocsr(), failed


def _remainders(change: Function, slopes: Any, draws: np.ndarray) -> np.ndarray:
    """``[entry]``: the root mean square, over these draws and their opposites."""
    squares = sum(abs(change(shift) - slopes @ shift) ** 2 for shift in (*draws, *-draws))
    return np.sqrt(squares / (2 * len(draws)))


def _normals(count: int, width: int) -> np.ndarray:
    """Fixed draws, whose mean squares are exactly 1, and which are uncorrelated if they can be."""
    draws = np.random.default_rng(0).standard_normal((count, width))
    if width <= count:
        draws = np.linalg.qr(draws)[0]
    return draws / np.sqrt(np.mean(draws**2, axis=0))
