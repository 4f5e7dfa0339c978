"""The two-stage calibration on a device, from a preview to the result."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ...arguments import Seed
from ...exceptions import AnalysisError, Message, Remedy
from ...execution.call import Call
from ...execution.checkpoints.checkpoint import Checkpoint
from ...execution.circuits.rotations import preparation_circuits
from ...execution.devices.device import Device
from ...execution.jobs.rows import CircuitRows
from ...execution.jobs.run import Run
from ...execution.jobs.workload import Workload, common_shots, workload
from ...formats.archive import FilePath
from ..crosstalk.survey import Survey
from ..options import check_named_qubits, cluster_columns, measuring_options, parse_options
from ..record import Origin
from ..result import Calibration, announce
from ..tomography.fit import coherent_qubits, tally_clusters
from . import design
from .design import Budget, DefaultShots
from .repeated_readout import check_repeated_readout, measured_by, measurement, repeated_circuits
from .stages import STAGE_NAMES, Measured, fit_stages, keep_fit_options, stage_count, stored_stage

DEFAULT_SHOTS = DefaultShots(1_000_000)
# With given clusters, no first stage tells how coherent they are. Most are nearly classical.
_UNKNOWN_CLASSICAL_FRACTION = 0.75


def calibrate(
    backend: BackendV2 | BaseSamplerV2,
    qubits: Iterable[int],
    *,
    shots: int = DEFAULT_SHOTS,
    qpu_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
    seed: Seed = None,
    **options: Any,
) -> Calibration:
    """Measure a device's readout: find its clusters, then fit each cluster's POVM.

    Args:
        backend: A ``BackendV2`` or any ``BaseSamplerV2``.
        qubits: The physical qubits. Include all that your circuits will measure.
        shots: The total over all circuits of both stages, which is never exceeded.
        qpu_seconds: A budget of estimated QPU time, in place of the default shots. If ``shots`` is
            given too, both limits hold.
        checkpoint: A folder that keeps every job. The same call then resumes after a failure,
            and submits only what is missing.
        progress: Whether to announce large runs and show bars.
        seed: Seeds a simulator that is given as a backend.
        **options: ``max_cluster_size``, ``preparation_errors`` and the other `CalibrationOptions`.

    Raises:
        ExecutionError: A job failed. Its ``checkpoint`` keeps the other remote jobs.
        AnalysisError: The analysis failed. Its ``checkpoint`` keeps all the data.
    """
    device = Device(backend, seed=seed)
    run = CalibrationRun(device, qubits, options, shots, qpu_seconds, checkpoint)
    with Call(checkpoint, device, progress=progress) as call:
        first, *_ = run.stages(call)
        chosen = vars(run.options)
        origin = Origin(device.name, device.rep_delay, first.started, chosen, device.calibration_id)
        with run.keeping_data(call):
            record = fit_stages(run.measured, run.qubits, run.options, origin, progress=progress)
        return announce(record)


def preview_calibration(
    backend: BackendV2 | BaseSamplerV2,
    qubits: Iterable[int],
    *,
    shots: int = DEFAULT_SHOTS,
    qpu_seconds: float | None = None,
    **options: Any,
) -> Workload:
    """The circuits, shots, jobs and time of `calibrate`. Nothing is submitted.

    The second stage depends on what the first finds; it is counted for the largest clusters.
    """
    return CalibrationRun(Device(backend), qubits, options, shots, qpu_seconds).preview()


def submit_calibration(
    backend: BackendV2 | BaseSamplerV2,
    qubits: Iterable[int],
    *,
    checkpoint: FilePath,
    shots: int = DEFAULT_SHOTS,
    qpu_seconds: float | None = None,
    progress: bool = True,
    seed: Seed = None,
    **options: Any,
) -> tuple[str, ...]:
    """Submit as much of `calibrate` as can run now, without waiting for remote jobs.

    The second stage needs the first one's data, so repeat the call once those jobs are done.

    Returns:
        The ids of the pending jobs. Once there are none, `Calibration.from_checkpoint` gives the
        result.

    Raises:
        ExecutionError: A job has failed or was cancelled. Only a later call submits it again.
    """
    device = Device(backend, seed=seed)
    run = CalibrationRun(device, qubits, options, shots, qpu_seconds, checkpoint)
    with Call(Path(checkpoint), device, progress=progress) as call:
        return next(filter(None, (stage.poll() for stage in run.stages(call))), ())


class CalibrationRun:
    """A calibration under way. All arguments are checked before anything is submitted."""

    def __init__(
        self,
        device: Device,
        qubits: Iterable[int],
        options: dict[str, Any],
        shots: int,
        qpu_seconds: float | None,
        checkpoint: FilePath | None = None,
    ) -> None:
        self.device, self.options = device, parse_options(options, measuring=True)
        self.qubits = device.check_qubits(qubits)
        check_named_qubits(self.options, self.qubits)
        self._measurement = measurement(self.options.instruction, self.qubits, device.target)
        if self.options.measures_preparation:
            check_repeated_readout(device)
        resumed = None if checkpoint is None else Checkpoint.open(checkpoint, STAGE_NAMES[0])
        jobs = stage_count(self.options)
        self.budget = Budget.of(shots, qpu_seconds, device, jobs=jobs, resumed=resumed)
        self.measured: list[Measured] = []
        self._largest = design.largest_clusters(len(self.qubits), self.options.max_cluster_size)
        self._first = self._in_common_unit(self._first_stage())

    def preview(self) -> Workload:
        """All that the run asks for, with the second stage at its largest."""
        first = workload(self._first.shots, self.device)
        if stage_count(self.options) == 1:
            return first
        rest = self.budget.shots - first.shots
        extremes = (design.cluster_stage(self._largest, rest, classical) for classical in (0, 1))
        seconds = [workload(self._in_common_unit(stage).shots, self.device) for stage in extremes]
        # Other clusters may leave less of the budget unspent.
        whole = workload([rest], self.device).seconds
        largest = max(seconds, key=lambda work: work.jobs)
        time = whole and max(whole, largest.seconds or 0)
        return first + replace(largest, shots=rest, seconds=time)

    def stages(self, call: Call) -> Iterator[Run]:
        """Start each stage. The caller waits for it, or stops, before asking for the next."""
        count = stage_count(self.options)
        for index, name in enumerate(STAGE_NAMES[:count]):
            # A resumed run keeps its design, even if this release would choose another.
            if (stored := call.stored(name)) is not None:
                stage = stored_stage(stored)
            elif index == 0:
                stage = self._first
            else:
                with self.keeping_data(call):
                    stage = self._in_common_unit(self._second_stage(call.progress))
            description = f"Calibration, stage {index + 1} of {count}"
            run = call.run(name, self._rows(stage), description, extra=self._extra(stage))
            if call.folder is not None:
                keep_fit_options(call.folder, self.options)
            yield run
            self.measured.append(Measured(stage, run.table()))

    @contextmanager
    def keeping_data(self, call: Call) -> Iterator[None]:
        """Turn a failure of the analysis into an error that says where the data are."""
        try:
            yield
        except Exception as error:
            keep_fit_options(folder := call.rescue(), self.options)
            message = Message(
                f"The analysis failed ({error!r}). The data are kept in {folder}. Try again with ",
                Remedy.argument("checkpoint", folder),
                Remedy(", or pass that folder to Calibration.from_checkpoint.", "."),
            )
            raise AnalysisError(message, folder) from error

    def _rows(self, stage: design.Stage) -> CircuitRows:
        target, repeated = self.device.target, stage.codes[: stage.repeated]
        circuits = repeated_circuits(repeated, self.qubits, target) if stage.repeated else []
        circuits += preparation_circuits(stage.codes[stage.repeated :], self.qubits, target)
        circuits = measured_by(self._measurement, circuits)
        return CircuitRows(circuits, stage.shots, self.qubits, self.device)

    def _in_common_unit(self, stage: design.Stage) -> design.Stage:
        return replace(stage, shots=common_shots(stage.shots, self.device))

    def _extra(self, stage: design.Stage) -> dict[str, Any]:
        """What a resumed run must match."""
        settings = {"rep_delay": self.device.rep_delay, "options": measuring_options(self.options)}
        repeated = {"repeated": stage.repeated} if stage.repeated else {}
        return self.budget.as_extra() | settings | repeated

    def _first_stage(self) -> design.Stage:
        if not self.options.measures_preparation:
            return self._first_tomography(1.0)
        tomography = self._first_tomography(1 - design.REPEATED_SHARE)
        self.budget.check(sum(design.repeated_weights(len(self.qubits))) / design.REPEATED_SHARE)
        return design.with_repeated(tomography, int(design.REPEATED_SHARE * self.budget.shots))

    def _first_tomography(self, available: float) -> design.Stage:
        """The first stage, if tomography has this share of the budget."""
        options, width, shots = self.options, len(self.qubits), int(available * self.budget.shots)
        if options.clusters is not None:
            clusters = cluster_columns(options.clusters, self.qubits)
            self.budget.check(sum(map(len, design.cluster_rows(clusters))) / available)
            return design.cluster_stage(clusters, shots, _UNKNOWN_CLASSICAL_FRACTION)
        if options.stages == 1 and options.strength < min(options.max_cluster_size, width):
            size = options.max_cluster_size
            cause = f"One stage of strength {options.strength} cannot determine clusters of {size}."
            way = Remedy("Raise strength, or lower max_cluster_size.", "Lower --max-cluster-size.")
            raise ValueError(Message(cause, " ", way))
        codes = design.survey_rows(width, options.design, options.strength)
        share = 1.0 if options.stages == 1 else design.FIRST_STAGE_SHARE
        second = sum(map(len, design.cluster_rows(self._largest))) / (1 - share) if share < 1 else 0
        self.budget.check(max(len(codes) / share, second) / available)
        return design.even_stage(codes, int(share * shots))

    def _second_stage(self, progress: bool) -> design.Stage:
        first = self.measured[0]
        survey = Survey(first.table, first.codes, self.options, progress)
        clusters = survey.planned_clusters
        # Crosstalk looks coherent on a lone qubit, so test the largest groups that the data allow.
        tested = survey.clusters
        flags = coherent_qubits(tally_clusters(first.table, first.codes, tested))
        coherent = {c for group, on in zip(tested, flags, strict=True) if on.any() for c in group}
        classical = sum(len(cluster) for cluster in clusters if coherent.isdisjoint(cluster))
        rest = self.budget.shots - sum(first.stage.shots)
        return design.cluster_stage(clusters, rest, classical / len(self.qubits))
