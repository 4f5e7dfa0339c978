import json
import pickle
import tracemalloc
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, random_density_matrix
from qiskit_experiments.data_processing import CorrelatedReadoutMitigator, LocalReadoutMitigator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_cremst import Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import FileFormatError
from qiskit_cremst.simulation import coherent_povm, flip_povm, random_povm

from .reference import SCATTERED

FLIPS = np.array([[0.98, 0.07], [0.02, 0.93]])
OTHER = np.array([[0.9, 0.2], [0.1, 0.8]])
IDEAL = flip_povm(0, 0)


@pytest.mark.parametrize(
    ("clusters", "povms", "cause"),
    [
        ([(0,), (0,)], [IDEAL, IDEAL], "duplicate"),
        ([(0,)], [IDEAL, IDEAL], "one POVM for each"),
        ([(0, 1)], [IDEAL], "shape"),
        ([(-1,)], [IDEAL], "physical indices"),
        ([], [], "empty"),
        ([(0,)], [IDEAL * 0.9], "identity"),
        ([(0,)], [IDEAL * np.nan], "NaN"),
        ([(0,)], [[[[1, 0.1], [0, 0]], [[0, -0.1], [0, 1]]]], "Hermitian"),
        ([(0,)], [[[[1, 0.2], [0.2, 0]], [[0, -0.2], [-0.2, 1]]]], "negative eigenvalue"),
        ([(0,)], [[[[1.1, 0], [0, 0]], [[-0.1, 0], [0, 1]]]], "negative eigenvalue"),
        ([(0,)], [FLIPS.T], "first index must be the outcome"),
        ([range(9)], [None], "limit"),
    ],
)
def test_an_invalid_model_is_refused(clusters, povms, cause):
    with pytest.raises(ValueError, match=cause):
        ReadoutModel(clusters, povms)


def test_a_model_cannot_be_changed():
    povm = flip_povm(0.1, 0.2)
    model = ReadoutModel([(3,)], [povm])
    povm[:] = 0
    assert model.assignment_fidelities == pytest.approx([0.85])
    with pytest.raises(ValueError, match="read-only"):
        model.povms[0][0, 0, 0] = 1
    with pytest.raises(AttributeError):
        model.clusters = ()
    assert pickle.loads(pickle.dumps(model)) == model != ReadoutModel.ideal([3])


def test_a_traced_out_detector_gives_the_marginal_probabilities():
    povm = random_povm(3, 0.5, seed=3)
    kept, environment = random_density_matrix(4, seed=1), DensityMatrix.from_label("r")
    # The cluster's order is 7, 2, 5, and the kept order is 5, 7.
    seven_first = kept.reverse_qargs().data.reshape(2, 2, 2, 2)
    whole = np.einsum("acdf,be->abcdef", seven_first, environment.data).reshape(8, 8)
    expected = np.einsum("oij,ji->o", povm, whole).real.reshape(2, 2, 2).sum(axis=1).T.ravel()
    reduced = ReadoutModel([(7, 2, 5)], [povm]).reduced([5, 7], environment={2: "r"})
    assert reduced.clusters == ((5, 7),)
    assert np.einsum("oij,ji->o", reduced.povms[0], kept.data).real == pytest.approx(expected)


def test_factorizing_a_product_detector_gives_its_factors():
    model = ReadoutModel.from_assignment_matrices([np.kron(OTHER, FLIPS)], [6, 2]).factorized()
    assert model.clusters == ((6,), (2,))
    assert np.allclose(model.assignment_matrices, [FLIPS, OTHER])


def test_the_classical_part_keeps_the_assignment_matrices():
    classical = SCATTERED.classical()
    assert classical.is_classical
    assert not SCATTERED.is_classical
    for kept, original in zip(classical.povms, SCATTERED.assignment_matrices, strict=True):
        assert np.allclose(np.einsum("oii->oi", kept), original)


def test_the_coherent_size_of_a_rotation():
    model = ReadoutModel([(0,)], [coherent_povm(1, 0.3)])
    assert model.coherent_sizes == pytest.approx([np.sin(0.3) / np.sqrt(2)])


def test_other_mitigators_are_imported_with_their_qubits():
    mthree = SimpleNamespace(single_qubit_cals=[None, np.float32(FLIPS), None, OTHER])
    for source in (mthree, LocalReadoutMitigator([FLIPS, OTHER], [1, 3])):
        model = ReadoutModel.from_mitigator(source)
        assert model.clusters == ((1,), (3,))
        assert np.allclose(model.assignment_matrices, [FLIPS, OTHER], atol=1e-6)
    model = ReadoutModel.from_mitigator(CorrelatedReadoutMitigator(np.kron(OTHER, FLIPS), [5, 2]))
    assert np.allclose(model.reduced([2]).assignment_matrices, [OTHER])


def test_bad_matrices_are_refused():
    with pytest.raises(ValueError, match="transpose"):
        ReadoutModel.from_assignment_matrices([FLIPS.T])
    with pytest.raises(ValueError, match="list of matrices"):
        ReadoutModel.from_assignment_matrices(FLIPS)
    with pytest.raises(ValueError, match="2 qubits are named"):
        ReadoutModel.from_assignment_matrices([FLIPS], [0, 1])
    with pytest.raises(TypeError, match="from_assignment_matrices"):
        ReadoutModel.from_mitigator(object())


def test_a_classical_cluster_of_eight_never_becomes_a_full_povm():
    matrix = reduce(np.kron, [OTHER, *[FLIPS] * 7])
    data = PauliData.from_counts(["Z" * 8], [{"00000000": 55, "10000000": 45}])
    tracemalloc.start()
    try:
        model = ReadoutModel.from_assignment_matrices([matrix])
        model = pickle.loads(pickle.dumps(model.classical().reduced(range(8))))
        last = model.factorized().assignment_matrices[7]
        result = Mitigator(model, "linear").estimate(data, "ZIIIIIII")
        assert result.stds > 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 256**3
    assert last == pytest.approx(OTHER)
    assert result.values == pytest.approx([0], abs=1e-9)


def test_an_assignment_matrix_reduces_as_its_povm_does():
    coherent = ReadoutModel([(7, 2, 5)], [random_povm(3, 0.5, seed=3)])
    diagonal = ReadoutModel([(7, 2, 5)], [coherent.povms[0] * np.eye(8)])
    assert diagonal == ReadoutModel([(7, 2, 5)], coherent.assignment_matrices)
    assert np.allclose(diagonal.povms[0], coherent.povms[0] * np.eye(8))
    ours, theirs = (m.reduced([5, 7], environment={2: "1"}) for m in (diagonal, coherent))
    assert np.allclose(ours.assignment_matrices, theirs.assignment_matrices)


def test_the_json_form():
    text = (Path(__file__).parent / "samples" / "model_v2.json").read_text()
    model = json.loads(text, cls=ExperimentDecoder)
    assert model.clusters == ((5,), (2,))
    assert np.array_equal(model.assignment_matrices[0], FLIPS)
    assert np.allclose(model.povms[1], coherent_povm(1, 0.3))
    assert json.loads(json.dumps(model, cls=ExperimentEncoder), cls=ExperimentDecoder) == model
    with pytest.raises(FileFormatError, match="newer"):
        ReadoutModel.__json_decode__(model.__json_encode__() | {"version": 3})
