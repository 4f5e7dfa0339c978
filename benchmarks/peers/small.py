"""All methods on six qubits, at equal total shots."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from qiskit_cremst import ReadoutModel

from .errors import Measured, print_header, print_row
from .methods import Trial, Values, correlated, local, m3, ours, unmitigated
from .tasks import WIDTH, detectors, ghz_task, tilted_task
from .twirling import trex

BUDGET = 200_000
TASKS = {
    "Ising, real state": tilted_task(WIDTH),
    "Ising, complex state": tilted_task(WIDTH, np.pi / 4),
    "GHZ correlators": ghz_task(WIDTH),
}

# The RMS error by task, then method.
Errors = dict[str, dict[str, Measured]]


def compare(folder: Path | None, repetitions: int, seed: int) -> dict[str, Errors]:
    """Every method behind every detector, with half the budget for calibration."""
    methods = [ours, m3, local, correlated, trex, unmitigated]
    results = {
        noise: _errors(model, methods, 0.5, repetitions, seed)
        for noise, model in detectors(folder).items()
    }
    for task in TASKS:
        print_header(task, *results)
        for method in results["independent"][task]:
            print_row(method, *(errors[task][method] for errors in results.values()))
    return results


def splits(repetitions: int, seed: int) -> None:
    """Ours against mthree where its model is right."""
    print_header("Task", "Calibration's share", "Ours", "mthree", "Ratio")
    for share in (0.2, 0.5, 0.8):
        errors = _errors(detectors(None)["independent"], [ours, m3], share, repetitions, seed)
        for task, own in errors.items():
            print_row(task, f"{share:.0%}", *own.values(), own["ours"] / own["mthree"])


def _errors(
    model: ReadoutModel,
    methods: Sequence[Callable[[Trial], Values]],
    share: float,
    repetitions: int,
    seed: int,
) -> Errors:
    squares: dict[str, dict[str, list[float]]] = {task: defaultdict(list) for task in TASKS}
    tasks, spent = list(TASKS.values()), round(share * BUDGET)
    for repetition in range(repetitions):
        for number, method in enumerate(methods):
            rng = np.random.default_rng([seed, spent, repetition, number])
            for name, values in method(Trial(model, tasks, spent, BUDGET - spent, rng)).items():
                for own, task, found in zip(squares.values(), tasks, values, strict=True):
                    own[name].append(np.mean((found - task.exact) ** 2))
    return {
        task: {name: Measured.rms(values) for name, values in own.items()}
        for task, own in squares.items()
    }
