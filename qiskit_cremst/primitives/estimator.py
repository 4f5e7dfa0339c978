"""An Estimator primitive with mitigated readout."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, BaseSamplerV2, PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.providers import BackendV2

from ..arguments import Seed, check_count
from ..calibration.drift.check import warn_if_foreign
from ..calibration.result import Calibration
from ..core.cache import Cache
from ..core.shots import ShotTable
from ..execution.devices.device import Device
from ..execution.jobs.workload import Workload
from ..execution.series import RunMore, Series
from ..formats.archive import FilePath
from ..limits import MAX_SHOTS
from ..mitigation.methods.budget import TooFewShots
from ..mitigation.methods.interface import Design, Method
from ..mitigation.methods.table import estimator_methods
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel
from .estimator_call import EstimatorCall
from .points import Point, coerced_pubs, points_of, used_qubits
from .shot_planning import ShotPlanner, TooManyCircuits

# Calls cycle through this many draws of the frames' offsets. That is enough to average survivors
# away, and few enough to look for each one in a checkpoint.
_DRAWS = 32
_QUBIT_SETS_KEPT = 8
# Up to so many shots, noise of 4% or more hides what a calibration misses, and the linear method
# may stand in for references that would leave a value NaN. With more, its bias would show.
_FEW_SHOTS = 600


class MitigatedEstimator(BaseEstimatorV2):
    """A drop-in ``BaseEstimatorV2`` that corrects correlated and coherent readout errors.

    It measures all calibrated qubits, also where the circuit is narrower; without a calibration,
    those that the call's circuits and observables use. ``stds`` holds the whole error of the
    readout and its correction. Each pub's metadata has the ``shots`` and ``circuits`` spent on it,
    the ``method``, and for the symmetrized one the ``drift`` since the calibration (see
    `Estimates`).

    Args:
        backend: A ``BackendV2`` or any ``BaseSamplerV2``.
        calibration: A `Calibration`, which lowers the error; a `ReadoutModel`, which is taken as
            exact; or nothing.
        method: See `Mitigator`. The default is ``"symmetrized"``. It is ``"linear"`` for a
            `ReadoutModel`, and for a call whose shots are too few for reference circuits.
        default_precision: The standard error from shot noise to aim for, in each observable.
        default_shots: Where no precision is set, the total shots for each set of parameter values,
            reference circuits included.
        max_shots: A precision that needs more shots than this, for one set of parameter values,
            is refused before anything is submitted.
        checkpoint: A folder that keeps every job. A new estimator with this folder takes the
            shots of each call that it repeats from there, and submits only what is missing.
        seed: Seeds a simulator that is given as a backend.
        progress: Whether to announce large runs and show bars.
    """

    def __init__(
        self,
        backend: BackendV2 | BaseSamplerV2,
        calibration: Calibration | ReadoutModel | None = None,
        *,
        method: str | None = None,
        default_precision: float | None = None,
        default_shots: int = 20_000,
        max_shots: int = 100_000_000,
        checkpoint: FilePath | None = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> None:
        self._tiling = None if calibration is None else Tiling(calibration)
        self._kinds = estimator_methods(method, self._tiling)
        self._device = Device(backend, seed=seed)
        self._series = Series(checkpoint, self._device, progress=progress)
        self._default_precision = default_precision
        self._default_shots = check_count(default_shots, "default_shots", most=MAX_SHOTS)
        self._max_shots = check_count(max_shots, "max_shots", most=MAX_SHOTS)
        self._progress, self._is_kept = progress, checkpoint is not None
        self._planners: Cache[list[ShotPlanner]] = Cache(_QUBIT_SETS_KEPT)
        # A replay, or a simulator with a seed of its own, has to meet the same frames again.
        repeatable = self._is_kept or (seed is None and not self._device.remote)
        draws = self._kinds[0].needs_references and not repeatable
        self._calls = int(np.random.default_rng(seed).integers(_DRAWS)) if draws else 0
        if self._tiling is not None:
            self._device.check_qubits(self._tiling.qubits)
            warn_if_foreign(self._tiling.record, self._device.name, self._device.rep_delay)

    @property
    def default_precision(self) -> float | None:
        """The precision of pubs that set none."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> BasePrimitiveJob:
        """Estimate each pub's observables. Bad input is refused here, before any job."""
        call, is_released = self._call(pubs, precision)
        self._calls += 1
        finish = partial(self._finish_as_released, call) if is_released else call.finish
        return self._series.start(call.sweeps, finish, "Estimating")

    def preview(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> Workload:
        """What `run` would submit. A second round follows only if it misses the precision."""
        return self._series.preview(self._call(pubs, precision)[0].sweeps)

    def _call(
        self, given: Iterable[EstimatorPubLike], precision: float | None
    ) -> tuple[EstimatorCall, bool]:
        """The call, and whether it replays one that version 0.1 has kept."""
        pubs = coerced_pubs(given, self._default_precision if precision is None else precision)
        planners = self._planners_for(pubs)
        points = points_of(pubs, planners[0].method.tiling)
        precisions = [pub.precision for pub in pubs]
        if self._series.holds_released_runs:
            with suppress(ValueError):
                last = planners[-1]
                designs = last.designs(points, precisions)
                call = EstimatorCall(pubs, points, designs, last.method, self._max_shots)
                if self._series.holds(call.sweeps):
                    return call, len(planners) == 1
        method, designs = _best_designs(planners, points, precisions)

        def drawn(turn: int) -> EstimatorCall:
            rng = np.random.default_rng((self._calls + turn) % _DRAWS)
            redrawn = {point: method.redrawn(design, rng) for point, design in designs.items()}
            return EstimatorCall(pubs, points, redrawn, method, self._max_shots)

        if self._is_kept and method.needs_references:
            for call in map(drawn, range(_DRAWS)):
                if self._series.holds(call.sweeps):
                    return call, False
        return drawn(0), False

    def _finish_as_released(
        self, call: EstimatorCall, tables: list[ShotTable], run_more: RunMore
    ) -> PrimitiveResult:
        """Version 0.1 gave some methods no second round, and a replay must not pay for one."""
        return call.finish(tables, lambda more: run_more(more) if self._series.holds(more) else [])

    def _planners_for(self, pubs: Sequence[EstimatorPub]) -> list[ShotPlanner]:
        if self._tiling is None:
            qubits = self._device.without_extra_wires(used_qubits(pubs))
        else:
            qubits = self._tiling.qubits

        def make() -> list[ShotPlanner]:
            tiling = self._tiling or Tiling(ReadoutModel.ideal(self._device.check_qubits(qubits)))
            target = self._device.target
            graph = None if target is None else target.build_coupling_map()
            edges = () if graph is None else tuple(sorted(graph.get_edges()))
            methods = [
                kind(tiling, progress=self._progress, couplings=edges) for kind in self._kinds
            ]
            return [ShotPlanner(m, self._default_shots, self._max_shots) for m in methods]

        return self._planners.get(qubits, make)


def _best_designs(
    planners: Sequence[ShotPlanner], points: Sequence[Point], precisions: Sequence[float | None]
) -> tuple[Method, dict[Point, Design]]:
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
