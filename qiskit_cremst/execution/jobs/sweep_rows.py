"""The rows of several sweeps, as the circuits of one run."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from qiskit import QuantumCircuit

from ...core.cache import Cache
from ...core.labels import format_labels
from ...core.pauli import PHASE, SETTING_LETTERS, is_reference
from ..circuits.rotations import Rotations
from ..circuits.sweep import Sweep, Template, varying_angles
from ..circuits.user_circuit import duration
from ..devices.aer import Pub
from ..devices.device import Device
from .reading import BitSource
from .rounding import in_common_unit
from .rows import BYTES_PER_INSTRUCTION, BYTES_PER_VALUE, Rows
from .splitting import Demand
from .workload import Workload, check_shots, workload


class _Family:
    """Rows that share a circuit and its measured qubits, and so can share a template."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        kept_clbits: Sequence[int],
        values: np.ndarray,
        codes: np.ndarray,
        rotations: Rotations,
    ) -> None:
        # A copy, since the caller may change the circuit while a simulator is still at work.
        self._circuit = circuit.copy()
        self._values, self._codes, self._rotations = values, codes, rotations
        self._bodies: Cache[QuantumCircuit] = Cache(2)
        self.source = BitSource.of(self._body(0), [circuit.clbits[k] for k in kept_clbits])

    def circuits(self, places: Sequence[int], labels: Sequence[str]) -> Iterator[QuantumCircuit]:
        for place, label in zip(places, labels, strict=True):
            yield self._rotations.after(self._body(place), self._codes[place], label, place)

    def pub(self, places: Sequence[int], shots: int, label: str) -> Pub:
        return self._template.pub(self._values[places], self._codes[places], shots, label)

    def demand(self, device: Device) -> Demand:
        seconds = device.seconds_per_shot or 0.0
        if seconds and device.target is not None:
            points = [0]
            if any(step.is_parameterized() for step in self._circuit.get_instructions("delay")):
                points = np.unique(self._values, axis=0, return_index=True)[1].tolist()
            seconds += max(duration(self._body(place), device.target) for place in points)
        width = self._codes.shape[1]
        # A setting is up to five gates and a measurement.
        circuit_bytes = BYTES_PER_INSTRUCTION * (len(self._body(0).data) + 6 * width)
        if not device.limits.templates:
            return Demand(seconds, 0, circuit_bytes)
        values = self._values.shape[1] + int(varying_angles(self._codes).sum())
        return Demand(seconds, circuit_bytes, BYTES_PER_VALUE * max(values, 1))

    @cached_property
    def _template(self) -> Template:
        body = self._rotations.body(self._circuit)
        return Template(body, self._circuit.parameters, self._codes, self._rotations)

    def _body(self, place: int) -> QuantumCircuit:
        values = self._values[place]
        return self._bodies.get(values.tobytes(), lambda: self._bound_body(values))

    def _bound_body(self, values: np.ndarray) -> QuantumCircuit:
        bound = self._circuit.assign_parameters(values) if values.size else self._circuit
        return self._rotations.body(bound)


class SweepRows(Rows):
    """The rows of sweeps, one sweep after the other. Making it checks that the device fits.

    Args:
        sweeps: At least one.
        device: Where they are to run.
        rotations: Keeps the gates of each set of qubits from call to call.
    """

    def __init__(
        self, sweeps: Sequence[Sweep], device: Device, rotations: Cache[Rotations] | None = None
    ) -> None:
        self.asked_shots = check_shots([n for sweep in sweeps for n in sweep.shots.tolist()])
        device.check_options()
        self._device, self.qubits = device, sweeps[0].qubits
        self.labels = [
            label for sweep in sweeps for label in format_labels(sweep.codes, SETTING_LETTERS)
        ]
        self.width = max(sweep.width for sweep in sweeps)
        # One choice for all, so that a reference circuit has the pulses of the other rows' flips.
        framed = any(sweep.codes.max() >= PHASE for sweep in sweeps)
        rotations = rotations or Cache(1)
        homes: dict[int, tuple[_Family, int]] = {}
        for members in _relatives(sweeps):
            qubits = tuple(members[0][0].qubits)
            make = partial(
                Rotations, qubits, device.target, framed=framed, extra_wires=device.other_provider
            )
            family = _family(members, rotations.get((qubits, framed), make))
            rows = [start + place for _, start, places in members for place in places.tolist()]
            homes.update({row: (family, place) for place, row in enumerate(rows)})
        self._homes = [homes[row] for row in range(len(homes))]
        self.sources = [family.source for family, _ in self._homes]
        self.shots = self._rounded_shots(sweeps) if device.limits.equal_shots else self.asked_shots

    def workload(self) -> Workload:
        """What running all rows asks of the device."""
        return workload(self.shots, self._device, self.demands())

    def circuits(self, rows: Sequence[int]) -> list[QuantumCircuit]:
        return [
            circuit
            for family, places, labels in self._by_family(rows)
            for circuit in family.circuits(places, labels)
        ]

    def template_pubs(self, rows: Sequence[int], shots: int) -> list[Pub]:
        runs = self._by_family(rows)
        return [family.pub(places, shots, labels[0]) for family, places, labels in runs]

    def demands(self) -> list[Demand]:
        return [self._demands[family] for family, _ in self._homes]

    @cached_property
    def _demands(self) -> dict[_Family, Demand]:
        families = {family for family, _ in self._homes}
        return {family: family.demand(self._device) for family in families}

    def _rounded_shots(self, sweeps: Sequence[Sweep]) -> list[int]:
        free = [sweep.shots for sweep in sweeps if not sweep.exact_shots]
        limits = self._device.limits.for_demands(self._demands.values())
        rounded = iter(in_common_unit(free, limits))
        chosen = [sweep.shots if sweep.exact_shots else next(rounded) for sweep in sweeps]
        return np.concatenate(chosen).tolist()

    def _by_family(self, rows: Sequence[int]) -> Iterator[tuple[_Family, list[int], list[str]]]:
        """Each run of neighbours in one family, with their places in there and their labels."""
        for family, run in itertools.groupby(rows, lambda row: self._homes[row][0]):
            members = list(run)
            yield family, [self._homes[r][1] for r in members], [self.labels[r] for r in members]


# A sweep, the number of its first row in the run, and some of its rows.
_Members = list[tuple[Sweep, int, np.ndarray]]


def _relatives(sweeps: Sequence[Sweep]) -> list[_Members]:
    """The rows, sorted into those that can share a template."""
    relatives: dict[tuple, _Members] = defaultdict(list)
    start = 0
    for sweep in sweeps:
        references = is_reference(sweep.codes)
        for key, chosen in [
            ((id(sweep.circuit), sweep.keeps_clbits), ~references),
            ("reference", references),
        ]:
            if chosen.any():
                relatives[key, tuple(sweep.qubits)].append((sweep, start, np.flatnonzero(chosen)))
        start += len(sweep.shots)
    return list(relatives.values())


def _family(members: _Members, rotations: Rotations) -> _Family:
    first = members[0][0]
    codes = np.concatenate([sweep.codes[places] for sweep, _, places in members])
    if is_reference(codes)[0]:
        return _Family(rotations.reference(), (), np.empty((len(codes), 0)), codes, rotations)
    values = np.concatenate([sweep.values[places] for sweep, _, places in members], dtype=float)
    return _Family(first.circuit, first.kept_clbits, values, codes, rotations)
