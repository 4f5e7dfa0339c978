import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import pauli_basis, random_density_matrix

from qiskit_cremst.calibration.tomography.response import response_matrix
from qiskit_cremst.core.labels import parse_bases
from qiskit_cremst.core.pauli import from_pauli, to_pauli
from qiskit_cremst.core.rows import distinct_rows
from qiskit_cremst.simulation import random_povm

from ..reference import rotation

SEEDS = st.integers(0, 10**6)


@given(st.integers(1, 3), SEEDS)
def test_the_pauli_vector_holds_each_expectation_value(qubits, seed):
    state = random_density_matrix(2**qubits, seed=seed)
    expected = [state.expectation_value(pauli).real for pauli in pauli_basis(qubits)]
    assert np.allclose(to_pauli(state.data), expected)
    assert np.allclose(from_pauli(np.array(expected)) / 2**qubits, state.data)


@given(st.text("XYZUVW", min_size=1, max_size=3), SEEDS)
def test_a_response_gives_the_born_probabilities(label, seed):
    size = 2 ** len(label)
    povm, state = random_povm(len(label), 0.6, seed=seed), random_density_matrix(size, seed=seed)
    expected = np.einsum("oij,ji->o", povm, state.evolve(rotation(label)).data).real
    response = response_matrix(to_pauli(povm) / size, parse_bases([label]))
    assert np.allclose(response[0] @ to_pauli(state.data), expected)


@given(st.integers(1, 90), SEEDS)
def test_distinct_rows_even_where_no_integer_holds_a_row(width, seed):
    rng = np.random.default_rng(seed)
    array = rng.integers(6, size=(12, width), dtype=np.uint8)[rng.integers(12, size=40)]
    first, inverse = distinct_rows(array)
    assert (array[first][inverse] == array).all()
    assert len(first) == len(np.unique(array, axis=0))
