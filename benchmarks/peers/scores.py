"""RMS errors over repetitions, with their uncertainty."""

from dataclasses import dataclass

import numpy as np

from .trials import Deviations

# Smaller errors are rounding.
FLOOR = 1e-6


@dataclass(frozen=True)
class Measured:
    """A figure and its standard error."""

    value: float
    error: float

    @classmethod
    def rms(cls, deviations: np.ndarray) -> "Measured":
        """From errors ``[repetition, value]``, of which only the repetitions are independent."""
        squares = np.mean(deviations**2, axis=1)
        value = max(np.sqrt(np.mean(squares)), FLOOR)
        return cls(value, np.std(squares, ddof=1) / np.sqrt(len(squares)) / (2 * value))

    def __truediv__(self, other: "Measured") -> "Measured":
        ratio = self.value / other.value
        return Measured(ratio, ratio * np.hypot(self.error / self.value, other.error / other.value))

    def __str__(self) -> str:
        if self.value <= FLOOR:
            return "0"
        digits = max(0, 2 - int(np.ceil(np.log10(self.value))))
        digits = max(digits, min(digits + 1, 1 - int(np.ceil(np.log10(self.error)))))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


# The RMS errors by method, then score.
Scores = dict[str, dict[str, Measured]]


def scores(deviations: Deviations) -> Scores:
    """The Ising task comes first, and any second one is the GHZ state's."""
    found: Scores = {}
    for method, (ising, *ghz) in deviations.items():
        errors = {"Ising terms": ising, "Ising energy": ising.sum(axis=1, keepdims=True)}
        if ghz:
            errors["GHZ correlators"] = ghz[0]
        found[method] = {name: Measured.rms(values) for name, values in errors.items()}
    return found
