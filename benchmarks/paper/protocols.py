"""Calibrating and estimating, in the paper's mode and with default options."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from qiskit_cremst import Mitigator, PauliData, ReadoutModel, calibrate
from qiskit_cremst.simulation import BlockSampler

from .calibrations import PaperCalibration, PaperMode
from .cases import Case
from .scores import PAULIS, Score, observables
from .targets import Target

PER_PAIR, POOLED = "default, per pair", "default, pooled"
TRUE_DETECTOR = "default, pooled, with the true detector"


def paper_scores(
    case: Case, protocols: Sequence[str], mode: PaperMode, seeds: Sequence[int]
) -> dict[str, Score]:
    """Each pair gets its own shots in all plain bases of its connected cluster.

    All protocols share the calibration and these counts.
    """
    values = {name: _empty(case, seeds) for name in protocols}
    clusters = []
    for repetition, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        calibration = PaperCalibration(case, mode, rng)
        model = calibration.model
        clusters.append(model.clusters)
        for column, pair in enumerate(case.scenario.pairs):
            connected, asked = connected_cluster(model, pair), observables(pair, len(model.qubits))
            detectors = (_detector(name, calibration, pair) for name in protocols)
            mitigators = [Mitigator(detector, progress=False) for detector in detectors]
            for row, target in enumerate(case.targets):
                data = plain_data(target, connected, case.scenario.shots_per_pair, mode, rng)
                for found, mitigator in zip(values.values(), mitigators, strict=True):
                    found[repetition, row, column] = mitigator.estimate(data, asked).values
    exact = exact_values(case)
    return {name: Score(found, exact, clusters) for name, found in values.items()}


def default_scores(case: Case, seeds: Sequence[int], *, floor: bool = False) -> dict[str, Score]:
    """The same budgets with default options: one plan for each pair, and one plan for all.

    The ``floor`` is the latter with no error in the calibration.
    """
    pairs, width = case.scenario.pairs, case.scenario.num_qubits
    columns = list(range(len(pairs)))
    groups = [(PER_PAIR, [column]) for column in columns] + [(POOLED, columns)]
    groups += [(TRUE_DETECTOR, columns)] if floor else []
    values = {name: _empty(case, seeds) for name in dict(groups)}
    clusters = []
    for repetition, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        sampler, shots = BlockSampler(case.model, seed=rng), case.scenario.calibration_shots
        calibration = calibrate(sampler, range(width), shots=shots, progress=False)
        mitigator = Mitigator(calibration, progress=False)
        clusters.append(mitigator.model.clusters)
        for name, group in groups:
            if name == TRUE_DETECTOR:
                mitigator = Mitigator(case.model, progress=False)
            asked = [term for k in group for term in observables(pairs[k], width)]
            plan = mitigator.plan(asked, case.scenario.shots_per_pair * len(group))
            connected = connected_cluster(mitigator.model, [q for k in group for q in pairs[k]])
            qubits = case.targets[0].neighbourhood(connected)
            places = [-1 - plan.qubits.index(qubit) for qubit in reversed(qubits)]
            bases = ["".join(basis[place] for place in places) for basis in plan.bases]
            for row, target in enumerate(case.targets):
                found = mitigator.estimate(target.measure(qubits, bases, plan.shots, rng), asked)
                values[name][repetition, row, group] = found.values.reshape(len(group), -1)
    exact = exact_values(case)
    return {name: Score(found, exact, clusters) for name, found in values.items()}


def _detector(protocol: str, calibration: PaperCalibration, pair: tuple[int, int]) -> ReadoutModel:
    """What one of the paper's five protocols corrects for."""
    model = calibration.model.reduced(connected_cluster(calibration.model, pair))
    return {
        "none": lambda: ReadoutModel.ideal(pair),
        "factorized": model.factorized,
        "two-point": lambda: calibration.two_point(pair),
        "classical": model.classical,
        "correlated": lambda: model,
    }[protocol]()


def connected_cluster(model: ReadoutModel, qubits: Sequence[int]) -> list[int]:
    return [q for cluster in model.clusters if not set(cluster).isdisjoint(qubits) for q in cluster]


def plain_data(
    target: Target, connected: list[int], shots: int, mode: PaperMode, rng: np.random.Generator
) -> PauliData:
    others = [qubit for qubit in target.neighbourhood(connected) if qubit not in connected]
    settings = list(product("XYZ", repeat=len(connected)))
    drawn = rng.choice(list(mode.spectators), (len(settings), len(others))).tolist()
    bases = ["".join([*left, *right]) for left, right in zip(drawn, settings, strict=True)]
    return target.measure(connected + others, bases, [shots // len(settings)] * len(settings), rng)


def _empty(case: Case, seeds: Sequence[int]) -> np.ndarray:
    return np.empty((len(seeds), len(case.targets), len(case.scenario.pairs), len(PAULIS)))


def exact_values(case: Case) -> np.ndarray:
    return np.array(
        [
            [[target.expectation(label, pair) for label in PAULIS] for pair in case.scenario.pairs]
            for target in case.targets
        ]
    )
