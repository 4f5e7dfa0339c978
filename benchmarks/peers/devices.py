"""The simulated devices: the paper's detectors, and some that break its assumptions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_cremst import ReadoutModel
from qiskit_cremst.simulation import (
    BlockSampler,
    Crosstalk,
    ReadoutSimulator,
    drifted_model,
    flip_povm,
)

from ..scenarios import load_scenario

# The means of a pull and of a joint flip, on each edge of a graph.
PULL, JOINT_FLIP = 0.01, 0.005
DRIFT = 0.2


@dataclass(frozen=True)
class Device:
    """Ideal gates before a noisy readout. ``drift`` is the spread of `drifted_model`."""

    model: ReadoutModel
    crosstalk: Crosstalk | None = None
    preparation_errors: Mapping[int, float] = field(default_factory=dict)
    drift: float = 0

    def later(self, rng: np.random.Generator) -> "Device":
        """The device when a stored calibration is used."""
        if not self.drift:
            return self
        return replace(self, model=drifted_model(self.model, self.drift, seed=rng))

    def sampler(self, seed: int) -> BlockSampler:
        return BlockSampler(
            self.model,
            crosstalk=self.crosstalk,
            preparation_errors=self.preparation_errors,
            seed=seed,
        )

    def backend(self, seed: int) -> ReadoutSimulator:
        return ReadoutSimulator(
            self.model,
            crosstalk=self.crosstalk,
            preparation_errors=self.preparation_errors,
            seed_simulator=seed,
        )


def small_devices(folder: Path | None, width: int) -> dict[str, Device]:
    """Plain flips, three ways to spoil them, and the first qubits of the paper's scenarios."""
    flips = _plain_flips(width)
    ring = [(qubit, (qubit + 1) % width) for qubit in range(width)]
    warm = dict(enumerate(np.linspace(0.02, 0.004, width)))
    scenarios = {
        "iSWAP": load_scenario(None, "iswap_02"),
        "coherent": load_scenario(None, "coherent_10"),
    }
    if folder:
        scenarios["measured"] = load_scenario(folder, "measured_16")
    return {
        "independent": Device(flips),
        "ring": Device(flips, graph_crosstalk(ring)),
        "drift": Device(flips, drift=DRIFT),
        "warm": Device(flips, preparation_errors=warm),
    } | {name: Device(found.model.reduced(range(width))) for name, found in scenarios.items()}


def large_devices(folder: Path | None) -> dict[str, Device]:
    """100 qubits: drifting rates with crosstalk on Fez's graph, and the measured detectors."""
    edges = [edge for edge in FakeFez().coupling_map if max(edge) < 100]
    devices = {"heavy-hex": Device(_plain_flips(100), graph_crosstalk(edges), drift=DRIFT)}
    if folder:
        devices["measured"] = Device(load_scenario(folder, "measured_100").model)
    return devices


def graph_crosstalk(edges: Iterable[tuple[int, int]]) -> Crosstalk:
    return Crosstalk.random(edges, pull=PULL, joint_flip=JOINT_FLIP, seed=0)


def _plain_flips(width: int) -> ReadoutModel:
    povms = map(flip_povm, np.linspace(0.005, 0.02, width), np.linspace(0.06, 0.02, width))
    return ReadoutModel([(qubit,) for qubit in range(width)], povms)
