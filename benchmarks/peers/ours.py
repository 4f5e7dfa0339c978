"""This package's estimator, with default options."""

import numpy as np

from qiskit_cremst import Calibration, MitigatedEstimator, ReadoutModel, calibrate

from .trials import Trial, Values

ALONE, CALIBRATED, LINEAR = "ours", "ours, calibrated", "ours, linear"
OURS = (ALONE, CALIBRATED, LINEAR)


def alone(trial: Trial) -> Values:
    return {ALONE: _estimates(trial, None)}


def calibrated(trial: Trial) -> Values:
    calibration = _calibration(trial)
    return {
        CALIBRATED: _estimates(trial, calibration),
        LINEAR: _estimates(trial, calibration, "linear"),
    }


def calibrated_and_factorized(trial: Trial) -> Values:
    """Also the model of mthree and the local mitigator, whose calibrations are slow when wide."""
    calibration = _calibration(trial)
    return {
        CALIBRATED: _estimates(trial, calibration),
        LINEAR: _estimates(trial, calibration, "linear"),
        "independent flips": _estimates(trial, calibration.model.factorized().classical()),
    }


def _calibration(trial: Trial) -> Calibration:
    device = trial.at_calibration
    options = {"preparation_errors": "measure"} if device.preparation_errors else {}
    return calibrate(
        device.sampler(trial.seed()),
        device.model.qubits,
        shots=trial.calibration_shots,
        progress=False,
        **options,
    )


def _estimates(
    trial: Trial, detector: Calibration | ReadoutModel | None, method: str | None = None
) -> list[np.ndarray]:
    estimator = MitigatedEstimator(
        trial.at_call.sampler(trial.seed()),
        detector,
        method=method,
        default_shots=trial.shots,
        seed=trial.seed(),
        progress=False,
    )
    # One call for each task, so that no two share their reference circuits.
    jobs = (estimator.run([(task.circuit, task.observables())]) for task in trial.tasks)
    return [job.result()[0].data.evs for job in jobs]
