"""A primitive's calls, which are not known beforehand, as an optimiser's are not.

A call is named by its request and by which repeat of that it is, and not by its seed, its
calibration or its plan. A finished call replays its stored result. An unfinished one goes on by its
stored plan, under its stored calibration.
"""

from __future__ import annotations

import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult

from ...core.cache import Cache
from ...exceptions import CheckpointWarning, FileFormatError, noting_warnings, warn
from ...execution.call import Call
from ...execution.checkpoints.checkpoint import Checkpoint, check_same_experiment
from ...execution.checkpoints.settings import physical_settings
from ...execution.circuits.rotations import Rotations
from ...execution.devices.device import Device
from ...execution.jobs.rows import SweepRows
from ...execution.jobs.run import Run
from ...execution.jobs.workload import Workload
from ...formats.archive import FilePath
from ...mitigation.tiling import Tiling
from . import storage
from .job import LocalJob, RemoteJob
from .legacy import Found, LegacyRuns
from .task import Output, Round, Schedule, Task

_DESCRIPTIONS = {"estimator": "Estimating", "sampler": "Sampling"}
# A round of so many times the preview's shots is announced.
_UNFORESEEN = 2
# One lock for all folders, which leaves them free to be pickled.
_TAKING = threading.Lock()
MakeTask = Callable[[Tiling | None], Task]


class Turns:
    """The names that a primitive's calls have taken. A new primitive starts with none."""

    def __init__(self) -> None:
        self.taken: set[str] = set()
        self.has_left_the_path = False

    def __deepcopy__(self, memo: dict) -> Turns:
        # A copy of a primitive must take its own turns, or it would replay the original's shots.
        return self


class Series:
    """The calls of one primitive, whose constructor documents the arguments."""

    def __init__(
        self,
        kind: str,
        device: Device,
        tiling: Tiling | None,
        checkpoint: FilePath | None,
        *,
        progress: bool,
        reanalyse: bool,
    ) -> None:
        if reanalyse and checkpoint is None:
            raise ValueError("reanalyse=True needs the checkpoint folder that holds the shots.")
        self.kind, self.device, self.tiling, self.reanalyse = kind, device, tiling, reanalyse
        self.folder = None if checkpoint is None else Path(checkpoint).absolute()
        self.turns, self.progress = Turns(), progress
        self.legacy = LegacyRuns(self.folder, device)
        self._rotations: Cache[Rotations] = Cache(8)
        self._tilings: Cache[Tiling | None] = Cache(4)
        self._has_calibration: Path | None = None
        # Local jobs take turns in the order of their calls, since they share random numbers.
        self._worker = ThreadPoolExecutor(max_workers=1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_worker"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _worker=ThreadPoolExecutor(max_workers=1))

    def preview(self, make_task: MakeTask) -> Workload:
        """What a new call would submit. It refuses what `start` would refuse."""
        task = make_task(self.tiling)
        parts = [self.rows(task, one).workload() for one in task.foreseen()]
        return sum(parts, Workload(0, 0, 0, overhead=float(task.overhead)))

    def start(self, request: Iterable[object], make_task: MakeTask) -> BasePrimitiveJob:
        """Run, resume or replay a call. Remote jobs have been submitted when this returns.

        Args:
            request: All that the user asked for, as arrays and JSON data. It is read only if
                there is a folder.
            make_task: Sets the call up under a calibration.
        """
        call = Call(self.folder, self.device, progress=self.progress)
        work = Work(self, call, make_task)
        with work.resumable():
            work.open(request)
        return RemoteJob(work) if self.device.remote else LocalJob(work, self._worker)

    def rows(self, task: Task, schedule: Schedule) -> SweepRows:
        """A round's circuits, checked against the device."""
        return SweepRows(task.sweeps(schedule), self.device, self._rotations)

    @cached_property
    def calibration_name(self) -> str | None:
        """See `storage.calibration_name`."""
        return storage.calibration_name(None if self.tiling is None else self.tiling.source)

    def keep_calibration(self, folder: Path) -> None:
        """Put the primitive's own calibration in a folder."""
        if self.tiling and self.calibration_name and self._has_calibration != folder:
            storage.save_calibration(folder / self.calibration_name, self.tiling.source)
            self._has_calibration = folder

    def tiling_of(self, folder: Path, name: str | None) -> Tiling | None:
        """The calibration that a stored call is to be analysed with."""

        def load() -> Tiling | None:
            try:
                return None if name is None else Tiling(storage.load_calibration(folder / name))
            except (FileFormatError, FileNotFoundError) as error:
                warn(f"{error} The calibration of this call takes its place.", CheckpointWarning)
                return self.tiling

        is_own = self.reanalyse or name == self.calibration_name
        return self.tiling if is_own else self._tilings.get(name, load)

    def warn_if_off_the_path(self) -> None:
        """Before the first new call, warn of stored ones that the program has not asked for."""
        if self.folder is None or self.turns.has_left_the_path:
            return
        self.turns.has_left_the_path, is_due = True, self.legacy.has_unasked(self.turns.taken)
        with suppress(FileNotFoundError), os.scandir(self.folder / self.kind) as entries:
            others = (e for e in entries if f"{self.kind}/{e.name}" not in self.turns.taken)
            is_due = is_due or any(storage.plan_path(Path(e), 0).exists() for e in others)
        if is_due:
            warn(
                f"The checkpoint {self.folder} holds calls that this program has not repeated, "
                "but none with these circuits, observables, values and shots, so this call is paid "
                "for. If it should have been replayed, stop now, and seed the optimiser and the "
                "transpiler as before.",
                CheckpointWarning,
            )


class Work:
    """One call, from its request to its result.

    Attributes:
        call: Its runs.
    """

    def __init__(self, series: Series, call: Call, make_task: MakeTask) -> None:
        self._series, self.call, self._make_task = series, call, make_task
        self._name = ""
        self._taken: list[str] = []
        self._rounds: list[Round] = []
        self._stored: storage.Result | None = None
        # The round that is planned, and then under way.
        self._next: tuple[str, Schedule, SweepRows] | None = None
        self._run: Run | None = None
        self._planned = 0
        self._is_legacy = self._is_closed = False

    @contextmanager
    def resumable(self) -> Iterator[None]:
        """If the block fails, the next call with this request takes up this one's runs."""
        self._series.turns.taken.update(self._taken)
        try:
            with self.call.working():
                yield
        except BaseException:
            self.give_up()
            raise

    def give_up(self) -> None:
        """Leave this call's runs to the next one with its request."""
        self._series.turns.taken.difference_update(self._taken)

    def open(self, request: Iterable[object]) -> None:
        """Find the call in the folder, or plan it. Bad input is refused here."""
        series, folder, device = self._series, self.call.folder, self.call.device
        self._task, old = self._make_task(series.tiling), None
        if folder is not None:
            self._context = storage.Context(
                series.calibration_name, device.name, physical_settings(device)
            )
            with _TAKING:
                old = series.legacy.first_round(self._task, series.turns.taken)
                stem = f"{series.kind}/{storage.digest(request)}"
                names = (f"{stem}-{turn}" for turn in ([old.name] if old else itertools.count()))
                self._name = next(name for name in names if name not in series.turns.taken)
                self._take(self._name, *([old.name] if old else []))
            self._is_legacy, self._is_closed = old is not None, bool(old and old.is_complete)
        with self.call.locked(self._name):
            self._open_stored()
            if self._stored is None:
                self._plan(old)
                if device.remote:
                    self._submit()

    def finish(self) -> PrimitiveResult:
        """Wait for each round, and start the next. It may be called again after an error."""
        if self._stored is None:
            with self.call.locked(self._name):
                outputs = self._measure_and_analyse()
            results = self._task.results(outputs, self._rounds.copy)
        else:
            assert self.call.folder is not None
            for _ in range(self._stored.rounds):
                # A seeded simulator must not repeat these shots in a later call.
                self.call.device.start_run(0)
            for warning in self._stored.warnings:
                warn(warning.args[0], type(warning))
            read = partial(_stored_rounds, self.call.folder, self._name, self._stored.rounds)
            results = self._task.results(self._stored.outputs, read)
        return PrimitiveResult(results, metadata={"version": 2})

    def _take(self, *names: str) -> None:
        self._taken += names
        self._series.turns.taken.update(names)

    def _open_stored(self) -> None:
        """Take up what the folder holds of this call: its calibration, and its result."""
        if (folder := self.call.folder) is None:
            return
        path = folder / self._name
        self._stored = _unless_damaged(path / "result.npz", partial(storage.load_result, path))
        if self._stored is not None:
            context = self._stored.context
        elif (plan := self._stored_plan(0)) is not None:
            context = plan[0]
        else:
            return
        if self._is_legacy and (second := self._stored_plan(1)) is not None:
            self._take(second[1])
        check_same_experiment(folder, context._asdict(), self._context._asdict())
        self._context = context
        if (
            tiling := self._series.tiling_of(folder, context.calibration)
        ) is not self._series.tiling:
            self._task = self._make_task(tiling)
        if self._series.reanalyse and self._stored is not None:
            self._stored, self._is_closed = None, True

    def _stored_plan(self, index: int) -> tuple[storage.Context, str, Schedule] | None:
        if (folder := self.call.folder) is None:
            return None
        path = folder / self._name
        plan = _unless_damaged(
            storage.plan_path(path, index), partial(storage.load_plan, path, index)
        )
        if plan is not None:
            _unless_damaged(folder / plan[1], partial(Checkpoint.open, folder, plan[1]))
        return plan

    def _plan(self, old: Found | None = None) -> None:
        """Find or make the next round, check it, and put its plan on disk."""
        series, folder, index = self._series, self.call.folder, len(self._rounds)
        schedule: Schedule | None
        if (stored := self._stored_plan(index)) is not None:
            _, run, schedule = stored
        else:
            if self._is_legacy and index == 1:
                old = series.legacy.second_round(self._task, self._rounds[0], series.turns.taken)
            run, schedule = old[:2] if old else (f"{self._name}/round-{index}", None)
            if not old and not self._is_closed:
                schedule = self._task.schedule(self._rounds)
                self._announce_if_unforeseen(schedule)
        self._next = (
            None if schedule is None else (run, schedule, series.rows(self._task, schedule))
        )
        if folder is not None and schedule is not None:
            self._take(run)
            if stored is None and old:
                with suppress(OSError):
                    self._keep_plan(folder, run, schedule)
            elif stored is None:
                if not index:
                    series.warn_if_off_the_path()
                if (folder / run).exists():
                    _set_aside(folder / run)
                self._keep_plan(folder, run, schedule)
        self._run, self._planned = None, index

    def _announce_if_unforeseen(self, schedule: Schedule | None) -> None:
        if schedule is None or not self._rounds or not self._series.progress:
            return
        foreseen = sum(one.shots.sum() for one in self._task.foreseen())
        if (shots := schedule.shots.sum()) > _UNFORESEEN * foreseen:
            print(
                f"The precision needs a further round of {shots:,} shots, where the preview had "
                f"{foreseen:,} in all. max_shots limits it.",
                file=sys.stderr,
            )

    def _keep_plan(self, folder: Path, run: str, schedule: Schedule) -> None:
        if not self._rounds:
            self._series.keep_calibration(folder)
        storage.save_plan(folder / self._name, len(self._rounds), self._context, run, schedule)

    def _submit(self) -> None:
        if self._next is not None and self._run is None:
            name, _, rows = self._next
            self._run = self.call.run(name, rows, _DESCRIPTIONS[self._series.kind])

    def _measure_and_analyse(self) -> list[Output]:
        with noting_warnings() as raised:
            while self._next is not None:
                if self._planned == len(self._rounds):
                    self._submit()
                    assert self._run is not None
                    self._rounds.append(Round(self._next[1], self._run.readings()))
                self._plan()
            outputs = self._task.outputs(self._rounds)
        if self._series.folder is not None and self._rounds and not self._series.reanalyse:
            kept = [warning for warning in raised if not isinstance(warning, CheckpointWarning)]
            result = storage.Result(self._context, len(self._rounds), outputs, kept)
            storage.save_result(self._series.folder / self._name, result)
        return outputs


def _stored_rounds(folder: Path, name: str, count: int) -> list[Round]:
    plans = [storage.load_plan(folder / name, index) for index in range(count)]
    runs = [plan and Checkpoint.open(folder, plan[1]) for plan in plans]
    rounds = [Round(p[2], run.readings()) for p, run in zip(plans, runs, strict=True) if p and run]
    if len(rounds) < count:
        raise FileFormatError(f"{folder / name} has lost this call's shots. Restore the folder.")
    return rounds


def _unless_damaged(path: Path, load: Callable[[], Any]) -> Any:
    """What is loaded, or ``None`` after a damaged file or folder has been set aside."""
    try:
        return load()
    except FileFormatError as error:
        if "newer than" in str(error):
            raise
        warn(f"{error} It is set aside, and made anew.", CheckpointWarning)
        _set_aside(path)
        return None


def _set_aside(path: Path) -> None:
    names = (path.with_name(f"{path.name}.damaged-{turn}") for turn in itertools.count())
    path.rename(next(name for name in names if not name.exists()))
