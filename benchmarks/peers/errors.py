"""RMS errors over repetitions, with their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Smaller errors are rounding.
FLOOR = 1e-6


@dataclass(frozen=True)
class Measured:
    """A figure and its standard error."""

    value: float
    error: float

    @classmethod
    def rms(cls, squares: Sequence[float]) -> "Measured":
        """From each independent repetition's mean squared error."""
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


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row("---", *["--:"] * (len(titles) - 1))
