"""``cremst plan``."""

from argparse import ArgumentParser, Namespace

from ...formats.archive import atomic_file
from ...formats.circuit_files import PLAN_FORMATS
from ...formats.registers import QUBITS_KEY
from ..files import check_output
from ..flags import add_device, add_output, check_sources
from ..messages import UsageError, report
from ..task import add_task, load_task, task_inputs

SUMMARY = "write the circuits that measure some observables, to run them elsewhere"
HELP = """Write the circuits of a plan, and print its observables on physical qubits.
'cremst mitigate' reads the counts back. Nothing is submitted.

A .qpy file has each circuit's label and shots in its metadata. A .json file has
a record for each circuit, with its label, its shots and its OpenQASM 3.

examples:
  cremst plan bell.qasm "Z0 Z1" "X0 X1" --calibration lab.npz -o circuits.json
  cremst plan ghz.qasm "Z0 Z4" --transpile --ibm ibm_fez -o circuits.qpy > terms.txt"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add_task(parser)
    add_device(parser, required=False)
    add_output(parser, "the .qpy or .json file to write")


def run(options: Namespace) -> None:
    """Plan, and save."""
    check_sources(options, only=["account", "qpu_seconds"])
    if (path := options.output) is None or path.suffix.lower() not in PLAN_FORMATS:
        raise UsageError(f"Name the output with -o, ending in {' or '.join(PLAN_FORMATS)}.")
    check_output(path, force=options.force, inputs=task_inputs(options))
    task = load_task(options)
    circuits = task.plan.circuits(task.circuit, task.backend)
    for circuit, shots in zip(circuits, task.plan.shots, strict=True):
        circuit.metadata = {**circuit.metadata, "shots": shots, QUBITS_KEY: list(task.plan.qubits)}
    with atomic_file(path) as file:
        file.write(PLAN_FORMATS[path.suffix.lower()](circuits))
    for observable in task.observables:
        print(observable.on_physical_qubits())
    if not options.quiet:
        report(f"Saved {len(circuits):,} circuits for {sum(task.plan.shots):,} shots in {path}")
