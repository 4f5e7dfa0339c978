"""Covariances, functions of many values, connected correlators and states with error bars."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    concurrence,
    entropy,
    partial_trace,
    pauli_basis,
    random_density_matrix,
    random_statevector,
)
from qiskit.transpiler import CouplingMap
from scipy.optimize import curve_fit
from scipy.stats import binom

from qiskit_cremst import Estimates, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import BiasWarning, BlindDirectionWarning, MissingSettingError
from qiskit_cremst.mitigation import propagation
from qiskit_cremst.mitigation.methods.linear import estimation as linear_estimation
from qiskit_cremst.mitigation.methods.linear import pair_products
from qiskit_cremst.simulation import coherent_povm, flip_povm, joint_flip_povm, random_povm

from ..reference import calibration_of, expectations, ghz, labels, measure, pauli, run_plan

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CalibrationWarning")
BLURRED = 0.9 * random_povm(1, 0.3, seed=1) + 0.05 * np.eye(2)
TWO = ReadoutModel([(1,), (0,)], [BLURRED, flip_povm(0.03, 0.1)])
THREE = ReadoutModel([(2, 0), (1,)], [random_povm(2, 0.2, seed=1), flip_povm(0.02, 0.1)])
MIXED = DensityMatrix(0.8 * random_density_matrix(4, 1, seed=2).data + 0.05 * np.eye(4))
COUNTS = {"000": 500, "011": 250, "110": 150, "101": 70, "111": 30}
Z_STRINGS = ["IIZ", "IZI", "ZII", "ZZI"]


def ideal_estimates(observables=Z_STRINGS, counts=COUNTS):
    data = PauliData.from_counts(["ZZZ"], [counts])
    return Mitigator(ReadoutModel.ideal(range(3)), "linear").estimate(data, observables)


def test_the_covariance_is_that_of_the_shots():
    keys = np.repeat(list(COUNTS), list(COUNTS.values()))
    spins = np.array([[1 - 2 * int(bit) for bit in key[::-1]] for key in keys]).T
    expected = np.cov([*spins, spins[1] * spins[2]]) / len(keys)
    assert ideal_estimates().covariance() == pytest.approx(expected, abs=3e-6)


@pytest.mark.parametrize("method", ["linear", "likelihood", "bayes"])
def test_the_covariance_and_derive_agree_with_a_sum_as_one_observable(method):
    calibration = calibration_of(TWO, 3000, seed=0)
    data = measure(TWO, MIXED, labels("XYZ", 2), 5000, seed=1)
    coefficients = {"IZ": 2, "ZZ": -1, "XI": 0.5, "II": 3}
    found = Mitigator(calibration, method).estimate(data, [*coefficients, coefficients])
    weights, matrix = np.array([*coefficients.values(), 0]), found.covariance()
    assert matrix.diagonal() == pytest.approx(found.stds**2)
    assert weights @ matrix @ weights == pytest.approx(found.stds[-1] ** 2, rel=0.01)
    assert found.derive(lambda v: weights @ v) == pytest.approx((found.values[-1], found.stds[-1]))


def test_the_covariance_holds_crosstalk_that_the_clusters_cut():
    model = ReadoutModel([(0, 1)], [joint_flip_povm(2, 0.02)])
    calibration = calibration_of(model, 10**6, seed=0, max_cluster_size=1)
    data = measure(model, np.diag([0.7, 0.1, 0.1, 0.1]), ["ZZ"], 10**6, seed=0)
    found = Mitigator(calibration, "linear").estimate(data, ["ZZ", {"ZZ": -2}])
    assert found.stds[0] > 0.04
    assert found.covariance() == pytest.approx(
        found.stds[0] ** 2 * np.outer([1, -2], [1, -2]), 1e-3
    )


@pytest.mark.parametrize("method", ["linear", "likelihood"])
def test_data_sets_share_their_calibration_s_error(method):
    model = ReadoutModel([(0,)], [flip_povm(0.04, 0.1)])
    mitigator = Mitigator(calibration_of(model, 2000, alphabet="01"), method)
    sets = [measure(model, np.diag([0.8, 0.2]), list("XYZ"), 4000, seed=seed) for seed in range(6)]
    found = mitigator.estimate(sets, "Z")
    shared = (0.8**2 * 0.04 * 0.96 + 0.2**2 * 0.1 * 0.9) / 2000
    expected = 2 / 0.86 * np.sqrt(shared + 0.212 * 0.788 / 4000 / 6)
    assert found.derive(np.mean)[1] == pytest.approx(
        expected, rel=0.03 if method == "linear" else 0.3
    )
    assert found.covariance().mean() ** 0.5 == pytest.approx(found.derive(np.mean)[1], rel=0.01)


def test_derive_follows_a_fit_and_any_shape():
    found, times = ideal_estimates(), np.arange(4.0)
    slope = (times - times.mean()) / np.sum((times - times.mean()) ** 2)
    value, std = found.derive(lambda v: curve_fit(lambda t, a, b: a * t + b, times, v)[0])
    assert value[0] == pytest.approx(slope @ found.values, abs=1e-6)
    assert std[0] ** 2 == pytest.approx(slope @ found.covariance() @ slope, rel=0.01)
    assert found.derive(lambda v: v.reshape(2, 2))[1] == pytest.approx(found.stds.reshape(2, 2))
    assert found.derive(lambda v: v[0] + 1j * v[1])[1] == pytest.approx(np.hypot(*found.stds[:2]))
    assert found.derive(lambda v: 3) == (3, 0)
    with pytest.raises(TypeError, match="parameters alone"):
        found.derive(lambda v: curve_fit(lambda t, a, b: a * t + b, times, v))


@pytest.mark.parametrize("most", [0, 500])
def test_only_a_function_that_is_too_curved_warns(most, monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_CORRELATED_DRAWS", most)
    found = ideal_estimates()
    found.derive(lambda v: v[1] / v[2])
    near = found.values[0] - 2 * found.stds[0]
    for function in (lambda v: 1 / (v[0] - near), lambda v: [v[1], np.log(v[0] - near)]):
        with pytest.warns(BiasWarning, match=r"function(, at \[1\],)? is too curved"):
            found.derive(function)


def test_a_ratio_of_values_that_move_together_does_not_warn():
    found = ideal_estimates(["IIZ", {"IIZ": 1, "III": 0.05, "ZZZ": 0.001}])
    assert found.derive(lambda v: 1 / (v[1] - v[0]))[1] < 0.1


def test_a_nan_value_reaches_only_what_uses_it():
    model = ReadoutModel([(0,), (1,)], [flip_povm(0.02, 0.1), flip_povm(0.5, 0.5)])
    data = measure(model, MIXED, ["ZZ"], 1000)
    with pytest.warns(BlindDirectionWarning):
        found = Mitigator(model, "linear").estimate(data, ["IZ", "ZI"])
    assert found.derive(lambda v: 2 * v)[1] == pytest.approx(2 * found.stds)
    assert np.isnan(found.covariance()[0, 1])
    assert found.covariance().diagonal() == pytest.approx(found.stds**2)


def test_a_pickle_keeps_the_joint_errors():
    found = ideal_estimates()
    assert pickle.loads(pickle.dumps(found)).derive(np.sum) == found.derive(np.sum)
    older = Estimates(found.values, np.square(found.stds).copy, {})
    with pytest.raises(ValueError, match="without their shots"):
        older.derive(np.sum)


def test_only_the_matrix_has_a_limit(monkeypatch):
    monkeypatch.setattr(propagation, "MAX_COVARIANCE_VALUES", 3)
    with pytest.raises(ValueError, match="Use derive"):
        ideal_estimates().covariance()
    assert ideal_estimates().derive(np.sum)[1] > 0


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_connected_correlators_are_those_of_the_state(seed):
    state = random_density_matrix(8, seed=seed)
    data = measure(THREE, state, labels("XYZ", 3), 10**10)
    found = Mitigator(THREE, "linear").correlations(data, [2, 1], paulis="XZ", connected=True)
    for one, other in "XZ", "ZX", "ZZ":
        a, b = ([pauli(letter, [q], 3) for q in (2, 1)] for letter in (one, other))
        products = [expectations(state, [(x @ y + y @ x) / 2 for y in b]) for x in a]
        expected = products - np.outer(expectations(state, a), expectations(state, b))
        assert found.values[one + other] == pytest.approx(expected, abs=1e-6)
        assert found.means[one] == pytest.approx(expectations(state, a), abs=1e-6)


@pytest.mark.parametrize("speed", [0, 10**6])
def test_the_gram_matrix_has_the_joint_errors_of_the_single_terms(speed, monkeypatch):
    povms = [BLURRED, flip_povm(0.03, 0.1), flip_povm(0.08, 0.02)]
    model = ReadoutModel([(1,), (0,), (2,)], povms)
    calibration = calibration_of(model, 1000, seed=0)
    data = measure(model, random_statevector(8, seed=1), labels("XYZ", 3), 300, seed=0)

    def errors():
        found = Mitigator(calibration, "linear").correlations(data, connected=True)
        total = found.derive(lambda matrices: matrices["XZ"].sum() - matrices["YY"][0, 2])[1]
        return np.hstack([np.ravel([*found.stds.values()]), found.mean_stds["Y"], total])

    expected = errors()
    for module in (pair_products, linear_estimation):
        monkeypatch.setattr(module, "LEAST_PAIR_TERMS", 1)
    monkeypatch.setattr(pair_products, "_SPEED_OF_PRODUCTS", speed)
    monkeypatch.setattr(linear_estimation, "_ENTRIES_PER_BLOCK", 500)
    monkeypatch.setattr(linear_estimation, "term_doubts", None)
    assert errors() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("method", ["linear", "likelihood"])
@pytest.mark.parametrize("rate", [0.01, 0.03])
def test_a_hundred_shots_keep_their_error_bars(method, rate):
    mitigator, covered = Mitigator(ReadoutModel([(0,)], [flip_povm(0.01, 0.03)]), method), 0
    for ones in range(8):
        data = PauliData.from_counts(["Z"], [{"0": 100 - ones, "1": ones}])
        found = mitigator.estimate(data, "Z")
        miss = abs(found.values[0] - (1 - 2 * (rate - 0.01) / 0.96)) / found.stds[0]
        covered += binom.pmf(ones, 100, rate) * (miss < 1.96)
    assert covered > 0.93


def test_the_likelihood_method_s_bars_hold_its_bias_on_a_ghz_state():
    mitigator, observables = Mitigator(THREE), ["IZZ", "XXX", "ZIZ"]
    plan = mitigator.plan(observables, 20_000)
    runs = (run_plan(THREE, ghz(range(3), 3), plan, seed=seed) for seed in range(5))
    scores = [(1 - f.values) / f.stds for f in (mitigator.estimate(d, observables) for d in runs)]
    assert 0.5 < np.median(scores) < 1.1
    assert np.mean(np.abs(scores) < 1.96) > 0.9


@pytest.mark.parametrize("method", ["linear", "likelihood"])
def test_global_bases_under_coherent_errors_get_a_bound(method):
    model = ReadoutModel([(0,), (1,)], [coherent_povm(1, 0.1), coherent_povm(1, 0.15)])
    state = random_statevector(4, seed=3)
    data, observables = measure(model, state, ["XX", "YY", "ZZ"], 10**6), ["IZ", "ZZ", "YY"]
    mitigator, exact = Mitigator(model, method), expectations(state, map(pauli_of, observables))
    with pytest.warns(BiasWarning, match="lack bases") as caught:
        found = mitigator.estimate(data, observables)
    assert 0 not in caught[0].message.observables
    assert found.stds[0] < 0.003
    assert (abs(found.values - exact) < 2 * found.stds).all()
    with pytest.raises(MissingSettingError):
        mitigator.state(data, [0, 1])
    classical = Mitigator(calibration_of(model, 10**6).classical(), method)
    found = classical.estimate(data, observables)
    assert (abs(found.values - exact) < 2 * found.stds).all()


def pauli_of(label):
    return pauli(label, [1, 0], 2)


@pytest.mark.parametrize("method", ["linear", "bayes"])
def test_a_state_estimate_has_the_order_and_the_functions_of_the_state(method):
    state = random_density_matrix(8, 3, seed=1)
    data = measure(THREE, state, labels("XYZ", 3), 10**10)
    found = Mitigator(THREE, method).state_estimate(data, [2, 1])
    reduced, target = partial_trace(state, [0]).reverse_qargs(), random_statevector(4, seed=2)
    assert found.unbiased.data == pytest.approx(reduced.data, abs=1e-6)
    assert found.paulis.values == pytest.approx(expectations(reduced, pauli_basis(2)), abs=1e-6)
    assert found.fidelity(target)[0] == pytest.approx(
        reduced.expectation_value(target.to_operator()).real, abs=1e-6
    )
    assert found.purity()[0] == pytest.approx(reduced.purity().real, abs=1e-6)
    assert found.derive(concurrence)[0] == pytest.approx(concurrence(reduced), abs=1e-4)
    assert found.derive(lambda rho: rho.purity().real)[1] == pytest.approx(found.purity()[1], 0.02)
    with pytest.raises(TypeError, match="state_fidelity"):
        found.fidelity(reduced)
    with pytest.raises(ValueError, match="2 qubits"):
        found.fidelity(Statevector.from_label("0"))


@pytest.mark.parametrize("state", [np.eye(4) / 4, DensityMatrix(ghz([0, 1], 2)).data])
def test_the_purity_is_unbiased_and_its_bar_true(state):
    mitigator, exact = Mitigator(TWO, "linear"), np.trace(state @ state).real
    runs = (measure(TWO, state, labels("XYZ", 2), 200, seed=seed) for seed in range(60))
    values, stds = np.transpose([mitigator.state_estimate(d, [0, 1]).purity() for d in runs])
    assert abs(values.mean() - exact) < 3 * values.std() / 60**0.5
    assert np.mean(stds) == pytest.approx(values.std(), rel=0.35)


def test_the_entropy_of_a_nearly_pure_state_warns():
    data = measure(THREE, random_statevector(8, seed=0), labels("XYZ", 3), 2000, seed=0)
    found = Mitigator(THREE).state_estimate(data, range(3))
    with pytest.warns(BiasWarning, match="eigenvalues"):
        value, std = found.derive(entropy)
    assert abs(value) < min(2 * std, entropy(found.physical) / 1.5)


def test_a_coupling_map_reaches_the_method():
    model = ReadoutModel.ideal(range(3))
    for given_map in CouplingMap([(2, 0), (0, 1)]), [[2, 0], [0, 1]]:
        mitigator = Mitigator(model, "symmetrized", coupling_map=given_map)
        assert mitigator._method.couplings == ((0, 1), (2, 0))
    with pytest.raises(ValueError, match="pairs"):
        Mitigator(model, coupling_map=[(0, 1, 2)])


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", ["linear", "likelihood", "bayes", "symmetrized"])
def test_every_method_joins_data_sets_and_takes_constants(method):
    model = TWO.classical()
    mitigator = Mitigator(model, method, assume_product=method == "likelihood")
    plan = Mitigator(model, method).plan_correlations(shots=30_000)
    sets = [run_plan(model, DensityMatrix.from_label(s), plan, seed=1) for s in ("0+", "1+")]
    value, std = mitigator.estimate(sets, ["ZX", "II"]).derive(lambda v: v[0] - v[2] + v[1])
    assert abs(value - 3) < 4 * std < 0.5
    assert mitigator.estimate(sets[0], [{"II": 2}, {"XX": 0}]).derive(np.sum) == (2, 0)
    value, std = mitigator.state_estimate(sets[1], [0, 1]).fidelity(Statevector.from_label("1+"))
    assert abs(value - 1) < 4 * std < 0.2
    connected = mitigator.correlations(sets[0], connected=True)
    assert abs(connected.values["XZ"][1, 0]) < 4 * connected.stds["XZ"][1, 0]
