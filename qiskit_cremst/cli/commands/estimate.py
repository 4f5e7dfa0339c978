"""``cremst estimate``."""

from argparse import ArgumentParser, Namespace

from ..devices import print_dry_run
from ..files import check_archive_output, rescue, save_archive
from ..flags import add_device, add_path, add_running, check_sources, running
from ..mitigating import compare
from ..results import add_results, check_results, write_results
from ..task import add_task, load_task, task_inputs

SUMMARY = "run a circuit on a device, and estimate observables with the readout errors removed"
HELP = """Measure a circuit's observables, and print their raw and mitigated values.

Observables are written as for 'cremst mitigate'. Qubit q of the circuit and of
the observables is physical qubit q, unless you add --transpile.

examples:
  cremst estimate bell.qasm "Z0 Z1" "X0 X1" --fake manila
  cremst estimate ghz.qasm "Z0 Z4" --transpile --ibm ibm_fez --dry-run
  cremst estimate ghz.qpy "Z5 Z7" --calibration fez.npz --ibm ibm_fez --checkpoint run"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add_task(parser)
    add_device(parser)
    add_running(parser)
    add_path(parser, "--save-data", "keep the shots in this .npz file, for 'cremst mitigate'")
    add_results(parser)


def run(options: Namespace) -> None:
    """Check all that can be checked, and only then measure."""
    check_sources(options)
    inputs = [*task_inputs(options), options.checkpoint]
    check_results(options, [*inputs, options.save_data])
    if options.save_data is not None:
        check_archive_output(options.save_data, force=options.force, inputs=inputs)
    task = load_task(options)
    if options.dry_run:
        work = task.plan.preview(task.backend, task.circuit)
        print_dry_run(len(task.plan.qubits), task.backend, str(work))
        return
    data = task.plan.run(task.circuit, task.backend, **running(options))
    if options.save_data is not None:
        save_archive(data, options.save_data)
    try:
        write_results(compare(task.mitigator, {None: data}, task.observables, options), options)
    except BaseException as error:
        if options.ibm is not None and options.save_data is None and options.checkpoint is None:
            error.add_note(f"The shots are saved as {rescue(data, 'data.npz')}.")
        raise
