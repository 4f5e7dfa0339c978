"""The mitigator that the flags ask for, and its values beside the raw ones."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from ..calibration.result import Calibration
from ..exceptions import MissingSettingError
from ..mitigation.data import PauliData, without_frames
from ..mitigation.methods.table import METHODS
from ..mitigation.mitigator import Mitigator
from ..model import ReadoutModel
from .messages import UsageError, named_in_warnings
from .observables import WrittenObservable
from .results import Row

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


def compare(
    mitigator: Mitigator, data: PauliData, observables: Sequence[WrittenObservable]
) -> list[Row]:
    """One row for each observable. Its raw value is the plain mean over the fitting bases."""
    with named_in_warnings([observable.text for observable in observables]):
        mitigated = mitigator.estimate(data, [observable.operator for observable in observables])
        stds = mitigated.stds
    plain = Mitigator(ReadoutModel.ideal(data.qubits), PLAIN, progress=False)
    return [
        Row(observable.text, *raw, value, std)
        for observable, raw, value, std in zip(
            observables,
            _raw(plain, without_frames(data), observables),
            mitigated.values,
            stds,
            strict=True,
        )
    ]


def _raw(
    plain: Mitigator, data: PauliData, observables: Sequence[WrittenObservable]
) -> list[tuple[float, float]]:
    try:
        raw = plain.estimate(data, [observable.operator for observable in observables])
    except MissingSettingError:
        # A noisy detector can show a Pauli in a basis in which an ideal one would not.
        if len(observables) == 1:
            return [(math.nan, math.nan)]
        return [pair for one in observables for pair in _raw(plain, data, [one])]
    return list(zip(raw.values, raw.stds, strict=True))
