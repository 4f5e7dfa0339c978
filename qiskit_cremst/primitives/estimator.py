"""An Estimator primitive with mitigated readout."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, BaseSamplerV2
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike
from qiskit.providers import BackendV2

from ..arguments import Seed, check_count
from ..calibration.drift.check import warn_if_foreign
from ..calibration.result import Calibration
from ..execution.devices.device import Device
from ..execution.jobs.workload import Workload
from ..formats.archive import FilePath
from ..limits import MAX_SHOTS
from ..mitigation.methods.table import estimator_methods
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel
from .estimator_call import EstimatorCall
from .estimator_pubs import coerced_pubs, request_of
from .series import Series
from .shot_planning import ShotPlanners

# Calls cycle through this many draws of the frames' offsets, which averages the residuals away.
_DRAWS = 32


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
        checkpoint: A folder that keeps every call. A new estimator with this folder replays the
            result of each call that it repeats, and submits only what is missing.
        reanalyse: Whether the checkpoint's shots are analysed anew, with this calibration.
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
        reanalyse: bool = False,
        seed: Seed = None,
        progress: bool = True,
    ) -> None:
        tiling = None if calibration is None else Tiling(calibration)
        kind, device = estimator_methods(method, tiling)[0], Device(backend, seed=seed)
        self._series = Series(
            "estimator", device, tiling, checkpoint, progress=progress, reanalyse=reanalyse
        )
        self._default_precision = default_precision
        self._planners = ShotPlanners(
            device,
            method,
            check_count(default_shots, "default_shots", most=MAX_SHOTS),
            check_count(max_shots, "max_shots", most=MAX_SHOTS),
            progress,
        )
        # A simulator with a seed of its own has to meet the same frames again.
        repeatable = checkpoint is not None or (seed is None and not device.remote)
        draws = kind.needs_references and not repeatable
        self._calls = int(np.random.default_rng(seed).integers(_DRAWS)) if draws else 0
        if tiling is not None:
            device.check_qubits(tiling.qubits)
            warn_if_foreign(tiling.record, device.name, device.rep_delay)

    @property
    def default_precision(self) -> float | None:
        """The precision of pubs that set none."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> BasePrimitiveJob:
        """Estimate each pub's observables. Bad input is refused here, before any job."""
        coerced = coerced_pubs(pubs, self._default_precision if precision is None else precision)
        make = partial(EstimatorCall, coerced, self._planners, self._calls % _DRAWS)
        self._calls += 1
        asked = self._planners.method, self._planners.default_shots
        return self._series.start(request_of(coerced, *asked), make)

    def preview(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> Workload:
        """What `run` would submit. A second round follows only if it misses the precision."""
        coerced = coerced_pubs(pubs, self._default_precision if precision is None else precision)
        make = partial(EstimatorCall, coerced, self._planners, self._calls % _DRAWS)
        return self._series.preview(make)
