"""The analyses of detector tomography and of repeated readout, for qiskit-experiments."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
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
from ..core.shots import ShotTable
from ..exceptions import ExecutionError, StaleCalibrationWarning, warn
from ..formats.counts.bits import shot_table
from .crosstalk.dendrogram import plot_dendrogram
from .crosstalk.survey import Survey
from .fitting import fit_record
from .measuring.repeated_readout import READINGS
from .options import DESIGN_OPTIONS, MEASURE, CalibrationOptions, errors_for_json, options_without
from .preparation_errors import Populations, Repeats, preparation_errors_from_counts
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

    def set_options(self, **fields: Any) -> None:
        """Set the analysis options."""
        if "preparation_errors" in fields:
            checked = CalibrationOptions(preparation_errors=fields["preparation_errors"])
            fields["preparation_errors"] = errors_for_json(checked.preparation_errors)
        super().set_options(**fields)

    def calibration(self, *stages: ExperimentData) -> Calibration:
        """Wait for one or more stages, and analyse their pooled data.

        The data of a `RepeatedReadout` may be among them, and then give the preparation errors.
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
        repeated = [entry for entry in entries if "readings" in entry["metadata"]]
        once = [entry for entry in entries if "readings" not in entry["metadata"]]
        if not once:
            raise ValueError("These are repeated readouts alone. Add a DetectorTomography's data.")
        options = self._chosen_options(stages, measured=bool(repeated))
        origin = Origin(
            first.backend_name or first.metadata.get("backend_name"),
            _rep_delay(stages),
            first.start_datetime or datetime.now(UTC),
            options_without(options, DESIGN_OPTIONS),
            first.metadata.get("calibration_id"),
        )
        codes, table = _read(once, len(qubits), 1)
        survey = Survey(table, codes, options, keep_pair_povms=keep_pairs)
        repeats = Repeats(*_read(repeated, len(qubits), READINGS)) if repeated else None
        return announce(fit_record(survey, qubits, origin, repeats)), survey

    def _chosen_options(
        self, stages: list[ExperimentData], *, measured: bool
    ) -> CalibrationOptions:
        chosen = {name: self.options.get(name) for name in _DEFAULTS}
        given = [stage.metadata for stage in reversed(stages) if "clusters" in stage.metadata]
        chosen["clusters"] = chosen["clusters"] or (given[0]["clusters"] if given else None)
        errors = [
            chosen["preparation_errors"],
            *(metadata.get("preparation_errors") for metadata in given),
            MEASURE if measured else None,
        ]
        chosen["preparation_errors"] = next((each for each in errors if each is not None), None)
        return CalibrationOptions(**chosen)


class RepeatedReadoutAnalysis(BaseAnalysis):
    """Each qubit's chance of starting in 1.

    The result ``preparation_errors`` is ``{qubit: (p, standard error)}``, which `calibrate` and
    `DetectorTomography` take as it is.
    """

    def preparation_errors(self, data: ExperimentData) -> Populations:
        """Wait for the data, and give that result. Unlike qiskit-experiments, raise on failure."""
        return _populations(data.block_for_results())

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        return [AnalysisResultData("preparation_errors", _populations(experiment_data))], []


def _populations(data: ExperimentData) -> Populations:
    qubits = check_qubits(data.metadata["physical_qubits"])
    entries = [entry for entry in _entries(data, qubits) if "readings" in entry["metadata"]]
    if not entries:
        raise ValueError("The data hold no repeated measurements. Pass those of a RepeatedReadout.")
    labels = [entry["metadata"]["preparation"] for entry in entries]
    counts = [entry["counts"] for entry in entries]
    return preparation_errors_from_counts(labels, counts, readings=READINGS, qubits=qubits)


def _read(entries: list[dict[str, Any]], width: int, readings: int) -> tuple[np.ndarray, ShotTable]:
    codes = parse_preparations([entry["metadata"]["preparation"] for entry in entries], width)
    return codes, shot_table([entry["counts"] for entry in entries], readings * width)


def _rep_delay(stages: list[ExperimentData]) -> float | None:
    delays = {stage.metadata.get("rep_delay") for stage in stages} - {None}
    if len(delays) > 1:
        warn(
            f"The stages were taken with different values of rep_delay, {sorted(delays)} s, which "
            "changes how well qubits reset. Use one delay.",
            StaleCalibrationWarning,
        )
    return max(delays, default=None)


def _entries(stage: ExperimentData, qubits: tuple[int, ...]) -> list[dict[str, Any]]:
    """A stage's circuits in the order of submission, by which drift is told from crosstalk."""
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
    # The data arrive in the order in which the jobs finish. Those of version 0.1.0 name no other.
    place = {label: index for index, label in enumerate(stage.metadata.get("preparations", ()))}

    def order(entry: dict[str, Any]) -> tuple[int, str]:
        label = entry["metadata"]["preparation"]
        return place.get(label, 0), label

    return sorted(entries, key=order)
