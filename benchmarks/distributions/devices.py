"""Classical detectors that read out any given strings."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from qiskit.primitives import BitArray

from qiskit_cremst import Calibration, ReadoutModel, calibrate
from qiskit_cremst.simulation import BlockSampler, Crosstalk, flip_povm, random_povm
from qiskit_cremst.simulation.noise.crosstalk import add_crosstalk

CALIBRATION_SHOTS = 1_000_000


@dataclass(frozen=True)
class Device:
    """Clusters on the qubits 0, 1, 2, ..., followed by crosstalk that need not fit clusters."""

    model: ReadoutModel
    crosstalk: Crosstalk

    def calibration(self, rng: np.random.Generator) -> Calibration:
        sampler = BlockSampler(self.model, crosstalk=self.crosstalk, seed=rng)
        return calibrate(sampler, self.model.qubits, shots=CALIBRATION_SHOTS, progress=False)

    def read(self, strings: np.ndarray, rng: np.random.Generator) -> BitArray:
        """The shots of ``strings[shot, qubit]``."""
        bits = np.empty_like(strings)
        for cluster, matrix in zip(
            self.model.clusters, self.model.assignment_matrices, strict=True
        ):
            places = np.arange(len(cluster))
            bounds = matrix.cumsum(axis=0)[:-1, strings[:, cluster] @ 2**places]
            bits[:, cluster] = (bounds < rng.random(len(bits))).sum(axis=0)[:, None] >> places & 1
        shots = BitArray.from_bool_array(bits.view(bool), order="little")
        packed = shots.array.copy()
        add_crosstalk(packed, {q: q for q in self.model.qubits}, self.crosstalk, rng)
        return BitArray(packed, shots.num_bits)


def device(kind: str, width: int, rng: np.random.Generator) -> Device:
    """``"flips"`` of about 1% and 2.5%, the same on a ``"chain"`` of crosstalk, or ``"pairs"``."""
    if kind == "pairs":
        pairs = np.arange(width).reshape(-1, 2).tolist()
        model = ReadoutModel(pairs, [random_povm(2, 0.1, seed=rng) for _ in pairs])
        return Device(model.classical(), Crosstalk())
    flips = map(flip_povm, rng.uniform(0.004, 0.016, width), rng.uniform(0.01, 0.04, width))
    edges = list(pairwise(range(width))) if kind == "chain" else []
    crosstalk = Crosstalk.random(edges, pull=0.01, joint_flip=0.003, seed=rng) if edges else None
    return Device(ReadoutModel([(q,) for q in range(width)], flips), crosstalk or Crosstalk())
