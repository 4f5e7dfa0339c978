"""The independent parts of a program."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .detectors import Detector, discarding
from .programs import UnsupportedCircuitError
from .states import Step

MAX_PURE_QUBITS = 24
MAX_MIXED_QUBITS = 12


@dataclass(frozen=True, eq=False)
class Component:
    """Qubits joined by gates, and the steps on them."""

    qubits: tuple[int, ...]
    steps: list[Step]


@dataclass(frozen=True, eq=False)
class Block:
    """Components joined by detectors. Each qubit is in one component and in one detector.

    The detectors are in an order in which few qubits are held at once, if a component is brought
    in when a detector first needs it, and a qubit is dropped when it has been read.
    """

    components: list[Component]
    detectors: list[Detector]

    @property
    def qubits(self) -> list[int]:
        return [qubit for detector in self.detectors for qubit in detector.qubits]


def find_blocks(core: Sequence[Step], detectors: Sequence[Detector]) -> list[Block]:
    """The blocks that hold the detectors. Qubits that cannot affect any of them are left out."""
    read = [(qubit,) for detector in detectors for qubit in detector.qubits]
    component_of = {}
    for group in _connected([*read, *(qubits for _, qubits in core)]):
        component_of.update(dict.fromkeys(group, Component(group, [])))
    for step in core:
        component_of[step[1][0]].steps.append(step)
    detector_of = {qubit: detector for detector in detectors for qubit in detector.qubits}
    for component in dict.fromkeys(component_of[qubit] for qubit in detector_of):
        pure = all(channel.is_pure for channel, _ in component.steps)
        _check_size(component.qubits, pure=pure)
        for qubit in component.qubits:
            if qubit not in detector_of:
                detector_of[qubit] = discarding(qubit)
    blocks, done = [], set[int]()
    for detector in detectors:
        if detector.qubits[0] not in done:
            blocks.append(_grow_block(detector, component_of, detector_of))
            done.update(blocks[-1].qubits)
    return blocks


def _grow_block(
    detector: Detector, component_of: dict[int, Component], detector_of: dict[int, Detector]
) -> Block:
    block, held = Block([], []), set[int]()

    def needs(candidate: Detector) -> list[Component]:
        return list(dict.fromkeys(component_of[q] for q in candidate.qubits if q not in held))

    def growth(candidate: Detector) -> int:
        return sum(len(part.qubits) for part in needs(candidate)) - len(candidate.qubits)

    while True:
        for component in needs(detector):
            block.components.append(component)
            held.update(component.qubits)
        _check_size(sorted(held), pure=True)
        block.detectors.append(detector)
        held.difference_update(detector.qubits)
        if not held:
            return block
        detector = min((detector_of[qubit] for qubit in sorted(held)), key=growth)


def _connected(groups: Iterable[tuple[int, ...]]) -> list[tuple[int, ...]]:
    parent: dict[int, int] = {}

    def root(qubit: int) -> int:
        while parent.setdefault(qubit, qubit) != qubit:
            parent[qubit] = parent[parent[qubit]]
            qubit = parent[qubit]
        return qubit

    for group in groups:
        for qubit in group:
            parent[root(qubit)] = root(group[0])
    members = defaultdict(list)
    for qubit in sorted(parent):
        members[root(qubit)].append(qubit)
    return [tuple(group) for group in members.values()]


def _check_size(qubits: Sequence[int], *, pure: bool) -> None:
    limit = MAX_PURE_QUBITS if pure else MAX_MIXED_QUBITS
    if len(qubits) > limit:
        raise UnsupportedCircuitError(
            f"Gates and clusters join {len(qubits)} qubits, from {qubits[0]} to {qubits[-1]}, into "
            f"one block. The limit is {limit} for a {'pure' if pure else 'mixed'} state. Entangle "
            "fewer qubits, or use ReadoutSimulator."
        )
