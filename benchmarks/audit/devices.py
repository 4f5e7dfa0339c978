"""The audit's devices, and their calibrations."""

import os
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.primitives import BaseSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from qiskit_cremst import Calibration, ReadoutModel, calibrate
from qiskit_cremst.simulation import BlockSampler, Crosstalk, drifted_model, flip_povm, random_povm

RECORDS = [
    path
    for name in ("ibmq_toronto_12q.npz", "ibm_cairo_12q.npz")
    if (path := Path(os.environ.get("CREMST_DATA", ""), "hardware", name)).exists()
]
KINDS = ["independent", "clustered", "graph", "coherent", "drifting", "dead qubit", "warm"]
KINDS += ["pulse errors", "ideal", "nearly ideal", *["recorded"] * bool(RECORDS)]
EXCITED, OVER_ROTATION = 0.01, 0.02
# The scatter of a flip rate's logarithm between two jobs, and since a stale calibration.
DRIFT = 0.25


@dataclass(frozen=True)
class Device:
    """One kind of detector on a line of qubits. Its seed fixes its noise and its calibration."""

    kind: str
    width: int
    seed: tuple[int, ...]

    @cached_property
    def model(self) -> ReadoutModel:
        """Without the crosstalk on the graph, which no model holds."""
        rng, qubits = np.random.default_rng(self.seed), list(range(self.width))
        scale = {"ideal": 0, "nearly ideal": 0.005}.get(self.kind, 1 if self.width < 50 else 0.3)
        rates = scale * rng.uniform([0.003, 0.01], [0.02, 0.06], (self.width, 2))
        if self.kind == "dead qubit":
            rates[rng.integers(self.width)] = 0.52, 0.48
        if self.kind == "recorded":
            return ReadoutModel([qubits], [_recorded(rng, self.width)])
        if self.kind not in ("clustered", "coherent"):
            return ReadoutModel([[q] for q in qubits], [flip_povm(*pair) for pair in rates])
        clusters = np.array_split(rng.permutation(qubits), -(-self.width // 2))
        model = ReadoutModel(
            clusters, [random_povm(len(c), 0.1 * scale, seed=rng) for c in clusters]
        )
        return model if self.kind == "coherent" else model.classical()

    @cached_property
    def backend(self) -> GenericBackendV2:
        """For the transpiler."""
        line = CouplingMap.from_line(self.width)
        gates = ["rz", "sx", "x", "cz"]
        backend = GenericBackendV2(self.width, gates, coupling_map=line, control_flow=True, seed=0)
        backend.name = BlockSampler.name
        return backend

    @property
    def errors(self) -> dict[str, Any]:
        """The further arguments of a `BlockSampler`."""
        if self.kind == "graph":
            edges = [(q, q + 1) for q in range(self.width - 1)]
            sizes = (
                {"pull": 0.006, "joint_flip": 0.004}
                if self.width < 50
                else {"pull": 0.002, "joint_flip": 0.001}
            )
            return {"crosstalk": Crosstalk.random(edges, **sizes, seed=self.seed)}
        excited = dict.fromkeys(range(self.width), EXCITED)
        return {"preparation_errors": excited} if self.kind == "warm" else {}


class Sampler(BaseSamplerV2):
    """Runs circuits on a device. It has a backend if the circuits are transpiled.

    Attributes:
        max_circuits: Of a job.
        jobs_left: Past so many, a job fails.
    """

    name = BlockSampler.name

    def __init__(self, device: Device, seed: Any, *, has_backend: bool = False) -> None:
        self.device, self.backend = device, device.backend if has_backend else None
        self.rng, self.max_circuits, self.jobs_left = np.random.default_rng(seed), None, np.inf
        self._steady = BlockSampler(device.model, **device.errors, seed=self.rng.integers(2**63))

    def run(self, pubs: Any, *, shots: int | None = None) -> Any:
        self.jobs_left -= 1
        if self.jobs_left < 0:
            raise ConnectionError("the device is down")
        if self.device.kind == "pulse errors":
            pubs = [(over_rotated(circuit), *rest) for circuit, *rest in pubs]
        if self.device.kind != "drifting":
            return self._steady.run(pubs, shots=shots)
        today = drifted_model(self.device.model, DRIFT, seed=self.rng)
        return BlockSampler(today, seed=self.rng.integers(2**63)).run(pubs, shots=shots)


def over_rotated(circuit: QuantumCircuit) -> QuantumCircuit:
    """With every ``sx`` turning too far."""
    turned, pulse = circuit.copy(), RXGate(np.pi / 2 + OVER_ROTATION)
    for index, step in enumerate(circuit.data):
        if step.name == "sx":
            turned.data[index] = step.replace(operation=pulse)
    return turned


@cache
def calibration_of(device: Device, *, stale: bool) -> Calibration:
    """With default options, but for the excited populations of warm qubits."""
    seed = (*device.seed, stale)
    model = drifted_model(device.model, DRIFT, seed=seed) if stale else device.model
    options: dict[str, Any] = {"shots": 300_000, "progress": False}
    if device.kind == "warm":
        options["preparation_errors"] = device.errors["preparation_errors"]
    with warnings.catch_warnings():
        # What a calibration says of itself excuses no later number.
        warnings.simplefilter("ignore")
        sampler = BlockSampler(model, **device.errors, seed=seed)
        return calibrate(sampler, range(device.width), **options)


def _recorded(rng: np.random.Generator, width: int) -> np.ndarray:
    """The assignment matrix of some neighbouring qubits of a real device."""
    file, first = np.load(RECORDS[rng.integers(len(RECORDS))]), rng.integers(13 - width)
    read, prepared = (
        file[key].astype(int) >> first & 2**width - 1 for key in ("outcome", "prepared")
    )
    counts = np.bincount(read * 2**width + prepared, file["count"], 4**width).reshape(2**width, -1)
    return counts / counts.sum(axis=0)
