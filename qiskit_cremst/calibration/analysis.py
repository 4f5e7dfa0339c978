"""The analysis of detector tomography, for qiskit-experiments."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

from qiskit.providers import Options
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
)
from qiskit_experiments.framework.matplotlib import get_non_gui_ax

from ..arguments import check_qubits
from ..core.labels import parse_preparations
from ..exceptions import ExecutionError
from ..formats.counts import shot_table
from .crosstalk.dendrogram import plot_dendrogram
from .crosstalk.survey import Survey
from .fitting import fit_record
from .options import DESIGN_OPTIONS, CalibrationOptions, options_without
from .record import Origin
from .result import Calibration, announce

_DEFAULTS = options_without(CalibrationOptions(), DESIGN_OPTIONS)


class DetectorTomographyAnalysis(BaseAnalysis):
    """Pair POVMs, correlation coefficients, clusters, and each cluster's POVM.

    Its options are ``plot`` and those of `CalibrationOptions` that concern the analysis. The
    results are ``calibration``, ``clusters`` and ``suggested_clusters``. The artifacts are
    ``calibration``, ``coefficients``, ``directed_coefficients`` and ``pair_povms``, which holds the
    arrays ``pairs[k]`` (physical qubits, the first least significant) and ``povms[k]``. The figure
    is the dendrogram.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(plot=True, **_DEFAULTS)
        return options

    def calibration(self, *stages: ExperimentData) -> Calibration:
        """Wait for one or more stages, and analyse their pooled data.

        qiskit-experiments only logs a failed job or analysis. This raises, and the data stay in
        the ``ExperimentData``.
        """
        if not stages:
            raise TypeError("Pass the ExperimentData of at least one stage.")
        return self._analyse([stage.block_for_results() for stage in stages], keep_pairs=False)[0]

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        calibration, survey = self._analyse([experiment_data], keep_pairs=True)
        results = [
            AnalysisResultData("calibration", calibration),
            AnalysisResultData("clusters", calibration.clusters),
            AnalysisResultData("suggested_clusters", calibration.suggested_clusters),
            ArtifactData("calibration", calibration),
            ArtifactData("coefficients", calibration.coefficients),
            ArtifactData("directed_coefficients", calibration.directed_coefficients),
            ArtifactData("pair_povms", survey.pair_povms(calibration.qubits)),
        ]
        if not self.options.plot or len(calibration.qubits) < 2:
            return results, []
        return results, [plot_dendrogram(calibration, ax=get_non_gui_ax()).figure]

    def _analyse(
        self, stages: list[ExperimentData], *, keep_pairs: bool
    ) -> tuple[Calibration, Survey]:
        first = stages[0]
        qubits = check_qubits(first.metadata["physical_qubits"])
        entries = [entry for stage in stages for entry in _entries(stage, qubits)]
        chosen = {name: self.options.get(name) for name in _DEFAULTS}
        chosen["clusters"] = chosen["clusters"] or stages[-1].metadata.get("clusters")
        options = CalibrationOptions(**chosen)
        labels = [entry["metadata"]["preparation"] for entry in entries]
        codes = parse_preparations(labels, len(qubits))
        table = shot_table([entry["counts"] for entry in entries], len(qubits))
        origin = Origin(
            first.backend_name or first.metadata.get("backend_name"),
            None,
            first.start_datetime or datetime.now(UTC),
            options_without(options, DESIGN_OPTIONS),
        )
        survey = Survey(table, codes, options, keep_pair_povms=keep_pairs)
        return announce(fit_record(table, codes, qubits, survey, origin)), survey


def _entries(stage: ExperimentData, qubits: tuple[int, ...]) -> list[dict[str, Any]]:
    """A stage's circuits, in an order that does not depend on which job finished first."""
    if tuple(stage.metadata["physical_qubits"]) != qubits:
        raise ValueError("The stages are on different qubits. Use the same list for each.")
    entries, expected = stage.data(), stage.metadata.get("num_preparations", 1)
    if len(entries) < expected:
        raise ExecutionError(
            f"The experiment has the data of {len(entries)} of its {expected} circuits. Run the "
            f"failed jobs again and add them with add_jobs. {stage.job_errors()}".rstrip()
        )
    if not all("preparation" in entry.get("metadata", {}) for entry in entries):
        raise ValueError("The data have no preparation labels. Pass those of a DetectorTomography.")
    return sorted(entries, key=lambda entry: entry["metadata"]["preparation"])
