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
    """A way to mitigate. `Mitigator` documents the fields that it shares.

    Attributes:
        needs_references: Whether its designs have reference circuits, which replace a calibration.
        couplings: The pairs of physical qubits that are neighbours, where the device is known.
    """

    name: ClassVar[str]
    needs_references: ClassVar[bool] = False
    tiling: Tiling
    assume_product: bool = False
    seed: int = 0
    progress: bool = True
    couplings: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:  # noqa: B027
        """Check the options, and set up caches."""

    @abstractmethod
    def design(self, sums: Sums, shots: int) -> Design:
        """The circuits for these observables. Raises `TooFewShots` if the budget is too small."""

    @abstractmethod
    def foreseen_variances(self, sums: Sums, design: Design) -> np.ndarray:
        """``[observable]``: the variance from the shots, for an unknown state."""

    @abstractmethod
    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        """The observables on any data. ``eager`` says that the variances will be read."""

    @abstractmethod
    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        """A physical density matrix, with ``qubits[0]`` least significant."""

    def shared_among(self, data_sets: int) -> Method:
        """This method, designing for so many data sets that pool their reference circuits."""
        return self

    def redrawn(self, design: Design, rng: np.random.Generator) -> Design:
        """An equally good design, with whatever is arbitrary in it drawn anew."""
        return design

    def unresolved(self, sums: Sums, design: Design) -> np.ndarray:
        """``bool[observable]``: whether a value is likely to be NaN for want of reference shots."""
        return np.zeros(len(sums.rows), bool)
