"""Checkpoints for a series of runs that is not known beforehand, such as an optimiser's."""

import hashlib
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from qiskit import QuantumCircuit

from ..core.shots import ShotTable
from ..formats.archive import FilePath
from .checkpoint import Checkpoint, rescue_folder
from .device import Device
from .fingerprint import fingerprint
from .jobs import run_circuits
from .run import label_of

Runner = Callable[[Sequence[QuantumCircuit], Sequence[int]], ShotTable]


class Series:
    """Runs that are named by their content, so that a repeated program finds its own again.

    The n-th run of the same circuits has a checkpoint of its own, and so gets new shots.
    """

    def __init__(
        self, folder: FilePath | None, device: Device, qubits: Sequence[int], *, progress: bool
    ) -> None:
        self._folder, self._device, self._qubits, self._progress = folder, device, qubits, progress
        self._taken: set[str] = set()
        self._lock = threading.Lock()

    @contextmanager
    def call(self, description: str) -> Iterator[Runner]:
        """A function that runs circuits. If the block fails, its runs are left to be resumed."""
        names: list[str] = []

        def run(circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> ShotTable:
            kept = None
            if folder is not None:
                names.append(self._free_name(circuits, shots))
                kept = Checkpoint(
                    folder,
                    names[-1],
                    labels=[label_of(circuit.metadata) for circuit in circuits],
                    shots=shots,
                    qubits=self._qubits,
                    device_name=self._device.name,
                )
            return run_circuits(
                circuits,
                shots,
                len(self._qubits),
                self._device,
                checkpoint=kept,
                progress=self._progress,
                description=description,
            )

        try:
            with rescue_folder(self._folder, self._device) as folder:
                yield run
        except BaseException:
            self._taken.difference_update(names)
            raise
        if self._folder is None:
            self._taken.difference_update(names)

    def _free_name(self, circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> str:
        content = f"{[*map(fingerprint, circuits)]}{[*map(int, shots)]}"
        digest = hashlib.sha256(content.encode()).hexdigest()[:32]
        with self._lock:
            names = (f"series-{digest}-{turn}" for turn in itertools.count())
            self._taken.add(name := next(own for own in names if own not in self._taken))
        return name
