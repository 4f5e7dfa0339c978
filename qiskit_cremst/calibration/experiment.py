"""Detector tomography and repeated readout, as experiments of qiskit-experiments."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.providers import Backend

from .analysis import DetectorTomographyAnalysis, RepeatedReadoutAnalysis
from .base_experiment import ReadoutExperiment
from .measuring.design import cluster_rows, survey_rows
from .options import (
    CalibrationOptions,
    GivenErrors,
    check_named_qubits,
    cluster_columns,
    errors_for_json,
)


class DetectorTomography(ReadoutExperiment):
    """One stage of overlapping detector tomography.

    Without ``clusters`` it prepares tetrahedral states so that every set of ``strength`` qubits
    sees all their combinations. With ``clusters`` it is the second stage, which determines each
    cluster's POVM. The ``shots`` run option is per circuit, as in all experiments.

    Args:
        physical_qubits: The qubits to calibrate.
        backend: The backend to run on.
        design: ``"hash"`` for a perfect hash family, or ``"covering"`` for a covering array.
        strength: 2, 3 or 4. Clusters up to this size need no second stage.
        clusters: Known clusters, in physical qubits. Other qubits stand alone.
        preparation_errors: ``{qubit: chance of starting in 1}``, or ``"measure"`` to add the
            circuits of `RepeatedReadout`.

    >>> len(DetectorTomography(range(16)).circuits())
    52
    """

    def __init__(
        self,
        physical_qubits: Iterable[int],
        backend: Backend | None = None,
        *,
        design: str = "hash",
        strength: int = 2,
        clusters: Iterable[Iterable[int]] | None = None,
        preparation_errors: GivenErrors | str | None = None,
    ) -> None:
        super().__init__(physical_qubits, DetectorTomographyAnalysis(), backend)
        self._design = CalibrationOptions(
            design=design,
            strength=strength,
            clusters=clusters,  # type: ignore[arg-type]
            preparation_errors=preparation_errors,
        )
        check_named_qubits(self._design, self.physical_qubits)
        known = self._design.clusters
        self._columns = None if known is None else cluster_columns(known, self.physical_qubits)
        self._store_plainly(**self._given)

    @property
    def _given(self) -> dict[str, Any]:
        """What the analysis takes from the experiment, unless its options say otherwise."""
        errors = errors_for_json(self._design.preparation_errors)
        return {"clusters": self._design.clusters, "preparation_errors": errors}

    @cached_property
    def _codes(self) -> np.ndarray:
        if self._columns is not None:
            return np.concatenate(cluster_rows(self._columns))
        return survey_rows(self.num_qubits, self._design.design, self._design.strength)

    @property
    def _repeats(self) -> bool:
        return self._design.measures_preparation

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | self._given


class RepeatedReadout(ReadoutExperiment):
    """Each qubit's chance of starting in 1, from three measurements in a row.

    Of at most 44 circuits, three quarters leave all qubits in 0, and the others prepare each in 1.
    A wrong initial state shows in every reading, and a readout error in only one. The ``shots`` run
    option is per circuit.

    Args:
        physical_qubits: The qubits to measure.
        backend: The backend to run on, which must be able to measure a qubit twice.

    >>> RepeatedReadout([4, 1]).preparations
    ('00', '00', '00', '00', '00', '00', '01', '10')
    """

    def __init__(self, physical_qubits: Iterable[int], backend: Backend | None = None) -> None:
        super().__init__(physical_qubits, RepeatedReadoutAnalysis(), backend)

    @property
    def _codes(self) -> np.ndarray:
        return np.empty((0, self.num_qubits), np.uint8)

    @property
    def _repeats(self) -> bool:
        return True
