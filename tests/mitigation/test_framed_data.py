"""The model-based methods on the data of a symmetrized plan, whose labels have frames."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, random_density_matrix

from qiskit_cremst import Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import MissingSettingError
from qiskit_cremst.simulation import random_povm

from ..reference import draw, expectations, joint_povm, labels, rotation

METHODS = ["linear", "likelihood", "bayes"]
MODEL = ReadoutModel([(1, 0)], [random_povm(2, 0.3, seed=1)])
STATE = DensityMatrix(0.7 * random_density_matrix(4, 1, seed=1).data + 0.3 * np.eye(4) / 4)
WITHOUT_PHASE = str.maketrans("FGHMNP", "XYZUVW")


def framed_data(model, bases):
    states = []
    for label in bases:
        if label[0] in "01":
            states.append(DensityMatrix.from_label(label))
            continue
        phases = Operator.from_label("".join("Z" if c in "FGHMNP" else "I" for c in label))
        states.append(STATE.evolve(rotation(label.translate(WITHOUT_PHASE))).evolve(phases))
    return PauliData.from_counts(bases, draw(joint_povm(model, [0, 1]), states, 10**8, None))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", [MODEL, MODEL.classical()], ids=["coherent", "classical"])
def test_a_symmetrized_plan_s_data_give_exact_values(model, method):
    observables = [SparsePauliOp(label) for label in labels("XYZ", 2)]
    plan = Mitigator(model, "symmetrized").plan(observables, 10**5)
    assert set("".join(plan.bases)) >= set("FP01")
    found = Mitigator(model, method).estimate(framed_data(model, plan.bases), observables)
    assert found.values == pytest.approx(expectations(STATE, observables), abs=2e-4)


def test_the_frames_of_one_basis_cancel_coherent_errors():
    result = Mitigator(MODEL, "linear").estimate(framed_data(MODEL, labels("ZWHP", 2)), "IZ")
    assert result.values == pytest.approx(expectations(STATE, [SparsePauliOp("IZ")]), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_reference_circuits_are_never_read_as_the_state(method):
    mitigator = Mitigator(MODEL.classical(), method)
    with pytest.raises(MissingSettingError, match="only reference circuits"):
        mitigator.estimate(framed_data(MODEL, ["00", "11"]), "ZZ")
    with pytest.raises(MissingSettingError, match="the basis ZZ"):
        mitigator.estimate(framed_data(MODEL, ["00", "FX", "11"]), "ZZ")
