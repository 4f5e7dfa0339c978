"""What a primitive has to say about one of its calls. `Series` runs it, and keeps it."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PubResult

from ...execution.circuits.fingerprint import fingerprint
from ...execution.circuits.sweep import Sweep
from ...execution.jobs.splitting import Readings

# In place of a point, for a reference circuit, which all points share.
SHARED = -1
# A pub's data and metadata, of arrays, `BitArray`, `DataBin` and JSON data.
Output = tuple[DataBin, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Point:
    """One binding of a pub's parameters, whose values are in the order of the circuit's."""

    pub: int
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Schedule:
    """The plan of one round, as it is stored: rows that go point by point, with `SHARED` last.

    Attributes:
        method: The name of the method that it was made for.
        qubits: The measured qubits.
        points: ``[row]``, places in `Task.points`.
        codes: ``[row, qubit]``, the settings.
        shots: ``[row]``.
        extras: What else the analysis needs to know of the plan.
    """

    method: str
    qubits: tuple[int, ...]
    points: np.ndarray
    codes: np.ndarray
    shots: np.ndarray
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def is_steered(self) -> bool:
        """Whether it corrects feed-forward."""
        return "steering" in self.extras

    @cached_property
    def rows_of(self) -> dict[int, slice]:
        """The rows of each point that has any."""
        edges = [0, *(np.flatnonzero(np.diff(self.points)) + 1).tolist(), len(self.points)]
        return {int(self.points[low]): slice(low, high) for low, high in itertools.pairwise(edges)}


@dataclass(frozen=True, eq=False)
class Round:
    """A schedule, with the bits that it gave."""

    schedule: Schedule
    readings: Readings

    def of(self, point: int) -> Readings:
        """One point's bits, or with `SHARED` the references'."""
        rows = self.schedule.rows_of[point]
        return self.readings.between(rows.start, rows.stop)


class Task(ABC):
    """One call, under one calibration.

    Attributes:
        circuits: Each pub's.
        points: Those that need shots, pub after pub.
        qubits: Those that a new plan measures.
        returns_shots: Whether the user gets the shots, so that their number must be exact and
            mid-circuit bits are read.
        steered: Its `Steered` circuits, if it corrects feed-forward, and the ``overhead`` of that.
    """

    circuits: Sequence[QuantumCircuit]
    points: Sequence[Point]
    qubits: tuple[int, ...]
    returns_shots: ClassVar[bool] = False
    steered: Any
    overhead = 1.0

    @abstractmethod
    def schedule(self, rounds: Sequence[Round]) -> Schedule | None:
        """The round that is to follow these, if any."""

    @abstractmethod
    def outputs(self, rounds: Sequence[Round]) -> list[Output]:
        """Each pub's part of the result that is stored."""

    @abstractmethod
    def results(
        self, outputs: Sequence[Output], rounds: Callable[[], Sequence[Round]]
    ) -> list[PubResult]:
        """Each pub's whole result. After a replay, ``rounds`` has to read the shots from disk."""

    @abstractmethod
    def demand_of(self, point: int) -> Hashable:
        """What a point asks for. Points that ask the same are planned alike."""

    @abstractmethod
    def shots_of(self, point: int) -> int:
        """The shots that a point asks for, unless it names a precision."""

    def foreseen(self) -> list[Schedule]:
        """The rounds that are sure to come, as far as they can be told before the first."""
        return [] if (first := self.schedule([])) is None else [first]

    @cached_property
    def fingerprints(self) -> list[str]:
        """Those of `circuits`."""
        return [fingerprint(circuit) for circuit in self.circuits]

    def sweeps(self, schedule: Schedule) -> list[Sweep]:
        """The schedule's rows: a sweep for each pub, and then one for the references."""
        is_shared = schedule.points == SHARED
        # A reference circuit needs no circuit or values, and stands under those of the first row.
        owners = np.where(is_shared, schedule.points[0], schedule.points)
        pubs = np.array([point.pub for point in self.points])[owners]
        kinds = is_shared * (1 + schedule.extras.get("strata", 0))
        runs = np.split(np.arange(len(pubs)), np.flatnonzero(np.diff(pubs) | np.diff(kinds)) + 1)
        sweeps = [
            Sweep(
                self.circuits[pubs[rows[0]]],
                np.array([self.points[owner].values for owner in owners[rows].tolist()]),
                schedule.codes[rows],
                schedule.shots[rows],
                schedule.qubits,
                keeps_clbits=self.returns_shots,
                exact_shots=self.returns_shots,
            )
            for rows in runs
        ]
        for place, rows in enumerate(runs if schedule.is_steered else ()):
            sweeps[place] = self.steered.twirled(sweeps[place], schedule, rows)
        return sweeps
