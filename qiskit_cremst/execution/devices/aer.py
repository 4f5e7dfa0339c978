"""What Aer needs in order to run wide circuits, and to keep their random numbers apart."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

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


def run_options(circuits: Sequence[QuantumCircuit], backend: Any) -> dict[str, Any]:
    """Options that leave the outcomes' distribution as it is, but make a large device feasible."""
    # A subclass may add channels of its own, some of which matrix product states get wrong.
    if not runs_on_aer(backend) or not has_stock_run(backend):
        return {}
    options: dict[str, Any] = {}
    noise = backend.options.noise_model
    if noise is not None and len(noise.noise_qubits) > SMALL_DEVICE_QUBITS:
        options["noise_model"] = _noise_on(noise, {q for c in circuits for q in active_qubits(c)})
    if backend.options.method == "automatic":
        ideal = noise is None and is_aer_simulator(backend)
        if any(_too_wide_for_state_vector(circuit, ideal) for circuit in circuits):
            options["method"] = "matrix_product_state"
    return options


def _noise_on(noise: Any, qubits: set[int]) -> Any:
    """The errors on these qubits. Aer takes seconds a call to load those of a whole device."""
    # Aer has no public way to its errors. The whole model gives the same shots, more slowly.
    if not hasattr(noise, "_local_quantum_errors"):
        return noise
    part = copy.copy(noise)
    part._local_quantum_errors = {
        name: {where: error for where, error in errors.items() if qubits.issuperset(where)}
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
