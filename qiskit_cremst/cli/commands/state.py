"""``cremst state``."""

import warnings
from argparse import ArgumentParser, Namespace

from qiskit import QuantumCircuit
from qiskit.quantum_info import concurrence, entropy

from ...exceptions import BiasWarning
from ...formats.circuit_files import read_circuit
from ...mitigation.observables import all_paulis
from ...mitigation.state_estimate import StateEstimate
from ..flags import add_path
from ..mitigating import add_data, load_data, without_mitigation
from ..results import Row, write_results

SUMMARY = "estimate a few qubits' state from counts, with its purity, entropy and fidelity"
HELP = """Print a state's purity, its entropy in bits, a pair's concurrence, and all its Paulis.

example:
  cremst state fez.npz tomography.csv --qubits 5,7,6 --among 5,7 --target bell.qasm"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add_data(parser, among=True)
    add_path(parser, "--target", "a circuit that prepares a pure state, for the fidelity")


def run(options: Namespace) -> None:
    """Estimate, and print or save."""
    mitigator, points = load_data(options, [options.target])
    target = options.target and read_circuit(options.target).remove_final_measurements(False)
    rows = []
    for point, data in points.items():
        qubits, (plain, unframed) = options.among or data.qubits, without_mitigation(data)
        found = _quantities(mitigator.state_estimate(data, qubits), target)
        with warnings.catch_warnings(action="ignore", category=BiasWarning):
            raw = _quantities(plain.state_estimate(unframed, qubits), target)
        rows += [Row(name, *raw[name], *found[name], point=point) for name in found]
    write_results(rows, options)


def _quantities(
    state: StateEstimate, target: QuantumCircuit | None
) -> dict[str, tuple[float, float]]:
    found = {} if target is None else {"fidelity": state.fidelity(target)}
    found |= {"purity": state.purity(), "entropy": state.derive(entropy)}
    if len(state.qubits) == 2:
        found["concurrence"] = state.derive(concurrence)
    each = zip(all_paulis(state.qubits), state.paulis.values, state.paulis.stds, strict=True)
    for (letters, qubits, _), *pair in list(each)[1:]:
        found[" ".join(map("{}{}".format, letters, qubits))] = tuple(pair)
    return found
