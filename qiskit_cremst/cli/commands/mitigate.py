"""``cremst mitigate``."""

from argparse import ArgumentParser, Namespace

from ..mitigating import add_data, compare, load_data
from ..observables import add_observables, given_observables
from ..results import write_results

SUMMARY = "estimate observables from counts, with the readout errors removed"
HELP = """Print each observable's raw and mitigated value, with their standard errors.

An observable is a Pauli term with its physical qubits ("Z5 Z7"), a label whose
rightmost letter is physical qubit 0 (IZZ), or a sum ("0.5 Z5 Z7 - X5 + 2").

examples:
  cremst mitigate fez.npz counts.json "Z5 Z7" "X5 X7"
  cremst mitigate fez.npz counts.csv --qubits 5,7 --by theta "Z5 Z7"
  cremst mitigate fez.npz get_counts.json --qubits 5,7 --labels ZZ,XX "Z5 Z7" "X5 X7"
  cremst mitigate none job-result.json --observables-file terms.txt -o values.csv"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add_data(parser)
    add_observables(parser)


def run(options: Namespace) -> None:
    """Estimate, and print or save."""
    observables = given_observables(options)
    mitigator, points = load_data(options, options.observables_file)
    for observable in observables:
        observable.check_order(next(iter(points.values())).qubits)
    write_results(compare(mitigator, points, observables, options), options)
