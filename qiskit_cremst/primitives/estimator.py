"""An Estimator primitive with mitigated readout."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, BaseSamplerV2, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike
from qiskit.providers import BackendV2

from ..arguments import Seed, check_count
from ..calibration.drift.check import warn_if_other_detector
from ..calibration.result import Calibration
from ..execution.devices.device import Device
from ..execution.jobs.workload import Workload
from ..formats.archive import FilePath
from ..limits import MAX_SHOTS
from ..mitigation.estimates import Estimates
from ..mitigation.methods.table import estimator_methods
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel
from .calls.series import MakeTask, Series
from .estimator_call import EstimatorCall
from .estimator_pubs import Pub, coerced_pubs, request_of
from .estimator_result import joint_estimates
from .estimator_steering import SteeredCall
from .shot_planning import EstimatorOptions, ShotPlanners


class MitigatedEstimator(BaseEstimatorV2):
    """A drop-in ``BaseEstimatorV2`` that corrects correlated and coherent readout errors.

    It measures all calibrated qubits and those of the observables; without a calibration,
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
        default_precision: The error bar to aim for, in each observable.
        default_shots: Where no precision is set, the total shots for each set of parameter values,
            reference circuits included.
        max_shots: A precision that needs more shots than this, for one set of parameter values,
            is refused before anything is submitted.
        pilot: Whether a small first round learns the state, so that the other shots go where they
            count. It takes a job more. By default a large call has one if it names a precision, or
            if it has many bases and runs on a simulator.
        feed_forward: Whether to correct the bits that steer a dynamic circuit. The metadata then
            have the ``feed_forward_overhead``, the factor on the shots that an error bar takes.
        checkpoint: A folder that keeps every call. A new estimator with this folder replays the
            result of each call that it repeats, and submits only what is missing.
        reanalyse: Whether the checkpoint's shots are analysed anew, with this calibration.
        seed: Seeds the frames' signs, and a simulator that is given as a backend.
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
        pilot: bool | None = None,
        feed_forward: bool = True,
        checkpoint: FilePath | None = None,
        reanalyse: bool = False,
        seed: Seed = None,
        progress: bool = True,
    ) -> None:
        tiling = None if calibration is None else Tiling(calibration)
        estimator_methods(method, tiling)
        self._given, self._seed, device = backend, seed, Device(backend, seed=seed)
        self._series = Series(
            "estimator", device, tiling, checkpoint, progress=progress, reanalyse=reanalyse
        )
        self._planners, self._feed_forward = ShotPlanners(device, method, progress), feed_forward
        self._options = EstimatorOptions(default_precision, default_shots, max_shots, pilot, seed)
        self._entropy, self._calls = _entropy(seed, device), 0
        self._checked_options()
        if tiling is not None:
            device.check_qubits(tiling.qubits)
            warn_if_other_detector(tiling.record, device)

    @property
    def options(self) -> EstimatorOptions:
        """The arguments that may be changed between calls. The seed is ``seed_simulator``."""
        return self._options

    @property
    def default_precision(self) -> float | None:
        """The precision of pubs that set none."""
        return self._options.default_precision

    @property
    def seed(self) -> Seed:
        """The seed of the frames' signs, and of a simulator that was given as a backend."""
        return self._options.seed_simulator

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> BasePrimitiveJob:
        """Estimate each pub's observables. Bad input is refused here, before any job."""
        if self.seed is not self._seed:
            self._series.device = Device(self._given, seed=self.seed)
            self._seed, self._entropy = self.seed, _entropy(self.seed, self._series.device)
            self._calls = 0
        coerced, make = self._call(pubs, precision)
        self._calls += 1
        request = request_of(coerced, self._planners.method, self._options.default_shots)
        return self._series.start(chain(request, ["raw steering"] * (not self._feed_forward)), make)

    def preview(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> Workload:
        """What `run` would submit for an unknown state.

        A pilot often finds that a precision needs fewer shots. Correlated terms can need more.
        """
        return self._series.preview(self._call(pubs, precision)[1])

    def estimates(self, result: PubResult | Iterable[PubResult]) -> Estimates:
        """A result's values with their joint errors, for ``covariance`` and ``derive``.

        Args:
            result: One pub's result, whose ``evs`` are flattened, or a whole call's, pub after pub.
        """
        return joint_estimates(result)

    def _call(
        self, given: Iterable[EstimatorPubLike], precision: float | None
    ) -> tuple[list[Pub], MakeTask]:
        pubs = coerced_pubs(given, self.default_precision if precision is None else precision)
        entropy = *self._entropy, self._calls
        is_steered = self._feed_forward and any(pub.circuit.has_control_flow_op() for pub in pubs)
        # Reading fewer qubits lowers the crosstalk, but release 0.2's runs read all active ones.
        is_narrow = is_steered and not self._series.legacy.has_unasked(set())
        kind = partial(SteeredCall if is_steered else EstimatorCall, pubs, self._planners)
        return pubs, partial(kind, self._checked_options(), entropy, is_narrow)

    def _checked_options(self) -> EstimatorOptions:
        """A copy, for one call."""
        return replace(
            self._options,
            default_shots=check_count(self._options.default_shots, "default_shots", most=MAX_SHOTS),
            max_shots=check_count(self._options.max_shots, "max_shots", most=MAX_SHOTS),
        )


def _entropy(seed: Seed, device: Device) -> list[int]:
    """For the frames' signs: new for each estimator, unless it or its simulator is seeded."""
    if seed is None and device.seeded:
        return device.start_run(0)
    if seed is None:
        # A sampler with one stream of random numbers repeats its shots if it starts where it did.
        held = getattr(device.sampler, "__dict__", {}).values()
        seed = next((copy.deepcopy(v) for v in held if isinstance(v, np.random.Generator)), None)
    return [int(np.random.default_rng(seed).integers(2**63))]
