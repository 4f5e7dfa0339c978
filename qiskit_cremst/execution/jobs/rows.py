"""The circuits of one run, in the form in which they are sent and read."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

from qiskit import QuantumCircuit

from ..circuits.sweep import repeated
from ..devices.aer import Pub
from ..devices.device import Device
from .reading import BitSource, label_of
from .splitting import Demand, Share
from .workload import check_shots, common_shots

# Upper ends of what the runtime's compressed wire format was measured to take.
BYTES_PER_INSTRUCTION = 20
BYTES_PER_VALUE = 11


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
            Demand(seconds, BYTES_PER_INSTRUCTION * len(circuit.data), BYTES_PER_VALUE)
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
