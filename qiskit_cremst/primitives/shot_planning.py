"""The shots and designs for an estimator's points, from their precision or a default."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..core.cache import Cache
from ..core.pauli import is_reference
from ..execution.devices.device import Device
from ..limits import MAX_CIRCUITS
from ..mitigation.methods.budget import TooFewShots
from ..mitigation.methods.interface import Design, Method
from ..mitigation.methods.table import estimator_methods
from ..mitigation.observables import Sums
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


class TooManyCircuits(ValueError):
    """A call whose designs are past the limit."""


class ShotPlanners:
    """An estimator's planners, for each calibration and set of qubits that its calls meet."""

    def __init__(
        self, device: Device, method: str | None, default_shots: int, max_shots: int, progress: bool
    ) -> None:
        self.device, self.method, self._progress = device, method, progress
        self.default_shots, self.max_shots = default_shots, max_shots
        self._planners: Cache[list[ShotPlanner]] = Cache(_QUBIT_SETS_KEPT)

    def of(self, calibration: Tiling | None, qubits: tuple[int, ...]) -> list[ShotPlanner]:
        """One for each method that may serve, the preferred one first."""

        def make() -> list[ShotPlanner]:
            tiling = calibration or Tiling(ReadoutModel.ideal(self.device.check_qubits(qubits)))
            target = self.device.target
            graph = None if target is None else target.build_coupling_map()
            edges = () if graph is None else tuple(sorted(graph.get_edges()))
            return [
                ShotPlanner(
                    kind(tiling, progress=self._progress, couplings=edges),
                    self.default_shots,
                    self.max_shots,
                )
                for kind in estimator_methods(self.method, calibration)
            ]

        return self._planners.get((calibration, qubits), make)


def best_designs(
    planners: Sequence[ShotPlanner], points: Sequence[Query], precisions: Sequence[float | None]
) -> tuple[Method, dict[Query, Design]]:
    """The first method's designs, unless the shots are so few that only the second gives values."""
    first, second = planners[0], planners[-1]
    try:
        designs = first.designs(points, precisions)
    except (TooFewShots, TooManyCircuits):
        return second.method, second.designs(points, precisions)
    method = first.method.shared_among(len(designs))
    distinct = {design: point for point, design in designs.items()}
    are_few = all(design.shots.sum() <= _FEW_SHOTS for design in distinct)
    if are_few and any(method.unresolved(p.sums, design).any() for design, p in distinct.items()):
        with suppress(TooFewShots):
            return second.method, second.designs(points, precisions)
    return first.method, designs


class ShotPlanner:
    """Designs of one method. `MitigatedEstimator` documents the arguments."""

    def __init__(self, method: Method, default_shots: int, max_shots: int) -> None:
        self.method, self._default_shots, self._max_shots = method, default_shots, max_shots
        self._designs: Cache[Design] = Cache(_DESIGNS_KEPT)

    def designs(
        self, points: Sequence[Query], precisions: Sequence[float | None]
    ) -> dict[Query, Design]:
        """A design for each point that needs shots. ``precisions`` has one entry for each pub."""
        points = [point for point in points if point.sums.terms]
        method, found = self.method.shared_among(len(points)), dict[tuple, Design]()
        for point in points:
            sums, precision = point.sums, precisions[point.pub]
            if (id(sums), precision) not in found:
                found[id(sums), precision] = self._designs.get(
                    (sums, precision, len(points) * method.needs_references),
                    lambda: self._design(method, sums, precision),  # noqa: B023
                )
        designs = {point: found[id(point.sums), precisions[point.pub]] for point in points}
        # All points share one set of reference circuits.
        references = {design: int(is_reference(design.codes).sum()) for design in found.values()}
        circuits = sum(len(design.shots) - references[design] for design in designs.values())
        if (circuits := circuits + max(references.values(), default=0)) > MAX_CIRCUITS:
            raise TooManyCircuits(
                f"This call needs {circuits:,} circuits, past the limit of {MAX_CIRCUITS:,}. Split "
                "its parameter values among several calls."
            )
        return designs

    def _design(self, method: Method, sums: Sums, precision: float | None) -> Design:
        if precision is None:
            return method.design(sums, self._default_shots)
        # The design depends a little on the shots, so start from an ideal detector's need.
        ideal = float(sums.combine_squares(np.ones(len(sums.terms))).max())
        design = self._at_least(method, sums, ideal / precision / precision)
        foreseen = method.foreseen_variances(sums, design)
        visible = np.isfinite(foreseen)
        per_shot = float(design.shots.sum() * foreseen[visible].max(initial=0))
        design = self._at_least(method, sums, per_shot / precision / precision)
        while method.unresolved(sums, design)[visible].any():
            design = self._at_least(method, sums, 2.0 * design.shots.sum())
        return design

    def _at_least(self, method: Method, sums: Sums, shots: float) -> Design:
        """A design with these shots, or with the few more that its circuits need."""
        shots = max(shots, _LEAST_SHOTS_FOR_A_PRECISION)
        while shots <= self._max_shots:
            try:
                return method.design(sums, math.ceil(shots))
            except TooFewShots as error:
                shots = 2 * error.needed
        needed = f"about {shots:.3g}" if shots < math.inf else "more than 1e308"
        raise ValueError(
            f"This precision needs {needed} shots, past max_shots={self._max_shots:,}. Ask for "
            "less precision, or raise max_shots."
        )
