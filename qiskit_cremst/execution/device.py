"""One face for every backend and sampler."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..arguments import Seed, check_qubits
from . import aer
from .aer import Pub
from .circuits import check_target_qubits
from .runners import choose_runner, derives_from, option, with_own_options
from .splitting import MAX_EXECUTIONS, JobLimits

# Simulators hold a string for every shot of a job, and a killed process loses the job in hand.
_LOCAL_EXECUTIONS = 1_000_000
_LOCAL_CIRCUITS = 1_000
_MAX_JOB_TAGS = 8


class Device:
    """A backend or a sampler, which is never changed.

    Args:
        backend_or_sampler: A ``BackendV2`` or any ``BaseSamplerV2``.
        seed: Seeds a simulator that is given as a backend. A sampler keeps to its own seed.

    Attributes:
        name: The backend's name, else the sampler's, else ``None``.
        target: The device's qubits and gates, or ``None`` where any gate goes on any qubit.
        rep_delay: The seconds between shots, if known.
        limits: What one job may hold.
        remote: Whether jobs outlive this process and can be fetched by their ids.

    Raises:
        ValueError: The sampler twirls measurements or does not return bits.
    """

    def __init__(self, backend_or_sampler: BackendV2 | BaseSamplerV2, *, seed: Seed = None) -> None:
        self._sampler, self._backend = _sampler_and_backend(backend_or_sampler)
        sampler, backend = self._sampler, self._backend
        self.check_options()
        name = option(sampler, "name") if backend is None else backend.name
        self.name: str | None = name if isinstance(name, str) else None
        self.target: Target | None = None
        if backend is not None and not aer.is_unconstrained(backend):
            self.target = backend.target
        self.rep_delay = _rep_delay(sampler, backend)
        self.seconds_per_shot = None if self.rep_delay is None else self.rep_delay + 100e-6

        self._service = _remote_service(sampler, backend)
        self.remote = self._service is not None or callable(option(backend, "retrieve_job"))
        self._runtime = derives_from(sampler, "qiskit_ibm_runtime")
        # The runtime's local mode is a rehearsal, so it gets the limits of hardware.
        large_jobs = self.remote or self._runtime
        self.limits = JobLimits(
            max_circuits=_least(
                option(sampler, "max_circuits"),
                option(backend, "max_circuits"),
                None if large_jobs else _LOCAL_CIRCUITS,
            ),
            max_shots=_least(option(sampler, "max_shots"), _configured(backend, "max_shots")),
            max_executions=MAX_EXECUTIONS if large_jobs else _LOCAL_EXECUTIONS,
            equal_shots=large_jobs,
            repeat_circuits=self.remote,
        )

        self._runner = choose_runner(sampler, backend)
        self._seeds = [own % 2**64 for own in self._runner.seeds]
        if seed is not None and sampler is None:
            self._seeds.append(int(np.random.default_rng(seed).integers(2**63)))
        self._runs = 0

    def check_qubits(self, qubits: Iterable[int]) -> tuple[int, ...]:
        """The qubits as a tuple, if the device has them all."""
        checked = check_qubits(qubits)
        check_target_qubits(checked, self.target)
        return checked

    def check_options(self) -> None:
        """Refuse a sampler that changes the detector, or does not return bits."""
        options = option(self._sampler, "options")
        if option(options, "twirling", "enable_measure"):
            raise ValueError(
                "The sampler has measurement twirling on, which changes the detector from shot "
                "to shot. Set sampler.options.twirling.enable_measure = False."
            )
        meas_type = option(options, "execution", "meas_type")
        if meas_type not in (None, "classified"):
            raise ValueError(
                f"The sampler has meas_type={meas_type!r}, which gives no bits. "
                "Set sampler.options.execution.meas_type = 'classified'."
            )
        if (level := _run_option(self._sampler, self._backend, "meas_level")) in (0, 1):
            raise ValueError(f"meas_level={int(level)} gives no bits. Set meas_level=2.")

    def start_run(self, content: int) -> list[int]:
        """Entropy for a new run: reproducible if the device is seeded, and new on every call.

        ``content`` tells the run from others that a new `Device` of the same seed would start.
        """
        self._runs += 1
        return [
            *(self._seeds or [int(np.random.default_rng().integers(2**63))]),
            self._runs,
            content,
        ]

    def run_locally(self, pubs: Sequence[Pub], rng: np.random.Generator) -> list[Any]:
        """Run one job to its end, and return one entry of counts for each pub."""
        return self._runner.run(pubs, rng)

    @property
    def can_tag(self) -> bool:
        """Whether `submit` can tag a job so that `find` finds it."""
        tags = option(self._sampler, "options", "environment", "job_tags") or []
        return self._runtime and self._service is not None and len(tags) < _MAX_JOB_TAGS

    def submit(self, pubs: Sequence[Pub], tag: str | None = None) -> Any:
        """Submit one remote job of equal shots, and return it without waiting."""
        sampler = self._sampler
        if sampler is None:
            return self._backend.run([circuit for circuit, _, _ in pubs], shots=pubs[0][2])
        if tag is not None:
            sampler = with_own_options(sampler)
            environment = sampler.options.environment
            environment.job_tags = [*(environment.job_tags or []), tag]
        return sampler.run(pubs)

    def fetch(self, job_id: str) -> Any:
        """The remote job with this id."""
        if self._service is None:
            return self._backend.retrieve_job(job_id)
        return self._service.job(job_id)

    def find(self, tag: str) -> Any:
        """The remote job with this tag, or ``None`` if the service never got it."""
        return next(iter(self._service.jobs(job_tags=[tag])), None)


def _sampler_and_backend(given: Any) -> tuple[Any, Any]:
    if isinstance(given, BackendV2):
        if derives_from(given, "qiskit_ibm_runtime.ibm_backend"):
            from qiskit_ibm_runtime import SamplerV2

            return SamplerV2(mode=given), given
        return None, given
    if not isinstance(given, BaseSamplerV2):
        found = f"the class {given.__name__}" if isinstance(given, type) else type(given).__name__
        raise TypeError(
            "Pass a BackendV2 or a BaseSamplerV2, such as AerSimulator() or "
            f"SamplerV2(mode=backend), not {found}."
        )
    for name in ("backend", "_backend"):
        backend = option(given, name)
        if callable(backend):
            backend = backend()
        if isinstance(backend, BackendV2):
            return given, backend
    return given, None


def _remote_service(sampler: Any, backend: Any) -> Any:
    for service in (option(backend, "service"), option(sampler, "service")):
        if callable(option(service, "job")) and option(service, "is_local") is not True:
            return service
    return None


def _configured(backend: Any, name: str) -> Any:
    """An attribute of the backend's configuration, or of the backend."""
    configuration = option(backend, "configuration")
    value = option(configuration(), name) if callable(configuration) else None
    return option(backend, name) if value is None else value


def _run_option(sampler: Any, backend: Any, name: str) -> Any:
    run_options = option(sampler, "options", "run_options")
    if isinstance(run_options, dict) and name in run_options:
        return run_options[name]
    return option(backend, "options", name)


def _rep_delay(sampler: Any, backend: Any) -> float | None:
    # The runtime's samplers ignore the backend's own options.
    if derives_from(sampler, "qiskit_ibm_runtime"):
        delay = option(sampler, "options", "execution", "rep_delay")
    else:
        delay = _run_option(sampler, backend, "rep_delay")
    if delay is None:
        delay = _configured(backend, "default_rep_delay")
    return None if delay is None else float(delay)


def _least(*limits: Any) -> int | None:
    return min((int(n) for n in limits if isinstance(n, int | np.integer) and n > 0), default=None)
