"""An Estimator primitive with mitigated readout."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BaseEstimatorV2,
    BaseSamplerV2,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    PubResult,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.providers import BackendV2

from ..arguments import Seed, check_choice, check_count
from ..calibration.drift import warn_if_foreign
from ..calibration.result import Calibration
from ..core.cache import Cache
from ..core.shots import ShotTable
from ..execution.circuits import BasisLayers
from ..execution.device import Device
from ..execution.jobs import Workload, workload
from ..execution.series import Runner, Series
from ..formats.archive import FilePath
from ..limits import MAX_SHOTS
from ..mitigation.data import Measurements
from ..mitigation.estimates import Estimates
from ..mitigation.methods.budget import TooFewShots
from ..mitigation.methods.interface import Design
from ..mitigation.methods.table import METHODS
from ..mitigation.observables import Sums
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel

# Terms can be correlated, which no plan foresees. Past this excess in noise, more shots follow.
_TOLERATED_EXCESS = 1.25


@dataclass
class _Point:
    """One binding of a pub's parameters, with the observables asked of it."""

    circuit: QuantumCircuit
    sums: Sums
    places: list[tuple[int, ...]]
    plan: Design
    layers: BasisLayers
    precision: float | None
    data: Measurements | None = None
    estimates: Estimates | None = None


class MitigatedEstimator(BaseEstimatorV2):
    """A drop-in ``BaseEstimatorV2`` that corrects correlated and coherent readout errors.

    It measures all calibrated qubits, also where the circuit is narrower. ``stds`` holds the
    error from both the shots and the calibration. Each pub's metadata has the ``shots`` and
    ``circuits`` spent on it.

    Args:
        backend: A ``BackendV2`` or any ``BaseSamplerV2``.
        calibration: A `Calibration`, or a `ReadoutModel`, which is taken as exact.
        method: See `Mitigator`. The default is unbiased, so errors do not pile up over a sum.
        default_precision: The standard error from shot noise to aim for, in each observable.
        default_shots: Where no precision is set, the total shots for each set of parameter values.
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
        calibration: Calibration | ReadoutModel,
        *,
        method: str = "linear",
        default_precision: float | None = None,
        default_shots: int = 20_000,
        max_shots: int = 100_000_000,
        checkpoint: FilePath | None = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> None:
        self._method = METHODS[check_choice(method, "method", METHODS)](
            Tiling(calibration), progress=progress
        )
        self._device = Device(backend, seed=seed)
        self._qubits = self._device.check_qubits(calibration.qubits)
        self._series = Series(checkpoint, self._device, self._qubits, progress=progress)
        self._default_precision = default_precision
        self._default_shots = check_count(default_shots, "default_shots", most=MAX_SHOTS)
        self._max_shots = check_count(max_shots, "max_shots", most=MAX_SHOTS)
        self._plans: Cache[tuple[Design, BasisLayers]] = Cache(16)
        # Local jobs take turns, since they share a simulator. Remote ones wait in a queue together.
        self._turn = nullcontext() if self._device.remote else threading.Lock()
        warn_if_foreign(self._method.tiling.record, self._device.name, self._device.rep_delay)

    @property
    def default_precision(self) -> float | None:
        """The precision of pubs that set none."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PrimitiveJob[PrimitiveResult[PubResult]]:
        """Estimate each pub's observables. Bad input is refused here, before any job."""
        coerced = [self._coerce(pub, precision) for pub in pubs]
        job = PrimitiveJob(self._run, coerced, [self._points(pub) for pub in coerced])
        job._submit()
        return job

    def preview(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> Workload:
        """What `run` would submit. A second round follows only if it misses the precision."""
        points = [point for pub in pubs for point in self._points(self._coerce(pub, precision))]
        shots = [count for point in points if point.sums.terms for count in point.plan.shots]
        return workload(shots, self._device) if shots else Workload(0, 0, 0)

    def _coerce(self, pub: EstimatorPubLike, precision: float | None) -> EstimatorPub:
        try:
            coerced = EstimatorPub.coerce(
                pub, self._default_precision if precision is None else precision
            )
        except ValueError as error:
            if "number of qubits of the circuit" not in str(error):
                raise
            raise ValueError(
                f"{error} After transpiling, use observable.apply_layout(circuit.layout)."
            ) from None
        if coerced.precision is not None and not 0 < coerced.precision < math.inf:
            raise ValueError(
                f"precision must be above 0, not {coerced.precision}. Shots are finite."
            )
        return coerced

    def _points(self, pub: EstimatorPub) -> list[_Point]:
        values = pub.parameter_values
        observables = np.broadcast_to(pub.observables.sparse_observables_array(), pub.shape)
        binding = np.broadcast_to(np.arange(values.size).reshape(values.shape), pub.shape)
        places: dict[int, list[tuple[int, ...]]] = {}
        for place in np.ndindex(pub.shape):
            places.setdefault(int(binding[place]), []).append(place)
        points = []
        for index, own in places.items():
            sums = Sums.parse([observables[place] for place in own], self._method.tiling)
            circuit = values.bind(pub.circuit, np.unravel_index(index, values.shape))
            plan, layers = self._plans.get(
                (sums, pub.precision), partial(self._plan, sums, pub.precision)
            )
            points.append(_Point(circuit, sums, own, plan, layers, pub.precision))
        return points

    def _plan(self, sums: Sums, precision: float | None) -> tuple[Design, BasisLayers]:
        if precision is None:
            plan = self._method.design(sums, self._default_shots)
        else:
            # The design depends a little on the shots, so start from an ideal detector's need.
            ideal = sums.combine_squares(np.ones(len(sums.terms))).max() / precision**2
            plan = self._at_least(sums, ideal)
            foreseen = self._method.foreseen_variances(sums, plan).max()
            plan = self._at_least(sums, plan.shots.sum() * foreseen / precision**2)
        return plan, BasisLayers(plan.codes, self._qubits, self._device.target)

    def _at_least(self, sums: Sums, shots: float) -> Design:
        """A plan with these shots, or with the few more that its circuits need."""
        shots = max(math.ceil(shots), 100)
        while shots <= self._max_shots:
            try:
                return self._method.design(sums, shots)
            except TooFewShots as error:
                shots = 2 * error.needed
        raise ValueError(
            f"This precision needs about {shots:,} shots, past max_shots={self._max_shots:,}. "
            "Ask for less precision, or raise max_shots."
        )

    def _run(self, pubs: list[EstimatorPub], grouped: list[list[_Point]]) -> PrimitiveResult:
        points = [point for own in grouped for point in own if point.sums.terms]
        with self._turn, self._series.call("Estimating") as run:
            repeats = self._measure(run, points, [1] * len(points))
            short = [place for place, count in enumerate(repeats) if count]
            self._measure(run, [points[k] for k in short], [repeats[k] for k in short])
            results = [self._result(pub, own) for pub, own in zip(pubs, grouped, strict=True)]
        return PrimitiveResult(results, metadata={"version": 2})

    def _measure(self, run: Runner, points: list[_Point], repeats: list[int]) -> list[int]:
        """Run each point's plan with this multiple of its shots; return the multiples lacking."""
        if not points:
            return []
        circuits = [own for point in points for own in point.layers.append_to(point.circuit)]
        shots = [n * count for p, n in zip(points, repeats, strict=True) for count in p.plan.shots]
        parts = run(circuits, shots).split([len(point.plan.shots) for point in points])
        return [self._analyse(point, part) for point, part in zip(points, parts, strict=True)]

    def _analyse(self, point: _Point, table: ShotTable) -> int:
        codes = point.plan.codes
        if point.data is not None:
            codes, table = np.tile(codes, (2, 1)), ShotTable.concatenate([point.data.table, table])
        point.data = Measurements(self._qubits, codes, table)
        found = self._method.estimate(point.data, point.sums, eager=True)
        point.estimates = Estimates(found.values, found.variances, found.diagnostics)
        if point.precision is None:
            return 0
        noise = np.nan_to_num(found.variance_parts()[0]).max()
        if noise <= (_TOLERATED_EXCESS * point.precision) ** 2:
            return 0
        return (
            min(math.ceil(noise / point.precision**2), self._max_shots // sum(point.plan.shots)) - 1
        )

    def _result(self, pub: EstimatorPub, points: list[_Point]) -> PubResult:
        evs, stds = np.zeros(pub.shape), np.zeros(pub.shape)
        for point in points:
            for row, place in enumerate(point.places):
                if point.estimates is None:
                    evs[place] = point.sums.constants[row]
                else:
                    evs[place], stds[place] = point.estimates.values[row], point.estimates.stds[row]
        spent = [int(count) for point in points if point.data for count in point.data.table.shots]
        metadata = {
            "target_precision": pub.precision,
            "shots": sum(spent),
            "circuits": len(spent),
            "method": self._method.name,
            "circuit_metadata": pub.circuit.metadata,
        }
        return PubResult(DataBin(evs=evs, stds=stds, shape=pub.shape), metadata)
