"""Which physical qubits a circuit's qubits, and so its observables, are on."""

from collections.abc import Sequence

from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2
from qiskit.transpiler import TranspilerError

from ..execution.circuits.user_circuit import open_ended
from ..mitigation.data import final_places
from ..mitigation.tiling import abridge
from .messages import report
from .observables import WrittenObservable

# The same command must give the same circuits, or a checkpoint could not resume.
_TRANSPILER_SEED = 0


def check_in_place(circuit: QuantumCircuit, observables: Sequence[WrittenObservable]) -> None:
    """Refuse observables that cannot be meant for a circuit whose qubit q is physical qubit q."""
    places = _places(circuit)
    moved = places != list(range(len(places)))
    for observable in observables:
        if not moved:
            observable.check_width(circuit.num_qubits)
        elif outside := set(observable.qubits) - set(places):
            raise ValueError(
                f"{observable.text!r:.80} acts on physical qubit {min(outside)}, but the circuit "
                f"was transpiled, and its qubits end on {abridge(places)}. Name those, or add "
                "--transpile to name its qubits as they were before."
            )
    if moved and all(max(observable.qubits, default=0) < len(places) for observable in observables):
        report(
            f"cremst: warning: The transpiled circuit's qubits end on {abridge(places)}. "
            "The observables are taken as on physical qubits; add --transpile if they are not."
        )


def warn_of_idle_qubits(circuit: QuantumCircuit, observables: Sequence[WrittenObservable]) -> None:
    """OpenQASM keeps no layout, so an idle qubit is the only sign that one was not applied."""
    used = {
        circuit.find_bit(qubit).index
        for instruction in circuit.data
        if instruction.name not in ("barrier", "delay")
        for qubit in instruction.qubits
    }
    for observable in observables:
        if idle := set(observable.qubits) - used:
            report(
                f"cremst: warning: {observable.text!r:.80} acts on qubit {min(idle)}, which the "
                f"circuit leaves idle. It uses the qubits {abridge(sorted(used))}."
            )
            return


def transpiled(
    circuit: QuantumCircuit, backend: BackendV2, qubits: Sequence[int] | None
) -> tuple[QuantumCircuit, list[int]]:
    """The circuit for a device, on these qubits or any, and where each of its own qubits ends."""
    if (places := final_places(circuit)) is not None:
        return circuit, places
    # Before a measurement in Z, the transpiler would drop gates that other bases can see.
    body = open_ended(circuit, circuit.num_qubits, None)
    if qubits is None:
        body = transpile(body, backend, seed_transpiler=_TRANSPILER_SEED)
        return body, _places(body)
    if len(qubits) < body.num_qubits or max(qubits) >= backend.num_qubits:
        raise ValueError(
            f"The circuit's {body.num_qubits} qubits do not fit on the qubits {abridge(qubits)} "
            f"of a device with {backend.num_qubits}. Calibrate, or name, enough of its qubits."
        )
    # Routed on the whole device, a qubit could end on one that is not calibrated.
    if backend.coupling_map is not None:
        part = backend.coupling_map.reduce(list(qubits), check_if_connected=False)
        part.make_symmetric()
        try:
            body = transpile(body, coupling_map=part, seed_transpiler=_TRANSPILER_SEED)
        except TranspilerError as error:
            raise ValueError(
                f"The circuit cannot be routed on the qubits {abridge(qubits)} ({error.message}). "
                "Calibrate, or name, qubits that are coupled to each other."
            ) from None
    placed = transpile(
        body,
        backend,
        initial_layout=list(qubits[: body.num_qubits]),
        optimization_level=1,
        seed_transpiler=_TRANSPILER_SEED,
    )
    ends = _places(placed)
    return placed, [ends[place] for place in _places(body)]


def _places(circuit: QuantumCircuit) -> list[int]:
    return final_places(circuit) or list(range(circuit.num_qubits))
