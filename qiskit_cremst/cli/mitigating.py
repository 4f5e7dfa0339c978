"""The mitigator and the data that the flags ask for, and their values beside the raw ones."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ..calibration.result import Calibration
from ..exceptions import MissingSettingError
from ..formats.circuit_files import read_plan
from ..mitigation.data import PauliData, has_frames, without_frames
from ..mitigation.estimates import Estimates
from ..mitigation.methods.table import METHODS
from ..mitigation.mitigator import Mitigator
from ..model import ReadoutModel
from .files import check_same_qubits, is_archive, load_counts, load_detector
from .flags import add_counts_reading, add_path, add_qubits, qubit_list
from .messages import UsageError, named_in_warnings
from .observables import WrittenObservable
from .results import Row, add_results, check_results, chosen_format

# The method for data with Pauli frames and reference circuits, and the one for all others.
FRAMED, PLAIN = "symmetrized", "linear"
# The covariance of so many values takes 8 MB of JSON.
_MOST_COVARIANCE_ROWS = 500
_NO_CALIBRATION = Path("none")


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


def add_data(parser: ArgumentParser, *, among: bool = False) -> None:
    """Declare the arguments, and ``--among`` for a command that takes no observables."""
    add = parser.add_argument
    add_path(parser, "calibration", f"ours or mthree's; 'none' will do for a {FRAMED} plan")
    add_path(parser, "data", "counts by basis, a saved result or PauliData, or a checkpoint")
    add_qubits(parser, "the physical qubits of the counts, the rightmost bit first, such as 0-4,7")
    add_counts_reading(parser)
    add_path(parser, "--plan", "take the labels and the qubits from this file of 'cremst plan'")
    add("--by", metavar="COLUMN", help="the column or field of a sweep, whose points stay apart")
    if among:
        add("--among", metavar="LIST", type=qubit_list, help="these physical qubits (default: all)")
    add_method(parser, f"{FRAMED} for data with frames or reference circuits, or else {PLAIN}")
    add_results(parser)


def load_data(
    options: Namespace, inputs: Iterable[Path | None] = ()
) -> tuple[Mitigator, dict[str | None, PauliData]]:
    """The mitigator, and each point's data. Without ``--by``, the one point is ``None``."""
    if options.plan is not None and (options.labels or options.qubits):
        raise UsageError("--plan names the labels and the qubits. Drop --labels and --qubits.")
    check_results(options, [options.calibration, options.data, options.plan, *inputs])
    detector = None
    if options.calibration != _NO_CALIBRATION or _NO_CALIBRATION.is_file():
        detector = load_detector(options.calibration)
    points = _points(options, None if detector is None else detector.qubits)
    first = next(iter(points.values()))
    default = FRAMED if has_frames(first) else PLAIN
    return make_mitigator(detector, first.qubits, default, options), points


def _points(options: Namespace, calibrated: tuple[int, ...] | None) -> dict[str | None, PauliData]:
    path = options.data
    if path.is_dir() or is_archive(path):
        if options.labels or options.plan or options.register or options.by:
            raise UsageError(f"{path} has its own labels. Drop --labels, --plan, --register, --by.")
        data = PauliData.from_checkpoint(path) if path.is_dir() else PauliData.load(path)
        check_same_qubits(path, data.qubits, options.qubits)
        return {None: data}
    planned = None if options.plan is None else read_plan(options.plan)
    points = load_counts(path, options, bases=True, planned=planned, by=options.by)
    # Only here is there one way to read the bits. A guess elsewhere could swap qubits silently.
    if any(
        c.qubits is None and calibrated != tuple(range(len(c.labels[0]))) for c in points.values()
    ):
        raise ValueError(
            f"{path} does not say which physical qubits its bits are. Name them with --qubits, "
            "the rightmost bit first."
        )
    return {
        p: PauliData.from_counts(c.labels, c.counts, qubits=c.qubits) for p, c in points.items()
    }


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
