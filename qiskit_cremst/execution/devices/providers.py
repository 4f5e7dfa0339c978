"""What the backends of providers other than IBM need."""

from typing import Any

from qiskit import QuantumCircuit, transpile

from . import aer

_PLUGIN_HOOKS = ("get_translation_stage_plugin", "get_scheduling_stage_plugin")


def is_other_provider(backend: Any) -> bool:
    """Whether a backend runs circuits by code that is neither Qiskit's, Aer's nor IBM's."""
    return not (backend is None or aer.is_aer_simulator(backend) or aer.has_stock_run(backend))


def through_plugins(circuits: list[QuantumCircuit], backend: Any) -> list[QuantumCircuit]:
    """The circuits after the transpiler plugins of another provider's backend, if it has any.

    These enforce what a target cannot state, such as AQT's range of angles and IQM's moves to a
    resonator. No qubit changes its place.
    """
    if not any(hasattr(type(backend), hook) for hook in _PLUGIN_HOOKS):
        return circuits
    return [_through_plugins(circuit, backend) for circuit in circuits]


def _through_plugins(circuit: QuantumCircuit, backend: Any) -> QuantumCircuit:
    # Only the plugins themselves add wires beyond the target, and they take no such circuit.
    if circuit.num_qubits > backend.target.num_qubits:
        return circuit
    return transpile(
        circuit,
        backend,
        optimization_level=0,
        initial_layout=list(range(circuit.num_qubits)),
        routing_method="none",
        seed_transpiler=0,
    )
