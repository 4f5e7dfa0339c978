"""``cremst mitigate``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..calibration.result import Calibration
from ..formats.archive import atomic_file
from ..mitigation.data import PauliData
from ..mitigation.methods.table import METHODS
from ..mitigation.mitigator import Mitigator
from .comparison import compare
from .files import check_output, check_same_qubits, load_counts
from .messages import UsageError, report
from .observables import WrittenObservable, parse_observable, read_observables
from .tables import FORMATS
from .values import file_path, qubit_list

SUMMARY = "estimate observables from counts, with the readout errors removed"
HELP = """Print each observable's raw and mitigated value, with their standard errors.

An observable is a Pauli term with its physical qubits ("Z5 Z7"), a label whose
rightmost letter is physical qubit 0 (IZZ), or a sum ("0.5 Z5 Z7 - X5 + 2").

examples:
  cremst mitigate fez.cal counts.json "Z5 Z7" "X5 X7"
  cremst mitigate fez.cal counts.csv --qubits 5,7 --classical "Z5 Z7"
  cremst mitigate fez.cal ghz.data --observables-file terms.txt -o values.csv"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("calibration", metavar="CALIBRATION", type=file_path, help="a saved calibration")
    add(
        "data",
        metavar="DATA",
        type=file_path,
        help="a JSON or CSV file of counts by basis, or a saved PauliData",
    )
    add("observables", metavar="OBSERVABLE", nargs="*", default=[], help="quoted if it has spaces")
    add(
        "--observables-file",
        metavar="FILE",
        type=file_path,
        action="append",
        default=[],
        help="a text file with one observable on each line",
    )
    add(
        "--qubits",
        metavar="LIST",
        type=qubit_list,
        help="the physical qubits of the counts, the rightmost bit first, such as 0-4,7",
    )
    add(
        "--method",
        choices=METHODS,
        default="linear",
        help="linear (the default) is unbiased; the others fit a state, so they are less noisy, "
        "but biased near pure states",
    )
    add(
        "--classical",
        action="store_true",
        help="leave the coherent errors uncorrected, so that a term needs only its own basis",
    )
    add("--format", choices=FORMATS, help="default: by the output's suffix, or else a table")
    add("-o", "--output", metavar="FILE", type=file_path, help="write the values to this file")
    add("--force", action="store_true", help="replace the output if it exists")


def run(options: Namespace) -> None:
    """Estimate, and print or save."""
    observables, output = _observables(options), options.output
    if output is not None:
        inputs = [options.calibration, options.data, *options.observables_file]
        check_output(output, force=options.force, inputs=inputs)
    calibration = Calibration.load(options.calibration)
    data = _load_data(options.data, options.qubits, calibration)
    for observable in observables:
        observable.check_order(data.qubits)
    detector = calibration.classical() if options.classical else calibration
    rows = compare(
        Mitigator(detector, options.method, progress=not options.quiet), data, observables
    )

    suffix = "" if output is None else output.suffix.lower().removeprefix(".")
    text = FORMATS.get(options.format or suffix, FORMATS["table"])(rows)
    if output is None:
        print(text, end="")
        return
    with atomic_file(output) as file:
        file.write(text.encode())
    if not options.quiet:
        report(f"Saved {output}")


def _observables(options: Namespace) -> list[WrittenObservable]:
    if not options.observables and not options.observables_file:
        raise UsageError('Name an observable, such as "Z0 Z1", or an --observables-file.')
    try:
        observables = list(map(parse_observable, options.observables))
    except ValueError as error:
        raise UsageError(str(error)) from None
    return observables + [
        own for path in options.observables_file for own in read_observables(path)
    ]


def _load_data(path: Path, qubits: tuple[int, ...] | None, calibration: Calibration) -> PauliData:
    if _is_saved_data(path):
        data = PauliData.load(path)
        check_same_qubits(path, data.qubits, qubits)
        return data
    content = load_counts(path, qubits, bases=True)
    # Only here is there one way to read the bits. A guess elsewhere could swap qubits silently.
    if content.qubits is None and calibration.qubits != tuple(range(len(content.labels[0]))):
        raise ValueError(
            f"{path} does not say which physical qubits its bits are. Name them with --qubits, "
            "the rightmost bit first."
        )
    return PauliData.from_counts(content.labels, content.counts, qubits=content.qubits)


def _is_saved_data(path: Path) -> bool:
    """Whether this is a zip archive, and no workbook. Peeking into a pipe would use it up."""
    if not path.is_file() or path.suffix.lower() in (".xlsx", ".ods"):
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"
