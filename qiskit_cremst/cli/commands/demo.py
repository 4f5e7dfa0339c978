"""``cremst demo``."""

from argparse import ArgumentParser, Namespace

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector

from ...calibration.measuring.protocol import calibrate
from ...mitigation.mitigator import Mitigator
from ...model import ReadoutModel
from ..devices import fake_backend
from ..mitigating import compare
from ..observables import parse_observable
from ..results import as_table

SUMMARY = "calibrate a simulated device, and mitigate an entangled state"
HELP = """Calibrate a simulated five-qubit device with correlated and coherent readout errors,
then compare the exact, raw and mitigated correlators of a GHZ state. No file is written."""

_WIDTH = 5
_CALIBRATION_SHOTS, _STATE_SHOTS = 1_000_000, 200_000
_CORRELATORS = ("Z0 Z1", "Z1 Z2", "Z2 Z3", "Z3 Z4", "Z0 Z4", "Z1 X2", "X0 X1 X2 X3 X4")


def add_arguments(parser: ArgumentParser) -> None:
    """The demo has no flags of its own."""


def run(options: Namespace) -> None:
    """Calibrate, measure and compare."""
    # Aer is slow to import, and the other commands can do without it.
    from ...simulation import ReadoutSimulator

    progress, truth = not options.quiet, _true_detector()
    # With ideal gates, all that separates a raw value from the exact one is the readout.
    device = ReadoutSimulator.from_backend(
        fake_backend("manila"), truth, noise_model=None, seed_simulator=1
    )
    print("A simulated device with ideal gates, and correlated and coherent readout errors.\n")
    calibration = calibrate(device, range(_WIDTH), shots=_CALIBRATION_SHOTS, progress=progress)
    print(calibration)
    print(f"\nClusters found: {calibration.clusters}\nTrue clusters:  {truth.clusters}\n")

    ghz = QuantumCircuit(_WIDTH)
    ghz.h(0)
    ghz.cx(range(_WIDTH - 1), range(1, _WIDTH))
    circuit = transpile(ghz, device, initial_layout=list(range(_WIDTH)), optimization_level=1)
    observables = list(map(parse_observable, _CORRELATORS))
    mitigator = Mitigator(calibration, "linear", progress=progress)
    plan = mitigator.plan([observable.operator for observable in observables], _STATE_SHOTS)
    rows = compare(
        mitigator, {None: plan.run(circuit, device, progress=progress)}, observables, options
    )
    exact = [_exact(ghz, observable.operator) for observable in observables]

    print(f"A GHZ state, measured with {sum(plan.shots):,} shots in {len(plan.bases)} bases:")
    print(as_table(rows, exact=exact))
    errors = np.array([(row.raw, row.mitigated) for row in rows]).T - exact
    raw, mitigated = np.sqrt(np.mean(errors**2, axis=1))
    print(f"Root-mean-square error: {raw:.4f} raw, {mitigated:.4f} mitigated.")


def _true_detector() -> ReadoutModel:
    """Qubits 0 and 1 often flip together, qubit 2 is rotated, and 3 and 4 have all errors."""
    from ...simulation import channel_povm, flip_povm, joint_flip_povm, random_povm

    joint = 0.8 * joint_flip_povm(2, 0.08) + 0.2 * random_povm(2, 0.2, seed=2)
    rotated = channel_povm(RYGate(0.2), flip_povm(0.02, 0.06))
    return ReadoutModel([(0, 1), (2,), (3, 4)], [joint, rotated, random_povm(2, 0.15, seed=1)])


def _exact(circuit: QuantumCircuit, observable: SparseObservable) -> float:
    operator = SparsePauliOp.from_sparse_list(observable.to_sparse_list(), circuit.num_qubits)
    return float(Statevector(circuit).expectation_value(operator).real)
