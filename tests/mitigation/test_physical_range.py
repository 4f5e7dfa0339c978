"""The warning of values that no state can have."""

import warnings

import pytest

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import StaleCalibrationWarning
from qiskit_cremst.simulation import flip_povm

MODEL = ReadoutModel([(0,)], [flip_povm(0.1, 0.1)])


def z_counts(zeros, ones):
    return PauliData.from_counts(["Z"], [{"0": zeros, "1": ones}])


def test_it_names_the_observables_and_preparation_errors():
    with pytest.warns(StaleCalibrationWarning, match="preparation_errors='measure'") as caught:
        Mitigator(MODEL, "linear").estimate(z_counts(9800, 200), ["I", {"Z": -2}, "1"])
    assert [warning.message.observables for warning in caught] == [(1, 2)]


def test_preparation_errors_that_were_given_are_not_asked_for():
    counts = [{"0": 90_000, "1": 10_000}, {"0": 10_000, "1": 90_000}]
    calibration = Calibration.from_counts(["0", "1"], counts, preparation_errors={0: 0.01})
    with pytest.warns(StaleCalibrationWarning, match="preparation errors may be too small"):
        Mitigator(calibration, "linear").estimate(z_counts(9800, 200), "Z")


@pytest.mark.parametrize("action", ["always", "default"])
def test_a_loop_warns_once(action):
    mitigator = Mitigator(MODEL, "linear")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        for ones in range(100, 110):
            chosen = mitigator if action == "always" else Mitigator(MODEL, "linear")
            chosen.estimate(z_counts(9800, ones), "Z")
    assert len(caught) == 1


def test_as_an_error_it_stops_every_call():
    mitigator = Mitigator(MODEL, "linear")
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            with pytest.raises(StaleCalibrationWarning):
                mitigator.estimate(z_counts(9800, 200), "Z")


@pytest.mark.parametrize(("zeros", "ones"), [(10, 0), (930, 70)])
def test_luck_does_not_set_it_off(zeros, ones):
    with warnings.catch_warnings(action="error"):
        assert Mitigator(MODEL, "linear").estimate(z_counts(zeros, ones), "Z").values > 1.07
