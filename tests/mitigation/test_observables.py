import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from qiskit_cremst import Mitigator, PauliData, ReadoutModel

# Qubit 0 has ⟨Z⟩ = 0.6, qubit 2 has ⟨Z⟩ = -1, and qubit 1 is not calibrated.
DATA = PauliData.from_counts(["ZZZ"], [{"100": 80, "101": 20}])
MODEL = ReadoutModel.ideal([2, 0])


@pytest.mark.parametrize("method", ["linear", "likelihood"])
@pytest.mark.parametrize(
    ("observables", "expected"),
    [
        ("Z", [0.6]),
        (["IIZ", "ZII", "-ZIZ", "+Z", "ziz", "IIIIIZ"], [0.6, -1, 0.6, 0.6, -0.6, 0.6]),
        ({"IIZ": 2, "ZII": np.float32(0.5), "III": 1 + 0j}, [1.7]),
        ({Pauli("-IIZ"): 2, Pauli("iZII"): 1j}, [-0.2]),
        ([Pauli("-IIZ"), Pauli("III")], [-0.6, 1]),
        (PauliList(["IIZ", "-ZII"]), [0.6, 1]),
        (SparsePauliOp(["IIZ", "IIZ", "-ZII"], [1, 2, 3]), [4.8]),
        (SparsePauliOp(["IIX", "IIX", "IIZ"], [1j, -1j, 1]), [0.6]),
        (SparsePauliOp(["IXI", "IIZ"], [0, 1]), [0.6]),
        (SparseObservable("1I0"), [0.8]),
        (["1I1", SparseObservable.zero(3)], [0.2, 0]),
        (SparsePauliOp("III", 2.5), [2.5]),
        (ObservablesArray(["IIZ", "ZII"]), [0.6, -1]),
        (np.array(["IIZ", "ZII"]), [0.6, -1]),
    ],
)
def test_every_form_of_observable(observables, expected, method):
    mitigator = Mitigator(MODEL, method)
    result = mitigator.estimate(DATA, observables)
    assert result.values == pytest.approx(expected, abs=1e-4)
    assert result.stds.shape == result.values.shape
    assert sum(mitigator.plan(observables, 1000).shots) == 1000


@pytest.mark.parametrize("method", ["linear", "likelihood", "bayes"])
def test_the_identity_has_no_error(method):
    result = Mitigator(MODEL, method).estimate(DATA, "III")
    assert (result.values.tolist(), result.stds.tolist()) == ([1], [0])


@pytest.mark.parametrize(
    ("observables", "error", "cause"),
    [
        (SparsePauliOp("IIZ", 1j), ValueError, "not Hermitian"),
        (Pauli("iIIZ"), ValueError, "not Hermitian"),
        ("-iZ", ValueError, "not Hermitian"),
        ({"Z": np.nan}, ValueError, "finite"),
        ({"Z": 1, "ZII": 1}, ValueError, "equal length"),
        ({"Z": "1"}, TypeError, "numbers"),
        ("ZI", ValueError, "Qubit 1 is not calibrated.*apply_layout"),
        ("ZQ", ValueError, "letters I X Y Z"),
        ("", ValueError, "letters I X Y Z"),
        ([], ValueError, "no observables"),
        ([["Z"]], TypeError, "flat list"),
        (np.eye(2), TypeError, "flat list"),
        (SparsePauliOp("Z", np.array([Parameter("a")])), ValueError, "unbound"),
    ],
)
def test_bad_observables_are_refused(observables, error, cause):
    with pytest.raises(error, match=cause):
        Mitigator(MODEL).estimate(DATA, observables)


def test_other_mistakes_are_named():
    with pytest.raises(TypeError, match="from_counts"):
        Mitigator(MODEL).estimate({"0": 1}, "Z")
    with pytest.raises(TypeError, match=r"Calibration\.load"):
        Mitigator("device.cal")
    with pytest.raises(ValueError, match="'linear'"):
        Mitigator(MODEL, "mle")
    with pytest.raises(ValueError, match="duplicate"):
        PauliData.from_counts(["ZZ"], [{"00": 1}], qubits=[1, 1])
    with pytest.raises(ValueError, match=r"4 bits"):
        PauliData.from_counts(["ZZZZZ"], [{"0000": 1}])
    with pytest.raises(ValueError, match="duplicate"):
        Mitigator(MODEL).state(DATA, [0, 0])
