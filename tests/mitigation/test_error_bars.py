"""Error bars against the scatter of repeated runs. benchmarks/coverage.py measures more cases."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, SparsePauliOp

from qiskit_cremst import Mitigator, ReadoutModel
from qiskit_cremst.mitigation.methods.states.estimation import StateEstimation
from qiskit_cremst.simulation import flip_povm, random_povm

from ..reference import calibration_of, expectations, ghz, product_state, run_plan

BLURRED = 0.9 * random_povm(1, 0.4, seed=1) + 0.05 * np.eye(2)
MODEL = ReadoutModel([(0,), (1,)], [BLURRED, flip_povm(0.04, 0.1)])
STATE = DensityMatrix(0.8 * product_state("a0").data + 0.05 * np.eye(4))
# The terms of the sum lie in different connected clusters, and are strongly correlated.
OBSERVABLES = [SparsePauliOp("XZ"), SparsePauliOp(["ZI", "ZZ"], [1, 1])]


def scores(method, calibration_shots, runs):
    """Each run's errors, in units of its own error bars."""
    found = []
    for seed in range(runs):
        calibration = calibration_of(MODEL, calibration_shots, seed=seed)
        mitigator = Mitigator(calibration, method, seed=seed)
        data = run_plan(MODEL, STATE, mitigator.plan(OBSERVABLES, 50_000), seed=10**6 + seed)
        result = mitigator.estimate(data, OBSERVABLES)
        found.append((result.values - expectations(STATE, OBSERVABLES)) / result.stds)
    return np.array(found)


@pytest.mark.parametrize("calibration_shots", [10**6, 1000])
def test_linear_intervals_cover_the_truth(calibration_shots):
    coverage = (np.abs(scores("linear", calibration_shots, 400)) < 1.96).mean(axis=0)
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all()


@pytest.mark.parametrize("method", ["likelihood", "bayes"])
@pytest.mark.parametrize("calibration_shots", [10**6, 1000])
def test_state_fits_have_the_linear_error_bars_far_from_pure_states(
    method, calibration_shots, monkeypatch
):
    monkeypatch.setattr(StateEstimation, "replicates", 128)
    calibration = calibration_of(MODEL, calibration_shots, seed=0)
    data = run_plan(MODEL, STATE, Mitigator(calibration).plan(OBSERVABLES, 50_000), seed=0)
    ours, linear = (
        Mitigator(calibration, m).estimate(data, OBSERVABLES) for m in (method, "linear")
    )
    assert ours.stds == pytest.approx(linear.stds, rel=0.3)
    exact = Mitigator(calibration.model, method).estimate(data, OBSERVABLES)
    assert calibration_shots > 1000 or ours.stds[1] > 1.3 * exact.stds[1]


def test_the_bayesian_error_bar_holds_the_priors_pull_at_a_pure_state():
    model = ReadoutModel([(0, 2), (1,)], [random_povm(2, 0.25, seed=1), BLURRED])
    mitigator = Mitigator(model, "bayes")
    data = run_plan(model, ghz(range(3), 3), mitigator.plan("ZZZ", 5000), seed=0)
    result = mitigator.estimate(data, ["IZZ", "XXX"])
    assert (1 - result.values > 0.02).all()
    assert (1 - result.values < 2.5 * result.stds).all()
