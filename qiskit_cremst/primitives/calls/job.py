"""The job that a primitive's ``run`` returns."""

from __future__ import annotations

import threading
import uuid
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from ...execution.devices.service import status_of

if TYPE_CHECKING:
    from .series import Work

# Several remote jobs have the first of these that any of them has.
_PRECEDENCE = ("ERROR", "CANCELLED", "RUNNING", "QUEUED", "VALIDATING", "INITIALIZING", "DONE")


class SeriesJob(BasePrimitiveJob[PrimitiveResult, JobStatus]):
    """One call of a primitive. A copy or a pickle of it waits for the result, and holds that."""

    def __init__(
        self, job_id: str, outcome: Future[PrimitiveResult], remote_ids: tuple[str, ...] = ()
    ) -> None:
        super().__init__(job_id)
        self._outcome, self._remote_ids = outcome, remote_ids

    def __reduce__(self) -> tuple:
        return _finished_job, (self.job_id(), self.result(), self.remote_job_ids)

    @property
    def remote_job_ids(self) -> tuple[str, ...]:
        """The service's ids of the jobs that this call has submitted or resumed."""
        return self._remote_ids

    def result(self) -> PrimitiveResult:
        """Wait for the result."""
        return self._outcome.result()

    def status(self) -> JobStatus:
        """How far the work is."""
        if not self._outcome.done():
            return JobStatus.RUNNING
        return JobStatus.DONE if self._outcome.exception() is None else JobStatus.ERROR

    def cancel(self) -> bool:
        """Stop the work that has not ended, and tell whether there was any."""
        return False

    def done(self) -> bool:
        """Whether the work has succeeded."""
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        """Whether the work is under way."""
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        """Whether the work was cancelled."""
        return self.status() == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Whether the work has succeeded, failed or been cancelled."""
        return self.status() in JOB_FINAL_STATES


class LocalJob(SeriesJob):
    """Work that a background thread does, and that stops after the simulator's current job."""

    def __init__(self, work: Work, worker: Executor) -> None:
        def finish() -> PrimitiveResult:
            with work.resumable():
                return work.finish()

        self._stop = work.call.stop
        super().__init__(str(uuid.uuid4()), worker.submit(finish))

    def result(self) -> PrimitiveResult:
        try:
            return super().result()
        except KeyboardInterrupt:
            # The interpreter waits for the thread before it exits.
            self._stop.set()
            raise

    def status(self) -> JobStatus:
        status = super().status()
        return JobStatus.CANCELLED if self._stop.is_set() and status == JobStatus.ERROR else status

    def cancel(self) -> bool:
        if self._outcome.done():
            return False
        self._stop.set()
        return True


class RemoteJob(SeriesJob):
    """Jobs at a service. No thread waits for them: `result` does, so that Ctrl-C reaches it."""

    def __init__(self, work: Work) -> None:
        self._work, self._call = work, work.call
        self._waiting = threading.Lock()
        ids = self.remote_job_ids
        super().__init__(ids[0] if len(ids) == 1 else str(uuid.uuid4()), Future())

    @property
    def remote_job_ids(self) -> tuple[str, ...]:
        return tuple(str(handle.job_id()) for handle in self._handles())

    def result(self) -> PrimitiveResult:
        with self._waiting:
            if not self._outcome.done():
                with self._work.resumable():
                    self._outcome.set_result(self._work.finish())
                self._call.close()
        return super().result()

    def status(self) -> JobStatus:
        if self._outcome.done():
            return JobStatus.DONE
        found = {status_of(handle) for handle in self._handles()}
        # A job that cannot be asked has not been seen to end.
        known = {name if name in _PRECEDENCE else "RUNNING" for name in found}
        return JobStatus[min(known, key=_PRECEDENCE.index, default="DONE")]

    def cancel(self) -> bool:
        cancelled = [run.cancel() for run in self._call.runs]
        if any(cancelled):
            self._call.stop.set()
            self._work.give_up()
        return any(cancelled)

    def _handles(self) -> list[Any]:
        return [handle for run in self._call.runs for handle in run.handles]


def _finished_job(job_id: str, result: PrimitiveResult, remote_ids: tuple[str, ...]) -> SeriesJob:
    outcome: Future[PrimitiveResult] = Future()
    outcome.set_result(result)
    return SeriesJob(job_id, outcome, remote_ids)
