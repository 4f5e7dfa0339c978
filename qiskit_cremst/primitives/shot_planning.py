"""The shots and designs for an estimator's points, from their precision or a default."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..core.cache import Cache
from ..core.pauli import is_reference
from ..limits import MAX_CIRCUITS
from ..mitigation.methods.budget import TooFewShots
from ..mitigation.methods.interface import Design, Method
from ..mitigation.observables import Sums
from .points import Point

# An optimiser's loop comes back to a handful of observables.
_DESIGNS_KEPT = 16
# Fewer shots than this give no reliable error bar.
_LEAST_SHOTS_FOR_A_PRECISION = 100


class TooManyCircuits(ValueError):
    """A call whose designs are past the limit."""


class ShotPlanner:
    """Designs of one method. `MitigatedEstimator` documents the arguments."""

    def __init__(self, method: Method, default_shots: int, max_shots: int) -> None:
        self.method, self._default_shots, self._max_shots = method, default_shots, max_shots
        self._designs: Cache[Design] = Cache(_DESIGNS_KEPT)

    def designs(
        self, points: Sequence[Point], precisions: Sequence[float | None]
    ) -> dict[Point, Design]:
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
