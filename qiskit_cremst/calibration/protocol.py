"""The two-stage calibration on a device, from a preview to the result."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ..arguments import Seed, check_count
from ..core.labels import format_labels, parse_preparations
from ..core.pauli import PREPARATION_LETTERS
from ..exceptions import AnalysisError
from ..execution.checkpoint import Checkpoint, rescue_folder
from ..execution.circuits import preparation_circuits
from ..execution.device import Device
from ..execution.jobs import Workload, run_circuits, submit_circuits, workload
from ..formats.archive import FilePath
from ..limits import MAX_SHOTS
from . import design
from .crosstalk.survey import Survey
from .options import FITTING_OPTIONS, cluster_columns, options_without, parse_options
from .record import Origin
from .result import Calibration, announce
from .stages import STAGE_NAMES, Measured, fit_stages, stage_count
from .tomography.fit import coherent_qubits, tally_clusters

DEFAULT_SHOTS = 1_000_000
# With given clusters, no first stage tells how coherent they are.
_UNKNOWN_CLASSICAL_FRACTION = 0.75


def calibrate(
    backend: BackendV2 | BaseSamplerV2,
    qubits: Iterable[int],
    *,
    shots: int = DEFAULT_SHOTS,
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
        checkpoint: A folder that keeps every job. The same call then resumes after a failure,
            and submits only what is missing.
        progress: Whether to announce large runs and show bars.
        seed: Seeds a simulator that is given as a backend.
        **options: ``max_cluster_size=4`` and the other `CalibrationOptions`.

    Raises:
        ExecutionError: A job failed. Its ``checkpoint`` keeps the other remote jobs.
        AnalysisError: The analysis failed. Its ``checkpoint`` keeps all the data.
    """
    run = _Run(backend, qubits, shots, options, seed=seed, progress=progress)
    with rescue_folder(checkpoint, run.device) as folder:
        for stage, kept in run.stages(folder):
            table = run_circuits(*run.job(stage), checkpoint=kept, **run.display())
            run.measured.append(Measured(stage.codes, table))
        origin = Origin(run.device.name, run.device.rep_delay, run.started, vars(run.options))
        with run.keeping_data(folder):
            record = fit_stages(run.measured, run.qubits, run.options, origin, progress=progress)
        return announce(record)


def preview_calibration(
    backend: BackendV2 | BaseSamplerV2,
    qubits: Iterable[int],
    *,
    shots: int = DEFAULT_SHOTS,
    **options: Any,
) -> Workload:
    """The circuits, shots and jobs that `calibrate` would ask for. Nothing is submitted.

    The second stage depends on what the first finds; it is counted for the largest clusters.
    """
    run = _Run(backend, qubits, shots, options, seed=None, progress=False)
    first = workload(run.first_stage.shots, run.device)
    if stage_count(run.options) == 1:
        return first
    stages = [design.cluster_stage(run.largest, run.shots - first.shots, end) for end in (0, 1)]
    second = max((workload(stage.shots, run.device) for stage in stages), key=lambda w: w.jobs)
    return first + Workload(second.circuits, run.shots - first.shots, second.jobs)


def submit_calibration(
    backend: BackendV2 | BaseSamplerV2,
    qubits: Iterable[int],
    *,
    checkpoint: FilePath,
    shots: int = DEFAULT_SHOTS,
    progress: bool = True,
    seed: Seed = None,
    **options: Any,
) -> tuple[str, ...]:
    """Submit as much of `calibrate` as can run now, without waiting for remote jobs.

    The second stage needs the first one's data, so repeat the call once those jobs are done.

    Returns:
        The ids of the pending jobs. Once there are none, `Calibration.from_checkpoint` gives the
        result.
    """
    run = _Run(backend, qubits, shots, options, seed=seed, progress=progress)
    for stage, kept in run.stages(Path(checkpoint)):
        assert kept is not None
        if pending := submit_circuits(*run.job(stage), kept, **run.display()):
            return pending
        run.measured.append(Measured(stage.codes, kept.table()))
    return ()


class _Run:
    """A calibration under way. All arguments are checked before anything is submitted."""

    def __init__(
        self,
        backend: BackendV2 | BaseSamplerV2,
        qubits: Iterable[int],
        shots: int,
        options: dict[str, Any],
        *,
        seed: Seed,
        progress: bool,
    ) -> None:
        self.options = parse_options(options, measuring=True)
        self.device = Device(backend, seed=seed)
        self.qubits = self.device.check_qubits(qubits)
        self.shots = check_count(shots, "shots", most=MAX_SHOTS)
        self.progress, self.started = progress, datetime.now(UTC)
        self.largest = design.largest_clusters(len(self.qubits), self.options.max_cluster_size)
        self.first_stage = self._first_stage()
        self.measured: list[Measured] = []

    def stages(self, folder: Path | None) -> Iterator[tuple[design.Stage, Checkpoint | None]]:
        """Each stage with its checkpoint. The caller adds its data before asking for the next."""
        for index, name in enumerate(STAGE_NAMES[: stage_count(self.options)]):
            # A resumed run keeps its design, even if this release would choose another.
            stored = None if folder is None else Checkpoint.open(folder, name)
            if stored is not None:
                stage = design.Stage(parse_preparations(stored.labels), stored.shots)
                self.started = min(self.started, stored.created)
            elif index == 0:
                stage = self.first_stage
            else:
                with self.keeping_data(folder):
                    stage = self._second_stage()
            yield stage, None if folder is None else self._checkpoint(folder, name, stage)

    def job(self, stage: design.Stage) -> tuple[list, tuple[int, ...], int, Device]:
        """The circuits, shots, width and device."""
        circuits = preparation_circuits(stage.codes, self.qubits, self.device.target)
        return circuits, stage.shots, len(self.qubits), self.device

    def display(self) -> dict[str, Any]:
        stage = f"{len(self.measured) + 1} of {stage_count(self.options)}"
        return {"progress": self.progress, "description": f"Calibration, stage {stage}"}

    @contextmanager
    def keeping_data(self, folder: Path | None) -> Iterator[None]:
        """Turn a failure of the analysis into an error that says where the data are."""
        try:
            yield
        except Exception as error:
            if folder is None:
                folder = Path(tempfile.mkdtemp(prefix="cremst-"))
                for name, done in zip(STAGE_NAMES, self.measured, strict=False):
                    stage = design.Stage(done.codes, tuple(done.table.shots))
                    self._checkpoint(folder, name, stage).store(done.table)
            raise AnalysisError(
                f"The analysis failed ({error!r}). The data are kept in {folder}. Repeat the call "
                "with that checkpoint, or pass it to Calibration.from_checkpoint.",
                folder,
            ) from error

    def _checkpoint(self, folder: Path, name: str, stage: design.Stage) -> Checkpoint:
        options = options_without(self.options, FITTING_OPTIONS)
        return Checkpoint(
            folder,
            name,
            labels=format_labels(stage.codes, PREPARATION_LETTERS),
            shots=stage.shots,
            qubits=self.qubits,
            device_name=self.device.name,
            extra={"shots": self.shots, "rep_delay": self.device.rep_delay, "options": options},
        )

    def _first_stage(self) -> design.Stage:
        options, width = self.options, len(self.qubits)
        if options.clusters is not None:
            clusters = cluster_columns(options.clusters, self.qubits)
            design.check_budget(self.shots, sum(map(len, design.cluster_rows(clusters))))
            return design.cluster_stage(clusters, self.shots, _UNKNOWN_CLASSICAL_FRACTION)
        if options.stages == 1 and options.strength < min(options.max_cluster_size, width):
            raise ValueError(
                f"One stage of strength {options.strength} cannot determine clusters of "
                f"{options.max_cluster_size}. Raise strength, or lower max_cluster_size."
            )
        codes = design.survey_rows(width, options.design, options.strength)
        share = 1.0 if options.stages == 1 else design.FIRST_STAGE_SHARE
        second = sum(map(len, design.cluster_rows(self.largest))) / (1 - share) if share < 1 else 0
        design.check_budget(self.shots, max(len(codes) / share, second))
        return design.even_stage(codes, int(share * self.shots))

    def _second_stage(self) -> design.Stage:
        first = self.measured[0]
        survey = Survey(first.table, first.codes, self.options, self.progress)
        clusters = survey.clusters()
        # Crosstalk looks coherent on a lone qubit, so test the largest groups that the data allow.
        tested = survey.clusters(first.codes)
        flags = coherent_qubits(tally_clusters(first.table, first.codes, tested))
        coherent = {c for own, flag in zip(tested, flags, strict=True) if flag.any() for c in own}
        classical = sum(len(own) for own in clusters if coherent.isdisjoint(own)) / len(self.qubits)
        return design.cluster_stage(clusters, self.shots - int(first.table.shots.sum()), classical)
