"""``cremst refresh``."""

from argparse import ArgumentParser, Namespace

from ...calibration.result import Calibration
from ..devices import chosen_backend, print_dry_run
from ..flags import add_budget, add_device, add_output, add_path, add_running, running
from .calibrate import budget, check_usage, finish

SUMMARY = "measure today's error rates for the clusters of an earlier calibration"
HELP = """Save a new calibration with the same clusters and today's rates, for few shots.

example:
  cremst refresh monday.npz --ibm ibm_fez -o tuesday.npz"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add_path(parser, "calibration", "a saved calibration")
    add_device(parser)
    add_budget(parser, "a twentieth of the calibration's")
    add_running(parser)
    add_output(parser, "the .npz file to save the new calibration in")


def run(options: Namespace) -> None:
    """Check all that can be checked, and only then measure."""
    check_usage(options)
    calibration = Calibration.load(options.calibration)
    backend = chosen_backend(options)
    if options.dry_run:
        work = calibration.preview_refresh(backend, **budget(options))
        print_dry_run(len(calibration.qubits), backend, str(work))
        return
    finish(calibration.refreshed(backend, **budget(options), **running(options)), options)
