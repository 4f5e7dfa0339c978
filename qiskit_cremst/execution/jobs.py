"""Circuits in, bits out: on any device, in as many jobs as it needs."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from qiskit import QuantumCircuit

from ..arguments import check_count
from ..core.progress import track
from ..core.shots import ShotTable
from ..exceptions import ExecutionError
from ..formats.registers import own_register
from ..limits import MAX_CIRCUITS, MAX_SHOTS
from .checkpoint import Checkpoint, rescue_folder
from .device import Device
from .run import Run, label_of, status_of
from .splitting import join, split

RESCUED_RUN = "run"
JOB_SECONDS = 2.0
_LARGE_SHOTS = 1_000_000
_LARGE_CIRCUITS = 1_000


@dataclass(frozen=True)
class Workload:
    """What a run asks of a device.

    Attributes:
        circuits: The number of circuits.
        shots: The shots of all circuits together.
        jobs: The number of jobs.
        seconds: The estimated QPU time, or ``None`` on a device that tells no ``rep_delay``.

    Examples:
        >>> print(Workload(64, 600_000, 1) + Workload(256, 1_400_000, 2))
        320 circuits, 2,000,000 shots, 3 jobs
    """

    circuits: int
    shots: int
    jobs: int
    seconds: float | None = field(default=None, compare=False)

    def __add__(self, other: Workload) -> Workload:
        if not isinstance(other, Workload):
            return NotImplemented
        times = [part.seconds for part in (self, other) if part.seconds is not None]
        return Workload(
            self.circuits + other.circuits,
            self.shots + other.shots,
            self.jobs + other.jobs,
            sum(times) if times else None,
        )

    def __str__(self) -> str:
        parts = (self.circuits, "circuit"), (self.shots, "shot"), (self.jobs, "job")
        return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in parts)


def workload(shots: Sequence[int], device: Device) -> Workload:
    """What circuits with these shots would ask of the device. Nothing is submitted."""
    checked = _check_shots(shots)
    jobs, each = len(split(checked, device.limits)), device.seconds_per_shot
    seconds = None if each is None else jobs * JOB_SECONDS + sum(checked) * each
    return Workload(len(checked), sum(checked), jobs, seconds)


def common_shots(shots: Sequence[int], device: Device) -> tuple[int, ...]:
    """The shots in one unit, so that they fit one job, if the device needs equal shots."""
    checked = _check_shots(shots)
    unit = min(checked) if device.limits.equal_shots else 1
    return tuple(count - count % unit for count in checked)


def affordable_shots(seconds: float, device: Device, *, jobs: int = 1) -> int:
    """The most shots of short circuits whose estimated QPU time is within a budget.

    Args:
        seconds: The budget.
        device: Where they run.
        jobs: How many runs, one after the other, share them.
    """
    if device.seconds_per_shot is None:
        raise ValueError("The device tells no rep_delay, so its time is unknown. Give shots.")
    return int((seconds - jobs * JOB_SECONDS) / device.seconds_per_shot)


def run_circuits(
    circuits: Sequence[QuantumCircuit],
    shots: Sequence[int],
    width: int,
    device: Device,
    *,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
    description: str = "",
) -> ShotTable:
    """Run each circuit for exactly its shots.

    Args:
        circuits: Circuits that the device can run as they are.
        shots: The shots of each circuit.
        width: The number of measured qubits.
        device: Where to run them.
        checkpoint: Keeps every job, and holds the jobs of earlier calls, which are not repeated.
            Without one, a remote run is kept in a temporary folder until it has succeeded.
        progress: Whether to show the workload and a bar on standard error.
        description: What to call the run there.

    Returns:
        The bits, in the order of the circuits.

    Raises:
        ExecutionError: A job failed, or could not be submitted or fetched. The others are kept.
    """
    shots = _check_run(circuits, shots, width, device, checkpoint)
    if checkpoint is None and device.remote:
        with rescue_folder(None, device) as folder:
            assert folder is not None
            rescue = Checkpoint(
                folder,
                RESCUED_RUN,
                labels=[label_of(circuit.metadata) for circuit in circuits],
                shots=shots,
                qubits=_measured_qubits(circuits[0], width),
                device_name=device.name,
            )
            _finish(Run(circuits, shots, width, device, rescue), device, progress, description)
            return rescue.table()
    run = Run(circuits, shots, width, device, checkpoint)
    if checkpoint is not None:
        _finish(run, device, progress, description)
        return checkpoint.table()
    if progress:
        _announce(run, device, description)
    jobs = track(run.planned, total=len(run.planned), description=description, enabled=progress)
    return join([job.share for job in run.planned], [run.run_locally(job) for job in jobs])


def submit_circuits(
    circuits: Sequence[QuantumCircuit],
    shots: Sequence[int],
    width: int,
    device: Device,
    checkpoint: Checkpoint,
    *,
    progress: bool = False,
    description: str = "",
) -> tuple[str, ...]:
    """Submit what the checkpoint lacks, and keep the bits of the jobs that are done.

    Remote jobs are not waited for. Local ones are, as they cannot be fetched later. The arguments
    are those of `run_circuits`.

    Returns:
        The ids of the jobs that are still pending. If there are none, the checkpoint is complete.
    """
    shots = _check_run(circuits, shots, width, device, checkpoint)
    run = Run(circuits, shots, width, device, checkpoint)
    _start(run, device, progress, description)
    pending = []
    for job, handle in run.pending:
        if status_of(handle) in ("DONE", "ERROR", "CANCELLED"):
            run.collect(job, handle)
        else:
            pending.append(str(job.job_id))
    return tuple(pending)


def check_bound(circuit: QuantumCircuit) -> None:
    """Refuse a circuit with free parameters."""
    if circuit.num_parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters[:5])
        raise ValueError(
            f"The circuit has unbound parameters ({names}"
            f"{', ...' * (circuit.num_parameters > 5)}). Bind them with assign_parameters."
        )


def _start(run: Run, device: Device, progress: bool, description: str) -> None:
    if progress:
        _announce(run, device, description)
    for job in track(
        run.planned, total=len(run.planned), description=description, enabled=progress
    ):
        if device.remote:
            run.submit(job)
        else:
            run.run_locally(job)


def _finish(run: Run, device: Device, progress: bool, description: str) -> None:
    _start(run, device, progress, description)
    errors = []
    waiting = track(run.pending, total=len(run.pending), description=description, enabled=progress)
    for job, handle in waiting:
        try:
            run.collect(job, handle)
        except ExecutionError as error:
            errors.append(error)
    if errors:
        if len(errors) > 1:
            errors[0].add_note(f"{len(errors)} of {len(run.pending)} jobs gave no bits.")
        raise errors[0]


def _announce(run: Run, device: Device, description: str) -> None:
    shares = [job.share for job in run.planned]
    circuits = {circuit for share in shares for circuit in share.circuits}
    work = Workload(len(circuits), sum(sum(share.shots) for share in shares), len(shares))
    large = work.shots >= _LARGE_SHOTS or work.circuits >= _LARGE_CIRCUITS
    if work.jobs and (device.remote or large):
        place = f" on {device.name}" if device.name else ""
        print(f"{description or 'Running'}: {work}{place}", file=sys.stderr, flush=True)


def _check_shots(shots: Sequence[int]) -> list[int]:
    if not 1 <= len(shots) <= MAX_CIRCUITS:
        raise ValueError(f"There are {len(shots):,} circuits. Run 1 to {MAX_CIRCUITS:,} at a time.")
    return [check_count(count, "A circuit's shots", most=MAX_SHOTS) for count in shots]


def _check_run(
    circuits: Sequence[QuantumCircuit],
    shots: Sequence[int],
    width: int,
    device: Device,
    checkpoint: Checkpoint | None,
) -> list[int]:
    """Refuse, before anything is paid for, a run that could not succeed."""
    checked = _check_shots(shots)
    if len(circuits) != len(checked):
        raise ValueError(
            f"There are {len(circuits):,} circuits, but {len(checked):,} shot numbers. "
            "Give one for each circuit."
        )
    for circuit in circuits:
        check_bound(circuit)
        sizes = {register.name: register.size for register in circuit.cregs}
        if (bits := sizes.get(own_register(sizes), circuit.num_clbits)) > width:
            raise ValueError(f"A circuit measures {bits} bits, but there are {width} qubits.")
    device.check_options()
    if checkpoint is not None:
        kept = list(checkpoint.shots), checkpoint.width, checkpoint.device_name
        if kept != (checked, width, device.name):
            raise ValueError(
                f"The checkpoint {checkpoint.folder} holds a different run, with other shots, "
                "qubits or device. Repeat the call that made it, or use a new folder."
            )
    return checked


def _measured_qubits(circuit: QuantumCircuit, width: int) -> list[int]:
    """The qubit behind each of the last ``width`` bits, or -1 where there is none."""
    source = {
        step.clbits[0]: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name == "measure"
    }
    return [source.get(clbit, -1) for clbit in circuit.clbits[-width:]]
