"""The mitigator that the flags ask for."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from ..calibration.result import Calibration
from ..mitigation.methods.table import METHODS
from ..mitigation.mitigator import Mitigator
from ..model import ReadoutModel
from .messages import UsageError

# The method for data with Pauli frames and reference circuits, and the one for all others.
FRAMED, PLAIN = "symmetrized", "linear"


def add_method(parser: ArgumentParser, default: str) -> None:
    """Declare the flags. ``default`` says in words which method is taken."""
    parser.add_argument(
        "--method",
        choices=METHODS,
        help=f"{FRAMED} and {PLAIN} are unbiased; the others fit a state, so they are less noisy, "
        f"but biased near pure states (default: {default})",
    )
    parser.add_argument(
        "--classical",
        action="store_true",
        help="leave the coherent errors uncorrected, so that a term needs only its own basis",
    )


def make_mitigator(
    detector: Calibration | ReadoutModel | None,
    qubits: Sequence[int],
    default: str,
    options: Namespace,
) -> Mitigator:
    """A mitigator for a calibration, or else for these qubits with none."""
    method = options.method or default
    if detector is None:
        if not METHODS[method].needs_references:
            raise UsageError(
                f"The {method} method needs a calibration. Only the circuits of a {FRAMED} plan "
                "measure the readout errors themselves."
            )
        detector = ReadoutModel.ideal(qubits)
    detector = detector.classical() if options.classical else detector
    return Mitigator(detector, method, progress=not options.quiet)
