"""Each source of an error bar, in a case where it stands alone and its size is known."""

from functools import reduce

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Pauli, random_statevector

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.mitigation.data import measurements_of
from qiskit_cremst.mitigation.methods.linear import estimation as linear_estimation
from qiskit_cremst.mitigation.methods.linear import pair_products
from qiskit_cremst.mitigation.methods.table import METHODS
from qiskit_cremst.mitigation.observables import Sums
from qiskit_cremst.mitigation.tiling import Tiling
from qiskit_cremst.simulation import (
    coherent_povm,
    flip_povm,
    joint_flip_povm,
    random_povm,
)

from ..reference import calibration_of, labels, measure, pauli, rotation

MODEL_BASED = ["linear", "likelihood", "bayes"]
pytestmark = pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CalibrationWarning")
# One bit reports qubit 0 nine times in ten and qubit 1 otherwise; the other bit is a coin.
LEAKY = np.tile([[1, 0.1, 0.9, 0], [0, 0.9, 0.1, 1]], (2, 1)) / 2


def estimation(source, method, data, observables):
    tiling = Tiling(source)
    sums = Sums.parse(observables, tiling)
    return METHODS[method](tiling, progress=False).estimate(measurements_of(data), sums)


def test_a_setting_that_is_left_out():
    angle = 0.02
    mitigator = Mitigator(ReadoutModel([(0,)], [coherent_povm(1, angle)]), "linear")
    data = PauliData.from_counts(["Z"], [{"0": 400}])
    _, other = estimation(mitigator.model, "linear", data, {"Z": 3}).variance_parts()
    assert other**0.5 == pytest.approx([3 * np.tan(angle)], rel=1e-3)


def test_a_sample_of_settings():
    povms = [random_povm(1, 0.5, seed=seed) for seed in range(9)]
    mitigator = Mitigator(ReadoutModel([(q,) for q in range(9)], povms), "linear")
    plan, scores = mitigator.plan("Z" * 9, 2000), []
    turned = {letter: rotation(letter).data for letter in "XYZUVW"}
    for seed in range(12):
        states = [random_statevector(2, seed=9 * seed + qubit) for qubit in range(9)]
        chances = [
            {c: (povm @ u @ state.data @ (u @ state.data).conj()).real for c, u in turned.items()}
            for povm, state in zip(povms, states, strict=True)
        ]
        joint = (reduce(np.kron, map(dict.get, chances[::-1], label)) for label in plan.bases)
        counts = [dict(enumerate(np.round(1e12 * row).astype(int).tolist())) for row in joint]
        result = mitigator.estimate(PauliData.from_counts(plan.bases, counts), {"Z" * 9: 5})
        exact = 5 * np.prod([state.probabilities() @ [1, -1] for state in states])
        scores.append((result.values[0] - exact) / result.stds[0])
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.parametrize("method", MODEL_BASED[:2])
def test_a_small_blind_share(method):
    """The blind direction is 0.1 (X0 + Y0 + Z0) - 0.9 (X1 + Y1 + Z1)."""
    model = ReadoutModel([(0, 1)], [LEAKY])
    data = measure(model, DensityMatrix.from_label("+r"), labels("XYZ", 2), 10**8)
    found = estimation(model, method, data, [{"IZ": 2}])
    share = 0.1**2 / (3 * 0.1**2 + 3 * 0.9**2)
    assert found.variance_parts()[1] == pytest.approx([4 * share], rel=0.01)
    assert found.variances() == pytest.approx(found.variance_parts().sum(axis=0))


def test_the_width_of_a_posterior_that_few_shots_hardly_move():
    data = PauliData.from_counts(list("XYZ"), [{"0": 1, "1": 1}] * 3)
    squares = np.square(np.meshgrid(*[np.linspace(-1, 1, 41)] * 3))
    weights = np.prod(1 - squares, axis=0) * (squares.sum(axis=0) <= 1)
    result = Mitigator(ReadoutModel.ideal([0]), "bayes").estimate(data, {"Z": 2})
    assert result.stds == pytest.approx(2 * np.average(squares[2], weights=weights) ** 0.5, rel=0.1)


def test_rates_that_drifted_during_the_calibration():
    rates = 0.05 + 0.01 * np.resize([1, -1], 20)
    flips = np.round(10**5 * rates).astype(int).tolist()
    counts = [{kept: 10**5 - n, flipped: n} for kept, flipped in ("01", "10") for n in flips]
    calibration = Calibration.from_counts(["0"] * 20 + ["1"] * 20, counts)
    data = PauliData.from_counts(["Z"], [{"0": 950, "1": 50}])
    _, variance = estimation(calibration, "linear", data, "Z").parts_within_model()
    assert variance == pytest.approx([(2 / 0.9) ** 2 * rates.var(ddof=1) / 20], rel=0.05)


@pytest.mark.parametrize("method", MODEL_BASED[:2])
def test_a_coherent_error_too_faint_to_be_kept(method):
    angle = 0.03
    povm = 0.9 * coherent_povm(1, angle) + 0.05 * np.eye(2)
    model = ReadoutModel([(0,)], [povm])
    faint, absent = (calibration_of(true, 6000) for true in (model, model.classical()))
    assert faint.model.is_classical
    data = measure(model, np.array([[0.5, -0.4j], [0.4j, 0.5]]), labels("XYZ", 1), 10**8)
    wide, narrow = (Mitigator(c, method).estimate(data, "Z") for c in (faint, absent))
    assert abs(wide.values[0]) == pytest.approx(0.8 * angle, rel=0.05)
    assert 0.2 * angle**2 < wide.stds[0] ** 2 - narrow.stds[0] ** 2 < angle**2


def test_the_drawn_detectors_have_the_variance_that_the_linear_method_uses():
    faint = 0.9 * coherent_povm(1, 0.03) + 0.05 * np.eye(2)
    povms = [faint, 0.9 * random_povm(2, 0.3, seed=1) + 0.025 * np.eye(4)]
    rng = np.random.default_rng(0)
    for povm in povms:
        cluster = range(len(povm) // 2)
        calibration = calibration_of(ReadoutModel([cluster], [povm]), 6000, clusters=[cluster])
        (response,) = Tiling(calibration).responses
        gradients = rng.normal(size=(6, *response.coefficients.shape))
        errors = [response.redrawn(rng) - response.coefficients for _ in range(600)]
        scatter = np.tensordot(gradients, errors, ((1, 2), (1, 2))).var(axis=1)
        assert scatter == pytest.approx(response.calibration_variance(gradients), rel=0.2)


@pytest.mark.parametrize("method", MODEL_BASED)
def test_crosstalk_that_the_clusters_cut(method):
    model = ReadoutModel([(0, 1)], [joint_flip_povm(2, 0.02)])
    calibration = calibration_of(model, 10**6, seed=0, max_cluster_size=1)
    state = DensityMatrix(np.diag([0.7, 0.1, 0.1, 0.1]))
    data = measure(model, state, labels("XYZ", 2), 10**6, seed=0)
    found = estimation(calibration, method, data, "ZZ")
    bias = found.values[0] - 0.6
    assert bias == pytest.approx(0.6 * (1 / 0.96**2 - 1), rel=0.1)
    assert bias < np.sqrt(found.variances()[0]) < 2.5 * bias
    assert found.variance_parts()[0] < 0.01 * found.variance_parts()[1]


@pytest.mark.parametrize("method", MODEL_BASED)
@pytest.mark.parametrize(("calibration_shots", "shots"), [(10**6, 1000), (1000, 10**6)])
def test_the_variance_is_booked_to_the_side_with_few_shots(method, calibration_shots, shots):
    model = ReadoutModel([(0,)], [flip_povm(0.04, 0.1)])
    data = measure(model, DensityMatrix(np.diag([0.8, 0.2])), labels("XYZ", 1), shots)
    calibration = calibration_of(model, calibration_shots, alphabet="01")
    parts = estimation(calibration, method, data, ["Z", "I"]).variance_parts()
    ones = 0.8 * 0.04 + 0.2 * 0.9
    from_rates = (0.8**2 * 0.04 * 0.96 + 0.2**2 * 0.1 * 0.9) / calibration_shots
    expected = (2 / 0.86) ** 2 * np.array([ones * (1 - ones) / shots, from_rates])
    tolerance = 0.01 if method == "linear" else 0.6
    assert parts[:, 0] == pytest.approx(expected, rel=tolerance, abs=tolerance * max(expected) / 2)
    assert not parts[:, 1].any()


def test_one_seed_does_not_give_all_data_sets_the_same_bootstrap_noise():
    model = ReadoutModel([(0,)], [flip_povm(0.02, 0.05)])
    state, ratios = np.array([[0.7, 0.3], [0.3, 0.3]]), []
    for seed in range(16):
        data = measure(model, state, labels("XYZ", 1), 10**4, seed=seed)
        fitted, exact = (Mitigator(model, m).estimate(data, "Z") for m in ("likelihood", "linear"))
        ratios.append(fitted.stds[0] / exact.stds[0])
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
    assert np.std(ratios) > 0.05
    assert Mitigator(model).estimate(data, "Z").stds == fitted.stds


@pytest.mark.parametrize("fitted", [False, True])
def test_the_gram_matrix_has_the_variances_of_the_single_terms(fitted, monkeypatch):
    faint = 0.9 * coherent_povm(1, 0.02) + 0.05 * np.eye(2)
    povms = [random_povm(1, 0.3, seed=1), flip_povm(0.02, 0.1)]
    model = ReadoutModel([(0, 2), (1,), (3,)], [LEAKY, *povms])
    if fitted:
        model = ReadoutModel([(0,), (1,), (2,), (3,)], [faint, *povms, povms[1]])
    source = calibration_of(model, 300, seed=0) if fitted else model
    state = DensityMatrix.from_label("0+10")
    data = measure(model, state, labels("XYZ", 4), 30, seed=0)
    observables = [pauli(w, [0, q], 4, 2) for w in labels("XYZ", 2) for q in (1, 3)]
    alone = estimation(source, "linear", data, observables)
    expected = alone.variance_parts()
    for module in (pair_products, linear_estimation):
        monkeypatch.setattr(module, "LEAST_PAIR_TERMS", 1)
    monkeypatch.setattr(linear_estimation, "sum_up", None)
    together = estimation(source, "linear", data, observables)
    assert together.values == pytest.approx(alone.values, abs=1e-5)
    assert together.variance_parts() == pytest.approx(expected, rel=0.1 if fitted else 1e-3)


def test_the_calibration_s_error_follows_the_value_s_derivatives():
    povms = [0.9 * random_povm(1, 0.4, seed=seed) + 0.05 * np.eye(2) for seed in (1, 2)]
    model, observable = ReadoutModel([(0,), (1,)], povms), {"IX": 2, "YZ": -3, "ZI": -1}
    calibration = calibration_of(model, 10**5)
    data = measure(model, random_statevector(4, seed=3), labels("XYZ", 2), 10**9)
    found, expected = estimation(calibration, "linear", data, observable), 0
    for index, response in enumerate(Tiling(calibration).responses):
        gradient = np.zeros((1, 2, 4))
        for place, letter in enumerate("IXYZ"):
            moved = list(calibration.model.povms)
            moved[index] = moved[index] + np.multiply.outer(
                [1e-5, -1e-5], Pauli(letter).to_matrix()
            )
            other = estimation(ReadoutModel(model.clusters, moved), "linear", data, observable)
            gradient[0, 0, place] = (other.values - found.values)[0] / 1e-5
        expected += response.calibration_variance(gradient)
    assert found.variance_parts()[1] == pytest.approx(expected, rel=0.01)


def test_a_faint_coherent_error_counts_as_far_as_the_state_has_room_for_it():
    faint = 0.9 * coherent_povm(1, 0.03) + 0.05 * np.eye(2)
    model = ReadoutModel([(0,), (1,)], [faint, flip_povm(0.05, 0.05)])
    calibrations = [calibration_of(true, 1500) for true in (model, model.classical())]

    def allowance(populations, observable):
        data = measure(model, np.diag(populations), ["ZZ"], 10**8)
        wide, narrow = (estimation(c, "linear", data, observable).variances() for c in calibrations)
        return (wide - narrow)[0]

    whole = allowance([0.25] * 4, "IZ")
    assert whole > 1e-4
    assert allowance([1, 0, 0, 0], "IZ") == pytest.approx(0, abs=0.01 * whole)
    assert allowance([0.25] * 4, "ZZ") == pytest.approx(whole / 3, rel=0.01)


def test_an_uncertain_coherent_error_along_a_basis_that_was_not_measured():
    model = ReadoutModel([(0,)], [0.9 * coherent_povm(1, 0.05) + 0.05 * np.eye(2)])
    calibration = calibration_of(model, 10**4, detector_fit="likelihood")

    def from_calibration(bases):
        data = measure(model, np.eye(2) / 2, bases, 10**4)
        fitted, bare = (
            estimation(s, "linear", data, "Z") for s in (calibration, calibration.model)
        )
        return fitted.variances() - bare.variances()

    # The tetrahedron gives m[0, X] 3/4 of one frequency's variance, and ⟨X⟩² is 1/3 on average.
    expected = (2 / 0.9) ** 2 * 0.75 * (0.35 * 0.65 / 10**4) / 3
    extra = from_calibration(["Y", "Z"]) - from_calibration(["X", "Y", "Z"])
    assert extra == pytest.approx([expected], rel=0.1)


def test_a_product_s_variance_is_booked_by_its_derivatives():
    """Qubit 0 is poorly calibrated, but its factor is multiplied by zero."""
    model = ReadoutModel([(0,), (1,)], [flip_povm(0.2, 0.2), flip_povm(0, 0)])
    tiling = Tiling(calibration_of(model, 500, alphabet="01"))
    data = measure(model, np.diag([0.4, 0.1, 0.4, 0.1]), ["XX", "YY", "ZZ"], 10**4)
    method = METHODS["likelihood"](tiling, assume_product=True, progress=False)
    parts = method.estimate(measurements_of(data), Sums.parse("ZZ", tiling)).variance_parts()
    assert parts[1] < 0.1 * parts[0]
