"""The shots and designs for an estimator's points, from their precision or a default."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ..arguments import Seed
from ..core.cache import Cache
from ..core.pauli import is_reference
from ..execution.devices.device import Device
from ..execution.jobs.splitting import JobLimits
from ..limits import MAX_SWEEP_CIRCUITS
from ..mitigation.methods.budget import TooFewShots
from ..mitigation.methods.interface import Design, Estimation, Method
from ..mitigation.methods.symmetrized.method import Symmetrized
from ..mitigation.methods.symmetrized.pilot import Guess
from ..mitigation.methods.table import METHODS, estimator_methods
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel
from .estimator_pubs import Query

# An optimiser's loop comes back to a handful of observables.
_DESIGNS_KEPT, _QUBIT_SETS_KEPT = 16, 8
# Up to so many shots, noise of 4% or more hides what a calibration misses, and the linear method
# may stand in for references that would leave a value NaN. With more, its bias would show.
_FEW_SHOTS = 600
# Fewer shots than this give no reliable error bar.
_LEAST_SHOTS_FOR_A_PRECISION = 100
# A pilot takes this share of the shots, within these limits: enough for the Bloch vectors to 0.03.
_PILOT_SHARE, _PILOT_SHOTS = 0.02, (4_000, 30_000)
# Below this, a pilot and its job cost about what they save. One that is asked for takes a fifth.
_LEAST_SHOTS_FOR_A_PILOT, _LEAST_SHOTS_IF_ASKED = 40_000, 5_000
# With so few bases and a fixed budget, a pilot has little to share out.
_MOST_BASES_WITHOUT_PILOT = 3
# Plans aim at this share of the squared precision, to leave room for residuals and for chance.
_AIM = 0.94
# An error bar may exceed the precision by this much, and by its own noise, without another job.
_TOLERATED_EXCESS = 1.07
_Method = TypeVar("_Method", bound=Method)


@dataclass(slots=True)
class EstimatorOptions:
    """Those of `MitigatedEstimator`'s arguments that may be changed between calls."""

    default_precision: float | None
    default_shots: int
    max_shots: int
    pilot: bool | None
    seed_simulator: Seed


class TooManyCircuits(ValueError):
    """A call whose designs are past the limit."""


class ShotPlanners:
    """An estimator's planners, for each calibration and set of qubits that its calls meet."""

    def __init__(self, device: Device, method: str | None, progress: bool) -> None:
        self.method, self.device, self._progress = method, device, progress
        self._planners: Cache[ShotPlanner] = Cache(_QUBIT_SETS_KEPT)

    def of(self, calibration: Tiling | None, used: set[int]) -> ShotPlanner:
        """For these qubits, and all that are calibrated."""
        device, kinds = self.device, estimator_methods(self.method, calibration)
        known = () if calibration is None else calibration.qubits
        further = device.without_extra_wires(sorted(used - set(known)))

        def make() -> ShotPlanner:
            qubits, own = device.check_qubits((*known, *further) or (0,)), kinds
            if calibration is None:
                tiling = Tiling(ReadoutModel.ideal(qubits))
            elif further and kinds[0].needs_references:
                tiling, own = Tiling(calibration.source, qubits), kinds[:1]
            else:
                tiling = calibration
            graph = None if device.target is None else device.target.build_coupling_map()
            edges = () if graph is None else tuple(sorted(graph.get_edges()))
            methods = [kind(tiling, progress=self._progress, couplings=edges) for kind in own]
            return ShotPlanner(
                methods, device.run_limits, jobs_are_cheap=not device.limits.equal_shots
            )

        return self._planners.get((calibration, further), make)


class ShotPlanner:
    """Designs on one tiling. The first of the ``methods`` is preferred."""

    def __init__(
        self, methods: Sequence[Method], limits: JobLimits, *, jobs_are_cheap: bool
    ) -> None:
        self.methods, self.tiling, self._jobs_are_cheap = methods, methods[0].tiling, jobs_are_cheap
        self._limits = limits
        self._designs: Cache[Design] = Cache(_DESIGNS_KEPT)

    def method(self, name: str) -> Method:
        """The method that a stored plan names."""
        return next((m for m in self.methods if m.name == name), None) or METHODS[name](self.tiling)

    def shared(self, method: _Method, points: int, design: Design) -> _Method:
        """The method for so many points like this one. Those of one job share their references."""
        if not isinstance(method, Symmetrized):
            return method
        own, limits = ~is_reference(design.codes), self._limits
        in_a_job = min(
            limits.max_executions // design.shots.sum(),
            (limits.max_circuits or points * own.sum()) // own.sum(),
        )
        return method.shared_among(points, int(np.clip(in_a_job, 1, points)))

    def first_round(
        self, points: Sequence[Query], options: EstimatorOptions
    ) -> tuple[Method, dict[int, Design], dict[int, Design]]:
        """The method, each point's design for any state, and the pilots that come before some."""
        first, second = self.methods[0], self.methods[-1]
        try:
            designs = self.designs(first, points, options)
        except (TooFewShots, TooManyCircuits):
            return second, self.designs(second, points, options), {}
        distinct = {design: point for point, design in designs.items()}
        shared = {design: self.shared(first, len(points), design) for design in distinct}
        if all(design.shots.sum() <= _FEW_SHOTS for design in distinct) and any(
            shared[design].unresolved(points[point].sums, design).any()
            for design, point in distinct.items()
        ):
            with suppress(TooFewShots):
                return second, self.designs(second, points, options), {}
        split = {d: self._with_pilot(shared[d], points[p], d, options) for d, p in distinct.items()}
        pilots = {point: split[design][0] for point, design in designs.items()}
        designs = {point: split[design][1] for point, design in designs.items()}
        return first, designs, {point: pilot for point, pilot in pilots.items() if pilot}

    def designs(
        self, method: Method, points: Sequence[Query], options: EstimatorOptions
    ) -> dict[int, Design]:
        """Each point's, for any state."""

        def design(point: Query) -> Design:
            together = _design(method.shared_among(len(points)), point, options)
            if len(points) == 1 or not method.needs_references:
                return together
            return _design(self.shared(method, len(points), together), point, options)

        found: dict[tuple, Design] = {}
        budget = options.default_shots, options.max_shots, len(points) * method.needs_references
        for point in points:
            if (id(point.sums), point.precision) not in found:
                found[id(point.sums), point.precision] = self._designs.get(
                    (method.name, point.sums, point.precision, budget),
                    partial(design, point),
                )
        designs = [found[id(point.sums), point.precision] for point in points]
        # All points share one set of reference circuits.
        references = {design: int(is_reference(design.codes).sum()) for design in found.values()}
        circuits = sum(len(design.shots) - references[design] for design in designs)
        if (circuits := circuits + max(references.values())) > MAX_SWEEP_CIRCUITS:
            raise TooManyCircuits(
                f"This call needs {circuits:,} circuits, past the limit of {MAX_SWEEP_CIRCUITS:,}. "
                "Split its parameter values among several calls."
            )
        return dict(enumerate(designs))

    def adapted(
        self,
        method: Symmetrized,
        point: Query,
        guess: Guess | None,
        shots: int | None,
        spent: int,
        options: EstimatorOptions,
    ) -> Design:
        """A later round's design: of these shots, or else of all that a pilot has left to do."""
        room = (options.max_shots if point.precision else options.default_shots) - spent
        allocation = method.allocation(point.sums, room, guess)
        if shots is None and point.precision is not None:
            shots = math.ceil(min(allocation.variance / _AIM / point.precision**2, room))
            # The references' least share costs little, but resolving a wide term may.
            shots = max(shots, min(int(allocation.least_shots), room))
        return _at_least(
            lambda n: method.design(point.sums, n, allocation), shots or room, math.inf
        )

    def _with_pilot(
        self, method: Method, point: Query, design: Design, options: EstimatorOptions
    ) -> tuple[Design | None, Design]:
        """A pilot if one is due, and the design of what is to follow it."""
        total, asked = int(design.shots.sum()), options.pilot
        least = _LEAST_SHOTS_IF_ASKED if asked else _LEAST_SHOTS_FOR_A_PILOT
        if not isinstance(method, Symmetrized) or asked is False or total < least:
            return None, design
        if asked is None and point.precision is None:
            bases = len(method.allocation(point.sums, total).codes)
            if not self._jobs_are_cheap or bases <= _MOST_BASES_WITHOUT_PILOT:
                return None, design
        shots = int(min(np.clip(_PILOT_SHARE * total, *_PILOT_SHOTS), total / 5))
        with suppress(TooFewShots):
            rest = design if point.precision else method.design(point.sums, total - shots)
            return method.pilot(point.sums, shots, total), rest
        return None, design


def further_shots(found: Estimation, precision: float, used: int, room: int) -> int:
    """The shots that an estimation from ``used`` shots lacks, or 0 if ``room`` is too little."""
    from_shots, fixed = found.variance_parts()[:, ~np.isnan(found.values)] / precision / precision
    # Where the calibration's error fills the precision, the shots' own is still brought down to it.
    excess = (from_shots / np.where(fixed < 3 / 4, 1 - fixed, 1)).max(initial=0)
    if excess <= (_TOLERATED_EXCESS + 2 / np.sqrt(used)) ** 2 or room < used / 4:
        return 0
    return int(min(used * (excess / _AIM - 1), room))


def _design(method: Method, point: Query, options: EstimatorOptions) -> Design:
    sums, precision = point.sums, point.precision
    if precision is None:
        return method.design(sums, options.default_shots)

    def at_least(shots: float) -> Design:
        return _at_least(lambda n: method.design(sums, n), shots, options.max_shots)

    # The design depends a little on the shots, so start from an ideal detector's need.
    ideal = float(sums.combine_squares(np.ones(len(sums.terms))).max())
    design = at_least(ideal / precision / precision)
    foreseen = method.foreseen_variances(sums, design)
    visible = np.isfinite(foreseen)
    per_shot = float(design.shots.sum() * foreseen[visible].max(initial=0))
    design = at_least(per_shot / precision / precision)
    while method.unresolved(sums, design)[visible].any():
        design = at_least(2.0 * design.shots.sum())
    return design


def _at_least(design: Callable[[int], Design], shots: float, most: float) -> Design:
    """A design with these shots, or with the few more that its circuits need."""
    try:
        return design(check_room(max(shots, _LEAST_SHOTS_FOR_A_PRECISION), most))
    except TooFewShots as error:
        return _at_least(design, 2 * error.needed, most)


def check_room(shots: float, most: float) -> int:
    """The shots that a precision needs, unless they are too many."""
    if shots <= most:
        return math.ceil(shots)
    needed = f"about {shots:.3g}" if shots < math.inf else "more than 1e308"
    raise ValueError(
        f"This precision needs {needed} shots, past max_shots={most:,}. Ask for less precision, "
        "or raise max_shots."
    )
