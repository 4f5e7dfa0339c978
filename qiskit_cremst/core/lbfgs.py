"""L-BFGS on a batch of independent problems.

SciPy's optimiser takes one problem at a time and works in double precision. Here thousands of
small fits share each NumPy call, and a large fit can stay in single precision.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Takes points [b, n] and their problems' indices [b]; returns values [b] and gradients [b, n].
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Single steps gain erratically, so convergence is judged over as many as the memory holds.
_WINDOW = 8
# Armijo's condition: a step must gain this share of what its slope promises.
_SUFFICIENT_DECREASE = 1e-4


@dataclass(frozen=True)
class Minimum:
    """The last point of each problem, and how the search ended."""

    points: np.ndarray
    converged: np.ndarray


def minimise(
    objective: Objective,
    start: np.ndarray,
    *,
    tolerance: float,
    max_evaluations: int,
    first_step: float,
) -> Minimum:
    """Minimise until a window of accepted steps gains less than ``tolerance`` in total.

    Every round costs one evaluation for each unfinished problem: a problem whose step fails
    shortens it while the others move on. ``first_step`` is the length of the first step.
    """
    result, converged = start.copy(), np.zeros(len(start), bool)
    active, point = np.arange(len(start)), start
    value, gradient = objective(point, active)
    history: deque[tuple[np.ndarray, ...]] = deque(maxlen=_WINDOW)
    scale = first_step / np.sqrt(np.maximum(_dot(gradient, gradient), 1e-20))
    length = np.ones_like(scale)
    gains = np.full((len(start), _WINDOW), np.inf)
    for _ in range(max_evaluations - 1):
        if not len(active):
            break
        step = _direction(gradient, history, scale)
        step *= -length
        trial = point + step
        trial_value, trial_gradient = objective(trial, active)
        slope = _dot(gradient, step)[:, 0]
        accepted = trial_value <= value + _SUFFICIENT_DECREASE * np.minimum(slope, 0)
        gains[accepted] = np.column_stack([gains[:, 1:], value - trial_value])[accepted]
        if not accepted.all():
            trial[~accepted], trial_gradient[~accepted] = point[~accepted], gradient[~accepted]
        change = trial_gradient - gradient
        curvature = _dot(step, change)
        usable = curvature > 0
        if usable.any():
            inverse = np.divide(1, curvature, out=np.zeros_like(scale), where=usable)
            np.divide(curvature, _dot(change, change), out=scale, where=usable)
            history.append((step, change, inverse))
        # An accepted step without curvature is on a concave stretch, so it can be longer.
        length *= np.where(accepted[:, None], 2, 0.25).astype(length.dtype)
        length[usable] = 1
        point, gradient, value = trial, trial_gradient, np.where(accepted, trial_value, value)
        # A promised gain this small is lost in the rounding of the objective.
        done = (gains.sum(axis=1) < tolerance) | (np.abs(slope) < 1e-4 * tolerance)
        if done.any():
            result[active[done]], converged[active[done]] = point[done], True
            active, point, gradient, value, scale, length, gains = (
                array[~done] for array in (active, point, gradient, value, scale, length, gains)
            )
            history = deque((tuple(part[~done] for part in pair) for pair in history), _WINDOW)
    result[active] = point
    return Minimum(result, converged)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.vecdot(left, right)[:, None]


def _direction(gradient: np.ndarray, history: deque, scale: np.ndarray) -> np.ndarray:
    """The inverse Hessian's estimate times the gradient, by the two-loop recursion."""
    direction, weights = gradient.copy(), []
    for step, change, inverse in reversed(history):
        weights.append(inverse * _dot(step, direction))
        direction -= weights[-1] * change
    direction *= scale
    for (step, change, inverse), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - inverse * _dot(change, direction)) * step
    return direction
