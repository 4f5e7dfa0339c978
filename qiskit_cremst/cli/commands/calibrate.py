"""``cremst calibrate``."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

from ...calibration.measuring.protocol import DEFAULT_SHOTS, calibrate, preview_calibration
from ...calibration.options import CalibrationOptions
from ...calibration.result import Calibration
from ...calibration.summary import as_text
from ...limits import MAX_CLUSTER_SIZE
from .. import flags
from ..devices import chosen_backend, print_dry_run
from ..files import check_archive_output, load_counts, save_archive
from ..messages import UsageError, report

SUMMARY = "measure a device's readout, or analyse counts, and save the calibration"
HELP = """Find the clusters of correlated readout, fit each one's detector, and save the result.

examples:
  cremst calibrate --fake manila -o manila.npz
  cremst calibrate --ibm ibm_fez --qubits 0-4,7 --shots 2e6 --dry-run
  cremst calibrate --ibm ibm_fez --qubits 0-4,7 --qpu-seconds 60 --checkpoint run -o fez.npz
  cremst calibrate --counts preparations.csv --qubits 5,7 -o lab.npz"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    flags.add_path(flags.add_device(parser), "--counts", "analyse a JSON or CSV file of counts")
    add = parser.add_argument
    flags.add_qubits(
        parser, "physical qubits, such as 0-4,7 (default: all); the first is a file's rightmost bit"
    )
    flags.add_budget(parser, f"{DEFAULT_SHOTS:,}")
    add(
        "--max-cluster-size",
        metavar="N",
        type=int,
        choices=range(1, MAX_CLUSTER_SIZE + 1),
        default=CalibrationOptions.max_cluster_size,
        help=f"the most qubits in a cluster, up to {MAX_CLUSTER_SIZE} (default: %(default)s)",
    )
    add(
        "--preparation-errors",
        metavar="LIST",
        type=flags.preparation_errors,
        help="each qubit's chance of starting in 1, such as 3=0.004,5=0.011, or 'measure'; "
        "otherwise these count as readout errors",
    )
    flags.add_counts_reading(parser)
    flags.add_running(parser)
    flags.add_output(parser, "the .npz file to save the calibration in")


def run(options: Namespace) -> None:
    """Check all that can be checked, and only then measure."""
    check_usage(options)
    fitting = {"max_cluster_size": options.max_cluster_size}
    if options.preparation_errors is not None:
        fitting["preparation_errors"] = options.preparation_errors
    if options.counts is not None:
        content = load_counts(options.counts, options, bases=False)[None]
        calibration = Calibration.from_counts(
            content.labels,
            content.counts,
            qubits=content.qubits,
            progress=not options.quiet,
            **fitting,
        )
    else:
        backend = chosen_backend(options)
        assert backend is not None
        qubits, keywords = options.qubits or range(backend.num_qubits), budget(options) | fitting
        if options.dry_run:
            work = preview_calibration(backend, qubits, **keywords)
            print_dry_run(len(qubits), backend, f"at most {work}")
            return
        calibration = calibrate(backend, qubits, **keywords, **flags.running(options))
    finish(calibration, options)


def budget(options: Namespace) -> dict[str, Any]:
    """The limits that were given, as keywords."""
    limits = {"shots": options.shots, "qpu_seconds": options.qpu_seconds}
    return {name: limit for name, limit in limits.items() if limit is not None}


def check_usage(options: Namespace) -> None:
    """Check the flags and the output of a command that makes a calibration."""
    flags.check_sources(options)
    if options.output is not None:
        inputs = [vars(options).get(name) for name in ("counts", "calibration", "checkpoint")]
        check_archive_output(options.output, force=options.force, inputs=inputs)
    elif not options.dry_run:
        raise UsageError("Say where to save the calibration, with -o FILE.")


def finish(calibration: Calibration, options: Namespace) -> None:
    """Save a new calibration, and print its summary."""
    save_archive(calibration, options.output)
    # The warnings have just gone to standard error.
    print(as_text(replace(calibration._record, warnings=())))
    if not options.quiet:
        report(f"Saved {options.output}")
