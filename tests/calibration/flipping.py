"""Counts of basis states from qubits whose flip rates are any function of the circuit."""

import warnings
from functools import reduce

import numpy as np

from qiskit_cremst import Calibration


def outcome_chances(state, rates, joint=()):
    """Qubit k flips with ``rates[k]``, and then each ``(first, second, chance)`` flips both."""
    chances = reduce(np.kron, [[1 - rate, rate] for rate in rates[::-1]])
    outcomes = np.arange(len(chances))
    for first, second, chance in joint:
        chances = (1 - chance) * chances + chance * chances[outcomes ^ 1 << first ^ 1 << second]
    return chances[outcomes ^ state]


def calibration_from(rates, states, *, qubits, shots=20_000, joint=(), seed=0, **options):
    """A calibration of ``rates(prepared bits, number of the circuit)``. It raises no warning."""
    rng, width, counts = np.random.default_rng(seed), len(qubits), []
    for circuit, state in enumerate(states):
        chances = outcome_chances(state, rates(state >> np.arange(width) & 1, circuit), joint)
        counts.append(dict(enumerate(rng.multinomial(shots, chances).tolist())))
    labels = [f"{state:0{width}b}" for state in states]
    with warnings.catch_warnings(action="ignore"):
        return Calibration.from_counts(labels, counts, qubits=qubits, pair_fit="linear", **options)


def shuffled(width, repeats):
    """Every basis state that many times, in a random order."""
    return np.random.default_rng(width).permutation([*range(2**width)] * repeats).tolist()
