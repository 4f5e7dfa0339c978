import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import random_density_matrix, random_quantum_channel
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst.model import ReadoutModel
from qiskit_cremst.simulation import (
    backend_model,
    channel_povm,
    coherent_povm,
    flip_povm,
    iswap_povm,
    joint_flip_povm,
    random_povm,
)


def assignment(povm):
    return np.einsum("oii->oi", povm).real


def test_classical_channels():
    assert np.allclose(assignment(flip_povm(0.1, 0.3)), [[0.9, 0.3], [0.1, 0.7]])
    assert np.allclose(assignment(joint_flip_povm(3, 0.2))[:, 1], [0, 0.8, 0, 0, 0, 0, 0.2, 0])
    swapped = np.eye(4)[[0, 2, 1, 3]]
    assert np.allclose(assignment(iswap_povm(0.3)), 0.7 * np.eye(4) + 0.3 * swapped)


def test_the_state_meets_the_inverse_of_the_coherent_rotation():
    assert np.allclose(coherent_povm(1, 0.3), channel_povm(RXGate(-0.3)))
    chain = QuantumCircuit(3)
    chain.rxx(-0.3, [0, 1], [1, 2])
    assert np.allclose(coherent_povm(3, 0.3), channel_povm(chain))


def test_channels_match_the_papers_scenarios(measured_data):
    coherent = np.load(measured_data / "scenarios" / "coherent_10.npz")
    for cluster, size in enumerate(np.bincount(coherent["cluster_of_qubit"])):
        assert np.allclose(coherent_povm(size, 0.1 * np.pi), coherent[f"povm_{cluster}"])
    povm = np.load(measured_data / "scenarios" / "iswap_04.npz")["povm_0"]
    assert np.allclose(iswap_povm(povm[1, 2, 2].real), povm)


@given(st.integers(1, 3), st.integers(0, 999))
def test_a_channel_acts_on_the_state_before_the_detector(size, seed):
    channel, povm = random_quantum_channel(2**size, seed=seed), random_povm(size, 0.3, seed=seed)
    state = random_density_matrix(2**size, seed=seed)
    assert np.allclose(
        np.einsum("oij,ji->o", channel_povm(channel, povm), state.data),
        np.einsum("oij,ji->o", povm, state.evolve(channel).data),
    )


def test_an_aer_error_is_a_channel():
    assert np.allclose(channel_povm(amplitude_damping_error(0.2)), flip_povm(0, 0.2))


@given(st.integers(1, 4), st.floats(0.05, 1), st.integers(0, 999))
def test_random_detectors_are_valid_coherent_and_repeatable(size, strength, seed):
    povm = random_povm(size, strength, seed=seed)
    assert not ReadoutModel([range(size)], [povm]).is_classical
    assert np.array_equal(povm, random_povm(size, strength, seed=seed))
    assert not np.allclose(povm, random_povm(size, strength, seed=seed + 1))


def test_backend_model_takes_both_rates_if_there_are_two():
    device = FakeManilaV2()
    model = backend_model(device, [3, 0])
    assert model.clusters == ((3,), (0,))
    rates = device.properties().qubit_property(3)
    expected = flip_povm(rates["prob_meas1_prep0"][0], rates["prob_meas0_prep1"][0])
    assert np.allclose(model.povms[0], expected)
    generic = GenericBackendV2(3, seed=1)
    error = generic.target["measure"][(2,)].error
    assert np.allclose(backend_model(generic).povms[2], flip_povm(error, error))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: flip_povm(0.1, 1.5), "p0_given_1 must be a number from 0 to 1"),
        (lambda: iswap_povm(float("nan")), "from 0 to 1"),
        (lambda: coherent_povm(6, 0.1), "from 1 to 5"),
        (lambda: coherent_povm(2, float("inf")), "finite"),
        (lambda: channel_povm(np.diag([1, 0.5])), "trace preserving"),
        (lambda: channel_povm(np.eye(3)), "n qubits to n qubits"),
        (lambda: channel_povm(np.eye(2), iswap_povm(0.1)), "shape"),
        (lambda: channel_povm("x"), "Cannot read a channel"),
        (lambda: backend_model(FakeManilaV2(), [5]), "no qubit 5"),
        (lambda: backend_model(AerSimulator(), [0]), "no readout error"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
