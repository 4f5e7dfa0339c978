"""From a circuit file and observables to a plan, for ``cremst estimate`` and ``cremst plan``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from functools import partial
from pathlib import Path

from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2
from qiskit.transpiler import TranspilerError

from ..execution.circuits.user_circuit import open_ended
from ..execution.devices.device import Device
from ..execution.jobs.workload import affordable_shots
from ..formats.circuit_files import read_circuit
from ..limits import MAX_RUN_SHOTS
from ..mitigation.data import final_places
from ..mitigation.mitigator import DEFAULT_SHOTS, Mitigator
from ..mitigation.plan import Plan
from ..mitigation.tiling import abridge
from .devices import chosen_backend
from .files import load_detector
from .flags import add_budget, add_path, add_qubits, named_numbers
from .messages import UsageError, named_in_warnings, report
from .mitigating import FRAMED, add_method, make_mitigator
from .observables import WrittenObservable, add_observables, given_observables

# The same command must give the same circuits, or a checkpoint could not resume.
_TRANSPILER_SEED = 0


@dataclass(frozen=True)
class Task:
    """A circuit with its parameters bound, and what to measure on its physical qubits."""

    circuit: QuantumCircuit
    observables: list[WrittenObservable]
    backend: BackendV2 | None
    mitigator: Mitigator
    plan: Plan


def add_task(parser: ArgumentParser) -> None:
    """Declare the arguments, but for the device."""
    add = parser.add_argument
    add_path(parser, "circuit", "a QPY, OpenQASM 2 or OpenQASM 3 file")
    add_observables(parser)
    add_path(
        parser,
        "--calibration",
        f"a saved calibration, or one of mthree; the {FRAMED} method can do without",
    )
    add(
        "--transpile",
        action="store_true",
        help="lay out and route the circuit; the observables name its own qubits, and follow them",
    )
    add_qubits(
        parser,
        "the physical qubits that --transpile may use (default: the calibrated ones, or any)",
    )
    add(
        "--parameters",
        metavar="LIST",
        type=named_numbers,
        default={},
        help="a value for each of the circuit's parameters, such as theta=0.3,phi=-1",
    )
    add_budget(parser, f"{DEFAULT_SHOTS:,}")
    add_method(parser, FRAMED)


def task_inputs(options: Namespace) -> list[Path | None]:
    """The files that a task is read from."""
    return [options.circuit, options.calibration, *options.observables_file]


def load_task(options: Namespace) -> Task:
    """Read the files, and only then open the backend, and plan."""
    observables = given_observables(options)
    if not any(observable.qubits for observable in observables):
        raise UsageError("Constants need no measurement. Name an observable that has a Pauli.")
    if options.qubits is not None and not options.transpile:
        raise UsageError("--qubits applies only with --transpile. Drop it, or add that.")
    circuit = _bound(read_circuit(options.circuit), options.parameters)
    detector = None if options.calibration is None else load_detector(options.calibration)
    places = final_places(circuit)
    if not options.transpile:
        check_in_place(circuit, observables)
    elif places is not None and options.qubits is not None:
        raise UsageError(f"{options.circuit} is transpiled already. Drop --qubits.")
    if places is None:
        warn_of_idle_qubits(circuit, observables)
    backend = chosen_backend(options)
    if options.transpile:
        if backend is None and places is None:
            raise UsageError("--transpile needs a device. Add --fake or --ibm.")
        allowed = options.qubits or (None if detector is None else detector.qubits)
        circuit, places = transpiled(circuit, backend, allowed)
        observables = [observable.moved_to(places) for observable in observables]
        if not options.quiet:
            report(f"The circuit's qubits end on the physical qubits {places}.")
    support = sorted({qubit for observable in observables for qubit in observable.qubits})
    mitigator = make_mitigator(detector, support, FRAMED, options)
    plan_for = partial(mitigator.plan, [observable.operator for observable in observables])
    with named_in_warnings([observable.text for observable in observables]):
        if options.qpu_seconds is None:
            plan = plan_for(options.shots or DEFAULT_SHOTS)
        else:
            plan = _affordable_plan(plan_for, circuit, backend, options)
    return Task(circuit, observables, backend, mitigator, plan)


def _affordable_plan(
    plan_for: Callable[[int], Plan], circuit: QuantumCircuit, backend: BackendV2, options: Namespace
) -> Plan:
    """A plan within both limits. A long circuit gets fewer shots than a short one would."""
    budget = options.qpu_seconds
    shots = min(affordable_shots(budget, Device(backend)), options.shots or MAX_RUN_SHOTS)
    while (seconds := (plan := plan_for(shots)).preview(backend, circuit).seconds or 0) > budget:
        # With two digits, a device's daily changes seldom alter the plan that a checkpoint holds.
        shots = int(Context(prec=2, rounding=ROUND_DOWN).create_decimal(shots * budget / seconds))
    return plan


def _bound(circuit: QuantumCircuit, values: Mapping[str, float]) -> QuantumCircuit:
    names = [parameter.name for parameter in circuit.parameters]
    if unknown := sorted(set(values) - set(names)):
        raise ValueError(
            f"The circuit has no parameter {unknown[0]!r}. Its parameters are {abridge(names)}."
        )
    if missing := [name for name in names if name not in values]:
        raise ValueError(
            f"The circuit's parameters {abridge(missing)} have no values. Give them as "
            "--parameters NAME=VALUE,NAME=VALUE."
        )
    return circuit.assign_parameters([values[name] for name in names])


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
