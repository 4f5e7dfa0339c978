"""``cremst correlations``."""

from argparse import ArgumentParser, Namespace

from ..mitigating import add_data, load_data, rows_of, without_mitigation
from ..results import write_results

SUMMARY = "estimate all two-point correlators from counts"
HELP = """Print the raw and mitigated correlators of all pairs of qubits, with their errors.

examples:
  cremst correlations fez.npz counts.csv --qubits 0-7 --connected --by time -o cone.csv
  cremst correlations fez.npz data.npz --paulis XYZ --among 5,7"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add_data(parser, among=True)
    add = parser.add_argument
    add("--paulis", metavar="LETTERS", default="Z", help="the letters to correlate (default: Z)")
    add("--connected", action="store_true", help="subtract the products of the one-qubit values")


def run(options: Namespace) -> None:
    """Estimate, and print or save."""
    mitigator, points = load_data(options)
    rows = []
    kind = {"paulis": options.paulis, "connected": options.connected}
    for point, data in points.items():
        qubits, (plain, unframed) = options.among or data.qubits, without_mitigation(data)
        found = mitigator.correlations(data, qubits, **kind)
        raw = plain.correlations(unframed, qubits, **kind).estimates
        pairs = zip(raw.values, raw.stds, strict=True)
        rows += rows_of([(point, label) for label in found.labels], pairs, found.estimates, options)
    write_results(rows, options)
