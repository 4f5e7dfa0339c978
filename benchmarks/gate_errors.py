"""Zero-noise extrapolation by qiskit-mitigation, with its readout correction and with ours.

Run as ``python -m benchmarks.gate_errors [repetitions]``. It prints the table of
docs/peers.md. Within a repetition, every method reads the same shots of the circuit.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from qiskit_mitigation import TREX, GateFolding

from qiskit_cremst import calibrate
from qiskit_cremst.exceptions import CalibrationWarning
from qiskit_cremst.simulation import Crosstalk, ReadoutSimulator

LAYOUT = [1, 2, 3, 5, 8, 11]
TWIRLS = 200
SHOTS_PER_TWIRL = 500
NOISE_FACTORS = (1, 3, 5)
# The means of a pull and of a joint flip, on every edge of the coupling map.
CROSSTALK = {"No crosstalk": (0, 0), "Weak": (0.01, 0.0025), "Strong": (0.02, 0.01)}
OURS, THEIRS, JOINT = "ZNE and ours", "ZNE and its TREX", "ZNE and joint TREX"


def ising_quench(spins: int, steps: int = 2) -> QuantumCircuit:
    """Trotter steps of a transverse-field Ising chain, from all spins up."""
    circuit = QuantumCircuit(spins)
    for _ in range(steps):
        circuit.rx(0.4, range(spins))
        for first in [*range(0, spins - 1, 2), *range(1, spins - 1, 2)]:
            circuit.rzz(0.6, first, first + 1)
    circuit.rx(0.4, range(spins))
    return circuit


def strings(spins: int) -> list[SparsePauliOp]:
    """The products of Z on one, two and three neighbouring spins."""
    return [
        SparsePauliOp.from_sparse_list([("Z" * size, range(first, first + size), 1)], spins)
        for size in (1, 2, 3)
        for first in range(spins - size + 1)
    ]


def repetition(pull: float, joint_flip: float, seed: int) -> dict[str, float]:
    """Each method's mean squared error, on a device with newly drawn crosstalk."""
    device, circuit = FakeGuadalupeV2(), ising_quench(len(LAYOUT))
    crosstalk = Crosstalk.random(device, pull=pull, joint_flip=joint_flip, seed=seed)
    backend = ReadoutSimulator.from_backend(device, crosstalk=crosstalk, seed_simulator=seed)
    exact = [Statevector(circuit).expectation_value(item).real for item in strings(len(LAYOUT))]
    routed = transpile(circuit, backend, initial_layout=LAYOUT, seed_transpiler=1)
    observables = [item.apply_layout(routed.layout) for item in strings(len(LAYOUT))]

    zne, trex = GateFolding(), TREX()
    program = zne.prepare(
        routed,
        observables,
        None,
        custom_boxing_options={"enable_gates": False},
        shots_per_randomization=SHOTS_PER_TWIRL,
        num_randomizations=TWIRLS,
        trex=trex,
        noise_factors=NOISE_FACTORS,
        extrapolator=["exponential", "linear"],
    )
    executor = Executor(backend)
    executor.options.simulator.seed_simulator = seed
    results = executor.run(trex.prepare(TWIRLS, program)).result()

    # The program measures every qubit, so both calibrations do, with equally many shots.
    calibration = calibrate(
        backend,
        range(device.num_qubits),
        shots=TWIRLS * SHOTS_PER_TWIRL,
        seed=seed,
        progress=False,
    )
    reference = results[len(NOISE_FACTORS)]
    corrections = {
        OURS: calibration.to_pauli_lindblad_map(device.num_qubits),
        THEIRS: trex.compute_noise_model(results),
        JOINT: (reference["_meas"] ^ reference["measurement_flips._meas"]).astype(np.int8),
        "ZNE alone": PauliLindbladMap.identity(device.num_qubits),
    }
    data = {name: zne.postprocess(results, noise).data for name, noise in corrections.items()}
    values = {name: found.evs for name, found in data.items()}
    values["Ours alone"] = data[OURS].evs_noise_factors[..., 0]
    values["Neither"] = data["ZNE alone"].evs_noise_factors[..., 0]
    return {name: np.mean((found.ravel() - exact) ** 2) for name, found in values.items()}


def main(repetitions: int = 10) -> None:
    """Print each method's root mean square error, and how often ours is the lower."""
    # Crosstalk on every edge does not fall into clusters, and each calibration says so.
    warnings.simplefilter("ignore", CalibrationWarning)
    rows = defaultdict(list)
    for pull, joint_flip in CROSSTALK.values():
        runs = [repetition(pull, joint_flip, seed) for seed in range(1, repetitions + 1)]
        for name in runs[0]:
            squares = np.array([run[name] for run in runs])
            error = np.sqrt(squares.mean())
            spread = squares.std(ddof=1) / np.sqrt(repetitions) / (2 * error)
            wins = "" if name == OURS else f" ({sum(run[OURS] < run[name] for run in runs)})"
            rows[name].append(f"{error:.4f} ± {spread:.4f}{wins}")
    print("| Method |", " | ".join(CROSSTALK), "|")
    print("|---" * (len(CROSSTALK) + 1) + "|")
    for name, cells in rows.items():
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
