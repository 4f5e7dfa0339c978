"""What Aer needs in order to run wide circuits, and to keep their random numbers apart."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping

Pub = tuple[QuantumCircuit, None, int]

# Aer spaces the seeds of a job's circuits by this much, and may use one seed for each shot.
SEED_SPACING = 2113
_SHOTS_PER_CALL = 1_000_000
_DENSE_PRODUCT_QUBITS = 8
_DENSE_QUBITS = 24
_CLIFFORD = {"barrier", "measure", "reset", "delay", "id", "x", "y", "z", "h", "s", "sdg"}
_CLIFFORD |= {"sx", "sxdg", "cx", "cy", "cz", "ecr", "swap", "pauli"}


def runs_on_aer(backend: Any) -> bool:
    """Whether Aer does this backend's work, as it does for fake and generic backends."""
    return hasattr(getattr(backend, "options", None), "max_parallel_shots")


def is_aer_simulator(backend: Any) -> bool:
    """Whether the backend is an ``AerSimulator``, told without importing Aer."""
    return any(kind.__name__ == "AerBackend" for kind in type(backend).__mro__)


def is_unconstrained(backend: Any) -> bool:
    """Whether it is a simulator of no device, whose advertised width means nothing."""
    if type(backend).__name__ == "BasicSimulator":
        return True
    return (
        is_aer_simulator(backend)
        and backend._target is None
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
    translated = []
    for circuit, _, shots in pubs:
        if not known.issuperset(circuit.count_ops()) or circuit.has_control_flow_op():
            circuit = transpile(circuit, target=_any_width(simulator), optimization_level=0)
        translated.append((circuit, None, shots))
    return translated


def _any_width(simulator: Any) -> Any:
    from qiskit.transpiler import Target

    narrow, target = simulator.target, Target(num_qubits=None)
    for name in narrow.operation_names:
        target.add_instruction(narrow.operation_from_name(name), name=name)
    return target


def active_qubits(circuit: QuantumCircuit) -> list[int]:
    """The qubits that something other than a barrier acts on."""
    used = {qubit for step in circuit.data if step.name != "barrier" for qubit in step.qubits}
    return [index for index, qubit in enumerate(circuit.qubits) if qubit in used]


def needs_matrix_product_state(circuit: QuantumCircuit, backend: Any) -> bool:
    """Whether Aer, left to choose, would take a state vector that is too large or too slow."""
    if circuit.num_qubits <= _DENSE_PRODUCT_QUBITS or backend.options.method != "automatic":
        return False
    simulator = is_aer_simulator(backend)
    if simulator and not type(backend).run.__module__.startswith("qiskit_aer."):
        # A subclass may add channels, some of which matrix product states get wrong.
        return False
    names = set(circuit.count_ops())
    if simulator and backend.options.noise_model is None and names <= _CLIFFORD:
        return False
    standard = get_standard_gate_name_mapping()
    product = all(
        name in standard and standard[name].num_qubits == 1 for name in names - {"barrier"}
    )
    return len(active_qubits(circuit)) > (_DENSE_PRODUCT_QUBITS if product else _DENSE_QUBITS)
