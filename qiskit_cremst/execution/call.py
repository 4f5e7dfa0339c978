"""The one way into a run: a call, which keeps its runs in a folder."""

from __future__ import annotations

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..exceptions import ExecutionError, Message, Remedy
from ..formats.archive import FilePath
from .checkpoints.checkpoint import Checkpoint
from .devices.device import Device
from .jobs.rows import Rows
from .jobs.run import Run

# Long enough for another process to finish a submission, and short enough not to seem stuck.
_LOCK_SECONDS = 2


class Call:
    """The runs of one call. As a context, it is `working` and `locked`, and closes at the end.

    Args:
        folder: Keeps every job. Without one, remote jobs are kept in a temporary folder until the
            call has succeeded, so that what is paid for survives an error.
        device: Where they run.
        progress: Whether to announce large runs and show bars.

    Attributes:
        folder: The given or the temporary one, or ``None`` if nothing is kept.
        runs: Those that have been started.
        stop: Once it is set, no further job starts.
    """

    def __init__(self, folder: FilePath | None, device: Device, *, progress: bool = False) -> None:
        self.device, self.progress = device, progress
        self.folder = None if folder is None else Path(folder).absolute()
        if self.folder is not None and self.folder.is_file():
            raise ValueError(f"The checkpoint {self.folder} is a file. Name a folder.")
        self._is_temporary = folder is None and device.remote
        if self._is_temporary:
            self.folder = Path(tempfile.mkdtemp(prefix="cremst-"))
        self.runs: list[Run] = []
        self.stop = threading.Event()
        self._unkept: list[tuple[str, Rows, dict[str, Any], Run]] = []

    def __enter__(self) -> Call:
        self._exits = ExitStack()
        self._exits.enter_context(self.working())
        self._exits.enter_context(self.locked(""))
        return self

    def __exit__(self, *failure: Any) -> None:
        self._exits.__exit__(*failure)
        if failure[0] is None:
            self.close()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Give an exception, Ctrl-C included, a note that names a temporary folder with jobs."""
        try:
            yield
        except BaseException as error:
            texts = error, *getattr(error, "__notes__", ())
            if not (self._is_temporary and self.folder and any(self.folder.rglob("job-*"))):
                self.close()
            elif not any(str(self.folder) in str(text) for text in texts):
                remedy = Remedy.argument("checkpoint", self.folder)
                error.add_note(Message("The submitted jobs are kept. Resume with ", remedy, "."))
            raise

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        """Keep other processes out of a subfolder."""
        if self.folder is None or self._is_temporary:
            yield
            return
        from filelock import FileLock, Timeout

        lock = FileLock(self.folder / name / ".lock")
        try:
            lock.acquire(timeout=_LOCK_SECONDS)
        except Timeout:
            raise ExecutionError(
                f"Another process or thread is at work on this call in the checkpoint "
                f"{self.folder}. Wait for it to end and repeat the call, or use a new folder.",
                self.folder,
            ) from None
        except OSError:
            # Nobody can add a job to a folder that is only to be read.
            pass
        try:
            yield
        finally:
            lock.release()

    def close(self) -> None:
        """End a call that has succeeded."""
        if self._is_temporary and self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)

    def stored(self, name: str) -> Checkpoint | None:
        """The run of this name, if the folder holds one."""
        return None if self.folder is None else Checkpoint.open(self.folder, name)

    def run(self, name: str, rows: Rows, description: str = "", **identity: Any) -> Run:
        """Start or resume a run. Remote jobs have been submitted, and local ones run, on return.

        Args:
            name: Its subfolder.
            rows: Its circuits and shots.
            description: What to call it on standard error.
            **identity: What else a resumed run must match; see `Checkpoint.start`.
        """
        self.device.check_options()
        kept = None
        if self.folder is not None:
            kept = Checkpoint.start(self.folder, name, rows, self.device, **identity)
        run = Run(rows, self.device, kept, description, progress=self.progress, stop=self.stop)
        self.runs.append(run)
        if kept is None:
            self._unkept.append((name, rows, identity, run))
        return run

    def rescue(self) -> Path:
        """A folder that holds all finished runs, which is made now if there was none."""
        if self.folder is None:
            self.folder = Path(tempfile.mkdtemp(prefix="cremst-"))
            for name, rows, identity, run in self._unkept:
                kept = Checkpoint.start(self.folder, name, rows, self.device, **identity)
                kept.store(run.table())
        return self.folder
