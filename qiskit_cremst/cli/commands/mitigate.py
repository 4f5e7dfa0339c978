"""``cremst mitigate``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...formats.circuit_files import read_plan
from ...mitigation.data import PauliData, has_frames
from ..files import check_same_qubits, is_archive, load_counts, load_detector
from ..flags import add_counts_reading, add_path, add_qubits
from ..messages import UsageError
from ..mitigating import FRAMED, PLAIN, add_method, compare, make_mitigator
from ..observables import add_observables, given_observables
from ..results import add_results, check_results, write_results

SUMMARY = "estimate observables from counts, with the readout errors removed"
HELP = """Print each observable's raw and mitigated value, with their standard errors.

An observable is a Pauli term with its physical qubits ("Z5 Z7"), a label whose
rightmost letter is physical qubit 0 (IZZ), or a sum ("0.5 Z5 Z7 - X5 + 2").

examples:
  cremst mitigate fez.npz counts.json "Z5 Z7" "X5 X7"
  cremst mitigate fez.npz counts.csv --qubits 5,7 --classical "Z5 Z7"
  cremst mitigate fez.npz get_counts.json --qubits 5,7 --labels ZZ,XX "Z5 Z7" "X5 X7"
  cremst mitigate none job-result.json --observables-file terms.txt -o values.csv"""

_NO_CALIBRATION = Path("none")


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add_path(
        parser,
        "calibration",
        f"a saved calibration, or one of mthree; 'none' will do for a {FRAMED} plan's counts",
    )
    add_path(
        parser,
        "data",
        "JSON or CSV counts by basis, a saved result, a saved PauliData, or a checkpoint",
    )
    add_observables(parser)
    add_qubits(parser, "the physical qubits of the counts, the rightmost bit first, such as 0-4,7")
    add_counts_reading(parser)
    add_path(parser, "--plan", "take the labels and the qubits from this file of 'cremst plan'")
    add_method(parser, f"{FRAMED} for data with frames or reference circuits, or else {PLAIN}")
    add_results(parser)


def run(options: Namespace) -> None:
    """Estimate, and print or save."""
    observables = given_observables(options)
    if options.plan is not None and (options.labels or options.qubits):
        raise UsageError("--plan names the labels and the qubits. Drop --labels and --qubits.")
    inputs = [options.calibration, options.data, options.plan, *options.observables_file]
    check_results(options, inputs)
    detector = None
    if options.calibration != _NO_CALIBRATION or _NO_CALIBRATION.is_file():
        detector = load_detector(options.calibration)
    data = _load_data(options, None if detector is None else detector.qubits)
    for observable in observables:
        observable.check_order(data.qubits)
    default = FRAMED if has_frames(data) else PLAIN
    mitigator = make_mitigator(detector, data.qubits, default, options)
    write_results(compare(mitigator, data, observables), options)


def _load_data(options: Namespace, calibrated: tuple[int, ...] | None) -> PauliData:
    path = options.data
    if path.is_dir() or is_archive(path):
        if options.labels or options.plan or options.register:
            raise UsageError(f"{path} has its own labels. Drop --labels, --plan and --register.")
        data = PauliData.from_checkpoint(path) if path.is_dir() else PauliData.load(path)
        check_same_qubits(path, data.qubits, options.qubits)
        return data
    planned = None if options.plan is None else read_plan(options.plan)
    content = load_counts(path, options, bases=True, planned=planned)
    # Only here is there one way to read the bits. A guess elsewhere could swap qubits silently.
    if content.qubits is None and calibrated != tuple(range(len(content.labels[0]))):
        raise ValueError(
            f"{path} does not say which physical qubits its bits are. Name them with --qubits, "
            "the rightmost bit first."
        )
    return PauliData.from_counts(content.labels, content.counts, qubits=content.qubits)
