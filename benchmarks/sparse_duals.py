"""What each constant of the linear method's sparse duals earns.

Each row switches one off, and plans for a few Hamiltonians on two kinds of detector. It gives the
geometric means of the circuits and of the variance that is foreseen, relative to the default.

    python -m benchmarks.sparse_duals
"""

from unittest import mock

import numpy as np
from qiskit.circuit.library import RXXGate
from qiskit.quantum_info import SparsePauliOp

from qiskit_cremst import ReadoutModel
from qiskit_cremst.mitigation.methods.linear import sparse_dual
from qiskit_cremst.mitigation.methods.linear.method import Linear
from qiskit_cremst.mitigation.observables import Sums
from qiskit_cremst.mitigation.tiling import Tiling
from qiskit_cremst.simulation import channel_povm, coherent_povm, iswap_povm, random_povm

CLUSTERS = [(0, 1), (2, 3, 4), (5, 6)]
TILT = RXXGate(0.2)
DETECTORS = {
    "coherent": [random_povm(2, 0.2, seed=1), coherent_povm(3, 0.3), coherent_povm(2, 0.1)],
    "needs flips": [channel_povm(TILT, iswap_povm(0.4)), coherent_povm(3, 0.1), iswap_povm(0.35)],
}
VARIANTS = {
    "an even start": {"_START_PER_LETTER": 1.0, "_START_PER_FLIP": 1.0},
    "no price of a flip": {"_PRICE_OF_A_FLIP": 1.0},
    "two rounds with flips": {"_ROUNDS_WITH_FLIPS": 2},
    "no starving": {"_STARVING": ()},
    "light settings kept": {"_LIGHT": 1e-5},
}
SHOTS = 1_000_000


def hamiltonians() -> list[SparsePauliOp]:
    chain = [[qubit, qubit + 1] for qubit in range(6)]
    kinds = [["ZZ"], ["ZZ", "XI"], ["XX", "YY", "ZZ"]]
    sums = [[(word, pair, 1) for word in words for pair in chain] for words in kinds]
    sums += [[("XZ", [0, 5], 1)], [("Y", [3], 1), ("Z", [6], 1)]]
    return [SparsePauliOp.from_sparse_list(terms, 7) for terms in sums]


def measure(povms: list[np.ndarray]) -> np.ndarray:
    """``[Hamiltonian, circuits or variance]``."""
    method, found = Linear(Tiling(ReadoutModel(CLUSTERS, povms))), []
    for hamiltonian in hamiltonians():
        sums = Sums.parse(hamiltonian, method.tiling)
        design = method.design(sums, SHOTS)
        found.append([len(design.shots), method.foreseen_variances(sums, design)[0]])
    return np.array(found)


def main() -> None:
    defaults = {name: measure(povms) for name, povms in DETECTORS.items()}
    print("| Change |", " | ".join(f"{name}: circuits, variance" for name in DETECTORS), "|")
    print("|---" * (1 + len(DETECTORS)) + "|")
    for variant, constants in VARIANTS.items():
        with mock.patch.multiple(sparse_dual, **constants):
            ratios = [measure(povms) / defaults[name] for name, povms in DETECTORS.items()]
        means = np.exp(np.log(ratios).mean(axis=1))
        print(f"| {variant} |", " | ".join(f"{c:.2f}, {v:.2f}" for c, v in means), "|", flush=True)


if __name__ == "__main__":
    main()
