"""What a study measures: the scenarios' random states, or structured states."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from qiskit.quantum_info import random_statevector

from qiskit_cremst import ReadoutModel

from ..scenarios import CHUNK, Scenario
from .targets import Target


@dataclass(frozen=True)
class Case:
    """A scenario's pairs and budgets, with a true detector and the states behind it."""

    name: str
    scenario: Scenario
    model: ReadoutModel
    targets: list[Target]


def random_case(scenario: Scenario, states: int) -> Case:
    """The scenario as it is, with its first states."""
    chunks = np.arange(scenario.num_qubits).reshape(-1, CHUNK).tolist()
    targets = [Target(scenario.model, chunks, state[None]) for state in scenario.states[:states]]
    return Case(scenario.name, scenario, scenario.model, targets)


def structured_cases(scenario: Scenario, states: int) -> list[Case]:
    """A GHZ state, measured ``states`` times, and as many product states, on shuffled qubits."""
    rng, width = np.random.default_rng(0), scenario.num_qubits
    place = rng.permutation(width)
    model = ReadoutModel(
        [place[list(cluster)].tolist() for cluster in scenario.model.clusters], scenario.model.povms
    )
    chunks = place.reshape(-1, CHUNK).tolist()
    # On fewer than all its qubits, a GHZ state is exactly the mixture of all zeros and all ones.
    ghz = np.zeros((2, len(chunks), 2**CHUNK, 2**CHUNK))
    ghz[0, :, 0, 0] = ghz[1, :, -1, -1] = 1

    def product_chunk() -> np.ndarray:
        return reduce(
            np.kron, [random_statevector(2, rng).to_operator().data for _ in range(CHUNK)]
        )

    products = [np.array([[product_chunk() for _ in chunks]]) for _ in range(states)]
    return [
        Case("GHZ", scenario, model, [Target(model, chunks, ghz)] * states),
        Case("product", scenario, model, [Target(model, chunks, state) for state in products]),
    ]
