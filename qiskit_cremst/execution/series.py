"""Checkpoints for a series of runs that is not known beforehand, such as an optimiser's."""

import hashlib
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, PrimitiveJob

from ..core.shots import ShotTable
from ..formats.archive import FilePath
from .checkpoint import Checkpoint, rescue_folder
from .circuits import BasisLayers
from .device import Device
from .fingerprint import fingerprint
from .jobs import Workload, run_circuits, workload
from .reading import label_of, with_width
from .sweep import Sweep

Runner = Callable[[Sequence[QuantumCircuit], Sequence[int]], ShotTable]
RunMore = Callable[[Sequence[Sweep]], list[ShotTable]]


class Series:
    """Runs that are named by their content, so that a repeated program finds its own again.

    The n-th run of the same circuits has a checkpoint of its own, and so gets new shots.
    """

    def __init__(
        self, folder: FilePath | None, device: Device, qubits: Sequence[int] = (), *, progress: bool
    ) -> None:
        self._folder, self._device, self._qubits, self._progress = folder, device, qubits, progress
        self._taken: set[str] = set()
        self._lock = threading.Lock()

    @property
    def holds_released_runs(self) -> bool:
        """Whether the folder holds a run of format version 1."""
        return False

    def holds(self, sweeps: Sequence[Sweep]) -> bool:
        """Whether these sweeps would resume a run in the folder."""
        return False

    def preview(self, sweeps: Sequence[Sweep]) -> Workload:
        """What `start` would submit."""
        shots = [count for sweep in sweeps for count in sweep.shots]
        return workload(shots, self._device) if shots else Workload(0, 0, 0)

    def start(
        self,
        sweeps: Sequence[Sweep],
        finish: Callable[[list[ShotTable], RunMore], Any],
        description: str,
    ) -> BasePrimitiveJob:
        """Run the sweeps. The job's result is ``finish(tables, run_more)``."""

        def work() -> Any:
            with self.call(description) as run:

                def run_more(more: Sequence[Sweep]) -> list[ShotTable]:
                    if not more:
                        return []
                    circuits = [circuit for sweep in more for circuit in self._circuits(sweep)]
                    table = run(circuits, [count for sweep in more for count in sweep.shots])
                    parts = table.split([len(sweep.shots) for sweep in more])
                    return [with_width(p, s.width) for p, s in zip(parts, more, strict=True)]

                return finish(run_more(sweeps), run_more)

        job = PrimitiveJob(work)
        job._submit()
        return job

    def _circuits(self, sweep: Sweep) -> list[QuantumCircuit]:
        layers = BasisLayers(sweep.codes, sweep.qubits, self._device.target)
        circuits = []
        for circuit, values in zip(layers.append_to(sweep.circuit), sweep.values, strict=True):
            if circuit.num_parameters:
                circuit.assign_parameters(values, inplace=True)
            kept = [sweep.circuit.clbits[index] for index in sweep.kept_clbits]
            if kept and not circuit.name.startswith("reference_"):
                circuit.metadata["further_clbits"] = [circuit.find_bit(c).index for c in kept]
            circuits.append(circuit)
        return circuits

    @contextmanager
    def call(self, description: str) -> Iterator[Runner]:
        """A function that runs circuits. If the block fails, its runs are left to be resumed."""
        names: list[str] = []

        def run(circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> ShotTable:
            kept = None
            width = max(
                c.cregs[-1].size + len(c.metadata.get("further_clbits", ())) for c in circuits
            )
            if folder is not None:
                names.append(self._free_name(circuits, shots))
                kept = Checkpoint(
                    folder,
                    names[-1],
                    labels=[label_of(circuit.metadata) for circuit in circuits],
                    shots=shots,
                    qubits=self._qubits,
                    device_name=self._device.name,
                    width=width,
                )
            return run_circuits(
                circuits,
                shots,
                width,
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
