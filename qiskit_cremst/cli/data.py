"""The calibration and the data of the commands that analyse counts in Pauli bases."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

from ..formats.circuit_files import read_plan
from ..mitigation.data import PauliData, has_frames
from ..mitigation.mitigator import Mitigator
from .files import check_same_qubits, is_archive, load_counts, load_detector
from .flags import add_counts_reading, add_path, add_qubits, qubit_list
from .messages import UsageError
from .mitigating import FRAMED, PLAIN, add_method, make_mitigator
from .results import add_results, check_results

_NO_CALIBRATION = Path("none")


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
