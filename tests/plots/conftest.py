import warnings

import pytest
from matplotlib import pyplot

from qiskit_cremst import Calibration, ReadoutModel, calibrate
from qiskit_cremst.simulation import BlockSampler, flip_povm, joint_flip_povm, random_povm

from ..calibration.flipping import calibration_from


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def calibration():
    """Qubits out of order, a pair that the coefficients see, and one that they are blind to."""
    povms = [random_povm(2, 0.2, seed=1), joint_flip_povm(2, 0.08), flip_povm(0.02, 0.05)]
    model = ReadoutModel([(3, 16), (2, 5), (4,)], povms)
    return calibrate(BlockSampler(model, seed=1), [16, 2, 4, 3, 5], shots=200_000)


@pytest.fixture(scope="session")
def capped():
    """Three qubits that flip together, in clusters of at most two."""
    sampler = BlockSampler(ReadoutModel([(0, 1, 2)], [joint_flip_povm(3, 0.1)]), seed=1)
    with warnings.catch_warnings(action="ignore"):
        return calibrate(sampler, range(3), shots=50_000, max_cluster_size=2)


@pytest.fixture(scope="session")
def independent():
    model = ReadoutModel([(q,) for q in range(6)], [flip_povm(0.02, 0.05)] * 6)
    return calibrate(BlockSampler(model, seed=1), range(6), shots=50_000, pair_fit="linear")


@pytest.fixture(scope="session")
def drifting():
    """Qubit 9 pulls qubit 4, and the rates of qubit 6 step halfway, just as qubit 2 turns to 1."""

    def rates(bits, circuit):
        return [0.02 + 0.1 * bits[1], 0.03, 0.02 + 0.04 * (circuit >= 8), 0.02]

    return calibration_from(rates, range(16), qubits=[4, 9, 6, 2])


@pytest.fixture(scope="session")
def wide():
    """156 qubits, prepared only in all 0 and all 1, so that every coefficient is unknown."""
    labels = ["0" * 156, "1" * 156]
    return Calibration.from_counts(labels, [{label: 1000} for label in labels])
