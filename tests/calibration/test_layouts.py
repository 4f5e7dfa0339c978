"""Choosing qubits, on a device whose reported rates hide a bad pair."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import MitigatedEstimator, ReadoutModel, calibrate
from qiskit_cremst.simulation import BlockSampler, Crosstalk, backend_model, joint_flip_povm

from ..reference import calibration_of

MANILA = FakeManilaV2()
ENERGY = SparsePauliOp(["ZZ", "XI", "II"], [1, 0.5, 7])


def mixed_pair():
    """A state in which both terms of the energy are 0."""
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.h(0)
    return circuit


def chosen(target):
    circuit = mixed_pair().measure_all(inplace=False)
    return transpile(circuit, target=target, seed_transpiler=1).layout.final_index_layout()


@pytest.fixture(scope="module")
def hidden():
    """The transpiler's favourite pair, a device on which it is bad, and its calibration."""
    first, second = chosen(MANILA.target)
    pulls = Crosstalk(pulls={(first, second): 0.4, (second, first): 0.3})
    device = BlockSampler(backend_model(MANILA), crosstalk=pulls, seed=1)
    return (first, second), device, calibrate(device, [4, 2, 0, 1, 3], shots=200_000)


def test_the_transpiler_avoids_the_pair_with_the_updated_target(hidden):
    (first, second), _, calibration = hidden
    reported = {qubit: known.error for (qubit,), known in MANILA.target["measure"].items()}
    updated = calibration.updated_target(MANILA.target)
    assert {first, second}.isdisjoint(chosen(updated))
    for qubit, rate in reported.items():
        # The two bits differ in half of all states, and then the pull decides.
        pull = {first: 0.3, second: 0.4}.get(qubit, 0) / 2
        found, before = (target["measure"][qubit,] for target in (updated, MANILA.target))
        assert found.error == pytest.approx(rate + pull, abs=0.004 + 0.1 * pull)
        assert (before.error, before.duration) == (rate, found.duration)
    text = str(calibration)
    assert f"Worst qubits: {second} misreads" in text
    assert f"Worst pairs: {tuple(sorted((first, second)))}: " in text


def test_the_best_layout_needs_fewer_shots_as_foreseen(hidden):
    pair, device, calibration = hidden
    ranking = calibration.rank_layouts(mixed_pair(), ENERGY, MANILA, shots=20_000)
    edges = [list(edge) for edge in MANILA.coupling_map]
    assert sorted(layout for layout, _ in ranking) == sorted(edges)
    assert set(pair).isdisjoint(ranking[0][0])
    (usual,) = calibration.rank_layouts(mixed_pair(), ENERGY, [pair], shots=20_000)
    estimator, found = MitigatedEstimator(device, calibration, default_shots=20_000), []
    for layout, foreseen in ranking[0], usual:
        pub = QuantumCircuit(5).compose(mixed_pair(), layout), ENERGY.apply_layout(layout, 5)
        found.append(estimator.run([pub]).result()[0].data.stds)
        assert 0.9 < found[-1] / foreseen < 1.35
    assert (found[1] / found[0]) ** 2 > 2


def test_a_joint_flip_spares_the_parity_of_its_pair():
    model = ReadoutModel([(6, 2), (4,)], [joint_flip_povm(2, 0.2), np.array([[0.9, 0], [0.1, 1]])])
    calibration, layouts = calibration_of(model, 10**5), [[4, 2], [6, 2]]
    ranking = calibration.rank_layouts(QuantumCircuit(2), "ZZ", layouts, shots=100)
    assert [layout for layout, _ in ranking] == layouts[::-1]
    assert [std for _, std in ranking] == pytest.approx([0.1, 0.1 / 0.6 / 0.9], rel=0.02)
    single = calibration.rank_layouts(QuantumCircuit(2), "IZ", layouts, shots=100)
    assert single[0] == ([4, 2], pytest.approx(0.1 / 0.9, rel=0.02))


def test_gates_under_a_condition_must_be_coupled_but_not_the_block(hidden):
    circuit = QuantumCircuit(3, 1)
    with circuit.if_test((0, 1)):
        circuit.cx([0, 2], [2, 1])
    circuit.barrier()
    ranking = hidden[2].rank_layouts(circuit, "ZZZ", MANILA.target)
    assert len(ranking) == 6
    assert all(abs(a - b) == 1 for (x, z, y), _ in ranking for a, b in pairwise([x, y, z]))


def test_bad_input_is_refused(hidden):
    calibration, triangle = hidden[2], QuantumCircuit(3)
    triangle.ccx(0, 1, 2)
    for circuit, observable, candidates, message in [
        (triangle, "ZZZ", MANILA, "without swaps"),
        (triangle, "ZZ", MANILA, "before transpiling"),
        (triangle, "ZZZ", [[0, 1, 5]], "must name 3 calibrated qubits"),
    ]:
        with pytest.raises(ValueError, match=message):
            calibration.rank_layouts(circuit, observable, candidates)
    with pytest.raises(TypeError, match=r"backend\.target"):
        calibration.updated_target(MANILA)
    with pytest.raises(ValueError, match="lists no 'measure' on qubit"):
        calibration.updated_target(AerSimulator(basis_gates=["x"], n_qubits=2).target)
