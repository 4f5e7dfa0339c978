"""The two-stage calibration on a device, from a preview to the result."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ...arguments import Seed
from ...execution.call import Call
from ...execution.jobs.workload import Workload
from ...formats.archive import FilePath
from ..record import Origin
from ..result import Calibration, announce
from .budget import DefaultShots
from .run import CalibrationRun
from .stages import fit_stages

DEFAULT_SHOTS = DefaultShots(1_000_000)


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
    run = CalibrationRun(
        backend,
        qubits,
        options,
        shots=shots,
        qpu_seconds=qpu_seconds,
        checkpoint=checkpoint,
        seed=seed,
        progress=progress,
    )
    with Call(checkpoint, run.device, progress=progress) as call:
        first, *_ = run.stages(call)
        origin = Origin(run.device.name, run.device.rep_delay, first.started, vars(run.options))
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
    return CalibrationRun(backend, qubits, options, shots=shots, qpu_seconds=qpu_seconds).preview()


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
    run = CalibrationRun(
        backend,
        qubits,
        options,
        shots=shots,
        qpu_seconds=qpu_seconds,
        checkpoint=checkpoint,
        seed=seed,
        progress=progress,
    )
    with Call(Path(checkpoint), run.device, progress=progress) as call:
        return next(filter(None, (stage.poll() for stage in run.stages(call))), ())
