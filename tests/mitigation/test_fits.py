"""The fast fits against the textbook iterations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import DensityMatrix, random_density_matrix
from scipy.linalg import sqrtm
from scipy.optimize import rosen, rosen_der

from qiskit_cremst import Calibration, Mitigator, ReadoutModel
from qiskit_cremst.core.lbfgs import minimise
from qiskit_cremst.mitigation.methods.states import fits
from qiskit_cremst.simulation import coherent_povm, flip_povm, random_povm

from ..reference import (
    calibration_counts,
    calibration_of,
    is_povm,
    joint_povm,
    labels,
    measure,
    product_state,
    rotation,
)


def as_array(counts, size):
    return np.array(
        [[found.get(f"{k:0{size.bit_length() - 1}b}", 0) for k in range(size)] for found in counts]
    )


def test_each_problem_of_a_batch_reaches_its_own_minimum():
    shifts = np.arange(4.0)[:, None]

    def objective(points, problems):
        moved = points - shifts[problems]
        return np.array([rosen(x) for x in moved]), np.array([rosen_der(x) for x in moved])

    options = {"tolerance": 1e-12, "first_step": 0.1}
    found = minimise(objective, np.zeros((4, 2)), max_evaluations=500, **options)
    assert found.converged.all()
    assert np.allclose(found.points, 1 + shifts, atol=1e-4)
    assert not minimise(objective, np.zeros((4, 2)), max_evaluations=5, **options).converged.all()


@pytest.mark.parametrize("rank", [1, 8])
def test_the_state_fit_is_as_likely_as_the_r_rho_r_iteration(rank):
    model = ReadoutModel([(2, 0), (1,)], [random_povm(2, 0.3, seed=4), flip_povm(0.02, 0.1)])
    bases = labels("XYZ", 3)
    data = measure(model, random_density_matrix(8, rank, seed=2), bases, 300, seed=1)
    povm, counts = joint_povm(model, [0, 1, 2]), as_array(data.counts, 8).ravel()
    elements = np.concatenate([u.conj().T @ povm @ u for u in (rotation(b).data for b in bases)])
    state = np.eye(8) / 8
    for _ in range(4000):
        r = np.tensordot(counts / np.einsum("kij,ji->k", elements, state).real, elements, 1)
        state = r @ state @ r
        state /= np.trace(state)
    found = Mitigator(model).state(data, [0, 1, 2]).data
    ours, theirs = (
        counts @ np.log(np.einsum("kij,ji->k", elements, s).real) for s in (found, state)
    )
    assert ours == pytest.approx(theirs, abs=0.01)
    assert np.abs(found - state).max() < 2e-3


@pytest.mark.parametrize("occupancy", [0.05, 0.9])
def test_the_likelihood_s_gradient_with_few_and_with_many_occupied_cells(occupancy):
    rng = np.random.default_rng(0)
    responses = [rng.random((6, 4)), rng.random((50, 256))]
    cells = np.flatnonzero(rng.random(300) < occupancy)
    counts, vector = rng.integers(1, 9, len(cells)).astype(float), rng.random(1024)
    rows = np.kron(*responses)[cells]
    found = fits.LogLikelihood(responses, cells, counts).gradient(vector)
    assert found == pytest.approx(counts / (rows @ vector) @ rows)


def test_the_detector_fit_is_as_likely_as_fiurasek_s_iteration():
    model = ReadoutModel([(0, 1)], [coherent_povm(2, 0.5)])
    preparations = labels("0abc", 2)
    counts = calibration_counts(model, preparations, 500, seed=3)
    states, seen = np.array([product_state(p).data for p in preparations]), as_array(counts, 4)
    povm = np.array([np.eye(4) / 4] * 4, complex)
    for _ in range(3000):
        chances = np.einsum("oij,kji->ko", povm, states).real
        r = np.einsum("ko,kij->oij", seen / np.maximum(chances, 1e-300), states)
        povm = r @ povm @ r
        root = np.linalg.inv(sqrtm(povm.sum(axis=0)).astype(complex))
        povm = root @ povm @ root
    found = Calibration.from_counts(
        preparations, counts, clusters=[(0, 1)], detector_fit="likelihood"
    ).model.povms[0]
    ours, theirs = (
        np.sum(seen * np.log(np.einsum("oij,kji->ko", fit, states).real + 1e-300))
        for fit in (found, povm)
    )
    assert ours == pytest.approx(theirs, abs=0.05)


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CalibrationWarning")
@given(
    st.floats(0, 1),
    st.sampled_from([3, 100, 10**6]),
    st.sampled_from(["supported", "likelihood"]),
    st.integers(0, 10**6),
)
def test_every_detector_fit_is_physical(strength, shots, fit, seed):
    model = ReadoutModel([(3, 1)], [random_povm(2, strength, seed=seed)])
    found = calibration_of(model, shots, seed=seed, clusters=[(1, 3)], detector_fit=fit)
    assert is_povm(found.model.povms[0])


@given(
    st.sampled_from([1, 20, 10**6]),
    st.sampled_from(["likelihood", "linear", "bayes"]),
    st.integers(0, 10**6),
)
@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.ConvergenceWarning")
def test_every_state_fit_is_physical(shots, method, seed):
    model = ReadoutModel([(1,), (0,)], [random_povm(1, 0.3, seed=seed), flip_povm(0, 0)])
    data = measure(
        model, random_density_matrix(4, 1, seed=seed), labels("XYZ", 2), shots, seed=seed
    )
    assert Mitigator(model, method).state(data, [1, 0]).is_valid()


def test_the_bayesian_mean_is_that_of_weighted_draws_from_the_prior():
    model = ReadoutModel([(0, 1)], [random_povm(2, 0.2, seed=5)])
    bases = labels("XYZ", 2)
    data = measure(model, DensityMatrix.from_label("0r"), bases, 4, seed=1)
    elements = np.concatenate(
        [u.conj().T @ model.povms[0] @ u for u in (rotation(b).data for b in bases)]
    )
    roots = np.random.default_rng(0).normal(size=(100_000, 4, 8)).view(complex)
    states = roots @ roots.conj().swapaxes(1, 2)
    states /= np.trace(states, axis1=1, axis2=2)[:, None, None]
    chances = (states.reshape(-1, 16) @ elements.conj().reshape(-1, 16).T).real
    weights = np.exp(np.log(chances) @ as_array(data.counts, 4).ravel())
    expected = np.average(states, axis=0, weights=weights)
    assert np.abs(Mitigator(model, "bayes").state(data, [0, 1]).data - expected).max() < 0.015
    assert np.abs(Mitigator(model).state(data, [0, 1]).data - expected).max() > 0.05


def test_no_chain_sticks_on_one_qubit():
    model = ReadoutModel([(0,)], [flip_povm(0.02, 0.1)])
    for seed in range(12):
        data = measure(model, random_density_matrix(2, seed=seed), list("XYZ"), 10**6, seed=seed)
        assert Mitigator(model, "bayes", seed=seed).estimate(data, "Z").diagnostics["converged"]
