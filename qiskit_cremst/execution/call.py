"""One call of a series: its rounds, each of which is a run with a checkpoint."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from qiskit import QuantumCircuit

from ..core.shots import ShotTable
from ..exceptions import ExecutionError, Message, Remedy
from .checkpoints.checkpoint import Checkpoint
from .checkpoints.rescue import Folder
from .checkpoints.run_names import RunNames, stem_of_circuits
from .circuits.sweep import Sweep
from .devices.device import Device
from .jobs.reading import with_width
from .jobs.rows import CircuitRows, Rows
from .jobs.run import Run
from .jobs.sweep_rows import SweepRows
from .jobs.workload import check_shots, common_shots

RunMore = Callable[[Sequence[Sweep]], list[ShotTable]]


@dataclass(frozen=True)
class Round:
    """Sweeps that have been checked and have their place in the folder, but have not started."""

    sweeps: Sequence[Sweep]
    rows: SweepRows
    checkpoint: Checkpoint | None

    def tables(self, run: Run) -> list[ShotTable]:
        """Wait for the round's run, and return one table for each sweep."""
        parts = run.table().split([len(sweep.shots) for sweep in self.sweeps])
        return [with_width(part, s.width) for part, s in zip(parts, self.sweeps, strict=True)]


class Call:
    """The runs of one call.

    Args:
        device: Where they run.
        folder: Where they are kept.
        names: The names in the series' own folder, or ``None`` if it has none.
        make_rows: Checks sweeps against the device.
        progress: Whether to announce large runs and show bars.
        description: What to call them there.

    Attributes:
        runs: Those that have been started.
        stop: Once it is set, no further job starts.
    """

    def __init__(
        self,
        device: Device,
        folder: Folder,
        names: RunNames | None,
        make_rows: Callable[[Sequence[Sweep]], SweepRows],
        progress: bool,
        description: str,
    ) -> None:
        self._device, self._folder, self._make_rows = device, folder, make_rows
        self._progress, self._description = progress, description
        self._names = RunNames(folder.path) if names is None and folder.path else names
        self._taken: list[str] = []
        self.runs: list[Run] = []
        self.stop = threading.Event()

    @contextmanager
    def resumable(self) -> Iterator[None]:
        """If the block fails, the next call of the same content takes up this one's runs."""
        if self._names is not None:
            self._names.take_again(self._taken)
        try:
            with self._folder.named_on_failure():
                yield
        except BaseException:
            self.give_up()
            raise

    def give_up(self) -> None:
        """Leave this call's runs to the next call of the same content."""
        if self._names is not None:
            self._names.give_back(self._taken)

    def interruption(self) -> ExecutionError:
        """The error of a call that was interrupted after its first round."""
        folder = self._folder.path
        remedy = Remedy.argument("checkpoint", folder)
        return ExecutionError(
            Message("The call was interrupted. Repeat it with ", remedy, "."), folder
        )

    def close(self) -> None:
        """End a call that has succeeded."""
        self._folder.discard()

    def prepare(self, sweeps: Sequence[Sweep]) -> Round | None:
        """Check the sweeps and find their checkpoint. Without sweeps there is no round."""
        if not sweeps:
            return None
        rows, checkpoint = self._make_rows(sweeps), None
        if self._names is not None:
            stem = self._names.stem_of_sweeps(sweeps, rows)
            checkpoint = self._checkpoint(
                stem, rows, sweeps[0].qubits, rows.asked_shots, rows.shots
            )
        return Round(sweeps, rows, checkpoint)

    def start(self, prepared: Round | None) -> Callable[[], list[ShotTable]]:
        """Start a round, and return the function that waits for its tables."""
        if prepared is None:
            return list
        run = self._run(prepared.rows, prepared.rows.shots, prepared.checkpoint)
        return lambda: prepared.tables(run)

    def run_more(self, sweeps: Sequence[Sweep]) -> list[ShotTable]:
        """Run a round to its end."""
        return self.start(self.prepare(sweeps))()

    def run_circuits(
        self, circuits: Sequence[QuantumCircuit], shots: Sequence[int], qubits: Sequence[int]
    ) -> ShotTable:
        """Run short circuits on these qubits, in a common unit of shots where that is needed."""
        asked, rows = check_shots(shots), CircuitRows(circuits, len(qubits), self._device)
        rounded, checkpoint = common_shots(asked, self._device), None
        if self._names is not None:
            stem = stem_of_circuits(circuits, asked)
            checkpoint = self._checkpoint(stem, rows, qubits, asked, rounded)
        return self._run(rows, rounded, checkpoint).table()

    def _checkpoint(
        self,
        stem: str,
        rows: Rows,
        qubits: Sequence[int],
        asked: Sequence[int],
        rounded: Sequence[int],
    ) -> Checkpoint:
        assert self._names is not None
        assert self._folder.path is not None
        self._taken.append(name := self._names.take(stem))
        return Checkpoint(
            self._folder.path,
            name,
            labels=rows.labels,
            shots=asked,
            rounded_shots=rounded,
            qubits=qubits,
            device_name=self._device.name,
            width=rows.width,
        )

    def _run(self, rows: Rows, shots: Sequence[int], checkpoint: Checkpoint | None) -> Run:
        run = Run(
            rows,
            shots,
            self._device,
            checkpoint,
            progress=self._progress,
            description=self._description,
            stop=self.stop,
            follow_up=bool(self.runs),
        )
        self.runs.append(run)
        return run
