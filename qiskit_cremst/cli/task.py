"""From a circuit file and observables to a plan, for ``cremst estimate`` and ``cremst plan``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from functools import partial
from pathlib import Path

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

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
from .flags import add_budget
from .messages import UsageError, named_in_warnings, report
from .methods import FRAMED, add_method, make_mitigator
from .observables import WrittenObservable, add_observables, given_observables
from .placement import check_in_place, transpiled, warn_of_idle_qubits
from .values import file_path, named_numbers, qubit_list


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
    add("circuit", metavar="CIRCUIT", type=file_path, help="a QPY, OpenQASM 2 or OpenQASM 3 file")
    add_observables(parser)
    add(
        "--calibration",
        metavar="FILE",
        type=file_path,
        help=f"a saved calibration, or one of mthree; the {FRAMED} method can do without",
    )
    add(
        "--transpile",
        action="store_true",
        help="lay out and route the circuit; the observables name its own qubits, and follow them",
    )
    add(
        "--qubits",
        metavar="LIST",
        type=qubit_list,
        help="the physical qubits that --transpile may use (default: the calibrated ones, or any)",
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
