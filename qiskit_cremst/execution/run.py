"""The jobs of one run: submitted, fetched, checked and kept."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..core.shots import ShotTable
from ..exceptions import ExecutionError
from ..formats.counts import result_entries
from .aer import Pub
from .checkpoint import Checkpoint, JobRecord
from .device import Device
from .fingerprint import fingerprint
from .reading import BitSource, label_of, read_job
from .splitting import Share, split


class Run:
    """What is left to do of a run. Creating one submits nothing.

    Attributes:
        pending: The remote jobs whose bits are not on disk yet, each with the service's handle.
        planned: The jobs still to submit.
    """

    def __init__(
        self,
        circuits: Sequence[QuantumCircuit],
        shots: list[int],
        width: int,
        device: Device,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._circuits = circuits
        self._width = width
        self._device = device
        self._checkpoint = checkpoint
        content = f"{fingerprint(circuits[0])}{[label_of(c.metadata) for c in circuits]}{shots}"
        digest = hashlib.sha256(content.encode()).digest()
        self._entropy = device.start_run(int.from_bytes(digest[:8]))
        self.pending: list[tuple[JobRecord, Any]] = []
        first = 0
        if checkpoint is not None:
            alive = [
                job
                for job in checkpoint.jobs()
                if checkpoint.has_bits(job) or self._recover(job, checkpoint)
            ]
            shots, first = checkpoint.missing_shots(alive), checkpoint.next_number()
        shares = split(shots, device.limits)
        self.planned = [JobRecord(first + index, share) for index, share in enumerate(shares)]

    def run_locally(self, job: JobRecord) -> ShotTable:
        """Run a job to its end."""
        rng = np.random.default_rng([*self._entropy, job.number])
        try:
            bits = self._checked(self._device.run_locally(self._pubs(job.share), rng), job.share)
        except Exception as error:
            raise self.error(f"A job failed: {_reason(error)}") from error
        if self._checkpoint is not None:
            self._checkpoint.save(job, bits)
        return bits

    def submit(self, job: JobRecord) -> None:
        """Submit a remote job and put its id on disk."""
        assert self._checkpoint is not None
        if self._device.can_tag:
            # On disk first: the service may accept the job although its reply never arrives.
            job = replace(job, tag=f"cremst-{secrets.token_hex(12)}")
            self._checkpoint.save(job)
        try:
            handle = self._device.submit(self._pubs(job.share), job.tag)
        except Exception as error:
            raise self.error(f"A job could not be submitted: {_reason(error)}") from error
        job = replace(job, job_id=str(handle.job_id()))
        self._checkpoint.save(job)
        self.pending.append((job, handle))

    def collect(self, job: JobRecord, handle: Any) -> None:
        """Wait for a remote job and put its bits on disk."""
        assert self._checkpoint is not None
        try:
            result = handle.result()
        except Exception as error:
            # Only the service's word makes a job failed. Anything else may be the network.
            failed = status_of(handle) in ("ERROR", "CANCELLED")
            verb = "failed" if failed else "could not be fetched"
            raise self.error(f"Job {job.job_id} {verb}: {_reason(error)}") from error
        try:
            bits = self._checked(result_entries(result), job.share)
        except (TypeError, ValueError) as error:
            if status_of(handle) in ("ERROR", "CANCELLED"):
                raise self.error(f"Job {job.job_id} failed: {_reason(error)}") from error
            raise self.error(
                f"Job {job.job_id} gave an unusable result: {_reason(error)} To run it again, "
                f"delete {self._checkpoint.record_path(job)}."
            ) from error
        self._checkpoint.save(job, bits)

    def error(self, cause: str) -> ExecutionError:
        """An error that says how to go on."""
        if self._checkpoint is None:
            return ExecutionError(f"{cause} With a checkpoint folder, finished jobs are kept.")
        folder = self._checkpoint.folder
        return ExecutionError(
            f"{cause} Finished and submitted jobs are kept. Repeat the call with "
            f"checkpoint='{folder}' to run only what is missing.",
            folder,
        )

    def _recover(self, job: JobRecord, checkpoint: Checkpoint) -> bool:
        """Take up a job of an earlier call, and tell whether it can still give its bits."""
        handle = None
        if job.job_id is not None or job.tag is not None:
            try:
                if not self._device.remote:
                    raise ValueError("it is a remote job, but this device is local")
                if job.job_id is not None:
                    handle = self._device.fetch(job.job_id)
                elif job.tag is not None:
                    handle = self._device.find(job.tag)
            except Exception as error:
                raise self.error(
                    f"Job {job.job_id or job.tag} could not be fetched: {_reason(error)} It was "
                    "not submitted again. If it is gone for good, delete "
                    f"{checkpoint.record_path(job)}."
                ) from error
        if handle is None or status_of(handle) in ("ERROR", "CANCELLED"):
            checkpoint.mark_failed(job)
            return False
        if job.job_id is None:
            job = replace(job, job_id=str(handle.job_id()))
            checkpoint.save(job)
        self.pending.append((job, handle))
        return True

    def _pubs(self, share: Share) -> list[Pub]:
        pairs = zip(share.circuits, share.shots, strict=True)
        return [(self._circuits[circuit], None, shots) for circuit, shots in pairs]

    def _checked(self, entries: list[Any], share: Share) -> ShotTable:
        """The bits of a job, if they are of the circuits and shots asked for."""
        circuits = [self._circuits[index] for index in share.circuits]
        further = [c.metadata.get("further_clbits", ()) for c in circuits]
        sources = [
            BitSource.of(c, [c.clbits[k] for k in f])
            for c, f in zip(circuits, further, strict=True)
        ]
        labels = [label_of(circuit.metadata) for circuit in circuits]
        return read_job(entries, sources, labels, share.shots, self._width)


def status_of(handle: Any) -> str | None:
    """The name of a job's status, or ``None`` if the service cannot be asked."""
    try:
        status = handle.status()
    except Exception:
        return None
    return str(getattr(status, "name", status))


def _reason(error: Exception) -> str:
    return f"{str(error).rstrip('. ') or type(error).__name__}."
