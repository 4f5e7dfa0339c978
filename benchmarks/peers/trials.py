"""Methods, run again and again on one device within one budget."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from .devices import Device
from .tasks import Task

# The shots of one call, and those of a stored calibration.
CALL_SHOTS, STORED_SHOTS = 200_000, 1_000_000

# By the method's name, the values of each task's terms.
Values = dict[str, list[np.ndarray]]
# By the method's name, each task's errors ``[repetition, term]``.
Deviations = dict[str, list[np.ndarray]]


@dataclass(frozen=True)
class Trial:
    """One repetition. The calibration serves all tasks, and each of them has ``shots``."""

    at_calibration: Device
    at_call: Device
    tasks: Sequence[Task]
    calibration_shots: int
    shots: int
    rng: np.random.Generator

    def seed(self) -> int:
        return int(self.rng.integers(2**31))


Method = Callable[[Trial], Values]


@dataclass(frozen=True)
class Contest:
    """The tasks, and how often each method repeats them."""

    tasks: Sequence[Task]
    repetitions: int
    seed: int

    def run(
        self, device: Device, methods: Sequence[Method], calibration_shots: int, shots: int
    ) -> Deviations:
        """All methods meet the same drift. Each has random numbers that no other one affects."""
        found: dict[str, list[list[np.ndarray]]] = defaultdict(list)
        for repetition in range(self.repetitions):
            later = device.later(np.random.default_rng([self.seed, repetition]))
            for method in methods:
                key = [self.seed, repetition, calibration_shots, crc32(method.__name__.encode())]
                rng = np.random.default_rng(key)
                trial = Trial(device, later, self.tasks, calibration_shots, shots, rng)
                for name, values in method(trial).items():
                    found[name].append(values)
        exact = [task.exact(device.preparation_errors) for task in self.tasks]
        return {
            name: [np.array([run[k] for run in runs]) - truth for k, truth in enumerate(exact)]
            for name, runs in found.items()
        }
