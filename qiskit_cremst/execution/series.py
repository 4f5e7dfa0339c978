"""A series of calls that is not known beforehand, such as an optimiser's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from qiskit import QuantumCircuit

from ..core.cache import Cache
from ..core.shots import ShotTable
from ..formats.archive import FilePath
from .call import Call, RunMore
from .checkpoints.rescue import Folder
from .checkpoints.run_names import RunNames
from .circuits.rotations import Rotations
from .circuits.sweep import Sweep
from .devices.device import Device
from .jobs.sweep_rows import SweepRows
from .jobs.workload import Workload
from .series_job import LocalJob, RemoteJob, SeriesJob

_Result = TypeVar("_Result")

Runner = Callable[[Sequence[QuantumCircuit], Sequence[int]], ShotTable]


class Series:
    """Calls whose runs are named by their content, so that a repeated program finds them again.

    The n-th run of the same circuits has a checkpoint of its own, and so gets new shots.

    Args:
        folder: Keeps every job.
        device: Where they run.
        qubits: The measured qubits of the circuits that are given to `call`.
        progress: Whether to announce large runs and show bars.
    """

    def __init__(
        self, folder: FilePath | None, device: Device, qubits: Sequence[int] = (), *, progress: bool
    ) -> None:
        self._folder = None if folder is None else Path(folder).absolute()
        self._device, self._qubits, self._progress = device, qubits, progress
        self._names = None if self._folder is None else RunNames(self._folder)
        self._rotations: Cache[Rotations] = Cache(8)
        # Local jobs take turns in the order of their calls, since they share random numbers.
        self._worker = ThreadPoolExecutor(max_workers=1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_worker"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _worker=ThreadPoolExecutor(max_workers=1))

    @property
    def holds_released_runs(self) -> bool:
        """Whether the folder holds a run of format version 1, which release 0.1.0 wrote."""
        return self._names is not None and self._names.has_version_1

    def holds(self, sweeps: Sequence[Sweep]) -> bool:
        """Whether these sweeps would resume a run in the folder that no call has taken yet."""
        if self._names is None or not sweeps:
            return False
        return self._names.holds(sweeps, partial(self._rows, sweeps))

    def preview(self, sweeps: Sequence[Sweep]) -> Workload:
        """What `start` would submit. It refuses what `start` would refuse."""
        return self._rows(sweeps).workload() if sweeps else Workload(0, 0, 0)

    def start(
        self,
        sweeps: Sequence[Sweep],
        finish: Callable[[list[ShotTable], RunMore], _Result],
        description: str,
    ) -> SeriesJob[_Result]:
        """Run sweeps. Remote jobs have been submitted when this returns.

        Args:
            sweeps: The first round.
            finish: Makes the job's result from one table for each sweep. Its second argument runs
                a further round of sweeps, and returns their tables.
            description: What to call the work on standard error.
        """
        call = self._new_call(description)
        with call.resumable():
            first = call.prepare(sweeps)
            if self._device.remote:
                return RemoteJob(call, first, finish)
            return LocalJob(call, first, finish, self._worker)

    @contextmanager
    def call(self, description: str) -> Iterator[Runner]:
        """A function that runs circuits. If the block fails, its runs are left to be resumed."""
        call = self._new_call(description)
        with call.resumable():
            yield partial(call.run_circuits, qubits=self._qubits)
        call.close()

    def _new_call(self, description: str) -> Call:
        folder = Folder(self._folder, self._device)
        return Call(self._device, folder, self._names, self._rows, self._progress, description)

    def _rows(self, sweeps: Sequence[Sweep]) -> SweepRows:
        return SweepRows(sweeps, self._device, self._rotations)
