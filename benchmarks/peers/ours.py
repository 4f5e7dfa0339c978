"""This package's estimator, with default options."""

import numpy as np
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2

from qiskit_cremst import Calibration, MitigatedEstimator, ReadoutModel, calibrate
from qiskit_cremst.simulation import ReadoutSimulator

from .trials import Trial, Values

ALONE, CALIBRATED, LINEAR = "ours", "ours, calibrated", "ours, linear"
OURS = (ALONE, CALIBRATED, LINEAR)


def alone(trial: Trial) -> Values:
    return {ALONE: _estimates(trial, None)}


def alone_on_the_graph(trial: Trial) -> Values:
    """On a backend that tells its coupling map, as a real one does. A bare sampler tells none."""
    device = trial.at_call
    if device.crosstalk is None:
        return {}
    edges = [list(edge) for edge in device.crosstalk.edges]
    chip = GenericBackendV2(len(device.model.qubits), coupling_map=edges, noise_info=False)
    backend = ReadoutSimulator.from_backend(chip, device.model, crosstalk=device.crosstalk)
    return {"ours, with the coupling map": _estimates(trial, None, backend=backend)}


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
    trial: Trial,
    detector: Calibration | ReadoutModel | None,
    method: str | None = None,
    backend: BackendV2 | None = None,
) -> list[np.ndarray]:
    estimator = MitigatedEstimator(
        backend or trial.at_call.sampler(trial.seed()),
        detector,
        method=method,
        default_shots=trial.shots,
        seed=trial.seed(),
        progress=False,
    )
    # One call for each task, so that no two share their reference circuits.
    jobs = (estimator.run([(task.circuit, task.observables())]) for task in trial.tasks)
    return [job.result()[0].data.evs for job in jobs]
