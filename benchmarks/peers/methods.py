"""Each method's estimates from one calibration, within one budget for each task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mthree import M3Mitigation
from qiskit.result import Counts, marginal_distribution, sampled_expectation_value
from qiskit_experiments.framework import BaseExperiment
from qiskit_experiments.library import CorrelatedReadoutError, LocalReadoutError

from qiskit_cremst import Mitigator, ReadoutModel, calibrate
from qiskit_cremst.simulation import BlockSampler, ReadoutSimulator

from .tasks import Task

# The mitigated Z parity of some qubits, from the counts of all.
Parity = Callable[[dict[str, int], list[int]], float]
# By the method's name, the values of each task's observables.
Values = dict[str, list[np.ndarray]]


@dataclass(frozen=True)
class Trial:
    """One repetition. Every task is charged the whole calibration."""

    model: ReadoutModel
    tasks: Sequence[Task]
    calibration_shots: int
    shots: int
    rng: np.random.Generator

    def seed(self) -> int:
        return int(self.rng.integers(2**31))

    def backend(self) -> ReadoutSimulator:
        return ReadoutSimulator(self.model, seed_simulator=self.seed())

    def sampler(self) -> BlockSampler:
        return BlockSampler(self.model, seed=self.seed())


def ours(trial: Trial) -> Values:
    sampler, qubits = trial.sampler(), trial.model.qubits
    calibration = calibrate(sampler, qubits, shots=trial.calibration_shots, progress=False)
    mitigator = Mitigator(calibration, "linear", progress=False)
    return {"ours": [estimate(mitigator, task, trial.shots, sampler) for task in trial.tasks]}


def estimate(mitigator: Mitigator, task: Task, shots: int, sampler: BlockSampler) -> np.ndarray:
    data = mitigator.plan(task.observables, shots).run(task.circuit, sampler, progress=False)
    return mitigator.estimate(data, task.observables).values


def unmitigated(trial: Trial) -> Values:
    """With nothing to calibrate, the whole budget goes into measuring."""

    def parity(counts: dict[str, int], qubits: list[int]) -> float:
        return sampled_expectation_value(marginal_distribution(counts, qubits), "Z" * len(qubits))

    return {"none": _from_counts(trial, parity, trial.calibration_shots + trial.shots)}


def m3(trial: Trial) -> Values:
    """The balanced calibration is mthree's default on hardware, and spends twice its ``shots``."""
    mitigator, shots = M3Mitigation(trial.backend()), trial.calibration_shots // 2
    mitigator.cals_from_system(list(trial.model.qubits), shots, "balanced", async_cal=False)

    def parity(counts: dict[str, int], qubits: list[int]) -> float:
        marginal = marginal_distribution(counts, qubits)
        return float(mitigator.apply_correction(marginal, qubits, distance=-1).expval())

    return {"mthree": _from_counts(trial, parity, trial.shots)}


def local(trial: Trial) -> Values:
    return {"Local": _from_experiment(trial, LocalReadoutError(trial.model.qubits))}


def correlated(trial: Trial) -> Values:
    return {"Correlated": _from_experiment(trial, CorrelatedReadoutError(trial.model.qubits))}


def _from_experiment(trial: Trial, experiment: BaseExperiment) -> list[np.ndarray]:
    """Nothing is marginalised, since that would discard the correlations with other qubits."""
    experiment.analysis.set_options(plot=False)
    shots = trial.calibration_shots // len(experiment.circuits())
    # An experiment runs through the runtime's sampler, which ignores the backend's own seed.
    experiment.set_run_options(shots=shots, seed_simulator=trial.seed())
    data = experiment.run(ReadoutSimulator(trial.model)).block_for_results()
    mitigator = data.analysis_results(dataframe=True).iloc[0].value
    outcomes = np.arange(2**experiment.num_qubits)

    def parity(counts: dict[str, int], qubits: list[int]) -> float:
        signs = (-1.0) ** np.bitwise_count(outcomes & sum(1 << qubit for qubit in qubits))
        return float(mitigator.expectation_value(Counts(counts), signs)[0])

    return _from_counts(trial, parity, trial.shots)


def _from_counts(trial: Trial, parity: Parity, shots: int) -> list[np.ndarray]:
    backend, values = trial.backend(), []
    for task in trial.tasks:
        values.append(np.zeros(len(task.observables)))
        for letter, share in task.shares().items():
            circuit = task.circuit.copy()
            if letter == "X":
                circuit.h(circuit.qubits)
            circuit.measure_all()
            counts = backend.run(circuit, shots=round(share * shots)).result().get_counts()
            for index, qubits, coefficient in task.terms(letter):
                values[-1][index] += coefficient * parity(counts, qubits)
    return values
