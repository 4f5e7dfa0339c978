"""The circuits of one run, in the form in which they are sent and read."""

import itertools
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from qiskit import QuantumCircuit

from ...core.cache import Cache
from ...core.labels import format_labels
from ...core.pauli import PHASE, SETTING_LETTERS, is_flipped, is_reference, plain_basis
from ...limits import MAX_SWEEP_CIRCUITS
from ..circuits.rotations import Rotations
from ..circuits.sweep import Sweep, Template, free_angles, repeated
from ..circuits.user_circuit import duration
from ..devices.aer import Pub
from ..devices.device import Device
from .reading import BitSource, label_of
from .rounding import in_units
from .splitting import Demand, JobLimits, Share, split, totals
from .spreading import Spreader, opposite_pairs
from .workload import Workload, check_shots, common_shots, workload_of

# Upper ends of what the runtime's compressed wire format was measured to take.
_BYTES_PER_INSTRUCTION = 20
_BYTES_PER_VALUE = 11
# What the runtime's deflated wire format was measured to take: for a value that repeats the row
# before, and for a circuit of so many instructions. Deflate looks back 4,096 values at most.
_BYTES_PER_REPEAT, _REMEMBERED_VALUES = 0.09, 4096
_LEAST_CIRCUIT_BYTES, _DEFLATED_INSTRUCTION_BYTES = 2000, 5
# A circuit whose conditions fill a job must still leave room for its pubs.
_MOST_OF_A_JOB = 0.9


class Rows(ABC):
    """Circuits by number, each of which becomes one circuit of the run's table.

    Attributes:
        labels: Each circuit's label.
        sources: Where its bits are in a result.
        qubits: The measured qubits.
        width: The columns of the table. A circuit with fewer has zeros in the rest.
        asked_shots: Each circuit's shots, as they were planned.
        shots: Each circuit's shots, in a common unit where the device and the plan allow.
    """

    labels: Sequence[str]
    sources: Sequence[BitSource]
    qubits: Sequence[int]
    width: int
    asked_shots: Sequence[int]
    shots: Sequence[int]

    @abstractmethod
    def circuits(self, rows: Sequence[int]) -> list[QuantumCircuit]:
        """These circuits, with no free parameters."""

    @abstractmethod
    def template_pubs(self, rows: Sequence[int], shots: int) -> list[Pub]:
        """These circuits in as few pubs as their order allows."""

    @abstractmethod
    def demands(self) -> list[Demand]:
        """What each circuit takes of a job."""

    def jobs(self, missing: Sequence[int], done: Sequence[Share], device: Device) -> list[Share]:
        """The jobs for the shots that are missing, once these others have been started."""
        demands = self.demands() if device.remote else [Demand()] * len(missing)
        return split(missing, device.run_limits, demands)

    def pubs(self, share: Share, device: Device) -> list[Pub]:
        """A job's pubs. Their results, flattened, are in the order of the share."""
        if device.run_limits.templates:
            return self.template_pubs(share.circuits, share.shots[0])
        circuits = device.through_plugins(self.circuits(share.circuits))
        return [(circuit, None, n) for circuit, n in zip(circuits, share.shots, strict=True)]


class CircuitRows(Rows):
    """Short circuits that a device can run as they are. ``rounded`` puts the shots in one unit."""

    def __init__(
        self,
        circuits: Sequence[QuantumCircuit],
        shots: Sequence[int],
        qubits: Sequence[int],
        device: Device,
        *,
        rounded: bool = False,
    ) -> None:
        self._circuits, self._device, self.qubits = circuits, device, qubits
        self.asked_shots = check_shots(shots)
        self.shots = common_shots(shots, device) if rounded else self.asked_shots
        self.labels = [label_of(circuit.metadata) for circuit in circuits]
        self.sources = [BitSource.of(circuit) for circuit in circuits]
        self.width = max(source.size for source in self.sources)

    def circuits(self, rows: Sequence[int]) -> list[QuantumCircuit]:
        return [self._circuits[row] for row in rows]

    def template_pubs(self, rows: Sequence[int], shots: int) -> list[Pub]:
        runs = itertools.groupby(rows)
        return [repeated(self._circuits[row], len(list(times)), shots) for row, times in runs]

    def demands(self) -> list[Demand]:
        seconds = self._device.seconds_per_shot or 0.0
        return [
            Demand(seconds, _BYTES_PER_INSTRUCTION * len(circuit.data), _BYTES_PER_VALUE)
            for circuit in self._circuits
        ]


def check_bound(circuit: QuantumCircuit) -> None:
    """Refuse a circuit with free parameters."""
    if circuit.num_parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters[:5])
        raise ValueError(
            f"The circuit has unbound parameters ({names}"
            f"{', ...' * (circuit.num_parameters > 5)}). Bind them with assign_parameters."
        )


class _Family:
    """Rows that share a circuit and its measured qubits, and so can share a template."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        kept_clbits: Sequence[int],
        values: np.ndarray,
        codes: np.ndarray,
        rotations: Rotations,
        device: Device,
    ) -> None:
        # A copy, since the caller may change the circuit while a simulator is still at work.
        self._circuit = circuit.copy()
        # The user's metadata stay here: the wire takes only plain JSON.
        self._circuit.metadata = {}
        self._values, self._codes, self._rotations, self._device = values, codes, rotations, device
        self._bodies: Cache[QuantumCircuit] = Cache(2)
        is_free = device.limits.templates and circuit.num_parameters
        self._sent = rotations.body(self._circuit) if is_free else self._body(0)
        device.check_circuit(self._sent, circuit.parameters, values)
        if device.other_provider:
            device.through_plugins(list(self.circuits([0], [""])))
        self.source = BitSource.of(self._sent, [circuit.clbits[k] for k in kept_clbits])

    def circuits(self, places: Sequence[int], labels: Sequence[str]) -> Iterator[QuantumCircuit]:
        for place, label in zip(places, labels, strict=True):
            yield self._rotations.after(self._body(place), self._codes[place], label, place)

    def pubs(self, places: Sequence[int], shots: int, labels: Sequence[str]) -> list[Pub]:
        """One pub, or one for each set of values if sending the circuit again is the smaller."""
        values, codes = self._values[places], self._codes[places]
        edges = [*np.flatnonzero(_starts(values)).tolist(), len(places)]
        if not self._is_smaller_bound(len(places), len(edges) - 1):
            edges = [0, len(places)]
        return [
            self._template.pub(values[start:stop], codes[start:stop], shots, labels[start])
            for start, stop in itertools.pairwise(edges)
        ]

    def demand(self) -> Demand:
        device = self._device
        seconds = device.seconds_per_shot or 0.0
        if seconds and device.target is not None:
            bodies: Iterable[QuantumCircuit] = [self._sent]
            if any(step.is_parameterized() for step in self._circuit.get_instructions("delay")):
                bodies = map(self._body, np.unique(self._values, axis=0, return_index=True)[1])
            seconds += max(duration(body, device.target) for body in bodies)
        circuit_bytes = _BYTES_PER_INSTRUCTION * self._instructions
        if not device.limits.templates:
            return Demand(seconds, 0, circuit_bytes)
        rows, sets = len(self._values), int(_starts(self._values).sum())
        value_bytes = _BYTES_PER_VALUE * self._values.shape[1]
        if self._is_smaller_bound(rows, sets):
            value_bytes = (circuit_bytes + value_bytes) * sets // rows
        pub_bytes = value_bytes + _BYTES_PER_VALUE * max(len(free_angles(self._codes)), 1)
        # The controllers' memory fills as the job's size does, so the fuller of the two counts.
        once, each = (
            int(min(share, _MOST_OF_A_JOB) * device.limits.max_bytes)
            for share in device.job_shares(self._sent)
        )
        return Demand(seconds, max(circuit_bytes, once), max(pub_bytes, each))

    @property
    def _instructions(self) -> int:
        # A setting is up to five gates and a measurement.
        return len(self._sent.data) + 6 * self._codes.shape[1]

    def _is_smaller_bound(self, rows: int, sets: int) -> bool:
        """Whether a circuit for each set of values takes fewer bytes than values for each row."""
        # A job has room for only so many conditions.
        if sets > 1 and self._sent.has_control_flow_op():
            return False
        count = self._values.shape[1]
        is_remembered = count + 3 * self._codes.shape[1] < _REMEMBERED_VALUES
        repeats = (rows - sets) * count * (_BYTES_PER_REPEAT if is_remembered else _BYTES_PER_VALUE)
        circuit = _LEAST_CIRCUIT_BYTES + _DEFLATED_INSTRUCTION_BYTES * self._instructions
        return (sets - 1) * circuit < repeats

    @cached_property
    def _template(self) -> Template:
        return Template(self._sent, self._circuit.parameters, self._codes, self._rotations)

    def _body(self, place: int) -> QuantumCircuit:
        values = self._values[place]
        return self._bodies.get(values.tobytes(), lambda: self._bound_body(values))

    def _bound_body(self, values: np.ndarray) -> QuantumCircuit:
        bound = self._circuit.assign_parameters(values) if values.size else self._circuit
        return self._rotations.body(bound)


def _starts(table: np.ndarray) -> np.ndarray:
    """Whether each row is the first, or differs from the one before."""
    return np.append(True, (table[1:] != table[:-1]).any(axis=1))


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
        asked = [n for sweep in sweeps for n in sweep.shots.tolist()]
        self.asked_shots = check_shots(asked, MAX_SWEEP_CIRCUITS)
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
            family = _family(members, rotations.get((qubits, framed), make), device)
            rows = [start + place for _, start, places in members for place in places.tolist()]
            homes.update({row: (family, place) for place, row in enumerate(rows)})
        self._homes = [homes[row] for row in range(len(homes))]
        self.sources = [family.source for family, _ in self._homes]
        self._sweeps = sweeps
        self._planned = self._spread(*self._rounded_shots(), device.limits)
        self.shots = totals(self._planned, len(homes))

    def workload(self) -> Workload:
        """What running all rows asks of the device."""
        return workload_of(self._planned, self._device, self.demands())

    def jobs(self, missing: Sequence[int], done: Sequence[Share], device: Device) -> list[Share]:
        limits, shots = device.run_limits, np.array(missing)
        left = list((Counter(self._planned) - Counter(done)).elements())
        if limits != device.limits or totals(left, len(shots)) != list(missing):
            # A fake device has a simulator's limits, and a resumed run may have had other ones.
            left = self._spread(shots, np.zeros_like(shots), limits)
        is_exact = totals(left, len(shots)) == list(missing)
        return left if is_exact else super().jobs(missing, done, device)

    def circuits(self, rows: Sequence[int]) -> list[QuantumCircuit]:
        return [
            circuit
            for family, places, labels in self._by_family(rows)
            for circuit in family.circuits(places, labels)
        ]

    def template_pubs(self, rows: Sequence[int], shots: int) -> list[Pub]:
        runs = self._by_family(rows)
        return [pub for family, places, names in runs for pub in family.pubs(places, shots, names)]

    def demands(self) -> list[Demand]:
        return [self._demands[family] for family, _ in self._homes]

    @cached_property
    def _demands(self) -> dict[_Family, Demand]:
        families = {family for family, _ in self._homes}
        return {family: family.demand() for family in families}

    def _rounded_shots(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's shots, and their unit, which is 0 where they stay exact."""
        device, sweeps = self._device, self._sweeps
        shots, units = [s.shots for s in sweeps], [np.zeros_like(s.shots) for s in sweeps]
        if device.limits.equal_shots:
            free = [place for place, sweep in enumerate(sweeps) if not sweep.exact_shots]
            limits = device.limits.for_demands(self._demands.values())
            for place, (unit, counts) in zip(
                free, in_units([shots[k] for k in free], limits), strict=True
            ):
                units[place] += device.usable_unit(unit)
                shots[place] = units[place] * counts
        return np.concatenate(shots).astype(np.int64), np.concatenate(units).astype(np.int64)

    def _spread(self, shots: np.ndarray, units: np.ndarray, limits: JobLimits) -> list[Share]:
        demands = self.demands() if limits.equal_shots else [Demand()] * len(shots)
        sweeps = self._sweeps
        shared = np.concatenate([is_reference(sweep.codes) for sweep in sweeps])
        if not shared.any():
            classes = (shots * (units == unit) for unit in np.unique(units))
            return [job for own in classes for job in split(own.tolist(), limits, demands)]
        points = np.concatenate([_starts(sweep.values) for sweep in sweeps])
        bases = np.concatenate([_starts(plain_basis(sweep.codes)) for sweep in sweeps])
        groups = np.cumsum(points | bases | _starts(shared[:, None]))
        flips = [row for sweep in sweeps for row in is_flipped(sweep.codes)]
        pairs = opposite_pairs(groups.tolist(), flips)
        points = np.where(shared, -1, np.cumsum(points))
        return Spreader(limits, demands, points, pairs, units, self._device.usable_unit).jobs(shots)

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
        circuits = [id(circuit) for circuit, _ in sweep.variants]
        keys = np.array(circuits or np.where(is_reference(sweep.codes), 0, id(sweep.circuit)))
        for key in dict.fromkeys(keys.tolist()):
            members = relatives[key, sweep.keeps_clbits and key, tuple(sweep.qubits)]
            members.append((sweep, start, np.flatnonzero(keys == key)))
        start += len(sweep.shots)
    return list(relatives.values())


def _family(members: _Members, rotations: Rotations, device: Device) -> _Family:
    first = members[0][0]
    codes = np.concatenate([sweep.codes[places] for sweep, _, places in members])
    if first.variants:
        circuits, own = zip(*(s.variants[k] for s, _, rows in members for k in rows), strict=True)
        return _Family(circuits[0], first.kept_clbits, np.array(own), codes, rotations, device)
    if is_reference(codes)[0]:
        no_values = np.empty((len(codes), 0))
        return _Family(rotations.reference(), (), no_values, codes, rotations, device)
    values = np.concatenate([sweep.values[places] for sweep, _, places in members], dtype=float)
    return _Family(first.circuit, first.kept_clbits, values, codes, rotations, device)
