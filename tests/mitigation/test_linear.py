import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, random_density_matrix

from qiskit_cremst import Mitigator, PauliData, ReadoutModel, calibrate
from qiskit_cremst.exceptions import MissingSettingError, StaleCalibrationWarning
from qiskit_cremst.mitigation.methods.linear import coverage, pair_products
from qiskit_cremst.simulation import (
    BlockSampler,
    channel_povm,
    coherent_povm,
    flip_povm,
    iswap_povm,
    joint_flip_povm,
    random_povm,
)

from ..reference import SCATTERED, expectations, ghz, labels, measure, pauli, run_plan

THREE = ReadoutModel([(2, 0), (1,)], [random_povm(2, 0.4, seed=1), random_povm(1, 0.3, seed=2)])


@given(st.integers(0, 10**6))
def test_any_shots_per_basis_leave_it_unbiased(seed):
    rng, state = np.random.default_rng(seed), random_density_matrix(8, seed=seed)
    bases = [*labels("XYZ", 3), "ZZZ", "XYZ", "UZW"]
    data = measure(THREE, state, bases, 10 ** rng.integers(9, 13, len(bases)))
    observables = [SparsePauliOp("".join(rng.choice(list("IXYZ"), 3))) for _ in range(4)]
    found = Mitigator(THREE, "linear").estimate(data, observables).values
    assert found == pytest.approx(expectations(state, observables), abs=1e-6)


@pytest.mark.parametrize("povm", [random_povm(2, 0.4, seed=3), iswap_povm(0.4)])
def test_z_counts_with_a_classical_model_invert_the_assignment_matrix(povm):
    model = ReadoutModel([(6, 3)], [povm]).classical()
    counts = np.array([410, 130, 250, 210])
    data = PauliData.from_counts(["ZZ"], [dict(enumerate(counts))], qubits=[6, 3])
    per_shot = np.array([1, -1, 1, -1]) @ np.linalg.inv(model.assignment_matrices[0])
    result = Mitigator(model, "linear").estimate(data, pauli("Z", [6], 7))
    shots = np.repeat(per_shot, counts)
    assert result.values == pytest.approx([shots.mean()], abs=1e-8)
    added = shots.mean() ** 2 * (1 - (1000 / 1004) ** 2)
    assert result.stds**2 == pytest.approx([(shots.var(ddof=1) + added) / 1000], rel=1e-6)


def test_z_counts_with_a_coherent_model_name_the_missing_setting():
    model = ReadoutModel([(5,)], [coherent_povm(1, 0.7)])
    data = PauliData.from_counts(["Z"], [{"0": 7000, "1": 3000}], qubits=[5])
    with pytest.raises(MissingSettingError, match=r"basis [XY] on qubits \[5\].*classical\(\)"):
        Mitigator(model, "linear").estimate(data, "ZIIIII")
    found = Mitigator(model.classical(), "linear").estimate(data, "ZIIIII").values
    assert found == pytest.approx([0.4 / np.cos(0.7)])


@pytest.mark.parametrize("method", ["linear", "likelihood"])
@pytest.mark.parametrize("model", [THREE, THREE.classical()])
def test_a_basis_that_was_never_measured_is_named(model, method):
    data = measure(model, DensityMatrix.from_label("000"), ["ZZZ", "XXX"], 10**4)
    with pytest.raises(MissingSettingError, match=r"X0 Z1 needs: the basis ZX on qubits \[0, 1\]"):
        Mitigator(model, method).estimate(data, "IZX")


def test_a_cluster_s_spectator_must_be_in_the_data():
    data = PauliData.from_counts(["Z"], [{"0": 10}], qubits=[0])
    with pytest.raises(ValueError, match=r"lack qubits \[2\].*reduced"):
        Mitigator(THREE, "linear").estimate(data, "Z")


def test_error_bars_follow_unequal_shots_and_the_covariance_of_terms():
    counts = [{"00": 50, "11": 50}, {"00": 5000, "11": 5000}]
    data = PauliData.from_counts(["ZZ", "XX"], counts)
    observables = ["IZ", "IX", {"IZ": 1, "ZI": 1}, {"IZ": 1, "ZI": -1}, {"IZ": 1, "XI": 3}]
    stds = Mitigator(ReadoutModel.ideal([0, 1]), "linear").estimate(data, observables).stds
    z, x = 1 / np.sqrt(99), 1 / np.sqrt(9999)
    assert stds == pytest.approx([z, x, 2 * z, 0, np.hypot(z, 3 * x)], abs=1e-9)


def test_values_are_not_clipped_and_a_wild_one_warns():
    mitigator = Mitigator(ReadoutModel([(0,)], [flip_povm(0.1, 0.1)]), "linear")
    slightly = PauliData.from_counts(["Z"], [{"0": 92, "1": 8}])
    assert mitigator.estimate(slightly, "Z").values == pytest.approx([1.05])
    with pytest.warns(StaleCalibrationWarning, match="physical range"):
        found = mitigator.estimate(PauliData.from_counts(["Z"], [{"0": 9800, "1": 200}]), "Z")
    assert found.values == pytest.approx([1.2])


@pytest.mark.parametrize(
    "model",
    [
        ReadoutModel(
            [(q, q + 10) for q in range(10)], [joint_flip_povm(2, 0.03)] * 10
        ).factorized(),
        ReadoutModel(
            [(q,) for q in range(20)], [channel_povm(RYGate(0.05), flip_povm(0.01, 0.03))] * 20
        ),
    ],
    ids=["classical", "coherent"],
)
def test_a_parity_of_twenty_qubits(model):
    circuit = QuantumCircuit(20)
    circuit.ry(0.25, range(20))
    mitigator = Mitigator(model, "linear")
    data = mitigator.plan("Z" * 20, 100_000).run(circuit, BlockSampler(model, seed=0))
    result = mitigator.estimate(data, "Z" * 20)
    assert abs(result.values[0] - np.cos(0.25) ** 20) < 3 * result.stds[0] < 0.07
    raw = Mitigator(model.classical(), "linear").estimate(data, "Z" * 20).values[0]
    assert model.is_classical or abs(raw - np.cos(0.25) ** 20) > 0.1


def test_a_long_coherent_term_is_refused_on_its_natural_basis_alone():
    model = ReadoutModel([(q,) for q in range(12)], [coherent_povm(1, 0.05)] * 12)
    data = PauliData.from_counts(["Z" * 12], [{"0" * 12: 10**5}])
    with pytest.raises(MissingSettingError, match="classical"):
        Mitigator(model, "linear").estimate(data, "Z" * 12)


def test_a_hamiltonian_of_hundreds_of_terms():
    rng = np.random.default_rng(0)
    terms = ["".join(letters) for letters in rng.choice(list("IXYZ"), (300, 5))]
    hamiltonian = SparsePauliOp(terms, rng.normal(size=300))
    state, mitigator = random_density_matrix(32, 1, seed=0), Mitigator(SCATTERED, "linear")
    plan = mitigator.plan(hamiltonian, 10**7)
    result = mitigator.estimate(run_plan(SCATTERED, state, plan, seed=0), hamiltonian)
    assert len(plan.bases) <= 2 * 3**5
    assert abs(result.values - expectations(state, [hamiltonian])) < 3 * result.stds < 0.5


def test_all_pairs_at_once_agree_with_each_term_alone(monkeypatch):
    povms = [random_povm(2, 0.3, seed=1), joint_flip_povm(2, 0.05), random_povm(1, 0.3, seed=2)]
    model = ReadoutModel([(7, 0), (2, 5), (1,), (3, 6), (8, 4)], povms + povms[:2])
    sampler = BlockSampler(model, seed=0)
    mitigator = Mitigator(calibrate(sampler, range(9), shots=300_000), "linear")
    circuits = len(mitigator.plan_correlations().bases)
    data = mitigator.plan_correlations(shots=200 * circuits).run(ghz([0, 2, 8, 1], 9), sampler)
    together = mitigator.correlations(data)
    assert together.stds["ZZ"][0, 8] > 0
    monkeypatch.setattr(pair_products, "LEAST_PAIR_TERMS", 10**6)
    alone = mitigator.correlations(data)
    for name in together.values:
        assert np.allclose(together.values[name], alone.values[name], atol=1e-5)
        assert np.allclose(together.stds[name], alone.stds[name], rtol=0.05)
    assert not np.array_equal(together.values["XY"], alone.values["XY"])
    assert together.values["ZZ"][0, 8] == pytest.approx(1, abs=4 * together.stds["ZZ"][0, 8])


@pytest.mark.parametrize("shots", [3000, 100_000])
def test_a_plan_s_own_duals_serve_where_the_fitted_ones_miss(shots, monkeypatch):
    model = ReadoutModel([(0, 2, 4), (1, 3, 5)], [random_povm(3, 0.3, seed=k) for k in (1, 2)])
    state, observables = random_density_matrix(64, 1, seed=0), ["IIIIZZ", "IIXXII", "IZIIXI"]
    plan = Mitigator(model, "linear").plan(observables, shots)
    data = run_plan(model, state, plan, seed=0)
    monkeypatch.setattr(coverage, "fit_term_dual", lambda strata: None)
    result = Mitigator(model, "linear").estimate(data, observables)
    errors = result.values - expectations(state, map(SparsePauliOp, observables))
    assert len(plan.bases) < 3**6
    assert (np.abs(errors) < 3 * result.stds).all()
    assert (result.stds < 12 / np.sqrt(shots)).all()


def test_the_gram_matrix_leaves_out_pairs_whose_settings_are_not_independent(monkeypatch):
    monkeypatch.setattr(pair_products, "LEAST_PAIR_TERMS", 1)
    state, observables = random_density_matrix(8, seed=0), [SparsePauliOp("IZZ")]
    data = measure(THREE, state, [*labels("XYZ", 3), *["ZZZ"] * 9], 10**9)
    found = Mitigator(THREE, "linear").estimate(data, observables).values
    assert found == pytest.approx(expectations(state, observables), abs=1e-5)


def test_circuits_of_one_shot_have_an_error_bar():
    data = PauliData.from_counts(["Z"] * 100, [{"0": 1}, {"1": 1}] * 50)
    result = Mitigator(ReadoutModel.ideal([0]), "linear").estimate(data, "Z")
    assert result.stds == pytest.approx([0.1])


def test_a_term_keeps_its_size_when_settings_are_left_out():
    mitigator = Mitigator(ReadoutModel([(0,)], [coherent_povm(1, 0.2)]), "linear")
    result = mitigator.estimate(PauliData.from_counts(["Z"], [{"0": 3, "1": 1}]), "Z")
    assert result.values == pytest.approx([0.5 / np.cos(0.2)])
