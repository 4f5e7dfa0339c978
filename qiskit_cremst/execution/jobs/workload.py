r"""What a run asks of a device, told before anything is paid for.

The QPU time follows IBM's guide to workload usage:

.. math:: T = 2\,\mathrm{s} \times \text{jobs} + \sum_i n_i\,(t_0 + t_i),

where circuit i has n_i shots, t_0 is `Device.seconds_per_shot`, and t_i is the duration of the
user's part of the circuit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from numbers import Real

import numpy as np

from ...arguments import check_count
from ...limits import MAX_CIRCUITS, MAX_RUN_SHOTS, MAX_SHOTS
from ..devices.device import Device
from ..devices.options import JOB_SECONDS
from .rounding import in_units
from .splitting import Demand, Share, split


@dataclass(frozen=True)
class Workload:
    """What a run asks of a device.

    Attributes:
        circuits: The number of circuits.
        shots: The shots of all circuits together.
        jobs: The number of jobs.
        seconds: The estimated QPU time, or ``None`` on a device that tells no ``rep_delay``.
            Being an estimate, it does not count when workloads are compared.
        overhead: The foreseen factor on an error bar's shots, from feed-forward. Nor does it count.

    Examples:
        >>> print(Workload(64, 600_000, 1) + Workload(256, 1_400_000, 2))
        320 circuits, 2,000,000 shots, 3 jobs
        >>> print(Workload(64, 1_000_000, 2, seconds=354.0))
        64 circuits, 1,000,000 shots, 2 jobs, about 5.9 min of QPU time
    """

    circuits: int
    shots: int
    jobs: int
    seconds: float | None = field(default=None, compare=False)
    overhead: float = field(default=1.0, compare=False)

    def __add__(self, other: Workload) -> Workload:
        if not isinstance(other, Workload):
            return NotImplemented
        times = [part.seconds for part in (self, other) if part.seconds is not None]
        return Workload(
            self.circuits + other.circuits,
            self.shots + other.shots,
            self.jobs + other.jobs,
            sum(times) if times else None,
            max(self.overhead, other.overhead),
        )

    def __str__(self) -> str:
        parts = (self.circuits, "circuit"), (self.shots, "shot"), (self.jobs, "job")
        text = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in parts)
        text += f", a feed-forward overhead of {self.overhead:.3g}" * (self.overhead > 1)
        return f"{text}, about {_duration(self.seconds)} of QPU time" if self.seconds else text


def workload(shots: Sequence[int], device: Device) -> Workload:
    """What short circuits with these shots would ask of the device."""
    checked = check_shots(shots)
    device.check_options()
    demands = [Demand(device.seconds_per_shot or 0.0)] * len(checked)
    return workload_of(split(checked, device.limits, demands), device, demands)


def workload_of(shares: Sequence[Share], device: Device, demands: Sequence[Demand]) -> Workload:
    """The workload of these jobs."""
    taken = cache(device.shots_taken)
    pubs = [pub for s in shares for pub in zip(s.circuits, map(taken, s.shots), strict=True)]
    seconds = JOB_SECONDS * len(shares) + sum(n * demands[circuit].seconds for circuit, n in pubs)
    return Workload(
        len({circuit for circuit, _ in pubs}),
        sum(shots for _, shots in pubs),
        len(shares),
        None if device.seconds_per_shot is None else seconds,
    )


def common_shots(shots: Sequence[int], device: Device) -> tuple[int, ...]:
    """The shots in one unit, so that they fit one job, if the device needs equal shots."""
    checked = check_shots(shots)
    if not device.limits.equal_shots:
        return tuple(checked)
    ((unit, counts),) = in_units([np.array(checked)], device.limits)
    return tuple((device.usable_unit(unit) * counts).tolist())


def affordable_shots(seconds: float, device: Device, *, jobs: int = 1) -> int:
    """The most shots of short circuits whose estimated QPU time is within a budget.

    Args:
        seconds: The budget.
        device: Where they run.
        jobs: How many runs, one after the other, share them.
    """
    if isinstance(seconds, bool) or not isinstance(seconds, Real):
        raise TypeError(f"qpu_seconds must be a number, not {seconds!r}.")
    each = device.seconds_per_shot
    if each is None:
        raise ValueError(
            f"{device.name or 'The device'} tells no rep_delay, so its QPU time is unknown. "
            "Give the budget in shots."
        )
    if not JOB_SECONDS * jobs + each <= seconds < math.inf:
        raise ValueError(
            f"qpu_seconds must be finite and above {JOB_SECONDS * jobs:g}, which starting the "
            f"jobs takes, not {seconds}."
        )
    jobs += int(seconds / each / device.limits.max_executions)
    return max(1, int((seconds - JOB_SECONDS * jobs) / each))


def check_shots(shots: Sequence[int], most: int = MAX_CIRCUITS) -> list[int]:
    """Each circuit's shots as an integer, if one call can hold them all."""
    if not 1 <= len(shots) <= most:
        raise ValueError(f"There are {len(shots):,} circuits. Run 1 to {most:,} at a time.")
    checked = [check_count(count, "A circuit's shots", most=MAX_SHOTS) for count in shots]
    if sum(checked) > MAX_RUN_SHOTS:
        raise ValueError(
            f"This run has {sum(checked):,} shots, past the limit of {MAX_RUN_SHOTS:,} for one "
            "call, which holds every shot in memory. Ask for fewer shots."
        )
    return checked


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
