"""The data that a calibration holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from ..model import ReadoutModel
from .crosstalk.links import Link
from .lindblad import scale_factors
from .tomography.response import Response
from .tomography.uncertainty import DetectorUncertainty


@dataclass(frozen=True)
class Origin:
    """Where, when and how a calibration's data were taken."""

    backend_name: str | None
    rep_delay: float | None
    created: datetime
    options: dict[str, Any]
    calibration_id: str | None = None

    @property
    def instruction(self) -> str:
        return self.options.get("instruction", "measure")


@dataclass(frozen=True)
class Refresh:
    """What a refreshed calibration remembers of the full one behind it.

    Attributes:
        first_created: When the full one was taken.
        first_shots: Its shots.
        rotated: Whether it prepared every qubit in other than basis states too.
        new_links: The pairs of qubits whose link a refresh has found new, or grown.
    """

    first_created: datetime
    first_shots: int
    rotated: bool
    new_links: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True, eq=False)
class Record:
    """All that a calibration file stores. `Calibration` documents the public fields.

    Attributes:
        uncertainties: Each cluster's fit, with the counts behind it.
        preparation_variances: The variance of each of the ``preparation_errors``.
        scatter: By physical qubit, the root-mean-square change of its ⟨Z⟩ between circuits that
            its cluster does not explain. It holds only the qubits where that is significant.
        refresh: ``None`` for a full calibration.
    """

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
    scatter: dict[int, float] = field(default_factory=dict)
    refresh: Refresh | None = None

    def with_detectors(self, detectors: Sequence[DetectorUncertainty]) -> Record:
        """The record with other fits of the same clusters."""
        model, fits = as_model(self.model.clusters, detectors)
        return replace(self, model=model, uncertainties=fits)

    @cached_property
    def columns(self) -> list[tuple[int, ...]]:
        """Each cluster, as places in ``qubits``."""
        place = {qubit: column for column, qubit in enumerate(self.qubits)}
        return [tuple(place[qubit] for qubit in cluster) for cluster in self.model.clusters]

    @cached_property
    def responses(self) -> tuple[Response, ...]:
        return tuple(Response(detector.povm, detector) for detector in self.uncertainties)

    @cached_property
    def flip_rates(self) -> dict[int, float]:
        """By qubit, its chance to be misread, as a mean over all basis states of its cluster."""
        factors = map(scale_factors, self.model.assignment_matrices)
        return {
            qubit: max(float(1 - of_sets[1 << place]) / 2, 0.0)
            for cluster, of_sets in zip(self.model.clusters, factors, strict=True)
            for place, qubit in enumerate(cluster)
        }

    @cached_property
    def shot_overheads(self) -> dict[int, float]:
        overheads = np.concatenate([response.overheads for response in self.responses]).tolist()
        by_qubit = dict(zip(self.model.qubits, overheads, strict=True))
        return {qubit: by_qubit[qubit] for qubit in self.qubits}


def as_model(
    clusters: Sequence[tuple[int, ...]], fits: Sequence[DetectorUncertainty]
) -> tuple[ReadoutModel, tuple[DetectorUncertainty, ...]]:
    """The model of these fits, and the fits with its POVMs, which are free of rounding's dust."""
    model = ReadoutModel(clusters, [fit.povm for fit in fits])
    pairs = zip(fits, model.povms, strict=True)
    return model, tuple(replace(fit, povm=povm) for fit, povm in pairs)
