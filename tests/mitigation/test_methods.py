"""The three model-based methods against exact values."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import (
    DensityMatrix,
    SparseObservable,
    SparsePauliOp,
    partial_trace,
    random_density_matrix,
)

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import BlindDirectionWarning, ConvergenceWarning, MissingSettingError
from qiskit_cremst.mitigation.methods.states import bayes
from qiskit_cremst.mitigation.methods.states.fits import fit_state
from qiskit_cremst.simulation import coherent_povm, flip_povm, iswap_povm, random_povm

from ..calibration.warm_qubits import warm_counts, warm_state
from ..reference import (
    SCATTERED,
    calibration_of,
    expectations,
    ghz,
    labels,
    measure,
    pauli,
    run_plan,
)

METHODS = ["likelihood", "linear", "bayes"]
STATES = "qiskit_cremst.mitigation.methods.states"
STATE = DensityMatrix(0.7 * random_density_matrix(32, 1, seed=1).data + 0.3 * np.eye(32) / 32)
OBSERVABLES = [
    pauli("Z", [4]),
    pauli("XY", [1, 2]),
    pauli("YZ", [3, 0]),
    pauli("XZY", [4, 1, 2], coefficient=-2) + pauli("X", [3]) + pauli("", []),
]


@pytest.mark.parametrize("method", METHODS)
def test_exact_counts_give_exact_values(method):
    mitigator = Mitigator(SCATTERED, method)
    data = run_plan(SCATTERED, STATE, mitigator.plan(OBSERVABLES, 10**5), scale=10**4)
    found = mitigator.estimate(data, OBSERVABLES).values
    assert found == pytest.approx(expectations(STATE, OBSERVABLES), abs=3e-5)


def test_each_of_the_paper_s_protocols_corrects_its_share():
    model = ReadoutModel([(0, 1), (2,)], [coherent_povm(2, 0.6), flip_povm(0.05, 0.2)])
    state = random_density_matrix(8, 2, seed=3)
    observables = [pauli(word, [0, 2], 3) for word in labels("XYZ", 2)]
    data, exact = measure(model, state, labels("XYZ", 3), 10**9), expectations(state, observables)

    def error(protocol):
        return np.abs(Mitigator(protocol).estimate(data, observables).values - exact).max()

    partial = [model.factorized(), model.reduced([0, 2]), model.classical()]
    assert error(model) < 1e-3
    assert min(map(error, [ReadoutModel.ideal(range(3)), *partial])) > 0.03


@pytest.mark.parametrize("method", METHODS)
def test_a_state_comes_in_the_order_asked(method):
    mitigator = Mitigator(SCATTERED, method)
    plan = Mitigator(SCATTERED).plan(pauli("ZZ", [2, 4]), 10**5)
    data = run_plan(SCATTERED, STATE, plan, scale=10**3)
    expected = partial_trace(STATE, [0, 1, 3])
    assert np.allclose(mitigator.state(data, [2, 4]), expected, atol=1e-3)
    assert np.allclose(mitigator.state(data, [4, 2]), expected.reverse_qargs(), atol=1e-3)
    with pytest.raises(MissingSettingError, match="lack a setting"):
        mitigator.state(data, [0])


@pytest.mark.parametrize("method", METHODS)
def test_a_calibration_on_7_2_5_asked_about_5_7(method):
    flips = [flip_povm(0.01, 0.2), flip_povm(0.3, 0.1), flip_povm(0.15, 0.02)]
    model = ReadoutModel([(7,), (2,), (5,)], flips)
    state = random_density_matrix(4, seed=0)
    data = measure(model.reduced([5, 7]), state, labels("XYZ", 2), 10**9, qubits=[5, 7])
    found = Mitigator(model, method).estimate(data, pauli("XZ", [5, 7], 8)).values
    assert found == pytest.approx(expectations(state, [SparsePauliOp("ZX")]), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_projector_terms(method):
    observable = SparseObservable.from_sparse_list([("0+", [4, 2], 2), ("lZ", [1, 4], -1)], 5)
    mitigator = Mitigator(SCATTERED, method)
    data = run_plan(SCATTERED, STATE, mitigator.plan(observable, 10**5), scale=10**4)
    exact = expectations(STATE, [SparsePauliOp.from_sparse_observable(observable)])
    assert mitigator.estimate(data, observable).values == pytest.approx(exact, abs=1e-4)


@settings(max_examples=8)
@given(st.permutations(range(9)), st.permutations(range(3)), st.sampled_from(METHODS[:2]))
def test_relabelling_the_qubits_changes_nothing(names, order, method):
    povms = [random_povm(2, 0.4, seed=1), random_povm(1, 0.3, seed=2)]
    state, results = random_density_matrix(8, seed=5), []
    data = measure(ReadoutModel([(2, 0), (1,)], povms), state, labels("XYZ", 3), 500, seed=1)
    for name, columns in ((range(3), range(3)), (names, order)):

        def moved(label, columns=columns):
            return "".join(label[2 - column] for column in reversed(columns))

        counts = [{moved(key): n for key, n in found.items()} for found in data.counts]
        qubits = [name[column] for column in columns]
        relabelled = PauliData.from_counts(map(moved, data.bases), counts, qubits=qubits)
        model = ReadoutModel([(name[2], name[0]), (name[1],)], povms)
        observables = [pauli("XZ", [name[0], name[1]], 9), pauli("Y", [name[2]], 9)]
        results.append(Mitigator(model, method).estimate(relabelled, observables).values)
    assert results[1] == pytest.approx(results[0], abs=1e-4)


def test_one_fit_serves_all_that_need_it_and_values_do_not_pay_for_error_bars(monkeypatch):
    fits = []
    for module in ("fits", "estimation"):
        monkeypatch.setattr(
            f"{STATES}.{module}.fit_state", lambda x: fits.append(x) or fit_state(x)
        )
    observables = [pauli(word, [1, 2]) for word in labels("XYZ", 2)]
    mitigator = Mitigator(SCATTERED)
    data = run_plan(SCATTERED, STATE, mitigator.plan(observables, 10**4), seed=0)
    result = mitigator.estimate(data, observables)
    mitigator.state(data, [2, 4])
    assert len(fits) == 1
    assert result.diagnostics["converged"]
    assert (result.stds > 0.01).all()
    assert len(fits) > 10


def test_a_fit_that_stops_early_warns(monkeypatch):
    monkeypatch.setattr(f"{STATES}.fits.fit_state", lambda x: fit_state(x, max_evaluations=3))
    mitigator = Mitigator(SCATTERED)
    data = run_plan(SCATTERED, STATE, mitigator.plan(OBSERVABLES[0], 10**4))
    with pytest.warns(ConvergenceWarning, match=r"\[1, 4\]") as caught:
        result = mitigator.estimate(data, [pauli("", []), OBSERVABLES[0]])
    assert not result.diagnostics["converged"]
    assert caught[0].message.observables == (1,)


def test_short_chains_warn_and_full_ones_do_not(monkeypatch):
    observable = pauli("ZZ", [1, 2])
    plan = Mitigator(SCATTERED, "bayes").plan(observable, 10**5)
    data = run_plan(SCATTERED, ghz([1, 2, 4], 5), plan, seed=0)
    diagnostics = Mitigator(SCATTERED, "bayes").estimate(data, observable).diagnostics
    assert diagnostics["r_hat"] < 1.05
    assert diagnostics["effective_draws"] > 200
    monkeypatch.setattr(bayes, "_DRAWS", 6)
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        Mitigator(SCATTERED, "bayes").estimate(data, observable)


@pytest.mark.parametrize(("method", "width"), [("likelihood", 11), ("bayes", 5)])
def test_too_large_a_connected_cluster_is_refused_with_the_way_out(method, width):
    mitigator = Mitigator(ReadoutModel.ideal(range(width)), method)
    data = PauliData.from_counts(["Z" * width], [{"0" * width: 10}])
    for call in (
        lambda: mitigator.plan("Z" * width),
        lambda: mitigator.estimate(data, "Z" * width),
        lambda: mitigator.state(data, range(width)),
    ):
        with pytest.raises(ValueError, match="method='linear'"):
            call()


def test_the_product_shortcut_needs_each_cluster_alone():
    pair, single, other = (random_density_matrix(size, seed=size) for size in (4, 2, 4))
    model = ReadoutModel([(0, 1), (2,), (3, 4)], SCATTERED.povms)
    state, observable = other.tensor(single).tensor(pair), SparsePauliOp("XIZYI")
    mitigator = Mitigator(model, assume_product=True)
    plan = mitigator.plan(observable, 9 * 10**8)
    data = run_plan(model, state, plan)
    assert len(plan.bases) <= 81
    found = mitigator.estimate(data, observable).values
    assert found == pytest.approx(expectations(state, [observable]), abs=1e-4)
    assert np.allclose(mitigator.state(data, [1, 2]), partial_trace(state, [0, 3, 4]), atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CalibrationWarning")
@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.ConvergenceWarning")
def test_a_dead_qubit_spoils_only_its_own_observables(method, fitted):
    dead, live = [[0.4, 0.4], [0.6, 0.6]], [[0.97, 0.1], [0.03, 0.9]]
    model = ReadoutModel.from_assignment_matrices([np.kron(live, dead), live], [1, 0, 2])
    source = calibration_of(model, 10**5, seed=0, clusters=[(1, 0)]) if fitted else model
    state = random_density_matrix(8, seed=2)
    observables = [SparsePauliOp(word) for word in ("IZI", "IIX", ["ZIZ", "IYY"], "XIZ")]
    mitigator = Mitigator(source, method)
    data = run_plan(model, state, mitigator.plan(observables, 10**6), seed=0)
    with pytest.warns(BlindDirectionWarning, match=r"0, 2 are NaN.*in any basis") as caught:
        result = mitigator.estimate(data, observables)
    assert caught.pop(BlindDirectionWarning).message.observables == (0, 2)
    assert np.isnan(result.values[[0, 2]]).all()
    assert result.values[[1, 3]] == pytest.approx(
        expectations(state, observables)[[1, 3]], abs=0.02
    )
    assert np.isinf(result.stds[[0, 2]]).all()
    assert (result.stds[[1, 3]] < (0.1 if method == "bayes" else 0.02)).all()
    with pytest.raises(ValueError, match="cannot see"):
        mitigator.state(data, [0, 1])


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("fitted", [False, True])
def test_a_half_iswap_needs_flipped_bases(method, fitted):
    model = ReadoutModel([(1, 0)], [iswap_povm(0.5)])
    mitigator = Mitigator(calibration_of(model, 10**6, seed=1) if fitted else model, method)
    state, observables = random_density_matrix(4, seed=1), ["IZ", "XX", "YI"]
    exact = expectations(state, map(SparsePauliOp, observables))
    plain = measure(model, state, labels("XYZ", 2), 10**6, seed=0)
    with pytest.warns(BlindDirectionWarning, match="flipped bases"):
        values = mitigator.estimate(plain, observables).values
    assert values == pytest.approx([np.nan, exact[1], np.nan], abs=0.01, nan_ok=True)
    plan = mitigator.plan(observables, 10**7)
    assert set("".join(plan.bases)) & set("UVW")
    values = mitigator.estimate(run_plan(model, state, plan, seed=0), observables).values
    assert values == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_correlation_matrix(method):
    qubits, mitigator = [4, 2, 0], Mitigator(SCATTERED, method)
    plan = mitigator.plan_correlations(qubits, paulis="xz", shots=10**5)
    found = mitigator.correlations(
        run_plan(SCATTERED, STATE, plan, scale=10**3), qubits, paulis="xz"
    )
    assert sorted(found.values) == ["XX", "XZ", "ZX", "ZZ"]
    for name, (i, j) in itertools.product(found.values, itertools.permutations(range(3), 2)):
        (exact,) = expectations(STATE, [pauli(name, [qubits[i], qubits[j]])])
        assert found.values[name][i, j] == pytest.approx(exact, abs=1e-3)
    assert (found.values["ZZ"].diagonal() == 1).all()
    assert (found.values["XZ"].diagonal() == 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_result_s_values_are_the_user_s_to_change(method):
    model = ReadoutModel([(0,)], [flip_povm(0.02, 0.1)])
    data = measure(model, np.diag([0.8, 0.2]), labels("XYZ", 1), 1000, seed=0)
    kept, changed = (Mitigator(model, method).estimate(data, ["Z", "X"]) for _ in range(2))
    changed.values[:] = [5, np.nan]
    assert np.array_equal(changed.stds, kept.stds)
    assert np.array_equal(pickle.loads(pickle.dumps(changed)).stds, kept.stds)


def test_a_bayesian_value_does_not_depend_on_the_order_of_the_counts():
    mitigator = Mitigator(ReadoutModel([(0,)], [flip_povm(0.02, 0.1)]), "bayes")
    bases, counts = list("XYZ"), [{"0": 30, "1": 10}, {"0": 5, "1": 20}, {"0": 9, "1": 8}]
    forwards = mitigator.estimate(PauliData.from_counts(bases, counts), "Z")
    backwards = mitigator.estimate(PauliData.from_counts(bases[::-1], counts[::-1]), "Z")
    assert forwards.values == backwards.values


@pytest.mark.parametrize("method", METHODS)
def test_preparation_errors_stay_in_the_state(method):
    model = ReadoutModel([(1, 0)], [0.8 * random_povm(2, 0.2, seed=1) + 0.05 * np.eye(4)])
    excited, preparations = {0: 0.01, 1: 0.04}, labels("0abc", 2)
    counts = warm_counts(model, preparations, excited, 10**9)
    data = measure(model, warm_state("+0", [0.1, 0.2]), labels("XYZ", 2), 10**8)
    separated, booked_as_readout = (
        Mitigator(Calibration.from_counts(preparations, counts, **options), method)
        .estimate(data, ["IZ", "XI"])
        .values
        for options in ({"preparation_errors": excited}, {})
    )
    assert separated == pytest.approx([0.8, 0.6], abs=1e-3)
    assert booked_as_readout == pytest.approx([0.8 / 0.98, 0.6 / 0.92], abs=1e-3)
