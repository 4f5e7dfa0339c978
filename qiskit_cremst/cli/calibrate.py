"""``cremst calibrate``."""

import tempfile
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from ..calibration.options import CalibrationOptions
from ..calibration.protocol import DEFAULT_SHOTS, calibrate, preview_calibration
from ..calibration.result import Calibration
from ..calibration.summary import as_text, printable
from ..limits import MAX_CLUSTER_SIZE
from .devices import fake_simulator, ibm_backend
from .files import check_output, load_counts
from .messages import UsageError, report
from .values import file_path, qubit_list, seed_number, shot_count

SUMMARY = "measure a device's readout, or analyse counts, and save the calibration"
HELP = """Find the clusters of correlated readout, fit each one's detector, and save the result.

examples:
  cremst calibrate --fake manila -o manila.cal
  cremst calibrate --ibm ibm_fez --qubits 0-4,7 --shots 2e6 --dry-run
  cremst calibrate --ibm ibm_fez --qubits 0-4,7 --checkpoint run -o fez.cal
  cremst calibrate --counts preparations.csv --qubits 5,7 -o lab.cal"""

# The flags that apply only to some sources.
_SOURCES = {
    "account": ("ibm",),
    "seed": ("fake",),
    "shots": ("fake", "ibm"),
    "checkpoint": ("fake", "ibm"),
    "dry_run": ("fake", "ibm"),
}


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--fake", metavar="NAME", help="simulate a fake IBM device, such as fez")
    source.add_argument("--ibm", metavar="NAME", help="run on a real device, and pay for the shots")
    source.add_argument(
        "--counts", metavar="FILE", type=file_path, help="analyse a JSON or CSV file of counts"
    )
    add = parser.add_argument
    add("--account", metavar="NAME", help="the saved IBM account, if not the default one")
    add(
        "--qubits",
        metavar="LIST",
        type=qubit_list,
        help="physical qubits, such as 0-4,7 (default: all); the first is a file's rightmost bit",
    )
    add(
        "--shots",
        metavar="N",
        type=shot_count,
        help=f"the total over all circuits, such as 2e6 (default: {DEFAULT_SHOTS:,})",
    )
    add(
        "--max-cluster-size",
        metavar="N",
        type=int,
        choices=range(1, MAX_CLUSTER_SIZE + 1),
        default=CalibrationOptions.max_cluster_size,
        help=f"the most qubits in a cluster, up to {MAX_CLUSTER_SIZE} (default: %(default)s)",
    )
    add(
        "--checkpoint",
        metavar="FOLDER",
        type=file_path,
        help="keep every job here, so that the same command resumes after a failure",
    )
    add("--seed", metavar="N", type=seed_number, help="make a fake device's shots repeatable")
    add(
        "--dry-run",
        action="store_true",
        default=None,
        help="print the circuits, shots and jobs, and submit nothing",
    )
    add("-o", "--output", metavar="FILE", type=file_path, help="where to save the calibration")
    add("--force", action="store_true", help="replace the output if it exists")


def run(options: Namespace) -> None:
    """Check all that can be checked, and only then measure."""
    _check_usage(options)
    if options.output is not None:
        inputs = [options.counts, options.checkpoint]
        check_output(options.output, force=options.force, inputs=inputs)
    calibration = _measure(options) if options.counts is None else _analyse(options)
    if calibration is not None:
        _save(calibration, options.output)
        # The warnings have just gone to standard error.
        print(as_text(replace(calibration._record, warnings=())))
        if not options.quiet:
            report(f"Saved {options.output}")


def _check_usage(options: Namespace) -> None:
    for flag, sources in _SOURCES.items():
        if vars(options)[flag] is not None and all(vars(options)[s] is None for s in sources):
            allowed = " or ".join(f"--{source}" for source in sources)
            raise UsageError(f"--{flag.replace('_', '-')} applies only with {allowed}. Drop it.")
    if options.output is None and not options.dry_run:
        raise UsageError("Say where to save the calibration, with -o FILE.")


def _analyse(options: Namespace) -> Calibration:
    content = load_counts(options.counts, options.qubits, bases=False)
    return Calibration.from_counts(
        content.labels,
        content.counts,
        qubits=content.qubits,
        max_cluster_size=options.max_cluster_size,
        progress=not options.quiet,
    )


def _measure(options: Namespace) -> Calibration | None:
    """The calibration, or nothing after a dry run."""
    if options.fake is not None:
        backend = fake_simulator(options.fake)
    else:
        backend = ibm_backend(options.ibm, options.account)
    qubits = options.qubits or range(backend.num_qubits)
    budget = {"shots": options.shots or DEFAULT_SHOTS, "max_cluster_size": options.max_cluster_size}
    if options.dry_run:
        work, count = preview_calibration(backend, qubits, **budget), len(qubits)
        print(f"{count} qubit{'s' * (count > 1)} on {printable(backend.name)}: at most {work}")
        print("Nothing was submitted.")
        return None
    return calibrate(
        backend,
        qubits,
        checkpoint=options.checkpoint,
        progress=not options.quiet,
        seed=options.seed,
        **budget,
    )


def _save(calibration: Calibration, path: Path) -> None:
    try:
        calibration.save(path)
    except OSError as error:
        # The folder can vanish or fill up during hours in a queue, and the shots are paid for.
        rescue = Path(tempfile.mkdtemp(prefix="cremst-")) / path.name
        calibration.save(rescue)
        error.add_note(f"The calibration is saved as {rescue} instead.")
        raise
