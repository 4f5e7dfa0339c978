"""The rivals that invert an assignment matrix, and no mitigation at all."""

from collections.abc import Callable

import numpy as np
from mthree import M3Mitigation
from qiskit.result import Counts, marginal_distribution, sampled_expectation_value
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_experiments.library import CorrelatedReadoutError, LocalReadoutError

from .trials import Trial, Values

UNMITIGATED = "none"

# The mitigated Z parity of some qubits, from the counts of all.
Parity = Callable[[dict[str, int], list[int]], float]


def unmitigated(trial: Trial) -> Values:
    def parity(counts: dict[str, int], qubits: list[int]) -> float:
        return sampled_expectation_value(marginal_distribution(counts, qubits), "Z" * len(qubits))

    return {UNMITIGATED: _from_counts(trial, parity)}


def m3(trial: Trial) -> Values:
    """The balanced calibration is mthree's default on hardware, and spends twice its ``shots``."""
    device, shots = trial.at_calibration, trial.calibration_shots // 2
    mitigator = M3Mitigation(device.backend(trial.seed()))
    mitigator.cals_from_system(list(device.model.qubits), shots, "balanced", async_cal=False)

    def parity(counts: dict[str, int], qubits: list[int]) -> float:
        marginal = marginal_distribution(counts, qubits)
        return float(mitigator.apply_correction(marginal, qubits, distance=-1).expval())

    return {"mthree": _from_counts(trial, parity)}


def local(trial: Trial) -> Values:
    experiment = LocalReadoutError(trial.at_calibration.model.qubits)
    return {"Local": _from_experiment(trial, experiment)}


def correlated(trial: Trial) -> Values:
    experiment = CorrelatedReadoutError(trial.at_calibration.model.qubits)
    return {"Correlated": _from_experiment(trial, experiment)}


def _from_experiment(trial: Trial, experiment: BaseExperiment) -> list[np.ndarray]:
    """Nothing is marginalised, since that would discard the correlations with other qubits."""
    experiment.analysis.set_options(plot=False)
    circuits = experiment.circuits()
    # The experiment's own `run` would take seconds to make a string of every shot.
    data = ExperimentData(experiment)
    backend = trial.at_calibration.backend(trial.seed())
    data.add_data(backend.run(circuits, shots=trial.calibration_shots // len(circuits)).result())
    analysed = experiment.analysis.run(data).block_for_results()
    mitigator = analysed.analysis_results(dataframe=True).iloc[0].value
    outcomes = np.arange(2**experiment.num_qubits)

    def parity(counts: dict[str, int], qubits: list[int]) -> float:
        signs = (-1.0) ** np.bitwise_count(outcomes & sum(1 << qubit for qubit in qubits))
        return float(mitigator.expectation_value(Counts(counts), signs)[0])

    return _from_counts(trial, parity)


def _from_counts(trial: Trial, parity: Parity) -> list[np.ndarray]:
    backend, values = trial.at_call.backend(trial.seed()), []
    for task in trial.tasks:
        counts = {}
        for letter, share in task.shares().items():
            circuit, shots = task.rotated(letter).measure_all(inplace=False), share * trial.shots
            counts[letter] = backend.run(circuit, shots=round(shots)).result().get_counts()
        values.append(np.array([parity(counts[t.letter], list(t.qubits)) for t in task.terms]))
    return values
