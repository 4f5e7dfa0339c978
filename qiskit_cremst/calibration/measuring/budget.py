"""What a calibration or a refresh may spend, in shots or in QPU seconds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ...arguments import check_count
from ...execution.checkpoints.checkpoint import Checkpoint
from ...execution.devices.device import Device
from ...execution.jobs.workload import affordable_shots
from ...limits import MAX_RUN_SHOTS
from .design import LEAST_SHOTS_PER_CIRCUIT


class DefaultShots(int):
    """A number of shots that the user did not choose, and that a budget in seconds replaces."""


@dataclass(frozen=True)
class Budget:
    """The total shots, and the seconds that they were derived from, if any."""

    shots: int
    qpu_seconds: float | None = None

    @classmethod
    def of(
        cls,
        shots: int,
        qpu_seconds: float | None,
        device: Device,
        *,
        jobs: int = 1,
        resumed: Checkpoint | None = None,
    ) -> Budget:
        """The shots within both limits, for this many jobs that follow each other."""
        most = check_count(shots, "shots", most=MAX_RUN_SHOTS)
        if qpu_seconds is None:
            return cls(most)
        # A device's timing changes from day to day, but a resumed run keeps its shots.
        if resumed is not None and resumed.extra.get("qpu_seconds") == qpu_seconds:
            affordable = resumed.extra["shots"]
        else:
            affordable = affordable_shots(qpu_seconds, device, jobs=jobs)
        if not isinstance(shots, DefaultShots):
            affordable = min(most, affordable)
        if affordable > MAX_RUN_SHOTS:
            raise ValueError(
                f"{qpu_seconds:g} QPU seconds buy more than the limit of {MAX_RUN_SHOTS:,} shots "
                "for one call, which holds every shot in memory. Give fewer seconds."
            )
        return cls(affordable, float(qpu_seconds))

    def check(self, circuits: float) -> None:
        """Refuse a budget that leaves this many circuits almost no shots."""
        if self.shots >= (needed := math.ceil(LEAST_SHOTS_PER_CIRCUIT * circuits)):
            return
        advice = "shots is the total over all circuits"
        if self.qpu_seconds is not None:
            advice = f"Raise the budget of {self.qpu_seconds:g} QPU seconds, and any limit on shots"
        raise ValueError(
            f"{self.shots:,} shots are too few for this design, which needs at least {needed:,}. "
            f"{advice}; a hundred times that minimum is usual."
        )

    def as_extra(self) -> dict[str, Any]:
        """What a checkpoint keeps of it."""
        return {name: value for name, value in vars(self).items() if value is not None}
