"""What every method offers. `Mitigator` and the primitives know methods through this alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..data import Measurements
from ..observables import Sums
from ..tiling import Tiling


@dataclass(frozen=True, eq=False)
class Design:
    """Circuits on a tiling's qubits: basis ``codes[circuit, qubit]`` and ``shots[circuit]``."""

    codes: np.ndarray
    shots: np.ndarray


class Estimation(ABC):
    """Some observables on one data set. Their variances are computed when they are asked for.

    Attributes:
        values: ``[observable]``, NaN where the data cannot tell.
        diagnostics: See `Estimates`.
    """

    values: np.ndarray
    diagnostics: dict[str, float]

    @abstractmethod
    def variance_parts(self) -> np.ndarray:
        """``[2, observable]``: from the shots, and from what more shots would leave as it is."""

    def variances(self) -> np.ndarray:
        """``[observable]``."""
        return self.variance_parts().sum(axis=0)


@dataclass
class Method(ABC):
    """A way to mitigate. `Mitigator` documents the fields."""

    name: ClassVar[str]
    tiling: Tiling
    assume_product: bool = False
    seed: int = 0
    progress: bool = True

    def __post_init__(self) -> None:  # noqa: B027
        """Check the options, and set up caches."""

    @abstractmethod
    def design(self, sums: Sums, shots: int) -> Design:
        """The circuits for these observables. Raises `TooFewShots` if the budget is too small."""

    @abstractmethod
    def foreseen_variances(self, sums: Sums, design: Design) -> np.ndarray:
        """``[observable]``: the variance from the shots, for a maximally mixed state."""

    @abstractmethod
    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        """The observables on any data. ``eager`` says that the variances will be read."""

    @abstractmethod
    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        """A physical density matrix, with ``qubits[0]`` least significant."""
