"""The jobs of one run: submitted, fetched, checked and kept."""

import hashlib
import secrets
import sys
import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, TypeVar

import numpy as np

from ...core.progress import track
from ...core.shots import ShotTable
from ...exceptions import ExecutionError, Message, Remedy
from ...formats.counts.bits import result_entries
from ..checkpoints.checkpoint import Checkpoint, JobRecord
from ..circuits.fingerprint import fingerprint
from ..devices.device import Device
from ..devices.options import option
from ..devices.service import FAILED, FINAL, failure_reason, status_of
from .reading import read_job
from .rows import Rows
from .splitting import Demand, Readings, Share
from .workload import workload_of

_Item = TypeVar("_Item")

# Work of this size takes a simulator long enough to be announced.
_LARGE_SHOTS = 1_000_000
_LARGE_CIRCUITS = 1_000


class Run:
    """A run under way. Making one submits what its checkpoint lacks, and waits for local jobs.

    A job that has failed is reported by the call that finds it so, which submits nothing. Only
    a later call runs its circuits again.

    Args:
        rows: The circuits and their shots. A checkpoint has its own shots, which hold.
        device: Where to run them.
        checkpoint: Keeps every job, and holds those of earlier calls. A remote device needs one.
        description: What to call the run on standard error.
        progress: Whether to show the workload and a bar there.
        stop: Once it is set, no further local job starts.

    Attributes:
        handles: The service's handle of each remote job that was pending or has been submitted.

    Raises:
        ExecutionError: A job failed, or could not be submitted or fetched. The others are kept.
    """

    def __init__(
        self,
        rows: Rows,
        device: Device,
        checkpoint: Checkpoint | None,
        description: str,
        *,
        progress: bool,
        stop: threading.Event,
    ) -> None:
        self._rows, self._device, self._checkpoint = rows, device, checkpoint
        self._progress, self._description = progress, description
        self._began = datetime.now(UTC)
        self.handles: list[Any] = []
        self._pending: dict[JobRecord, Any] = {}
        # A private job gives its result only once, so that is held until its bits are saved.
        self._fetched: dict[JobRecord, Any] = {}
        self._results: list[tuple[Share, ShotTable]] = []
        entropy = device.start_run(_content(rows) if device.seeded else 0)
        shots, first, earlier = rows.shots, 0, list[JobRecord]()
        if checkpoint is not None:
            self._recover(checkpoint)
            earlier, first = checkpoint.jobs(), checkpoint.next_number()
            shots = checkpoint.missing_shots(earlier)
        for number, share in enumerate(self._tracked(self._plan(shots, earlier)), first):
            if stop.is_set():
                raise self._error("The job was cancelled.")
            if device.remote:
                self._submit(JobRecord(number, share))
            else:
                self._run_locally(JobRecord(number, share), [*entropy, number])

    def poll(self) -> tuple[str, ...]:
        """Keep the bits of the jobs that are done, and return the ids of the others."""
        self._collect([job for job, handle in self._pending.items() if status_of(handle) in FINAL])
        return tuple(str(job.job_id) for job in self._pending)

    def readings(self) -> Readings:
        """Wait for all jobs, and return their bits."""
        self._collect(list(self._pending))
        if self._checkpoint is not None:
            return self._checkpoint.readings()
        return Readings.of(*zip(*self._results, strict=True))

    def table(self) -> ShotTable:
        """Wait for all jobs, and return the bits of each circuit."""
        return self.readings().merged()

    @property
    def started(self) -> datetime:
        """When the run began, in this call or in an earlier one."""
        return self._began if self._checkpoint is None else self._checkpoint.created

    def cancel(self) -> bool:
        """Cancel the remote jobs that have not ended, and tell whether there were any."""
        cancelled = False
        for job, handle in list(self._pending.items()):
            if status_of(handle) in FINAL:
                continue
            try:
                handle.cancel()
            except Exception as error:
                if status_of(handle) in FINAL:
                    continue
                message = f"Job {job.job_id} could not be cancelled: {_sentence(error)}"
                raise ExecutionError(message, self._kept.folder) from error
            cancelled = True
            # The user knows of this failure, so the next call may run the job again.
            if status_of(handle) in FAILED:
                self._kept.mark_failed(job)
        return cancelled

    @property
    def _kept(self) -> Checkpoint:
        assert self._checkpoint is not None, "remote jobs need a checkpoint"
        return self._checkpoint

    def _plan(self, shots: Sequence[int], earlier: list[JobRecord]) -> list[Share]:
        """The jobs for these shots, announced if they are remote or large."""
        device = self._device
        shares = self._rows.jobs(shots, [job.share for job in earlier], device)
        large = sum(shots) >= _LARGE_SHOTS or np.count_nonzero(shots) >= _LARGE_CIRCUITS
        if self._progress and shares and (device.remote or large):
            demands = self._rows.demands() if device.remote else [Demand()] * len(shots)
            work = workload_of(shares, device, demands)
            work = work if device.remote else replace(work, seconds=None)
            place = f" on {device.name}" if device.name else ""
            self._announce(f"{work}{place}")
        return shares

    def _announce(self, text: str) -> None:
        if self._progress:
            # A backend's name is foreign text, and must not steer the terminal.
            text = "".join(letter if letter.isprintable() else "?" for letter in text)
            print(f"{self._description or 'Running'}: {text}", file=sys.stderr, flush=True)

    def _run_locally(self, job: JobRecord, entropy: list[int]) -> None:
        try:
            pubs = self._rows.pubs(job.share, self._device)
            entries = self._device.run_locally(pubs, np.random.default_rng(entropy))
            bits = self._read(entries, job.share)
        except Exception as error:
            raise self._error(f"A job failed: {_sentence(error)}") from error
        if self._checkpoint is None:
            self._results.append((job.share, bits))
        else:
            self._checkpoint.save(job, bits)

    def _submit(self, job: JobRecord) -> None:
        service = self._device.service
        assert service is not None
        pubs = self._rows.pubs(job.share, self._device)
        if service.can_tag:
            # On disk first: the service may accept the job although its reply never arrives.
            job = replace(job, tag=f"cremst-{secrets.token_hex(12)}")
            self._kept.save(job)
        try:
            handle = service.submit(pubs, job.tag, self._announce)
        except Exception as error:
            raise self._error(f"A job could not be submitted: {_sentence(error)}") from error
        self._await(job, handle)
        service.remember(handle)

    def _await(self, job: JobRecord, handle: Any) -> None:
        """Put a remote job's id on disk, and count it as pending."""
        if job.job_id is None:
            job = replace(job, job_id=str(handle.job_id()))
            self._kept.save(job)
        self._pending[job] = handle
        self.handles.append(handle)

    def _recover(self, checkpoint: Checkpoint) -> None:
        """Take up the jobs of earlier calls, and report those that have failed since."""
        checkpoint.repair()
        for job in checkpoint.jobs():
            if checkpoint.has_bits(job):
                continue
            if (handle := self._handle_of(job)) is None:
                checkpoint.mark_failed(job)
            else:
                self._await(job, handle)
        if any(status_of(handle) in FAILED for handle in self.handles):
            self.poll()

    def _handle_of(self, job: JobRecord) -> Any:
        """The handle of an earlier call's job, or ``None`` if no service has ever had it."""
        service, name = self._device.service, job.job_id or job.tag
        if name is None:
            return None
        try:
            if service is None:
                raise ValueError("it is a remote job, but this device is local")
            return service.find(name) if job.job_id is None else service.fetch(name)
        except Exception as error:
            raise self._error(
                f"Job {name} could not be fetched: {_sentence(error)} It was not submitted again. "
                f"If it is gone for good, delete {self._kept.record_path(job)}."
            ) from error

    def _collect(self, jobs: list[JobRecord]) -> None:
        """Wait for remote jobs and put their bits on disk, even if some of them fail."""
        errors, failed = [], []
        for job in self._tracked(jobs):
            try:
                self._kept.save(job, self._fetch_bits(job))
                del self._pending[job], self._fetched[job]
            except ExecutionError as error:
                errors.append(error)
                failed += [job] * (status_of(self._pending[job]) in FAILED)
        # Only now, so that Ctrl-C cannot leave a failure marked that nobody was told of.
        for job in failed:
            self._kept.mark_failed(job)
        if errors:
            if len(errors) > 1:
                errors[0].add_note(f"{len(errors)} of {len(jobs)} jobs gave no bits.")
            raise errors[0]

    def _fetch_bits(self, job: JobRecord) -> ShotTable:
        handle = self._pending[job]
        try:
            if job not in self._fetched:
                self._fetched[job] = handle.result()
            return self._read(result_entries(self._fetched[job]), job.share)
        except Exception as error:
            # Only the service's word makes a job failed. Anything else may be the network.
            if status_of(handle) in FAILED:
                cause = f"failed: {_sentence(failure_reason(handle))}"
            elif job in self._fetched:
                cause = (
                    f"gave an unusable result: {_sentence(error)} To run it again, delete "
                    f"{self._kept.record_path(job)}."
                )
            else:
                cause = f"could not be fetched: {_sentence(error)}"
            if option(self._device.sampler, "options", "environment", "private"):
                cause += " A private job's result can be read only once, by any program."
            raise self._error(f"Job {job.job_id} {cause}") from error

    def _read(self, entries: list[Any], share: Share) -> ShotTable:
        sources = [self._rows.sources[row] for row in share.circuits]
        labels = [self._rows.labels[row] for row in share.circuits]
        return read_job(entries, sources, labels, share.shots, self._rows.width)

    def _tracked(self, items: list[_Item]) -> Iterable[_Item]:
        return track(items, total=len(items), description=self._description, enabled=self._progress)

    def _error(self, cause: str) -> ExecutionError:
        """An error that says how to go on."""
        if self._checkpoint is None:
            return ExecutionError(f"{cause} With a checkpoint folder, finished jobs are kept.")
        folder = self._checkpoint.folder
        message = Message(
            f"{cause} Finished and submitted jobs are kept. Repeat the call with ",
            Remedy.argument("checkpoint", folder),
            " to run only what is missing.",
        )
        return ExecutionError(message, folder)


def _content(rows: Rows) -> int:
    """A number that tells this run from others, so that one seed gives them different shots."""
    text = f"{fingerprint(rows.circuits([0])[0])}{list(rows.labels)}{list(rows.shots)}"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])


def _sentence(reason: Exception | str) -> str:
    return f"{str(reason).rstrip('. ') or type(reason).__name__}."
