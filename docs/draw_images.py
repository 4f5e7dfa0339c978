"""Draw the pictures in docs/images. Run it as ``python docs/draw_images.py``."""

import io
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qiskit_cremst import Mitigator, ReadoutModel, calibrate, plots
from qiskit_cremst.simulation import BlockSampler, random_povm

FOLDER = Path(__file__).parent / "images"
CLUSTERS = [(0, 1, 2), (3,), (4,), (5, 8), (6, 7), (9,), (10, 12, 15), (11,), (13, 14)]
WIDTH = 16


def save(name: str) -> None:
    """Save the current figure with a palette, which keeps the file small."""
    buffer = io.BytesIO()
    pyplot.savefig(buffer, dpi=130, bbox_inches="tight")
    pyplot.close()
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(FOLDER / f"{name}.png", optimize=True)


def entangled_chain() -> QuantumCircuit:
    """A state whose neighbouring qubits are correlated to different degrees."""
    circuit = QuantumCircuit(WIDTH)
    circuit.h(0)
    for qubit in range(1, WIDTH):
        circuit.ry(0.3 + 0.6 * np.sin(qubit / 2.5) ** 2, qubit)
        circuit.cx(qubit - 1, qubit)
    return circuit


def main() -> None:
    povms = [random_povm(len(members), 0.12, seed=seed) for seed, members in enumerate(CLUSTERS)]
    sampler = BlockSampler(ReadoutModel(CLUSTERS, povms), seed=1)
    calibration = calibrate(sampler, range(WIDTH), shots=4_000_000)

    circuit, pairs = entangled_chain(), [(qubit, qubit + 1) for qubit in range(WIDTH - 1)]
    observables = [SparsePauliOp.from_sparse_list([("ZZ", pair, 1)], WIDTH) for pair in pairs]
    mitigator = Mitigator(calibration, "linear")
    data = mitigator.plan(observables, shots=100_000).run(circuit, sampler)
    state = Statevector(circuit)

    halves = pyplot.figure(figsize=(11, 3.8), layout="constrained").subfigures(
        1, 2, width_ratios=(2, 3)
    )
    left, right = (half.subplots() for half in halves)
    plots.plot_clusters(calibration, FakeGuadalupeV2(), ax=left)
    left.set_title("Readout clusters of a simulated device", pad=26)
    plots.plot_estimates(
        mitigator.estimate(data, observables),
        Mitigator(ReadoutModel.ideal(range(WIDTH)), "linear").estimate(data, observables),
        exact=[state.expectation_value(observable) for observable in observables],
        labels=[f"Z{first} Z{second}" for first, second in pairs],
        ax=right,
    )
    right.set_title("Correlators of an entangled state", pad=26)
    save("overview")

    _, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    plots.plot_correlations(calibration, ax=left)
    plots.plot_dendrogram(calibration, ax=right)
    save("links")

    _, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    plots.plot_correlations(calibration, show="coefficients", ax=left)
    plots.plot_dendrogram(calibration, show="coefficients", ax=right)
    save("coefficients")

    plots.plot_povm(calibration, 5)
    save("povm")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    main()
