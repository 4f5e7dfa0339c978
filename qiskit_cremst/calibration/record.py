"""The data that a calibration holds."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from ..model import ReadoutModel
from .tomography.response import Response
from .tomography.uncertainty import DetectorUncertainty


@dataclass(frozen=True)
class Link:
    """Significant readout crosstalk between two qubits.

    Attributes:
        qubits: The two physical qubits, the lower first.
        size: The effect as a probability: the root-mean-square covariance of the two bits, or
            twice the root-mean-square shift in one bit's mean.
        significance: The evidence, in standard deviations.
        kind: ``"covariance"`` if the bits are correlated within circuits, ``"preparation"`` if
            one qubit's mean follows the other's prepared state.
        kept: Whether the two qubits share a cluster, so that the link is mitigated.
    """

    qubits: tuple[int, int]
    size: float
    significance: float
    kind: str
    kept: bool


@dataclass(frozen=True)
class Origin:
    """Where, when and how a calibration's data were taken."""

    backend_name: str | None
    rep_delay: float | None
    created: datetime
    options: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Record:
    """All that a calibration file stores. `Calibration` documents the fields."""

    qubits: tuple[int, ...]
    model: ReadoutModel
    uncertainties: tuple[DetectorUncertainty, ...]
    links: tuple[Link, ...]
    suggested_clusters: tuple[tuple[int, ...], ...]
    directed_coefficients: np.ndarray
    threshold: float
    shots: int
    warnings: tuple[str, ...]
    origin: Origin
    preparation_errors: dict[int, float] = field(default_factory=dict)
    preparation_variances: dict[int, float] = field(default_factory=dict)

    @cached_property
    def responses(self) -> tuple[Response, ...]:
        return tuple(Response(detector.povm, detector) for detector in self.uncertainties)

    @cached_property
    def shot_overheads(self) -> dict[int, float]:
        overheads = np.concatenate([response.overheads for response in self.responses]).tolist()
        by_qubit = dict(zip(self.model.qubits, overheads, strict=True))
        return {qubit: by_qubit[qubit] for qubit in self.qubits}
