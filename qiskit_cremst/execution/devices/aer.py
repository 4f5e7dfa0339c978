"""Aer and the other local samplers and backends, run so that no two pubs share random numbers.

A seeded sampler starts from its seed anew for every job or even every pub. So each call goes to a
shallow copy with a seed of its own, and the user's object stays as it is.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.transpiler import Target

from ...formats.counts.bits import result_entries
from ..circuits.rotations import with_parameter
from ..circuits.shortcuts import extend_by_instructions
from .options import (
    derives_from,
    in_job_mode,
    is_client_side,
    option,
    outside_sessions,
    with_copied_options,
    with_exact_twirling,
)

Pub = tuple[QuantumCircuit, np.ndarray | None, int]

# Aer spaces the seeds of a job's circuits by this much, and may use one seed for each shot.
SEED_SPACING = 2113
SMALL_DEVICE_QUBITS = 16
_SHOTS_PER_CALL = 1_000_000
_DENSE_PRODUCT_QUBITS = 8
_DENSE_QUBITS = 24
_STOCK_PACKAGES = ("qiskit.", "qiskit_aer.", "qiskit_ibm_runtime.")
_ONE_QUBIT = {name for name, op in get_standard_gate_name_mapping().items() if op.num_qubits == 1}
_CLIFFORD = {"measure", "reset", "delay", "id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg"}
_CLIFFORD |= {"cx", "cy", "cz", "ecr", "swap", "pauli"}


def runs_on_aer(backend: Any) -> bool:
    """Whether Aer does this backend's work, as it does for fake and generic backends."""
    return hasattr(getattr(backend, "options", None), "max_parallel_shots")


def is_aer_simulator(backend: Any) -> bool:
    """Whether the backend is an ``AerSimulator``, told without importing Aer."""
    return any(kind.__name__ == "AerBackend" for kind in type(backend).__mro__)


def has_stock_run(backend: Any) -> bool:
    """Whether the backend's ``run`` is that of Qiskit, Aer or IBM's runtime."""
    return type(backend).run.__module__.startswith(_STOCK_PACKAGES)


def is_unconstrained(backend: Any) -> bool:
    """Whether it is a simulator of no device, whose advertised width means nothing."""
    if type(backend).__name__ == "BasicSimulator":
        return True
    return (
        is_aer_simulator(backend)
        and getattr(backend, "_target", None) is None
        and not backend.configuration().coupling_map
    )


def calls(pubs: Sequence[Pub], *, alone_above: float) -> list[list[int]]:
    """Groups of pubs with equal shots. A pub of more than ``alone_above`` shots stays alone."""
    by_shots = defaultdict(list)
    for index, (_, _, shots) in enumerate(pubs):
        by_shots[shots].append(index)
    groups = []
    for shots, indices in by_shots.items():
        size = 1 if shots > alone_above else max(1, _SHOTS_PER_CALL // shots)
        groups += [indices[start : start + size] for start in range(0, len(indices), size)]
    return groups


def in_simulator_gates(pubs: Sequence[Pub], simulator: Any) -> list[Pub]:
    """The pubs, in gates that an unconstrained simulator knows and its noise model acts on."""
    if is_aer_simulator(simulator):
        known = {*simulator.configuration().basis_gates, "barrier", "measure", "reset", "delay"}
    else:
        known = {*simulator.operation_names, "barrier"}
    translated: list[Pub] = []
    target = None
    for circuit, _, shots in pubs:
        if not known.issuperset(circuit.count_ops()) or circuit.has_control_flow_op():
            target = target or _any_width(simulator)
            circuit = transpile(circuit, target=target, optimization_level=0)
        translated.append((circuit, None, shots))
    return translated


def _any_width(simulator: Any) -> Target:
    narrow, target = simulator.target, Target(num_qubits=None)
    for name in narrow.operation_names:
        target.add_instruction(narrow.operation_from_name(name), name=name)
    return target


def active_qubits(circuit: QuantumCircuit) -> list[int]:
    """The qubits that something other than a barrier acts on."""
    used = {qubit for step in circuit.data if step.name != "barrier" for qubit in step.qubits}
    return [index for index, qubit in enumerate(circuit.qubits) if qubit in used]


def run_options(pubs: Sequence[Pub], backend: Any) -> dict[str, Any]:
    """Options that leave the outcomes' distribution as it is, but make a large device feasible."""
    # A subclass may add channels of its own, some of which matrix product states get wrong.
    if not runs_on_aer(backend) or not has_stock_run(backend):
        return {}
    options: dict[str, Any] = {}
    circuits = [circuit for circuit, _, _ in pubs]
    noise = backend.options.noise_model
    if noise is not None and len(noise.noise_qubits) > SMALL_DEVICE_QUBITS:
        options["noise_model"] = noise_on(noise, {q for c in circuits for q in active_qubits(c)})
    if backend.options.method == "automatic":
        ideal = noise is None and is_aer_simulator(backend)
        if any(_too_wide_for_state_vector(circuit, ideal) for circuit in circuits):
            options["method"] = "matrix_product_state"
    return options


def noise_on(noise: Any, qubits: set[int]) -> Any:
    """The errors on these qubits. Aer takes seconds a call to load those of a whole device."""
    # Aer has no public way to its errors. The whole model gives the same shots, more slowly.
    if not hasattr(noise, "_local_quantum_errors"):
        return noise
    part = copy.copy(noise)
    part._local_quantum_errors = {
        name: {where: errors[where] for where in errors if qubits.issuperset(where)}
        for name, errors in noise._local_quantum_errors.items()
    }
    return part


def _too_wide_for_state_vector(circuit: QuantumCircuit, ideal: bool) -> bool:
    if circuit.num_qubits <= _DENSE_PRODUCT_QUBITS:
        return False
    names = set(circuit.count_ops()) - {"barrier"}
    if ideal and names <= _CLIFFORD:
        # Aer takes a stabilizer state by itself.
        return False
    most = _DENSE_PRODUCT_QUBITS if names <= _ONE_QUBIT else _DENSE_QUBITS
    return len(active_qubits(circuit)) > most


class Runner:
    """Runs pubs on a sampler of unknown kind, as they are.

    Attributes:
        seeds: The seeds that the user's objects carry.
    """

    def __init__(self, sampler: Any, backend: Any) -> None:
        self.sampler = sampler
        self.backend = backend
        self.seeds = [int(seed) for seed in self._seeds() if isinstance(seed, int | np.integer)]

    def run(self, pubs: Sequence[Pub], rng: np.random.Generator) -> list[Any]:
        """One entry of counts for each pub."""
        return result_entries(self.sampler.run(pubs).result())

    def _seeds(self) -> list[Any]:
        return []


class StatevectorRunner(Runner):
    """Runs pubs on a ``StatevectorSampler``."""

    def run(self, pubs: Sequence[Pub], rng: np.random.Generator) -> list[Any]:
        sampler = self.sampler
        if self.seeds:
            sampler = copy.copy(sampler)
            sampler._seed = rng
            if sampler.seed is not rng:
                # The public way, which loses what a subclass adds.
                sampler = StatevectorSampler(seed=rng)
        if type(sampler).run is StatevectorSampler.run:
            pubs = [(_without_idle_qubits(circuit), None, shots) for circuit, _, shots in pubs]
        return result_entries(sampler.run(pubs).result())

    def _seeds(self) -> list[Any]:
        return [self.sampler.seed]


class BackendRunner(Runner):
    """Runs pubs on a backend, and is the base for the samplers that wrap one."""

    def run(self, pubs: Sequence[Pub], rng: np.random.Generator) -> list[Any]:
        if is_unconstrained(self.backend):
            pubs = in_simulator_gates(pubs, self.backend)
        entries: dict[int, Any] = {}
        for indices in calls(pubs, alone_above=self._alone_above()):
            group = [pubs[index] for index in indices]
            # Seeds far apart, because neighbouring ones give the same shots, shifted by one.
            found = result_entries(self._submit(group, int(rng.integers(1, 2**62))).result())
            if len(found) != len(group):
                raise ValueError(f"{len(found)} results came back for {len(group)} circuits")
            entries.update(zip(indices, found, strict=True))
        return [entries[index] for index in range(len(pubs))]

    def _seeds(self) -> list[Any]:
        return [option(self.backend, "options", "seed_simulator")]

    def _alone_above(self) -> float:
        return SEED_SPACING if runs_on_aer(self.backend) else math.inf

    def _submit(self, pubs: list[Pub], seed: int) -> Any:
        options = run_options(pubs, self.backend)
        if hasattr(self.backend.options, "seed_simulator"):
            options["seed_simulator"] = seed
        return self.backend.run([circuit for circuit, _, _ in pubs], shots=pubs[0][2], **options)


class WrapperRunner(BackendRunner):
    """Runs pubs on a ``BackendSamplerV2`` or on Aer's ``SamplerV2``."""

    def _seeds(self) -> list[Any]:
        sampler = self.sampler
        if isinstance(sampler, BackendSamplerV2):
            return [sampler.options.seed_simulator, *super()._seeds()]
        return [sampler.seed, sampler.options.run_options.get("seed_simulator"), *super()._seeds()]

    def _submit(self, pubs: list[Pub], seed: int) -> Any:
        sampler, options = self.sampler, run_options(pubs, self.backend)
        if self.seeds or options:
            sampler = copy.copy(sampler)
            sampler._options = copy.copy(sampler.options)
            sampler.options.run_options = {**options, **(sampler.options.run_options or {})}
            if isinstance(sampler, BackendSamplerV2):
                sampler.options.seed_simulator = seed
            else:
                sampler._seed = seed
        return sampler.run(pubs)


class LocalRuntimeRunner(BackendRunner):
    """Runs pubs on either sampler of qiskit-ibm-runtime, in its local mode."""

    def __init__(self, sampler: Any, backend: Any) -> None:
        super().__init__(sampler, backend)
        self._client_side = is_client_side(sampler)

    def _seeds(self) -> list[Any]:
        return [option(self.sampler, "options", "simulator", "seed_simulator"), *super()._seeds()]

    def _alone_above(self) -> float:
        # The client-side sampler simulates pub by pub, each from the same seed if it has one.
        if self._client_side:
            return 0 if self.seeds else math.inf
        return super()._alone_above()

    def _submit(self, pubs: list[Pub], seed: int) -> Any:
        # A local session or batch only hands on its backend, and may have closed by now.
        sampler = in_job_mode(with_exact_twirling(self.sampler, pubs[0][2]))
        if self.seeds:
            sampler = with_copied_options(sampler)
            sampler.options.simulator.seed_simulator = seed
        if self._client_side and option(sampler, "options", "twirling", "enable_gates"):
            # Of a circuit with nothing to twirl, Aer would run one randomisation and return zeros
            # for the others, whose parameter sets are empty.
            pubs = [(with_parameter(circuit), np.zeros(1), shots) for circuit, _, shots in pubs]
        # Small jobs go through the sampler as it is, with all the checks that it makes.
        large = max(circuit.num_qubits for circuit, _, _ in pubs) > SMALL_DEVICE_QUBITS
        if (large or (self.seeds and self._client_side)) and runs_on_aer(self.backend):
            simulator = copy.copy(self._simulator)
            simulator._options = copy.copy(simulator.options)
            simulator.options.update_options(**run_options(pubs, simulator))
            sampler._backend = simulator
        return outside_sessions(sampler.run, pubs)

    @cached_property
    def _simulator(self) -> Any:
        """The simulator that the runtime would otherwise build again for every call."""
        from qiskit_aer import AerSimulator

        if isinstance(self.backend, AerSimulator):
            return self.backend
        noise = None if self._client_side else self.backend.options.noise_model
        options = {} if noise is None else {"noise_model": noise}
        return AerSimulator.from_backend(self.backend, **options)


def choose_runner(sampler: Any, backend: Any) -> Runner:
    """The runner for a local sampler with its backend, either of which may be ``None``."""
    if sampler is None:
        return BackendRunner(sampler, backend)
    if isinstance(sampler, StatevectorSampler):
        return StatevectorRunner(sampler, backend)
    if isinstance(sampler, BackendSamplerV2) or derives_from(sampler, "qiskit_aer"):
        return WrapperRunner(sampler, backend)
    if derives_from(sampler, "qiskit_ibm_runtime"):
        return LocalRuntimeRunner(sampler, backend)
    return Runner(sampler, backend)


def _without_idle_qubits(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit on its active qubits alone, since each idle one doubles a state vector."""
    active = [circuit.qubits[index] for index in active_qubits(circuit)]
    if len(active) == circuit.num_qubits or circuit.has_control_flow_op():
        return circuit
    narrow = QuantumCircuit(active, circuit.clbits, *circuit.cregs, metadata=circuit.metadata)
    extend_by_instructions(narrow, (step for step in circuit.data if step.name != "barrier"))
    return narrow
