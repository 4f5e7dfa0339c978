"""Talking to a service that keeps jobs: submitting them, finding them again, asking after them."""

import re
import time
from collections.abc import Callable, Sequence
from typing import Any

from qiskit.primitives import BackendSamplerV2

from ...exceptions import CremstWarning, warn
from .aer import Pub
from .options import (
    derives_from,
    in_job_mode,
    option,
    outside_sessions,
    with_copied_options,
    with_exact_twirling,
)

FAILED = ("ERROR", "CANCELLED")
FINAL = ("DONE", *FAILED)
# IBM takes five jobs a minute. Ten minutes leave room for other programs of the same user.
RATE_LIMIT_WAITS = (1, 4, 10, 15, 30, *[60] * 9)
_RATE_LIMIT = re.compile(r"\b429\b|too many requests|rate.?limit", re.IGNORECASE)
# The runtime knows of a batch that the user has closed, and the service of one that has timed out.
_CLOSED = re.compile(r"\b1217\b|(session|batch) (is|has been|was) closed", re.IGNORECASE)
# The runtime refuses a job with more tags.
_MAX_JOB_TAGS = 8


class Service:
    """The remote side of a sampler, or of a backend where there is no sampler."""

    def __init__(self, sampler: Any, backend: Any, client: Any) -> None:
        self._sampler, self._backend, self._client = sampler, backend, client

    @classmethod
    def of(cls, sampler: Any, backend: Any) -> "Service | None":
        """The service, if jobs outlive this process and can be fetched by their ids."""
        for client in (option(backend, "service"), option(sampler, "service")):
            if callable(option(client, "job")) and option(client, "is_local") is not True:
                return cls(sampler, backend, client)
        # Qiskit's wrapper and AQT's give their jobs ids that the backend does not know.
        if isinstance(sampler, BackendSamplerV2) or derives_from(sampler, "qiskit_aqt_provider"):
            return None
        return cls(sampler, backend, None) if callable(_fetcher(backend)) else None

    @property
    def can_tag(self) -> bool:
        """Whether `submit` can tag a job so that `find` finds it."""
        tags = option(self._sampler, "options", "environment", "job_tags") or []
        runtime = derives_from(self._sampler, "qiskit_ibm_runtime")
        return runtime and self._client is not None and len(tags) < _MAX_JOB_TAGS

    def submit(self, pubs: Sequence[Pub], tag: str | None, announce: Callable[[str], None]) -> Any:
        """Submit one job of equal shots, which `find` finds by its tag, and return its handle.

        A rate limit is waited out and announced. If a session or batch has closed, the job runs
        outside it.
        """
        for wait in RATE_LIMIT_WAITS:
            try:
                return self._submit_once(pubs, tag)
            except Exception as error:
                if not _is_rate_limit(error):
                    raise
            announce(f"the service's rate limit is reached, so the next try is in {wait} s")
            time.sleep(wait)
        return self._submit_once(pubs, tag)

    def remember(self, handle: Any) -> None:
        """Do what `fetch` needs of a new job: AQT restores only those that have been persisted."""
        if self._client is None and callable(option(handle, "persist")):
            handle.persist()

    def fetch(self, job_id: str) -> Any:
        """The job with this id."""
        if self._client is None:
            return _fetcher(self._backend)(job_id)
        return self._client.job(job_id)

    def find(self, tag: str) -> Any:
        """The job with this tag, or ``None`` if the service never got it."""
        return next(iter(self._client.jobs(job_tags=[tag])), None)

    def _submit_once(self, pubs: Sequence[Pub], tag: str | None) -> Any:
        shots = pubs[0][2]
        if self._sampler is None:
            return self._backend.run([circuit for circuit, _, _ in pubs], shots=shots)
        sampler = with_exact_twirling(self._sampler, shots)
        if tag is not None:
            sampler = with_copied_options(sampler)
            environment = sampler.options.environment
            environment.job_tags = [*(environment.job_tags or []), tag]
        try:
            return sampler.run(pubs)
        except Exception as error:
            runtime = derives_from(sampler, "qiskit_ibm_runtime")
            if not (runtime and _CLOSED.search(str(error))):
                raise
        warn("The batch or session has closed, so a job is submitted on its own.", CremstWarning)
        return outside_sessions(in_job_mode(sampler).run, pubs)


def status_of(handle: Any) -> str | None:
    """The name of a job's status, or ``None`` if the service cannot be asked."""
    try:
        status = handle.status()
    except Exception:
        return None
    return str(getattr(status, "name", status))


def failure_reason(handle: Any) -> str:
    """What the service says of a job that has failed or was cancelled."""
    try:
        said = str(option(handle.result(), "status") or status_of(handle))
    except Exception as error:
        said = str(error) or type(error).__name__
    # The runtime leaves out of its error why a job was cancelled.
    reason = option(handle, "_reason")
    return f"{said} {reason}" if isinstance(reason, str) and reason not in said else said


def _fetcher(backend: Any) -> Any:
    """The backend's method that finds a job by its id, in IQM's spelling or in AQT's."""
    return option(backend, "retrieve_job") or option(backend, "restore_job")


def _is_rate_limit(error: BaseException) -> bool:
    if isinstance(error, TypeError | ValueError):
        return False
    # The runtime wraps the HTTP error, whose status code stays in the context.
    codes = option(error, "status_code"), option(error, "__context__", "status_code")
    return 429 in codes or _RATE_LIMIT.search(str(error)) is not None
