"""A Sampler primitive with mitigated readout."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from qiskit.primitives import (
    BasePrimitiveJob,
    BaseSamplerV2,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2

from ..arguments import Seed, at_most, check_count, check_parameter_sets
from ..calibration.drift.check import warn_if_foreign
from ..calibration.result import Calibration
from ..core.shots import ShotTable
from ..execution.call import RunMore
from ..execution.circuits.sweep import Sweep
from ..execution.devices.device import Device
from ..execution.devices.options import option
from ..execution.jobs.workload import Workload
from ..execution.series import Series
from ..formats.archive import FilePath
from ..limits import MAX_CIRCUITS, MAX_PARAMETER_SETS, MAX_RESTORED_SHOTS, MAX_RUN_SHOTS
from ..mitigation.distributions.readout import warn_of_blindness, warn_of_gaps
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel
from .sampler_frames import phase_frames
from .sampler_pub import PlannedPub, outcome_probabilities

# That of IBM's sampler.
_DEFAULT_SHOTS = 4096


class MitigatedSampler(BaseSamplerV2):
    """A drop-in ``BaseSamplerV2`` that corrects correlated and coherent readout errors.

    It takes transpiled circuits, measures all calibrated qubits, and returns the circuit's own
    registers with every shot corrected in its place. Each pub's metadata holds:

    - ``raw``: the same registers as they were read;
    - ``fits``: a `FitReport` for each set of parameter values, in C order;
    - ``uncorrected_bits``: the names of the bits that stay raw, since they control later gates or
      are written under a condition;
    - ``frames``: the circuits that share a set's shots, to cancel coherent errors;
    - ``measured``: all bits that were read and their qubits, which `probability` works from.

    Args:
        backend: A ``BackendV2`` or any ``BaseSamplerV2``.
        calibration: A `Calibration`, or a `ReadoutModel`, which is taken as exact.
        seed: Seeds a simulator that is given as a backend. The correction needs no seed: the same
            raw shots always give the same result.
        progress: Whether to announce large runs and show bars.
        default_shots: For pubs that set none. The default is the given sampler's, or 4,096.
        checkpoint: A folder that keeps every job. A new sampler with this folder takes the shots
            of each call that it repeats from there, and submits only what is missing.
    """

    def __init__(
        self,
        backend: BackendV2 | BaseSamplerV2,
        calibration: Calibration | ReadoutModel,
        seed: Seed = None,
        progress: bool = True,
        *,
        default_shots: int | None = None,
        checkpoint: FilePath | None = None,
    ) -> None:
        self._tiling, self._device = Tiling(calibration), Device(backend, seed=seed)
        self._series = Series(checkpoint, self._device, progress=progress)
        if default_shots is None:
            given = self._device.sampler
            inherited = option(given, "default_shots") or option(given, "options", "default_shots")
            default_shots = inherited or _DEFAULT_SHOTS
        self._default_shots = check_count(default_shots, "default_shots", most=MAX_RESTORED_SHOTS)
        self._device.check_qubits(self._tiling.qubits)
        warn_if_foreign(self._tiling.record, self._device.name, self._device.rep_delay)

    @property
    def default_shots(self) -> int:
        """The shots of pubs that set none."""
        return self._default_shots

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> BasePrimitiveJob:
        """Sample each pub. Bad input is refused here, before any job."""
        planned, sweeps = self._plan(pubs, shots)
        return self._series.start(sweeps, partial(_finish, planned), "Sampling")

    def preview(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> Workload:
        """What `run` would submit."""
        return self._series.preview(self._plan(pubs, shots)[1])

    def probability(
        self, result: SamplerPubResult, outcome: str, register: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """An outcome's unbiased probability and its standard error, each in the pub's shape.

        They come from the raw shots and assume nothing about the distribution, so a value can lie
        a little outside of 0 to 1. The error holds the shots' and the calibration's.

        Args:
            result: One pub's result, from a sampler with this calibration.
            outcome: A bitstring, with ``*`` for a bit that may have either value.
            register: The register that it is of. The default is all, as in ``join_data``.
        """
        if not isinstance(result, SamplerPubResult) or "measured" not in result.metadata:
            raise TypeError(
                "Pass one pub's result from a MitigatedSampler, such as job.result()[0]. For other "
                "counts, use mitigate_counts."
            )
        return outcome_probabilities(result.metadata["measured"], self._tiling, outcome, register)

    def _plan(
        self, given: Iterable[SamplerPubLike], shots: int | None
    ) -> tuple[list[PlannedPub], list[Sweep]]:
        shots = self._default_shots if shots is None else shots
        shots = check_count(shots, "shots", most=MAX_RESTORED_SHOTS)
        listed = at_most(given, MAX_PARAMETER_SETS, "The list of pubs", "Split the call.")
        pubs = [SamplerPub.coerce(pub, shots) for pub in listed]
        check_parameter_sets(sum(pub.size for pub in pubs))
        _check_total(sum(pub.size * pub.shots for pub in pubs), MAX_RUN_SHOTS, "shots")
        planned = [PlannedPub(pub, self._tiling) for pub in pubs]
        readouts = [one.readout for one in planned if one.readout is not None]
        warn_of_gaps(
            list(dict.fromkeys(gap for readout in readouts for gap in readout.gaps)),
            "Measure a cluster's qubits in one layer, between barriers.",
        )
        warn_of_blindness(readouts)
        # All pubs share their frames, so that equal shots stay equal, and fit one job.
        clusters = tuple(sorted({index for readout in readouts for index in readout.clusters}))
        measured = [one for one in planned if one.readout is not None]
        frames = [self._frames(clusters, one.pub.shots) for one in measured]
        circuits = sum(one.pub.size * len(rows) for one, rows in zip(measured, frames, strict=True))
        _check_total(circuits, MAX_CIRCUITS, "circuits")
        equal = self._device.limits.equal_shots
        return planned, [
            one.sweep(rows, equal_shots=equal) for one, rows in zip(measured, frames, strict=True)
        ]

    def _frames(self, clusters: tuple[int, ...], shots: int) -> np.ndarray:
        make = partial(phase_frames, self._tiling, clusters, shots)
        return self._tiling.derived.get((phase_frames, clusters, shots.bit_length()), make)


def _check_total(count: int, most: int, noun: str) -> None:
    if count > most:
        raise ValueError(
            f"This call needs {count:,} {noun}, past the limit of {most:,}. Split its parameter "
            "values among several calls."
        )


def _finish(planned: Sequence[PlannedPub], tables: list[ShotTable], _: RunMore) -> PrimitiveResult:
    taken = iter(tables)
    results = [
        one.result(None if one.readout is None else next(taken), f"The distribution of pub {index}")
        for index, one in enumerate(planned)
    ]
    return PrimitiveResult(results, metadata={"version": 2})
