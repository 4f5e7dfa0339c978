"""What both primitives do for feed-forward: the rows of masks, and the references of layers.

A steered schedule's extras hold each row's ``steering`` codes, its stratum, and the masks that this
stands for. A reference row's stratum is its *program*: the layers that it reads, on distinct qubits
so that no back-action passes for a misreading. Only program 0 also serves the final bits.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.pauli import REFERENCE
from ..core.rows import distinct_rows
from ..exceptions import BiasWarning, DistributionWarning, warn
from ..execution.circuits.measurements import unwrapped
from ..execution.circuits.sweep import Sweep
from ..execution.jobs.splitting import Readings
from ..mitigation.feed_forward.masks import FRAMES, Misreads, Strata, steering_frames, stratified
from ..mitigation.feed_forward.steering import FLIPPED, MASKED, Layer, Steering, Twirl
from ..mitigation.tiling import abridge
from .calls.task import SHARED, Round, Schedule, Task

_ROW_EXTRAS = "steering", "strata", "mask_counts"
# The rate to plan for where none is known, and the range of those that are planned for.
_TYPICAL_RATE, _RATES = 0.025, (0.005, 0.3)


class Steered:
    """A task's dynamic circuits, by pub. Program 0 keeps off the qubits ``spared``."""

    def __init__(self, task: Task, spared: Any, device: Any, tiling: Any, on: bool = True) -> None:
        self._device, self._tiling, self._pubs = device, tiling, [p.pub for p in task.points]
        dynamic = (k for k in set(self._pubs) if on and task.circuits[k].has_control_flow_op())
        flat = {pub: unwrapped(task.circuits[pub]) for pub in sorted(dynamic)}
        # What a device cannot run goes on as it is, to be refused at once.
        lacks = device.abilities.lacks if device.remote else lambda _: None
        self.steerings = {pub: Steering(own) for pub, own in flat.items() if not lacks(own)}
        self.twirls = {k: Twirl(s.circuit, s.steps) for k, s in self.steerings.items() if s.layers}
        self.programs, taken = [list[Layer]()], [set(spared)]
        for layer in dict.fromkeys(layer for s in self.steerings.values() for layer in s.layers):
            if all(qubits.intersection(dict(layer)) for qubits in taken):
                self.programs, taken = [*self.programs, []], [*taken, set()]
            program = next(k for k, qubits in enumerate(taken) if qubits.isdisjoint(dict(layer)))
            self.programs[program].append(layer)
            taken[program].update(dict(layer))

    def rates(self, columns: Sequence[Any]) -> np.ndarray:
        """The error rates to plan for: the calibration's, or else the device's own figures."""
        tiling, target, rates = self._tiling, self._device.target or {}, []
        fidelities = tiling.model.assignment_fidelities if tiling and columns else ()
        for _, (qubit, name) in columns:
            rates.append(getattr(target.get(name, {}).get((qubit,)), "error", None))
            if name == "measure" and tiling and qubit in tiling.column:
                ((cluster, letters),) = tiling.term("Z", [qubit])
                rates[-1] = 1 - fidelities[cluster] ** (1 / len(letters))
        return np.clip([_TYPICAL_RATE if rate is None else rate for rate in rates], *_RATES)

    def expanded(self, plain: Schedule, strata: dict[int, Any], more: float, rng: Any) -> Schedule:
        """With each pub's strata, and ``more`` shots for each further program, all unrounded."""
        frames = {pub: steering_frames(self.steerings[pub].layers, rng) for pub in strata}
        blocks, idle = list[tuple](), np.full((FRAMES, len(plain.qubits)), REFERENCE, np.uint8)
        for point, rows in plain.rows_of.items():
            codes, each, own = plain.codes[rows], plain.shots[rows], idle[:, :0]
            if point != SHARED and (pub := self._pubs[point]) in strata:
                parts = stratified(codes, each, strata[pub], frames[pub], rng)
                blocks += [(point, *part) for part in parts]
                continue
            if point == SHARED and self.programs[0]:
                own, times = steering_frames(self.programs[0], rng), max(FRAMES // len(codes), 1)
                codes, each = codes.repeat(times, axis=0), each.repeat(times) / times
            blocks.append((point, 0, 0, codes, own[np.arange(len(codes)) % FRAMES], each))
        for program, layers in enumerate(self.programs[1:], 1):
            blocks.append((SHARED, program, 0, idle, steering_frames(layers, rng), more / FRAMES))
        *labels, settings, steering, shots = zip(*blocks, strict=True)
        lengths, width = [*map(len, settings)], max(own.shape[1] for own in steering)
        points, *further = (np.repeat(label, lengths) for label in labels)
        padded = np.vstack([np.pad(own, [(0, 0), (0, width - own.shape[1])]) for own in steering])
        extras = {**plain.extras, **dict(zip(_ROW_EXTRAS, (padded, *further), strict=True))}
        each = np.hstack([*map(np.broadcast_to, shots, lengths)])
        return Schedule(plain.method, plain.qubits, points, np.vstack(settings), each, extras)

    def twirled(self, sweep: Sweep, schedule: Schedule, rows: np.ndarray) -> Sweep:
        """The sweep of these rows, with their steering."""
        twirl, values = self.twirls.get(self._pubs[point := schedule.points[rows[0]]]), sweep.values
        if point == SHARED:
            layers = self.programs[schedule.extras["strata"][rows[0]]]
            twirl = Twirl.of_references(layers, [*self.steerings.values()]) if layers else None
            values, sweep = values[:, :0], replace(sweep, keeps_clbits=True)
        codes = schedule.extras["steering"][rows, : twirl.width if twirl else 0]
        return replace(sweep, variants=[*map(twirl.variant, values, codes)]) if twirl else sweep

    def strata(self, schedule: Schedule, pub: int) -> Strata:
        """A pub's, as they were run in a first round."""
        rows = schedule.rows_of[self._pubs.index(pub)]
        steering, strata, counts = (schedule.extras[name][rows] for name in _ROW_EXTRAS)
        first, shots = np.unique(strata, return_index=True)[1], schedule.shots[rows]
        masks = steering[first, : self.twirls[pub].width] // MASKED
        return Strata(masks, counts[first], np.bincount(strata, shots) / shots.sum())

    def misreads(self, rounds: Sequence[Round]) -> dict[Layer, Misreads]:
        """What each layer's references show. Every single error has a pattern."""
        record, found = self._tiling and self._tiling.record, {}
        known = (record.preparation_errors, record.preparation_variances) if record else ({}, {})
        for program, layers in enumerate(self.programs):
            start, width, errors, counts = 0, sum(map(len, layers)), [], []
            for one in rounds if layers else ():
                own = stratum(one, SHARED, program)
                table, flips = own.readings.table, own.schedule.extras["steering"] & FLIPPED
                bits = table.bits(0, table.offsets[-1])[:, len(own.schedule.qubits) :][:, :width]
                errors.append(bits ^ table.per_row(flips[own.readings.rows, :width]))
                counts.append(table.row_weights)
            for layer in layers:
                rows = [own[:, start : start + len(layer)] for own in errors]
                seen, start = np.vstack([*rows, np.eye(len(layer), dtype="u1")]), start + len(layer)
                first, place = distinct_rows(seen)
                tally = np.bincount(place, np.hstack([*counts, np.zeros(len(layer))]))
                excited = np.array([[own.get(qubit, 0.0) for qubit, _ in layer] for own in known])
                found[layer] = Misreads(seen[first], tally, excited)
        return found

    def warn(self, rounds: Sequence[Round], if_plain: str, if_steered: str = "") -> None:
        """Name the steering bits that stay uncorrected. ``if_steered`` is of corrected shots."""
        is_steered = all(one.schedule.is_steered for one in rounds)
        rest = (if_steered, DistributionWarning) if is_steered else (if_plain, BiasWarning)
        kinds = [("They are written under a condition or in a loop.", BiasWarning), rest]
        for pub, own in self.steerings.items():
            for bits, (cause, kind) in zip((own.uncorrected, own.columns), kinds, strict=True):
                places = map(own.circuit.find_bit, dict(bits))
                names = [next((f"{r.name}[{k}]" for r, k in p.registers), p.index) for p in places]
                if names and cause:
                    warn(
                        f"In pub {pub}, misreadings of the steering bits {abridge(names)} stay. "
                        f"{cause} At the expected rates, a value may be off by "
                        f"{4 * self.rates(bits).sum():.2g}, or more if a loop reads them again.",
                        kind,
                    )


def stratum(one: Round, number: int, program: int = 0) -> Round:
    """A stratum's rows and a program's, as a round of its own."""
    if not (plan := one.schedule).is_steered:
        return one
    kept = plan.extras["strata"] == np.where(plan.points == SHARED, program, number)
    extras = {name: own[kept] if name in _ROW_EXTRAS else own for name, own in plan.extras.items()}
    arrays, read = (plan.points[kept], plan.codes[kept], plan.shots[kept]), one.readings
    held = kept[read.rows]
    read = Readings(read.table.select(held), kept.cumsum()[read.rows[held]] - 1, read.jobs[held])
    return Round(Schedule(plan.method, plan.qubits, *arrays, extras), read)
