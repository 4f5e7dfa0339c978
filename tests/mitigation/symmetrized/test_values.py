"""Values of the symmetrized method, against the Born rule and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    SparseObservable,
    partial_trace,
    random_density_matrix,
)

from qiskit_cremst import Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import BlindDirectionWarning, MissingSettingError
from qiskit_cremst.simulation import BlockSampler, flip_povm, iswap_povm, random_povm

from ...reference import SCATTERED, expectations, ghz, measure, pauli, run_plan

STATE = random_density_matrix(32, rank=2, seed=1)


def symmetrized(source):
    return Mitigator(source, "symmetrized", progress=False)


def exact(mitigator, detector, state, observables, shots=10**5):
    plan = mitigator.plan(observables, shots)
    return mitigator.estimate(run_plan(detector, state, plan, scale=10**6), observables)


@given(st.integers(0, 10**6), st.sampled_from(["ZI", "XY", "YZ", "0+", "r1"]), st.booleans())
def test_a_whole_group_of_frames_is_exact_for_any_detector(seed, label, is_miscalibrated):
    detector = ReadoutModel([(1, 0)], [random_povm(2, 0.3, seed=seed)])
    wrong = ReadoutModel([(0,), (1,)], [flip_povm(0.1, 0.01), flip_povm(0, 0.2)])
    mitigator = symmetrized(wrong if is_miscalibrated else ReadoutModel.ideal([1, 0]))
    state = random_density_matrix(4, seed=seed)
    operator = SparseObservable.from_label(label).as_paulis()
    expected = sum(
        coefficient * expectations(state, [pauli(letters, qubits, 2)])[0]
        for letters, qubits, coefficient in operator.to_sparse_list()
    )
    found = exact(mitigator, detector, state, SparseObservable.from_label(label))
    assert found.values == pytest.approx([expected.real], abs=2e-5)


def test_sums_on_scattered_clusters():
    observables = [
        pauli("XZ", [4, 0]) + pauli("Y", [2], coefficient=-2) + pauli("", [], coefficient=3),
        pauli("ZYX", [1, 3, 2]),
        pauli("ZZ", [4, 1]),
    ]
    found = exact(symmetrized(SCATTERED), SCATTERED, STATE, observables, 10**6)
    assert found.values == pytest.approx(expectations(STATE, observables), abs=3e-3)


def test_the_matched_filter_reads_a_swapped_qubit_from_its_partner():
    detector, observable = ReadoutModel([(0, 1)], [iswap_povm(0.9)]), pauli("Z", [0], 2)
    state, found = DensityMatrix.from_label("+r"), []
    for source in (detector, ReadoutModel.ideal([0, 1])):
        plan = symmetrized(source).plan(observable, 10**5)
        found.append(symmetrized(source).estimate(run_plan(detector, state, plan), observable))
    # The plain parity has the scale factor 0.1, and the filter sqrt(0.1² + 0.9²).
    assert found[0].stds == pytest.approx(1 / np.sqrt(0.82 * 10**5), rel=0.1)
    assert found[1].stds > 8 * found[0].stds


def test_a_projector_on_many_qubits():
    rates = np.random.default_rng(0).uniform(0.005, 0.04, (14, 2))
    detector = ReadoutModel([(q,) for q in range(14)], [flip_povm(*pair) for pair in rates])
    circuit = ghz(range(14), 14)
    circuit.x([0, 3])
    observables = ["0" * 10 + "1001", "1" * 10 + "0110", "0" * 14]
    mitigator = symmetrized(ReadoutModel.ideal(range(14)))
    data = mitigator.plan(observables, 10**5).run(circuit, BlockSampler(detector, seed=1))
    found = mitigator.estimate(data, observables)
    assert (np.abs(found.values - [0.5, 0.5, 0]) < 4 * found.stds).all()
    assert (found.stds < 0.006).all()


def test_correlations_and_a_state_from_saved_data(tmp_path):
    mitigator, state = symmetrized(SCATTERED), DensityMatrix(STATE)
    plan = mitigator.plan_correlations([3, 4], shots=10**6)
    run_plan(SCATTERED, state, plan, scale=10**4).save(tmp_path / "data.npz")
    data = PauliData.load(tmp_path / "data.npz")
    found = mitigator.correlations(data, [3, 4])
    expected = expectations(state, [pauli("XY", [3, 4]), pauli("YX", [3, 4])])
    assert found.values["XY"][[0, 1], [1, 0]] == pytest.approx(expected, abs=0.01)
    reduced = partial_trace(state, [0, 1, 2]).reverse_qargs()
    assert mitigator.state(data, [4, 3]).data == pytest.approx(reduced.data, abs=0.01)


def test_many_correlators_agree_with_each_one_alone():
    detector = ReadoutModel([(q,) for q in range(48)], [flip_povm(0.02, 0.06)] * 48)
    circuit, mitigator = QuantumCircuit(48), symmetrized(ReadoutModel.ideal(range(48)))
    for qubit in range(48):
        circuit.ry(qubit / 20, qubit)
    plan = mitigator.plan_correlations(paulis="Z", shots=4000)
    data = plan.run(circuit, BlockSampler(detector, seed=2))
    together = mitigator.correlations(data, paulis="Z")
    alone = mitigator.estimate(data, [pauli("ZZ", pair, 48) for pair in ([0, 47], [9, 30])])
    assert together.values["ZZ"][[0, 30], [47, 9]] == pytest.approx(alone.values, abs=1e-5)
    assert together.stds["ZZ"][[0, 30], [47, 9]] == pytest.approx(alone.stds, rel=1e-3)


def test_circuits_that_the_user_runs():
    mitigator, circuit = symmetrized(ReadoutModel.ideal([4, 0, 1])), ghz([4, 0], 5)
    observable = pauli("YY", [0, 4])
    plan = mitigator.plan(observable, 50_000)
    pubs = [(c, None, shots) for c, shots in zip(plan.circuits(circuit), plan.shots, strict=True)]
    result = BlockSampler(SCATTERED, seed=3).run(pubs).result()
    data = PauliData.from_counts(plan.bases, result, qubits=plan.qubits)
    found = mitigator.estimate(data, observable)
    assert abs(found.values + 1) < 4 * found.stds < 0.25


def test_a_dead_qubit_gives_nan_and_spares_the_others():
    detector = ReadoutModel([(0,), (1,)], [flip_povm(0.02, 0.05), flip_povm(0.3, 0.7)])
    mitigator, state = symmetrized(ReadoutModel.ideal([0, 1])), DensityMatrix.from_label("01")
    observables = ["IZ", "ZZ", {"IZ": 1, "ZI": 1}]
    data = run_plan(detector, state, mitigator.plan(observables), seed=1)
    with pytest.warns(BlindDirectionWarning, match="observables 1, 2 are NaN"):
        found = mitigator.estimate(data, observables)
    assert found.values == pytest.approx([-1, np.nan, np.nan], abs=0.02, nan_ok=True)
    assert np.isinf(found.stds[1:]).all()


def test_an_ideal_detector_and_a_constant_have_no_noise_to_divide_by():
    model = ReadoutModel.ideal([0, 1])
    for observable, value in [("ZZ", -1), ({"II": 3}, 3)]:
        found = exact(symmetrized(model), model, DensityMatrix.from_label("01"), observable)
        assert (found.values[0], found.stds[0]) == pytest.approx((value, 0), abs=1e-6)


def test_data_that_cannot_serve_are_refused():
    mitigator = symmetrized(SCATTERED)
    with pytest.raises(MissingSettingError, match="no reference circuits"):
        mitigator.estimate(measure(SCATTERED, STATE, ["ZZZZZ"], 100), "IIIIZ")
    data = run_plan(SCATTERED, STATE, mitigator.plan("IIIIZ", 2000))
    with pytest.raises(MissingSettingError, match=r"the basis YX on qubits \[0, 2\]"):
        mitigator.estimate(data, "IIYIX")
    with pytest.raises(ValueError, match="assume_product"):
        Mitigator(SCATTERED, "symmetrized", assume_product=True)
