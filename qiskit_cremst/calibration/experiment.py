"""Detector tomography as an experiment of qiskit-experiments."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import Backend, Options
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData

from ..arguments import check_qubits
from ..core.labels import format_labels
from ..core.pauli import PREPARATION_LETTERS
from ..execution.circuits import preparation_circuits
from ..execution.device import Device
from ..execution.jobs import run_circuits
from ..execution.splitting import MAX_EXECUTIONS
from .analysis import DetectorTomographyAnalysis
from .design import cluster_rows, survey_rows
from .options import CalibrationOptions, cluster_columns


class DetectorTomography(BaseExperiment):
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
    ) -> None:
        qubits = check_qubits(physical_qubits, "physical_qubits")
        super().__init__(qubits, analysis=DetectorTomographyAnalysis(), backend=backend)
        self._design = CalibrationOptions(design=design, strength=strength, clusters=clusters)  # type: ignore[arg-type]
        known = self._design.clusters
        self._columns = None if known is None else cluster_columns(known, qubits)
        # The stored arguments are what JSON gets, and it cannot take a range or a generator.
        for stored in (self.__init_args__, self.__init_kwargs__):
            plain = {"physical_qubits": qubits, "clusters": known}
            stored.update({name: value for name, value in plain.items() if name in stored})

    @classmethod
    def _default_run_options(cls) -> Options:
        options = super()._default_run_options()
        options.update_options(shots=4096)
        return options

    @property
    def preparations(self) -> tuple[str, ...]:
        """Each circuit's label, whose rightmost letter is ``physical_qubits[0]``."""
        return format_labels(self._codes, PREPARATION_LETTERS)

    def circuits(self) -> list[QuantumCircuit]:
        """The circuits on virtual qubits, each with its label in ``metadata["preparation"]``."""
        return preparation_circuits(self._codes, range(self.num_qubits), None)

    def isa_circuits(self) -> list[QuantumCircuit]:
        """The circuits on the physical qubits, in the backend's gates."""
        target = None if self.backend is None else Device(self.backend).target
        return preparation_circuits(self._codes, self.physical_qubits, target)

    def run(
        self,
        backend: Backend | None = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: BaseAnalysis | str | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run as ``BaseExperiment.run`` does, also on a sampler that has no backend."""
        device = None if sampler is None else Device(sampler)
        if device is None or hasattr(sampler, "_backend"):
            return super().run(backend, sampler, analysis, timeout, backend_run, **run_options)
        shots = run_options.get("shots", self.run_options.shots)
        circuits = preparation_circuits(self._codes, self.physical_qubits, device.target)
        table = run_circuits(circuits, [shots] * len(circuits), self.num_qubits, device)
        data = self._initialize_experiment_data()
        data.metadata["backend_name"] = device.name
        data.add_data(
            [
                {"counts": counts, "shots": shots, "metadata": circuit.metadata}
                for circuit, counts in zip(circuits, table.mappings(), strict=True)
            ]
        )
        chosen = self.analysis if analysis == "default" else analysis
        return chosen.run(data) if isinstance(chosen, BaseAnalysis) else data

    @cached_property
    def _codes(self) -> np.ndarray:
        if self._columns is not None:
            return np.concatenate(cluster_rows(self._columns))
        return survey_rows(self.num_qubits, self._design.design, self._design.strength)

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if self._set_transpile_options:
            return super()._transpiled_circuits()
        return self.isa_circuits()

    def _max_circuits(self, backend: Backend | None = None) -> int:
        within_executions = max(1, MAX_EXECUTIONS // (self.run_options.shots or 1))
        return min(super()._max_circuits(backend) or within_executions, within_executions)

    def _metadata(self) -> dict[str, Any]:
        own = {"clusters": self._design.clusters, "num_preparations": len(self._codes)}
        return {**super()._metadata(), **own}
