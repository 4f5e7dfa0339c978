r"""A qubit's chance of starting in 1, from several measurements in a row.

Let G and E be the distributions of the readings of a qubit that is really in 0, and really in 1.
With the chance p of starting in 1, the circuits that prepare 0 and 1 give

.. math::
    P_0 = (1 - p) G + p E, \qquad P_1 = p G + (1 - p) E,

so G is proportional to :math:`P_0 - t P_1`, with :math:`t = p / (1 - p)`. A false first reading
of a qubit in 0 says nothing of its later readings, while a wrong initial state shows again. So t is
the smaller root of the quadratic

.. math::
    \operatorname{Cov}_{P_0 - t P_1}(y, s) = 0,

where y is the first reading and s a function of the later ones. A hidden Markov chain has this
property, but it also fixes the form of E. Here E is free, so a qubit may decay during its readout.
"""

import numpy as np

# With less contrast than this many deviations, the two preparations are not told apart.
_LEAST_CONTRAST = 10


def excited_population(from_zero: np.ndarray, from_one: np.ndarray) -> tuple[float, float] | None:
    """The chance p and its standard error, or ``None`` if the readings cannot tell them.

    Both arguments count the strings of two or more readings, the first least significant.

    >>> p, error = excited_population(np.array([9800, 100, 0, 100]), np.array([0, 0, 0, 9999]))
    >>> round(p, 3), round(error, 3)
    (0.01, 0.001)
    """
    counts = np.array([from_zero, from_one], float)
    shots = counts.sum(axis=1)
    chances = counts / shots[:, None]
    first = np.arange(counts.shape[1]) % 2
    # The least noisy s is about the chance that the later readings came from a prepared 1.
    later = chances.reshape(2, -1, 2).sum(axis=2) + 0.5 / shots[:, None]
    score = np.repeat(later[1] / later.sum(axis=0), 2)
    # Half a count in each string keeps one that was never seen from giving a variance of 0.
    smoothed = (counts + 0.5) / (counts + 0.5).sum(axis=1, keepdims=True)

    def variances(values: np.ndarray) -> np.ndarray:
        """Of the mean of a function of the readings, for each preparation."""
        return (smoothed @ values**2 - (smoothed @ values) ** 2) / shots

    (y0, y1), (s0, s1), (both0, both1) = (chances @ f for f in (first, score, first * score))
    for contrast, values in ((y1 - y0, first), (s1 - s0, score)):
        if contrast**2 <= _LEAST_CONTRAST**2 * variances(values).sum():
            return None
    a, b, c = both1 - y1 * s1, both0 + both1 - y0 * s1 - y1 * s0, both0 - y0 * s0
    if b * b <= 4 * a * c:
        return None
    slope = np.copysign(np.sqrt(b * b - 4 * a * c), b)
    t = max(2 * c / (b + slope), 0.0)
    if t >= 1:
        return None
    # The delta method: the quadratic's derivative by each string's probability.
    influence = (1 - t) * first * score - first * (s0 - t * s1) - score * (y0 - t * y1)
    variance = variances(influence) @ [1, t * t] / slope**2
    return float(t / (1 + t)), float(np.sqrt(variance) / (1 + t) ** 2)
