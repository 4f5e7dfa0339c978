import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Pauli

from qiskit_cremst.designs.frames import frame_vectors, frames


def mean_sign(gates, entries):
    """Of a Pauli under the frames, from Qiskit's commutation rule."""
    letters = ["I"] * gates.shape[1]
    for entry in entries:
        letters[entry // 4] = "IXYZ"[entry % 4] if entry % 4 else letters[entry // 4]
    string = Pauli("".join(reversed(letters)))
    return np.mean([2 * string.commutes(Pauli((row[:, 1], row[:, 0]))) - 1 for row in gates])


def on_pairs(pairs):
    letters = [(first, second) for first in range(4) for second in range(4)][1:]
    return np.array([[4 * p + a, 4 * q + b] for p, q in pairs for a, b in letters])


@given(st.permutations(range(9)))
def test_sixteen_frames_cancel_every_pauli_on_the_edges_of_a_chain(order):
    paulis = on_pairs(itertools.pairwise(order))
    gates = frames(frame_vectors(9, 4, paulis, np.ones(len(paulis)), 1e-4), 4)
    assert gates.shape == (16, 9, 2)
    assert all(mean_sign(gates, entries) == 0 for entries in paulis[::3])


def test_the_lightest_string_is_left_where_one_must():
    # Four frames have two odd vectors, so two of three qubits share theirs.
    paulis = np.array([[3, 7], [3, 11], [7, 11]])
    for lightest in range(3):
        weights = np.where(np.arange(3) == lightest, 0.5, 1)
        gates = frames(frame_vectors(3, 2, paulis, weights, 0), 2)
        assert [mean_sign(gates, entries) for entries in paulis] == list(weights < 1)


def test_frames_without_phases_cancel_all_pairs_of_z_that_they_can():
    gates = frames(frame_vectors(8, 4, np.zeros((0, 2), int), np.zeros(0), 1, phased=False), 4)
    signs = 1.0 - 2 * gates[..., 0]
    assert not gates[..., 1].any()
    assert (signs.T @ signs == 16 * np.eye(8)).all()


def test_frames_use_all_the_room_that_they_have():
    # Pairs alone would be cancelled by 16 frames. With 64, no four of seven qubits need be left.
    gates = frames(frame_vectors(7, 6, np.zeros((0, 2), int), np.zeros(0), 1, phased=False), 6)
    signs = 1.0 - 2 * gates[..., 0]
    for four in itertools.combinations(range(7), 4):
        assert signs[:, four].prod(axis=1).mean() == 0
