"""``cremst distribution``."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping

import numpy as np
from qiskit import QuantumCircuit

from ...formats.circuit_files import read_circuit
from ...formats.counts.files import read_one_circuit
from ...mitigation.distributions.distribution import Distribution, mitigate_counts
from ...mitigation.distributions.unbiased.statistic import Statistic
from ..files import check_same_qubits, load_detector
from ..flags import add_path, add_qubits, index_number
from ..messages import UsageError, report
from ..results import OUTCOME, Row, add_results, check_results, write_results

SUMMARY = "correct the distribution of one circuit's counts, on any number of bits"
HELP = """Print the raw and the mitigated probability of each bitstring.

examples:
  cremst distribution fez.npz counts.json --qubits 5,7,6
  cremst distribution fez.npz job-result.json --circuit transpiled.qpy -o probabilities.csv
  cremst distribution fez.npz counts.json --qubits 5,7,6 --outcome 111 --outcome "0*0"
  cremst distribution fez.npz counts.json --qubits 5,7,6 --outcome ZZI --given 000,111
"""

# A screenful. A file, CSV and JSON get every bitstring.
_MOST_PRINTED = 20


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add_path(parser, "calibration", "a saved calibration, or one of mthree")
    add_path(parser, "counts", "a JSON or CSV file, or a saved result")
    wiring = parser.add_mutually_exclusive_group()
    add_qubits(wiring, "the physical qubit of each bit, the rightmost bit first, such as 0-4,7")
    add_path(
        wiring,
        "--circuit",
        "the transpiled circuit that gave the counts, which tells each bit's qubit",
    )
    add("--index", metavar="N", type=index_number, help="which of several circuits, from 0")
    add("--register", metavar="NAME", help="the classical register to read from a saved result")
    add(
        "--outcome",
        metavar="BITS",
        action="append",
        help="give an unbiased value with an error bar: of a bitstring, where * is either bit "
        "value; of a set, such as 000,111; or of a Z string, such as ZZI",
    )
    add("--given", metavar="BITS", help="post-select on these bitstrings, for --outcome")
    add("--classical", action="store_true", help="accept that coherent errors stay uncorrected")
    add_results(parser)


def run(options: Namespace) -> None:
    """Correct, and print or save."""
    if options.circuit is not None and options.register is not None:
        raise UsageError("--circuit names the bits of all registers. Drop --register.")
    if options.given is not None and not options.outcome:
        raise UsageError("--given post-selects the values of --outcome. Name at least one.")
    check_results(options, [options.calibration, options.counts, options.circuit])
    detector = load_detector(options.calibration)
    counts, measured = _load_counts(options)
    detector = detector.classical() if options.classical else detector
    found = mitigate_counts(counts, detector, measured)
    if options.outcome:
        rows = [_with_error_bars(text, options.given, counts, found) for text in options.outcome]
    else:
        rows = _all_outcomes(counts, found)
        if len(rows) > _MOST_PRINTED and not options.output and options.format in (None, "table"):
            report(f"These are the likeliest of {len(rows):,} bitstrings. Save all with -o FILE.")
            rows = rows[:_MOST_PRINTED]
    write_results(rows, options, OUTCOME)


def _load_counts(options: Namespace) -> tuple[dict[str, int], QuantumCircuit | tuple[int, ...]]:
    path, qubits = options.counts, options.qubits
    circuit = None if options.circuit is None else read_circuit(options.circuit)
    width = (qubits and len(qubits)) if circuit is None else circuit.num_clbits
    if width == 0:
        raise ValueError(f"{options.circuit} measures nothing. Name the circuit that was run.")
    counts, named = read_one_circuit(path, width, options.index, options.register)
    check_same_qubits(path, named, qubits)
    return counts, (qubits or named) if circuit is None else circuit


def _all_outcomes(counts: Mapping[str, int], found: Distribution) -> list[Row]:
    """The likeliest first, and last those that only the raw shots have."""
    shots, mitigated = sum(counts.values()), found.probabilities
    raw_order = sorted(counts, key=counts.__getitem__, reverse=True)
    return [
        Row(outcome, counts.get(outcome, 0) / shots, math.nan, mitigated.get(outcome, 0), math.nan)
        for outcome in dict.fromkeys([*mitigated, *raw_order])
    ]


def _with_error_bars(
    text: str, given: str | None, counts: Mapping[str, int], found: Distribution
) -> Row:
    asked = [t.split(",") if "," in t else t.upper() for t in (text, given) if t is not None]
    mitigated, bits = found.expectation(*asked), np.array([[*key[::-1]] for key in counts], "u1")
    values, *kept = (Statistic.of(one, range(bits.shape[1])).function(bits) for one in asked)
    shots = np.array([*counts.values()]) * (kept[0] != 0 if kept else 1)
    raw = values @ shots / (total := shots.sum() or math.nan)
    return Row(
        text.replace(" ", ""), raw, math.sqrt((values - raw) ** 2 @ shots) / total, *mitigated
    )
