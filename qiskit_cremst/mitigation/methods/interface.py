"""What every method offers. `Mitigator` and the primitives know methods through this alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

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

    def variances_of(self, weights: Any) -> np.ndarray:
        """The variances of the combinations ``weights[combination, observable] @ values``.

        They hold all that `variances` holds. ``weights`` is a real ``csr_array``, which has no
        entry for an observable that is NaN.
        """
        raise NotImplementedError("This method gives no joint errors. Use another one.")

    def covariance(self) -> np.ndarray:
        """``[observable, observable]``, with `variances` on its diagonal. NaN ones may hold any."""
        raise NotImplementedError("This method gives no covariance. Use another one.")


@dataclass
class Method(ABC):
    """A way to mitigate. `Mitigator` documents the fields that it shares.

    Attributes:
        needs_references: Whether its designs have reference circuits, which replace a calibration.
        couplings: The pairs of physical qubits that are neighbours, where the device is known.
        best_effort: Whether a term that lacks some settings gets a wider error bar and a warning,
            and no error.
    """

    name: ClassVar[str]
    needs_references: ClassVar[bool] = False
    tiling: Tiling
    assume_product: bool = False
    seed: int = 0
    progress: bool = True
    couplings: tuple[tuple[int, int], ...] = ()
    best_effort: bool = False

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

    def unbiased(self, data: Measurements, sums: Sums) -> Estimation:
        """`estimate`, or an unbiased stand-in for a method that is not."""
        return self.estimate(data, sums)

    def joined(self, estimations: Sequence[Estimation]) -> Estimation:
        """The observables of data sets that share a calibration or references, in turn."""
        if len(estimations) > 1:
            raise NotImplementedError(f"The {self.name} method cannot join data sets.")
        return estimations[0]

    def shared_among(self, data_sets: int) -> Method:
        """This method, designing for so many data sets that pool their reference circuits."""
        return self

    def unresolved(self, sums: Sums, design: Design) -> np.ndarray:
        """``bool[observable]``: whether a value is likely to be NaN for want of reference shots."""
        return np.zeros(len(sums.rows), bool)
