"""A Sampler primitive with mitigated readout."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2

from ..arguments import Seed, at_most, check_count, check_parameter_sets
from ..calibration.drift.check import warn_if_foreign
from ..calibration.result import Calibration
from ..execution.devices.device import Device
from ..execution.devices.options import option
from ..execution.jobs.workload import Workload
from ..formats.archive import FilePath
from ..limits import MAX_PARAMETER_SETS, MAX_RESTORED_SHOTS, MAX_RUN_SHOTS
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel
from .sampler_call import SampledResult, SamplerCall, check_total, request_of
from .sampler_pub import outcome_probabilities
from .series import Series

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
        checkpoint: A folder that keeps every call. A new sampler with this folder replays the
            result of each call that it repeats, and submits only what is missing.
        reanalyse: Whether the checkpoint's shots are corrected anew, with this calibration.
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
        reanalyse: bool = False,
    ) -> None:
        self._tiling, self._device = Tiling(calibration), Device(backend, seed=seed)
        self._series = Series(
            "sampler",
            self._device,
            self._tiling,
            checkpoint,
            progress=progress,
            reanalyse=reanalyse,
        )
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
        coerced = self._coerced(pubs, shots)
        return self._series.start(request_of(coerced), partial(SamplerCall, coerced, self._device))

    def preview(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> Workload:
        """What `run` would submit."""
        return self._series.preview(partial(SamplerCall, self._coerced(pubs, shots), self._device))

    def probability(
        self, result: SamplerPubResult, outcome: str, register: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """An outcome's unbiased probability and its standard error, each in the pub's shape.

        They come from the raw shots and assume nothing about the distribution, so a value can lie
        a little outside of 0 to 1. The error holds the shots' and the calibration's.

        Args:
            result: One pub's result, which brings the calibration that it was taken under.
            outcome: A bitstring, with ``*`` for a bit that may have either value.
            register: The register that it is of. The default is all, as in ``join_data``.
        """
        if not isinstance(result, SamplerPubResult) or "measured" not in result.metadata:
            raise TypeError(
                "Pass one pub's result from a MitigatedSampler, such as job.result()[0]. For other "
                "counts, use mitigate_counts."
            )
        tiling = result.tiling if isinstance(result, SampledResult) else self._tiling
        return outcome_probabilities(result.metadata["measured"], tiling, outcome, register)

    def _coerced(self, given: Iterable[SamplerPubLike], shots: int | None) -> list[SamplerPub]:
        shots = self._default_shots if shots is None else shots
        shots = check_count(shots, "shots", most=MAX_RESTORED_SHOTS)
        listed = at_most(given, MAX_PARAMETER_SETS, "The list of pubs", "Split the call.")
        pubs = [SamplerPub.coerce(pub, shots) for pub in listed]
        check_parameter_sets(sum(pub.size for pub in pubs))
        check_total(sum(pub.size * pub.shots for pub in pubs), MAX_RUN_SHOTS, "shots")
        return pubs
