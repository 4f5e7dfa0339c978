"""The mitigator that the flags ask for, and its values beside the raw ones."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from ..calibration.result import Calibration
from ..exceptions import MissingSettingError
from ..mitigation.data import PauliData, without_frames
from ..mitigation.estimates import Estimates
from ..mitigation.methods.table import METHODS
from ..mitigation.mitigator import Mitigator
from ..model import ReadoutModel
from .messages import UsageError, named_in_warnings
from .observables import WrittenObservable
from .results import Row, chosen_format

# The method for data with Pauli frames and reference circuits, and the one for all others.
FRAMED, PLAIN = "symmetrized", "linear"
# The covariance of so many values takes 8 MB of JSON.
_MOST_COVARIANCE_ROWS = 500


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
        help="leave the coherent errors uncorrected; the error bars then allow for them",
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
    mitigator: Mitigator,
    points: Mapping[str | None, PauliData],
    observables: Sequence[WrittenObservable],
    options: Namespace,
) -> list[Row]:
    """One row for each point and observable. A raw value is the plain mean over fitting bases."""
    with named_in_warnings([observable.text for observable in observables]):
        found = mitigator.estimate([*points.values()], [one.operator for one in observables])
        raw = [pair for d in points.values() for pair in _raw(*without_mitigation(d), observables)]
        return rows_of([(p, one.text) for p in points for one in observables], raw, found, options)


def rows_of(
    names: Sequence[tuple[str | None, str]],
    raw: Iterable[tuple[float, float]],
    found: Estimates,
    options: Namespace,
) -> list[Row]:
    """The rows with these points and names. For JSON, each has its row of the covariance."""
    matrix: list = [None] * len(names)
    if chosen_format(options) == "json" and len(names) <= _MOST_COVARIANCE_ROWS:
        with suppress(NotImplementedError):
            matrix = found.covariance().tolist()
    each = zip(names, raw, found.values, found.stds, matrix, strict=True)
    return [
        Row(name, *pair, value, std, point, row) for (point, name), pair, value, std, row in each
    ]


def without_mitigation(data: PauliData) -> tuple[Mitigator, PauliData]:
    """What gives the raw values."""
    return Mitigator(ReadoutModel.ideal(data.qubits), PLAIN, progress=False), without_frames(data)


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
