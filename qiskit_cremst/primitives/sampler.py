"""A Sampler primitive with mitigated readout."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, BitArray, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2

from ..arguments import Seed, at_most, check_count, check_parameter_sets
from ..calibration.drift.check import warn_if_other_detector
from ..calibration.result import Calibration
from ..execution.devices.device import Device
from ..execution.devices.options import option
from ..execution.jobs.workload import Workload
from ..formats.archive import FilePath
from ..limits import MAX_PARAMETER_SETS, MAX_RESTORED_SHOTS, MAX_RUN_SHOTS
from ..mitigation.distributions.distribution import Distribution
from ..mitigation.tiling import Tiling
from ..model import ReadoutModel
from .calls.series import Series
from .sampler_call import SampledResult, SamplerCall, Settings, request_of
from .sampler_pub import Measured

# That of IBM's sampler.
_DEFAULT_SHOTS = 4096


@dataclass(slots=True)
class SamplerOptions:
    """What can be set between calls, under the names of Qiskit's ``BackendSamplerV2``."""

    default_shots: int
    seed_simulator: Seed


class MitigatedSampler(BaseSamplerV2):
    """A drop-in ``BaseSamplerV2`` that corrects correlated and coherent readout errors.

    It takes transpiled circuits, twirls their final measurements, and returns the circuit's own
    registers with every shot corrected in its place. For numbers with error bars, pass a pub's
    result to `distribution`. Each pub's metadata holds:

    - ``raw``: the same registers as they were read, with the twirl undone;
    - ``fits``: a `FitReport` for each set of parameter values, in C order;
    - ``uncorrected_bits``: the names of the bits that stay raw, since they control later gates or
      are written under a condition;
    - ``frames``: the circuits that share a set's shots;
    - ``measured``: all bits that were read, and the references, which `distribution` works from.

    Args:
        backend: A ``BackendV2`` or any ``BaseSamplerV2``.
        calibration: A `Calibration`; a `ReadoutModel`, which is taken as exact; or nothing. All
            calibrated qubits are measured.
        seed: Seeds a simulator that is given as a backend. The correction needs no seed: the same
            raw shots always give the same result.
        progress: Whether to announce large runs and show bars.
        default_shots: For pubs that set none. The default is the given sampler's, or 4,096.
        checkpoint: A folder that keeps every call. A new sampler with this folder replays the
            result of each call that it repeats, and submits only what is missing.
        reanalyse: Whether the checkpoint's shots are corrected anew, with this calibration.
        references: Whether reference circuits in the same job correct the shots. They add half as
            many shots again, and at least 5,000. By default they do so only without a calibration,
            and add about 2% to check one. With ``False`` there are none at all.
        correct_shots: With ``False`` the registers stay raw, which spares a program that only uses
            `Distribution.expectation` the time of the fits, and their warnings.
        feed_forward: Whether a dynamic circuit gets further shots, by which `distribution` and
            `probability` correct its steering bits.
    """

    def __init__(
        self,
        backend: BackendV2 | BaseSamplerV2,
        calibration: Calibration | ReadoutModel | None = None,
        seed: Seed = None,
        progress: bool = True,
        *,
        default_shots: int | None = None,
        checkpoint: FilePath | None = None,
        reanalyse: bool = False,
        references: bool | None = None,
        correct_shots: bool = True,
        feed_forward: bool = True,
    ) -> None:
        if calibration is None and references is not None and not references:
            raise ValueError("references=False needs a calibration, to correct the shots with.")
        self._tiling = None if calibration is None else Tiling(calibration)
        device = Device(backend, seed=seed)
        self._settings, self._calls = Settings(device, references, correct_shots, feed_forward), 0
        self._seed = seed
        self._series = Series(
            "sampler",
            device,
            self._tiling,
            checkpoint,
            progress=progress,
            reanalyse=reanalyse,
        )
        if default_shots is None:
            given = device.sampler
            inherited = option(given, "default_shots") or option(given, "options", "default_shots")
            default_shots = inherited or _DEFAULT_SHOTS
        default_shots = check_count(default_shots, "default_shots", most=MAX_RESTORED_SHOTS)
        self._options = SamplerOptions(default_shots, seed)
        if self._tiling is not None:
            device.check_qubits(self._tiling.qubits)
            warn_if_other_detector(self._tiling.record, device)

    @property
    def options(self) -> SamplerOptions:
        """``default_shots`` and ``seed_simulator``. Give a device's options to its own sampler."""
        return self._options

    @property
    def default_shots(self) -> int:
        """The shots of pubs that set none."""
        return self._options.default_shots

    @property
    def seed(self) -> Seed:
        """The seed of a simulator that was given as a backend."""
        return self._options.seed_simulator

    @property
    def _backend(self) -> BackendV2 | None:
        """qiskit-experiments reads a sampler's backend under this name."""
        return self._series.device.backend

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> BasePrimitiveJob:
        """Sample each pub. Bad input is refused here, before any job."""
        if self.seed is not self._seed:
            self._seed, self._calls = self.seed, 0
            device = self._series.device
            self._series.device = Device(device.sampler or device.backend, seed=self.seed)
        coerced = self._coerced(pubs, shots)
        make = partial(SamplerCall, coerced, self._settings, self._calls)
        request = chain(request_of(coerced), ["raw steering"] * (not self._settings.feed_forward))
        job = self._series.start(request, make)
        self._calls += 1
        return job

    def preview(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> Workload:
        """What `run` would submit."""
        coerced = self._coerced(pubs, shots)
        return self._series.preview(partial(SamplerCall, coerced, self._settings, self._calls))

    def distribution(
        self,
        result: SamplerPubResult,
        register: str | None = None,
        index: int | tuple[int, ...] | None = None,
    ) -> Distribution:
        """One parameter set's shots, for unbiased statistics with error bars.

        Args:
            result: One pub's result, which brings its references or its calibration.
            register: The register whose bits are meant. The default is all, as in ``join_data``.
            index: The parameter set, if there are several: its index in the pub's shape, or its
                number in C order.
        """
        measured, numbers = self._measured(result), np.arange(result.data.size)
        try:
            shaped = numbers.reshape(result.data.shape) if isinstance(index, tuple) else numbers
            number = shaped[() if index is None else index].item()
        except (IndexError, ValueError):
            raise ValueError(
                f"The pub has parameter sets of the shape {result.data.shape}. Pick one of them "
                f"with index=, not {index!r}."
            ) from None
        places, corrected = _places(measured, register), None
        if fits := result.metadata["fits"]:
            bits = result.join_data(None if register is None else [register])
            packed = bits.array.reshape(-1, *bits.array.shape[-2:])[number]
            corrected = BitArray(packed, bits.num_bits), fits[number]
        return measured.distribution(places, number, corrected)

    def probability(
        self, result: SamplerPubResult, outcome: str, register: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Distribution.probability` at all parameter sets: two arrays in the pub's shape.

        Args:
            result: One pub's result, which brings its references or its calibration.
            outcome: A bitstring, with ``*`` for a bit that may have either value.
            register: The register that it is of. The default is all, as in ``join_data``.
        """
        measured = self._measured(result)
        places = _places(measured, register)
        sets = (measured.distribution(places, number) for number in range(result.data.size))
        found = [one.probability(outcome) for one in sets]
        values, stds = np.moveaxis(np.reshape(found, (*result.data.shape, 2)), -1, 0)
        return values, stds

    def _measured(self, result: SamplerPubResult) -> Measured:
        if not isinstance(result, SamplerPubResult) or "measured" not in result.metadata:
            raise TypeError(
                "Pass one pub's result from a MitigatedSampler, such as job.result()[0]. For other "
                "counts, use mitigate_counts."
            )
        tiling = result.tiling if isinstance(result, SampledResult) else self._tiling
        return Measured(result.metadata["measured"], tiling)

    def _coerced(self, given: Iterable[SamplerPubLike], shots: int | None) -> list[SamplerPub]:
        shots = self.default_shots if shots is None else shots
        shots = check_count(shots, "shots", most=MAX_RESTORED_SHOTS)
        listed = at_most(given, MAX_PARAMETER_SETS, "The list of pubs", "Split the call.")
        pubs = [SamplerPub.coerce(pub, shots) for pub in listed]
        check_parameter_sets(sum(pub.size for pub in pubs))
        if (total := sum(pub.size * pub.shots for pub in pubs)) > MAX_RUN_SHOTS:
            raise ValueError(
                f"This call needs {total:,} shots, past the limit of {MAX_RUN_SHOTS:,}. Split its "
                "parameter values among several calls."
            )
        return pubs


def _places(measured: Measured, register: str | None) -> list[int]:
    if not (places := measured.places(register)):
        raise ValueError("The result has no bits. Add measurements to the circuit.")
    return places
