"""One call of the sampler: from its pubs to a round, and from its shots to its result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from qiskit.primitives import PubResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..core.cache import Cache
from ..core.pauli import is_flipped
from ..execution.circuits.fingerprint import fingerprint
from ..execution.devices.device import Device
from ..execution.jobs.reading import with_width
from ..limits import MAX_CIRCUITS, MAX_RESTORED_SHOTS
from ..mitigation.distributions.columns import Column
from ..mitigation.distributions.distribution import WRONG_BRANCHES, bit_array, check_size, shots_of
from ..mitigation.distributions.readout import check_calibrated, warn_of_detectors, warn_of_gaps
from ..mitigation.distributions.report import Fit, warn_of_fits
from ..mitigation.distributions.restore import restore
from ..mitigation.feed_forward.masks import choose_strata, overhead_of
from ..mitigation.feed_forward.steering import record_flips
from ..mitigation.methods.budget import equal_shares
from ..mitigation.tiling import Tiling
from .calls.task import SHARED, Output, Point, Round, Schedule, Task
from .sampler_frames import (
    frame_bits,
    pauli_frames,
    reference_codes,
    reference_shots,
    twirled_codes,
)
from .sampler_pub import Measured, PlannedPub, Registers, references_of, weights_of
from .steered import Steered, stratum

# What corrects a schedule's shots. Those of release 0.2 name no method, and were not twirled.
_REFERENCES, _CALIBRATION = "references", "calibration"
# References get half of a call's shots, but enough to show each qubit's rate to a tenth of itself.
_LEAST_REFERENCES = 5000
# Past both of these, they add under 5% to a set's error bar, and little to a sweep's mean.
_MANY_REFERENCES, _REFERENCES_PER_SHOT = 200_000, 10
# A calibration is checked with this share of the shots, if so many can show anything.
_CHECK_SHARE, _LEAST_CHECKS = 0.02, 100


@dataclass(frozen=True)
class Settings:
    """A sampler's arguments of these names, and the frames that it has designed."""

    device: Device
    references: bool | None
    correct_shots: bool
    feed_forward: bool
    frames: Cache[np.ndarray] = field(default_factory=lambda: Cache(16))


class SampledResult(SamplerPubResult):
    """A pub's result, with the calibration that its shots were taken under."""

    tiling: Tiling | None


class SamplerCall(Task):
    """Every set of parameter values in every frame, and the references. Frames share the shots."""

    returns_shots = True

    def __init__(
        self, pubs: Sequence[SamplerPub], settings: Settings, draw: int, tiling: Tiling | None
    ) -> None:
        self._settings, self._draw, self._tiling = settings, draw, tiling
        self._planned = [PlannedPub(pub) for pub in pubs]
        self.circuits = [one.circuit for one in self._planned]
        self.points = [Point(k, row) for k, one in enumerate(self._planned) for row in one.values]
        self._method = _REFERENCES if tiling is None or settings.references else _CALIBRATION
        known, read = tiling.qubits if tiling else (), {q for p in self._planned for q in p.qubits}
        self.qubits = (*known, *sorted(read.difference(known))) or (0,)
        settings.device.check_qubits(self.qubits)
        wires = range(max((circuit.num_qubits for circuit in self.circuits), default=0))
        self.steered = Steered(self, wires, settings.device, tiling, settings.feed_forward)
        layouts = [(one, one.layout(self.qubits, {})) for one in self._planned if len(one.values)]
        for one, layout in layouts:
            check_size(one.shots, len(layout["qubits"]))
        if tiling is not None and self._method == _CALIBRATION:
            check_calibrated(tiling, read)
            distinct = {repr(layout): layout | {"twirled": True} for _, layout in layouts}.values()
            readouts = [(m := Measured(layout, tiling)).readout(m.places()) for layout in distinct]
            warn_of_gaps(
                list(dict.fromkeys(gap for readout in readouts for gap in readout.gaps)),
                "Measure a cluster's qubits in one layer, between barriers.",
            )
            warn_of_detectors(readouts)

    def schedule(self, rounds: Sequence[Round]) -> Schedule | None:
        if rounds or not self.points:
            return None
        asked, width = [self.shots_of(point) for point in range(len(self.points))], len(self.qubits)
        most = (MAX_CIRCUITS // (len(asked) + 1)).bit_length() - 1
        bits = {n: min(frame_bits(n, width, len(asked)), most) for n in set(asked)}
        shares = {n: equal_shares(n, 2**count) for n, count in bits.items()}
        if is_equal := self._settings.device.limits.equal_shots:
            # A few spare shots cost far less than a second job for the frames with one shot more.
            shares = {n: np.full_like(each, each.max()) for n, each in shares.items()}
        rng, couplings = np.random.default_rng(self._draw), self._couplings()
        codes = [twirled_codes(self._frames(bits[n], couplings), rng) for n in asked]
        shots = [shares[n] for n in asked]
        if budget := self._reference_budget(int(sum(map(np.sum, shots))), max(asked)):
            unit = int(np.gcd.reduce([each[0] for each in shares.values()])) if is_equal else None
            shots.append(reference_shots(budget, width, unit))
            gates = self._frames(len(shots[-1]).bit_length() - 1, couplings)
            codes.append(reference_codes(gates, rng))
        points = np.repeat([*range(len(asked)), SHARED][: len(shots)], [*map(len, shots)])
        extras = {"couplings": np.array(couplings, int).reshape(-1, 2)}
        arrays = points, np.vstack(codes), np.hstack(shots)
        return self._with_masks(Schedule(self._method, self.qubits, *arrays, extras), rng)

    def outputs(self, rounds: Sequence[Round]) -> list[Output]:
        taken = stratum(rounds[0], 0) if rounds else None
        references = None if taken is None else _references(taken)
        if taken and references and taken.schedule.method == _CALIBRATION:
            if self._tiling is not None and self._tiling.qubits == taken.schedule.qubits:
                references_of(references, references["shots"]).warn_if_stale(self._tiling)
            references = None
        elif references:
            columns = [*map(Column, references["qubits"])]
            found = references_of(references, references["shots"])
            warn_of_detectors([found.readout(columns, range(len(columns)))])
        starts = np.cumsum([0, *(len(one.values) for one in self._planned)]).tolist()
        parts = [
            self._output(one, taken, range(*ends), references)
            for one, ends in zip(self._planned, pairwise(starts), strict=True)
        ]
        named = [(f"The distribution of pub {k}", f) for k, p in enumerate(parts) for f in p[1]]
        warn_of_fits(named)
        cause = WRONG_BRANCHES * self._settings.correct_shots
        self.steered.warn(rounds, "The checkpoint's shots are of an earlier release.", cause)
        if taken and taken.schedule.is_steered:
            self._add_masked(rounds[0], [metadata for (_, metadata), _ in parts])
        # All pubs share the references, which are stored once.
        for (_, metadata), _ in parts[1:]:
            del metadata["measured"]["references"]
        return [output for output, _ in parts]

    def results(
        self, outputs: Sequence[Output], rounds: Callable[[], Sequence[Round]]
    ) -> list[PubResult]:
        results: list[PubResult] = []
        for (data, metadata), one in zip(outputs, self._planned, strict=True):
            shared = {"references": outputs[0][1]["measured"].get("references")}
            added = {"circuit_metadata": one.metadata, "measured": metadata["measured"] | shared}
            result = SampledResult(data, metadata | added)
            result.tiling = self._tiling
            results.append(result)
        return results

    def demand_of(self, point: int) -> Hashable:
        return self.points[point].pub

    def shots_of(self, point: int) -> int:
        return self._planned[self.points[point].pub].shots

    def _with_masks(self, plain: Schedule, rng: np.random.Generator) -> Schedule:
        """With further shots for any masks, and for the references of their bits."""
        if not (steered := self.steered).twirls:
            return plain
        strata, total = {}, 0
        for pub, twirl in steered.twirls.items():
            own, hard = steered.steerings[pub], np.eye(twirl.width, dtype=np.uint8)
            rates, planned = steered.rates(own.columns), self._planned[pub]
            strata[pub] = choose_strata(hard, own.layers, rates, planned.shots, rng)
            self.overhead = max(self.overhead, overhead_of(hard.any(axis=0), rates))
            total += planned.shots * planned.size
        more = np.clip(total / 2, _LEAST_REFERENCES, _MANY_REFERENCES)
        found = steered.expanded(plain, strata, more / np.sqrt(len(steered.programs) - 1), rng)
        unit = np.gcd.reduce(plain.shots) if self._settings.device.limits.equal_shots else 1
        unit, shots = unit // np.gcd(unit, 4), found.shots.clip(1 + (found.extras["strata"] > 0))
        return replace(found, shots=unit * np.rint(shots / unit).clip(1).astype(int))

    def _add_masked(self, whole: Round, metadata: Sequence[dict[str, Any]]) -> None:
        """Give each steered pub's metadata its masked shots and their references."""
        steered, misreads = self.steered, self.steered.misreads([whole])
        rounds = [stratum(whole, k) for k in range(1, whole.schedule.extras["strata"].max() + 1)]
        for pub in steered.twirls:
            entries, strata = metadata[pub]["measured"], steered.strata(whole.schedule, pub)
            layers, sets = [[*misreads].index(own) for own in steered.steerings[pub].layers], []
            for point in (k for k, one in enumerate(self.points) if one.pub == pub):
                parts = [_untwirled(one, point, entries) for one in rounds[: len(strata.masks) - 1]]
                sets.append((bit_array(np.vstack(parts)), [self.shots_of(point), *map(len, parts)]))
            kinds = [(one.patterns, one.counts, one.excited) for one in misreads.values()]
            stored = {"strata": strata, "misreads": kinds, "layers": layers}
            entries["steering"] = stored | {"sets": sets}
            metadata[pub]["feed_forward_overhead"] = float(weights_of(stored).norms[0] ** 2)

    def _reference_budget(self, total: int, largest: int) -> int:
        most = max(_MANY_REFERENCES, min(_REFERENCES_PER_SHOT * largest, MAX_RESTORED_SHOTS // 2))
        if self._method == _REFERENCES:
            return max(min(total // 2, most), _LEAST_REFERENCES)
        checks = min(int(_CHECK_SHARE * total), _MANY_REFERENCES)
        return checks if checks >= _LEAST_CHECKS and self._settings.references is None else 0

    def _couplings(self) -> tuple[tuple[int, int], ...]:
        """The measured neighbours. Without a coupling map, those with the next numbers stand in."""
        target, qubits = self._settings.device.target, set(self.qubits)
        graph = None if target is None else target.build_coupling_map()
        edges = pairwise(sorted(qubits)) if graph is None else graph.get_edges()
        return tuple(sorted({(min(e), max(e)) for e in edges if qubits.issuperset(e)}))

    def _frames(self, bits: int, couplings: Sequence[Sequence[int]]) -> np.ndarray:
        make = partial(pauli_frames, self.qubits, bits, self._tiling, couplings)
        return self._settings.frames.get((self.qubits, bits), make)

    def _output(
        self, pub: PlannedPub, taken: Round | None, points: range, references: dict[str, Any] | None
    ) -> tuple[Output, list[Fit]]:
        twirls = self.steered.twirls if taken and taken.schedule.is_steered else {}
        held = twirls[index].held if (index := self._planned.index(pub)) in twirls else {}
        entries = pub.layout(self.qubits if taken is None else taken.schedule.qubits, held)
        entries |= {"twirled": bool(taken and taken.schedule.method), "references": references}
        entries["jobs"], width, fits, frames = [], len(entries["qubits"]), [], 0
        measured = Measured(entries, self._tiling)
        columns = Registers(pub, {"bits": list(range(width))})
        raw, corrected = (Registers(pub, entries["registers"]) for _ in range(2))
        for number, point in enumerate(points):
            assert taken is not None
            readings, bits = taken.of(point), _untwirled(taken, point, entries)[: pub.shots]
            frames = int(readings.rows[-1]) + 1
            jobs = np.bincount(readings.jobs, readings.table.shots)
            entries["jobs"].append([[job, int(jobs[job])] for job in np.flatnonzero(jobs).tolist()])
            columns.fill(number, bits)
            raw.fill(number, bits)
            if self._settings.correct_shots:
                readout = measured.readout(measured.places(), number)
                bits[:, readout.places], fit = restore(bits[:, readout.places], readout)
                fits.append(fit)
            corrected.fill(number, bits)
        entries["bits"] = columns.data().bits
        metadata = {
            "shots": pub.shots,
            "raw": raw.data(),
            "fits": [fit.report for fit in fits],
            "frames": frames,
            "uncorrected_bits": measured.raw_bits(),
            "measured": entries,
        }
        return (corrected.data(), metadata), fits


def _untwirled(taken: Round, point: int, layout: dict[str, Any]) -> np.ndarray:
    """``uint8[shot, column]``, with the frames' flips undone, and zeros for further columns.

    They are shuffled, so that any part of them is a fair sample of the frames.
    """
    readings, rows = taken.of(point), taken.schedule.rows_of[point]
    table, codes = with_width(readings.table, len(layout["qubits"]) + 1), taken.schedule.codes[rows]
    flips = np.zeros((len(codes), table.width), np.uint8)
    flips[:, : codes.shape[1]] = is_flipped(codes)
    for column, own in layout["held"]:
        flips[:, column] = record_flips(taken.schedule.extras["steering"][rows, own])
    masks = np.packbits(flips, axis=1, bitorder="little")[table.per_row(readings.rows)]
    return shots_of(replace(table, packed=table.packed ^ masks.T), shuffled=len(codes) > 1)


def _references(taken: Round) -> dict[str, Any] | None:
    """The references as metadata, job by job and else in random order."""
    schedule = taken.schedule
    if SHARED not in schedule.rows_of:
        return None
    readings, codes = taken.of(SHARED), schedule.codes[schedule.rows_of[SHARED]]
    table, width = with_width(readings.table, len(schedule.qubits)), len(schedule.qubits)
    rows = np.repeat(np.arange(table.packed.shape[1]), table.row_weights)
    rows = np.random.default_rng(0).permutation(rows)
    jobs = table.per_row(readings.jobs)[rows]
    rows = rows[np.argsort(jobs, kind="stable")]
    prepared = is_flipped(codes).view(np.uint8)[table.per_row(readings.rows)[rows]]
    return {
        "qubits": list(schedule.qubits),
        "couplings": schedule.extras["couplings"].tolist(),
        "shots": np.bincount(jobs, minlength=taken.readings.jobs.max() + 1).tolist(),
        "prepared": bit_array(prepared),
        "errors": bit_array(table.bits(0, table.packed.shape[1])[rows, :width] ^ prepared),
    }


def request_of(pubs: Sequence[SamplerPub]) -> Iterator[object]:
    """All that the user asked for, which names the call in a checkpoint."""
    for pub in pubs:
        circuit = pub.circuit
        registers = [(r.name, [circuit.find_bit(bit).index for bit in r]) for r in circuit.cregs]
        yield fingerprint(circuit), registers, pub.shots
        yield pub.parameter_values.as_array(circuit.parameters)
