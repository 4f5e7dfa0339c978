"""One face for every backend and sampler."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ...arguments import Seed, check_qubits
from ...exceptions import CircuitWarning, warn
from ..circuits.rotations import check_target_qubits
from ..circuits.user_circuit import in_place
from ..jobs.splitting import MAX_EXECUTIONS, JobLimits
from . import abilities, aer, options
from .abilities import Abilities
from .aer import Pub
from .options import JOB_SECONDS, configured, derives_from, execution_option, option
from .service import Service

# Simulators hold a string for every shot of a job, and a killed process loses the job in hand.
_LOCAL_EXECUTIONS = 1_000_000
_LOCAL_CIRCUITS = 1_000
# IBM cancels a job after three hours of QPU time, and takes one of about 300 MB.
_IBM_JOB_SECONDS = 3 * 3600
_IBM_JOB_BYTES = 300_000_000
# Time and size are estimates, so a job is filled to this part of either limit.
_FILL = 0.8
# IBM's rule of thumb is 350 µs a shot at a rep_delay of 250 µs. The difference covers the reset,
# a layer of gates and the measurement.
_SHOT_OVERHEAD_SECONDS = 100e-6
# That margin shrinks with a shorter rep_delay, down to a reset and a readout: a device with 1 µs
# runs just over 100,000 shots a second.
_OVERHEAD_PER_DELAY, _LEAST_OVERHEAD_SECONDS = 100 / 250, 8e-6
_PLUGIN_HOOKS = ("get_translation_stage_plugin", "get_scheduling_stage_plugin")


class Device:
    """A backend or a sampler, which is never changed.

    Args:
        backend_or_sampler: A ``BackendV2`` or any ``BaseSamplerV2``.
        seed: Seeds a simulator that is given as a backend. A sampler keeps to its own seed.

    Attributes:
        sampler: The sampler, or ``None`` where circuits go to ``backend.run``.
        backend: The backend, or ``None`` for a sampler that names none.
        name: The backend's name, else the sampler's, else ``None``.
        target: The device's qubits and gates, or ``None`` where any gate goes on any qubit.
        service: What keeps the jobs of a remote device, else ``None``.
        abilities: The control flow that it runs. A fake device has those of its real one.
        other_provider: Whether the backend is neither IBM's nor a simulator of Qiskit's.

    Raises:
        ValueError: The sampler has an option that `check_options` refuses.
    """

    def __init__(self, backend_or_sampler: BackendV2 | BaseSamplerV2, *, seed: Seed = None) -> None:
        self.sampler, self.backend = sampler, backend = _sampler_and_backend(backend_or_sampler)
        self.check_options()
        name = option(sampler, "name") if backend is None else backend.name
        self.name: str | None = name if isinstance(name, str) else None
        self.target: Target | None = None
        if backend is not None and not aer.is_unconstrained(backend):
            self.target = backend.target
        self.service = Service.of(sampler, backend)
        self._default_rep_delay = configured(backend, "default_rep_delay")
        self._is_ibm = any(derives_from(part, "qiskit_ibm_runtime") for part in (sampler, backend))
        is_stock = backend is None or aer.is_aer_simulator(backend) or aer.has_stock_run(backend)
        self.other_provider = not (self._is_ibm or is_stock)
        self._has_ibm_rules = derives_from(backend, "qiskit_ibm_runtime")
        stated = Abilities.of(self.target)
        self.abilities = stated.on_ibm() if self._has_ibm_rules else stated
        self._is_simulated = not self.remote and (
            self._is_ibm or self.target is None or aer.runs_on_aer(backend)
        )
        self._published = JobLimits(
            max_circuits=_least(option(sampler, "max_circuits"), option(backend, "max_circuits")),
            max_shots=_least(
                option(sampler, "max_shots"),
                configured(backend, "max_shots"),
                option(backend, "MAX_SHOTS"),
                _highest_valid_shots(backend),
            ),
        )
        self._runner = aer.choose_runner(sampler, backend)
        self._seeds = [given % 2**64 for given in self._runner.seeds]
        if seed is not None and sampler is None:
            self._seeds.append(int(np.random.default_rng(seed).integers(2**63)))
        self._runs = 0

    def __deepcopy__(self, memo: dict) -> "Device":
        twin = copy.copy(self)
        # A connection and an open batch are shared, not cloned.
        if not self.remote:
            vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def remote(self) -> bool:
        """Whether jobs outlive this process and can be fetched by their ids."""
        return self.service is not None

    @property
    def seeded(self) -> bool:
        """Whether the same program gets the same shots again."""
        return bool(self._seeds)

    @property
    def calibration_id(self) -> str | None:
        """Which of a device's sets of pulses it runs, if not the default. Each is a detector."""
        name = option(self.backend, "calibration_id")
        return name if isinstance(name, str) else None

    @property
    def rep_delay(self) -> float | None:
        """The seconds between shots, if known."""
        delay = execution_option(self.sampler, self.backend, "rep_delay")
        delay = self._default_rep_delay if delay is None else delay
        return None if delay is None else float(delay)

    @property
    def seconds_per_shot(self) -> float | None:
        """The QPU time of one shot of a short circuit, if known."""
        if (delay := self.rep_delay) is None:
            return None
        overhead = max(_OVERHEAD_PER_DELAY * delay, _LEAST_OVERHEAD_SECONDS)
        return delay + min(overhead, _SHOT_OVERHEAD_SECONDS)

    @property
    def limits(self) -> JobLimits:
        """What one job may hold. A fake device is a rehearsal, so it has the real one's limits."""
        if not self._is_ibm:
            # A backend's run takes one number of shots.
            hardware = replace(self._published, equal_shots=True)
            return self.run_limits if self._is_simulated else hardware
        seconds = _FILL * (min(options.time_limit(self.sampler), _IBM_JOB_SECONDS) - JOB_SECONDS)
        in_time = int(seconds / self.seconds_per_shot) if self.seconds_per_shot else None
        gates = () if self.target is None else self.target.operation_names
        # IBM does not enforce the max_shots that its backends publish.
        return JobLimits(
            max_circuits=self._published.max_circuits,
            max_executions=min(in_time or MAX_EXECUTIONS, MAX_EXECUTIONS),
            equal_shots=True,
            max_seconds=seconds,
            max_bytes=_FILL * _IBM_JOB_BYTES,
            templates="rz" in gates and "sx" in gates,
        )

    @property
    def run_limits(self) -> JobLimits:
        """The limits that work is split by, which are a simulator's own where it does the work."""
        if not self._is_simulated:
            return self.limits
        circuits = _least(self._published.max_circuits, _LOCAL_CIRCUITS)
        return replace(self._published, max_circuits=circuits, max_executions=_LOCAL_EXECUTIONS)

    def check_qubits(self, qubits: Iterable[int]) -> tuple[int, ...]:
        """The qubits as a tuple, if the device has them all."""
        checked = check_qubits(qubits)
        check_target_qubits(checked, self.target)
        return checked

    def without_extra_wires(self, wires: Iterable[int]) -> tuple[int, ...]:
        """The wires, less any that a provider's transpiler has added, such as IQM's resonator."""
        width = self.target.num_qubits if self.other_provider and self.target is not None else None
        return tuple(wire for wire in wires if width is None or wire < width)

    def check_options(self, *, as_given: bool = False) -> None:
        """Refuse options under which the bits are not those of one fixed detector.

        Args:
            as_given: Whether other code submits the jobs, so that no option can be adjusted.
        """
        options.check_options(self.sampler, self.backend)
        if as_given:
            options.check_automatic_twirling(self.sampler)

    def check_circuit(
        self, circuit: QuantumCircuit, parameters: Sequence[Parameter], values: np.ndarray
    ) -> None:
        """Refuse a circuit in the device's gates that could not run at these rows of values.

        What only a fake device can run gets a warning, since nothing is paid there.
        """
        options.check_circuit_options(self.sampler, circuit)
        if not self._has_ibm_rules:
            return
        lack = self.abilities.lacks(circuit) or abilities.beyond_ibm(circuit, parameters, values)
        if lack and self.remote:
            raise ValueError(f"{self.name} cannot run {lack}.")
        if lack:
            warn(f"Unlike {self.name}, a real device cannot run {lack}.", CircuitWarning)

    def job_shares(self, circuit: QuantumCircuit) -> tuple[float, float]:
        """The parts of the controllers' memory that a circuit takes: once, and for each pub."""
        if not self._has_ibm_rules:
            return 0.0, 0.0
        once = abilities.broadcast_cost(circuit) / self.abilities.broadcasts
        return once, abilities.instruction_share(circuit)

    def shots_taken(self, shots: int) -> int:
        """What a pub of these shots is charged for. Gate twirling may round them up."""
        return math.prod(options.randomisations(self.sampler, shots))

    def usable_unit(self, shots: int) -> int:
        """The most shots up to these that a pub is charged for exactly."""
        return next((n for n in range(shots, 0, -1) if self.shots_taken(n) == n), 0)

    def through_plugins(self, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
        """Finished circuits, after the transpiler plugins of a provider other than IBM.

        These enforce what a target cannot state, such as AQT's range of angles and IQM's moves to
        a resonator. No qubit changes its place.
        """
        backend = self.backend
        if not (self.other_provider and any(hasattr(type(backend), h) for h in _PLUGIN_HOOKS)):
            return circuits
        # Only the plugins themselves add wires beyond the target, and they take no such circuit.
        width = backend.target.num_qubits
        return [
            c if c.num_qubits > width else transpile(c, backend, **in_place(c)) for c in circuits
        ]

    def start_run(self, content: int) -> list[int]:
        """Entropy for a new run: reproducible if the device is seeded, and new on every call.

        ``content`` tells the run from others that a new `Device` of the same seed would start.
        """
        self._runs += 1
        seeds = self._seeds or [int(np.random.default_rng().integers(2**63))]
        return [*seeds, self._runs, content]

    def run_locally(self, pubs: Sequence[Pub], rng: np.random.Generator) -> list[Any]:
        """Run one job to its end, and return one entry of counts for each pub."""
        return self._runner.run(pubs, rng)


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


def _highest_valid_shots(backend: Any) -> Any:
    valid = (option(backend, "options", "validator") or {}).get("shots")
    return valid[1] if isinstance(valid, tuple) else None


def _least(*limits: Any) -> int | None:
    return min((int(n) for n in limits if isinstance(n, int | np.integer) and n > 0), default=None)
