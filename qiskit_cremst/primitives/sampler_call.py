"""One call of the sampler: from its pubs to a round, and from its shots to its result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import numpy as np
from qiskit.primitives import PubResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..execution.circuits.fingerprint import fingerprint
from ..execution.devices.device import Device
from ..limits import MAX_CIRCUITS
from ..mitigation.distributions.readout import warn_of_blindness, warn_of_gaps
from ..mitigation.methods.budget import equal_shares
from ..mitigation.tiling import Tiling
from .sampler_frames import phase_frames
from .sampler_pub import PlannedPub
from .task import Output, Point, Round, Schedule, Task


class SampledResult(SamplerPubResult):
    """A pub's result, with the calibration that its shots were taken under."""

    tiling: Tiling


class SamplerCall(Task):
    """Every set of parameter values in every frame. Frames share the shots of a set."""

    returns_shots = True

    def __init__(self, pubs: Sequence[SamplerPub], device: Device, tiling: Tiling | None) -> None:
        assert tiling is not None
        self._device, self._tiling, self.qubits = device, tiling, tiling.qubits
        self._planned = [PlannedPub(pub, tiling) for pub in pubs]
        self.circuits = [one.circuit for one in self._planned]
        self.points = [
            Point(index, values)
            for index, pub in enumerate(pubs)
            if self._planned[index].readout is not None
            for values in _values(pub).reshape(pub.size, -1)
        ]
        readouts = [one.readout for one in self._planned if one.readout is not None]
        warn_of_gaps(
            list(dict.fromkeys(gap for readout in readouts for gap in readout.gaps)),
            "Measure a cluster's qubits in one layer, between barriers.",
        )
        warn_of_blindness(readouts)
        # All pubs share their frames, so that equal shots stay equal, and fit one job.
        self._clusters = tuple(sorted({index for one in readouts for index in one.clusters}))

    def schedule(self, rounds: Sequence[Round]) -> Schedule | None:
        if rounds or not self.points:
            return None
        asked = [self.shots_of(point) for point in range(len(self.points))]
        frames = {shots: self._frames(shots) for shots in set(asked)}
        lengths = [len(frames[shots]) for shots in asked]
        check_total(sum(lengths), MAX_CIRCUITS, "circuits")
        shares = {shots: equal_shares(shots, len(codes)) for shots, codes in frames.items()}
        if self._device.limits.equal_shots:
            # A few spare shots cost far less than a second job for the frames with one shot more.
            shares = {shots: np.full_like(each, each.max()) for shots, each in shares.items()}
        points = np.repeat(np.arange(len(asked)), lengths)
        codes, shots = (np.concatenate([part[n] for n in asked]) for part in (frames, shares))
        return Schedule("", self.qubits, points, codes, shots)

    def outputs(self, rounds: Sequence[Round]) -> list[Output]:
        tables = {}
        for one in rounds:
            pubs = np.array([point.pub for point in self.points])[one.schedule.points]
            measured, lengths = np.unique(pubs, return_counts=True)
            tables = dict(
                zip(measured.tolist(), one.readings.merged().split(lengths.tolist()), strict=True)
            )
        return [
            one.output(tables.get(index), f"The distribution of pub {index}")
            for index, one in enumerate(self._planned)
        ]

    def results(
        self, outputs: Sequence[Output], rounds: Callable[[], Sequence[Round]]
    ) -> list[PubResult]:
        results: list[PubResult] = []
        for (data, metadata), circuit in zip(outputs, self.circuits, strict=True):
            result = SampledResult(data, metadata | {"circuit_metadata": circuit.metadata})
            result.tiling = self._tiling
            results.append(result)
        return results

    def demand_of(self, point: int) -> Hashable:
        return self.points[point].pub

    def shots_of(self, point: int) -> int:
        return self._planned[self.points[point].pub].pub.shots

    def _frames(self, shots: int) -> np.ndarray:
        make = partial(phase_frames, self._tiling, self._clusters, shots)
        return self._tiling.derived.get((phase_frames, self._clusters, shots.bit_length()), make)


def request_of(pubs: Sequence[SamplerPub]) -> Iterator[object]:
    """All that the user asked for, which names the call in a checkpoint."""
    for pub in pubs:
        circuit = pub.circuit
        registers = [(r.name, [circuit.find_bit(bit).index for bit in r]) for r in circuit.cregs]
        yield fingerprint(circuit), registers, pub.shots
        yield _values(pub)


def check_total(count: int, most: int, noun: str) -> None:
    """Refuse a call that is past a limit."""
    if count > most:
        raise ValueError(
            f"This call needs {count:,} {noun}, past the limit of {most:,}. Split its parameter "
            "values among several calls."
        )


def _values(pub: SamplerPub) -> np.ndarray:
    return pub.parameter_values.as_array(pub.circuit.parameters)
