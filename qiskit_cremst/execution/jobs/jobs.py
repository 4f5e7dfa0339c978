"""Circuits in, bits out: on any device, in as many jobs as it needs."""

from collections.abc import Sequence

from qiskit import QuantumCircuit

from ...core.shots import ShotTable
from ..checkpoints.checkpoint import Checkpoint
from ..checkpoints.rescue import rescue_folder
from ..devices.device import Device
from .rows import CircuitRows
from .run import Run
from .workload import check_shots

RESCUED_RUN = "run"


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
        circuits: Short circuits that the device can run as they are.
        shots: The shots of each circuit.
        width: The number of measured bits. A circuit with fewer gets zeros in the rest.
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
    rows, shots = _checked(circuits, shots, width, device, checkpoint)
    with rescue_folder(None if checkpoint is None else checkpoint.folder, device) as folder:
        if checkpoint is None and folder is not None:
            checkpoint = Checkpoint(
                folder,
                RESCUED_RUN,
                labels=rows.labels,
                shots=shots,
                qubits=_measured_qubits(circuits[0], width),
                device_name=device.name,
                width=width,
            )
        run = Run(rows, shots, device, checkpoint, progress=progress, description=description)
        return run.table()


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
    and errors are those of `run_circuits`.

    Returns:
        The ids of the jobs that are still pending. If there are none, the checkpoint is complete.
    """
    rows, shots = _checked(circuits, shots, width, device, checkpoint)
    return Run(rows, shots, device, checkpoint, progress=progress, description=description).poll()


def _checked(
    circuits: Sequence[QuantumCircuit],
    shots: Sequence[int],
    width: int,
    device: Device,
    checkpoint: Checkpoint | None,
) -> tuple[CircuitRows, list[int]]:
    """Refuse, before anything is paid for, a run that could not succeed."""
    checked = check_shots(shots)
    if len(circuits) != len(checked):
        raise ValueError(
            f"There are {len(circuits):,} circuits, but {len(checked):,} shot numbers. "
            "Give one for each circuit."
        )
    rows = CircuitRows(circuits, width, device)
    device.check_options()
    if checkpoint is not None:
        kept = list(checkpoint.shots), checkpoint.width, checkpoint.device_name
        if kept != (checked, width, device.name):
            raise ValueError(
                f"The checkpoint {checkpoint.folder} holds a different run, with other shots, "
                "qubits or device. Repeat the call that made it, or use a new folder."
            )
    return rows, checked


def _measured_qubits(circuit: QuantumCircuit, width: int) -> list[int]:
    """The qubit behind each of the last ``width`` bits, or -1 where there is none."""
    source = {
        step.clbits[0]: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name == "measure"
    }
    return [source.get(clbit, -1) for clbit in circuit.clbits[-width:]]
