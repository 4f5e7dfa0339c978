"""The twirl, the forms and the weights, each against an exact calculation."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Pauli

from qiskit_cremst.mitigation.feed_forward.masks import Misreads, Strata, Weights, choose_strata
from qiskit_cremst.mitigation.feed_forward.propagation import forms_of
from qiskit_cremst.mitigation.feed_forward.steering import MASKED, Steering, Twirl, record_flips

from ..branches import branches, distribution
from ..dynamic_circuits import generated, long_range_cnot

LABELS = ["".join(letters) for letters in itertools.product("IXYZ", repeat=3)][1:]
TERMS = [{q: c for q, c in enumerate(reversed(label)) if c != "I"} for label in LABELS]


def pauli_values(circuit):
    states = [state for _, state in branches(circuit)]
    state = sum(states[1:], states[0])
    return np.array([state.expectation_value(Pauli(label)).real for label in LABELS])


def bound(twirl, codes):
    return QuantumCircuit.assign_parameters(*twirl.variant([], codes))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_twirl_changes_nothing_and_a_mask_acts_by_its_forms(seed):
    circuit, rng = generated(seed), np.random.default_rng(seed)
    steering = Steering(circuit)
    twirl = Twirl(steering.circuit, steering.steps)

    def masked(mask):
        return pauli_values(bound(twirl, rng.integers(4, size=twirl.width) + MASKED * mask))

    assert masked(0) == pytest.approx(pauli_values(circuit), abs=1e-9)
    hard, signs = forms_of(steering, TERMS)
    mask, standing_in = rng.integers(2, size=twirl.width), np.zeros(twirl.width, int)
    standing_in[hard.argmax(axis=1)] = hard @ mask % 2
    assert masked(mask) == pytest.approx((-1.0) ** (signs @ mask) * masked(standing_in), abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_flipped_records_are_known(seed):
    circuit = generated(seed)
    steering = Steering(circuit)
    twirl = Twirl(steering.circuit, steering.steps)
    codes = np.random.default_rng(seed).integers(4, size=twirl.width)
    flips = sum(
        int(record_flips(codes)[k]) << circuit.find_bit(c).index for c, k in twirl.held.items()
    )
    found = distribution(bound(twirl, codes))[np.arange(8) ^ flips]
    assert found == pytest.approx(distribution(circuit), abs=1e-9)


def test_a_transpiled_long_range_cnot_needs_no_mask_until_a_rotation_follows():
    circuit = transpile(long_range_cnot(8), basis_gates=["rz", "sx", "x", "cz", "if_else"])
    circuit.rz(0.3, 0)
    terms = [{0: "Z", 7: "Z"}, {0: "X", 7: "X"}]
    hard, signs = forms_of(Steering(circuit), terms)
    assert (hard.tolist(), signs.tolist()) == ([], [[1, 0] * 3, [0, 1] * 3])
    circuit.rz(0.3, 7)
    hard, signs = forms_of(Steering(circuit), terms)
    assert (hard.tolist(), signs.tolist()) == ([[1, 0] * 3], [[0] * 6, [0, 1] * 3])


def test_measurements_are_aligned_unless_they_are_far_apart_in_time():
    circuit = QuantumCircuit(5, 3)
    for qubit, gates in enumerate([0, 3, 40]):
        for _ in range(gates):
            circuit.cx(qubit, 2 + qubit)
        circuit.measure(qubit, qubit)
        with circuit.if_test((qubit, 1)):
            circuit.x(qubit)
    assert [[qubit for qubit, _ in layer] for layer in Steering(circuit).layers] == [[0, 1], [2]]


def layer_of(shares, shots=1e9):
    width = len(shares).bit_length() - 1
    patterns = (np.arange(len(shares))[:, None] >> np.arange(width) & 1).astype(np.uint8)
    return Misreads(patterns, shares * shots, np.zeros((2, width)))


HARD, SIGNS = np.array([[1, 0, 1, 0], [0, 1, 1, 1]], "u1"), np.array([[0, 0, 1, 0], [0] * 4], "u1")
ALL_MASKS = Strata(np.pad([[0, 0], [1, 0], [0, 1], [1, 1]], [(0, 0), (0, 2)]), *np.zeros((2, 4)))


def test_weights_undo_correlated_errors_and_know_their_own_noise():
    rng, shares = np.random.default_rng(0), np.array([0.8, 0.03, 0.1, 0.07])
    values = rng.normal(size=(4, 2))

    def mean(errors):
        return (-1.0) ** (SIGNS @ errors) * values[HARD @ errors % 2 @ [1, 2]]

    # One detector reads two layers.
    patterns = layer_of(shares).patterns
    cases = [(shares[a] * shares[b], np.append(*patterns[[a, b]])) for a, b in np.ndindex(4, 4)]
    means = np.array([sum(p * mean(e ^ mask) for p, e in cases) for mask in ALL_MASKS.masks])

    def estimate(layer):
        return np.sum(Weights([layer] * 2, HARD, SIGNS, ALL_MASKS).values * means, axis=0)

    assert estimate(layer_of(shares)) == pytest.approx(values[0])
    draws = [estimate(layer_of(n / 4000, 4000)) for n in rng.multinomial(4000, shares, size=300)]
    layer = layer_of(shares, 4000)
    slopes = Weights([layer] * 2, HARD, SIGNS, ALL_MASKS).errors(means, 0 * means)[layer]
    assert np.cov(np.transpose(draws)) == pytest.approx(slopes @ slopes.T, rel=0.25)


def test_drawn_masks_leave_no_bias_and_their_scatter_is_in_the_error():
    """Twelve bits at 6% in two layers, which are two blocks. A mask of k bits shows cos(k)."""
    width, rate, rng = 12, 0.06, np.random.default_rng(1)
    ones = np.bitwise_count(np.arange(64))
    layers = [layer_of(rate**ones * (1 - rate) ** (6 - ones))] * 2
    hard, detectors = np.eye(width, dtype="u1"), [[(q, "measure") for q in range(6)]] * 2
    phase, scores = np.exp(1j), []
    for _ in range(100):
        strata = choose_strata(hard, detectors, np.full(width, 0.04), 20_000, rng)
        flips = np.where(strata.masks, 1 - rate, rate)
        means = np.prod(1 + flips * (phase - 1), axis=1).real[:, None]
        weights = Weights(layers, hard, np.zeros((1, width), "u1"), strata)
        std = np.linalg.norm(weights.errors(means, 0 * means)[None])
        scores.append((np.sum(weights.values * means) - 1, std))
    errors, stds = np.transpose(scores)
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(errors))
    assert 0.8 < errors.std() / np.sqrt(np.mean(stds**2)) < 1.2
