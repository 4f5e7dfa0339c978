"""The independent parts of a program, and an order that holds few qubits of each at once.

The state of a group of entangled qubits is either computed whole, or built gate by gate while it is
read: a cluster needs only the gates in its past light cone, and its qubits are dropped once read.
So a GHZ state or a shallow circuit of any width never holds more than a few qubits.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_

from ...core.grouping import connected
from ..noise.device import ClusterReadout, discarding
from .programs import UnsupportedCircuitError
from .states import Step, fused

# Both are 2^24 complex numbers, 256 MB.
MAX_PURE_QUBITS = 24
MAX_MIXED_QUBITS = 12
# Gate by gate, each shot may need a state of its own, and 10^4 shots of this size take minutes.
MAX_HELD_QUBITS = 14
# A state of up to this many numbers is computed whole faster than any order can be searched.
_SMALL_STATE = 2**12


@dataclass(frozen=True, eq=False)
class Component:
    """Qubits joined by gates, and the steps that make their state from |0...0⟩."""

    qubits: tuple[int, ...]
    steps: list[Step]

    @cached_property
    def size(self) -> int:
        """The numbers in its state vector or density matrix."""
        pure = all(step.channel.is_pure for step in self.steps)
        return (2 if pure else 4) ** len(self.qubits)

    @property
    def can_unfold(self) -> bool:
        """Whether it is worth building gate by gate, and prepares no state in one step."""
        return self.size > _SMALL_STATE and all(step.channel.is_square for step in self.steps)


@dataclass(frozen=True, eq=False)
class Block:
    """Qubits joined by gates and clusters.

    Attributes:
        actions: In order: components to bring in, further steps, and clusters to read and drop.
        width: The most qubits that are held at once.
    """

    actions: list[Component | Step | ClusterReadout]
    width: int

    @cached_property
    def components(self) -> list[Component]:
        return [action for action in self.actions if isinstance(action, Component)]

    @cached_property
    def readouts(self) -> list[ClusterReadout]:
        return [action for action in self.actions if isinstance(action, ClusterReadout)]

    @cached_property
    def qubits(self) -> list[int]:
        return [qubit for readout in self.readouts for qubit in readout.qubits]

    @property
    def is_unfolded(self) -> bool:
        return any(isinstance(action, Step) for action in self.actions)


def find_blocks(
    core: Sequence[Step], readouts: Sequence[ClusterReadout], shots: int
) -> list[Block]:
    """The blocks that hold the readouts. Qubits that cannot affect any of them are left out."""
    clusters = [readout.qubits for readout in readouts]
    singles = [(qubit,) for cluster in clusters for qubit in cluster]
    component_of = {}
    for group in connected([*singles, *(step.qubits for step in core)]):
        component_of.update(dict.fromkeys(group, Component(group, [])))
    for step in core:
        component_of[step.qubits[0]].steps.append(step)
    joined = connected([*clusters, *(part.qubits for part in set(component_of.values()))])
    group_of = {qubit: group for group in joined for qubit in group}
    members = defaultdict(list)
    for readout in readouts:
        members[group_of[readout.qubits[0]][0]].append(readout)
    blocks = []
    for lowest, found in members.items():
        group, read = group_of[lowest], {qubit for readout in found for qubit in readout.qubits}
        found += [discarding(qubit) for qubit in group if qubit not in read]
        components = list(dict.fromkeys(component_of[qubit] for qubit in group))
        blocks.append(_cheapest_block(components, found, shots))
    return blocks


def _cheapest_block(
    components: list[Component], readouts: list[ClusterReadout], shots: int
) -> Block:
    """A whole state costs its size for each gate; an unfolded one, a state for each shot."""
    components = [
        Component(part.qubits, fused(part.steps)) if part.can_unfold else part
        for part in components
    ]
    whole = _ordered(components, readouts)
    largest = max(part.size for part in components)
    fits = largest <= 4**MAX_MIXED_QUBITS and whole.width <= MAX_PURE_QUBITS
    if any(part.can_unfold for part in components):
        unfolded = _ordered([piece for part in components for piece in _unfold(part)], readouts)
        if unfolded.width <= MAX_HELD_QUBITS and (not fits or shots << unfolded.width < largest):
            return unfolded
    if not fits:
        qubits = [qubit for qubit in whole.qubits if qubit >= 0]
        raise UnsupportedCircuitError(
            f"Gates and clusters join {len(qubits)} qubits, from {min(qubits)} to {max(qubits)}, "
            f"into one block. The limit is {MAX_PURE_QUBITS} for a pure state and "
            f"{MAX_MIXED_QUBITS} for a mixed state, unless the circuit is shallow. Entangle fewer "
            "qubits, or use ReadoutSimulator."
        )
    return whole


def _unfold(component: Component) -> list[Component | Step]:
    if not component.can_unfold:
        return [component]
    return [*(Component((qubit,), []) for qubit in component.qubits), *component.steps]


def _ordered(operations: Sequence[Component | Step], readouts: list[ClusterReadout]) -> Block:
    actions: list[Component | Step | ClusterReadout] = [*operations, *readouts]
    latest, bit_of, parents, masks = dict[int, int](), dict[int, int](), [], []
    for place, action in enumerate(actions):
        parents.append({latest[qubit] for qubit in action.qubits if qubit in latest})
        masks.append(sum(bit_of.setdefault(qubit, 1 << len(bit_of)) for qubit in action.qubits))
        latest.update(dict.fromkeys(action.qubits, place))
    unfolded = any(isinstance(item, Step) for item in operations)
    freeing = range(len(operations), len(actions))
    order, width = light_cone_order(parents, masks, freeing, search=unfolded)
    return Block([actions[place] for place in order], width)


def light_cone_order(
    parents: Sequence[set[int]], masks: Sequence[int], freeing: Sequence[int], *, search: bool
) -> tuple[list[int], int]:
    """Greedily, the readout that adds the fewest held qubits, after its past light cone.

    Args:
        parents: For each action, the earlier ones that it waits for.
        masks: For each action, its qubits as the bits of a number.
        freeing: The actions that read their qubits and drop them.
        search: Whether the start is chosen too, or is the first of ``freeing``.

    Returns:
        All actions in their new order, and the most qubits that are held at once.
    """
    cones: list[int] = []
    for mask, earlier in zip(masks, parents, strict=True):
        cones.append(reduce(or_, map(cones.__getitem__, earlier), mask))
    waiting = {place: masks[place].bit_count() for place in freeing}
    order, done, brought, dropped, width = [], set[int](), 0, 0, 0

    def growth(place: int) -> tuple[bool, int]:
        return not cones[place] & brought, (cones[place] & ~brought).bit_count() - waiting[place]

    while waiting:
        best = min(waiting, key=growth) if brought or search else freeing[0]
        for place in _past([best], parents, done):
            order.append(place)
            done.add(place)
            brought |= masks[place]
            width = max(width, brought.bit_count() - dropped)
            dropped += waiting.pop(place, 0)
    return order + [place for place in range(len(masks)) if place not in done], width


def _past(places: list[int], parents: Sequence[set[int]], done: set[int]) -> list[int]:
    """These operations and those that they wait for, in order, except those that are done."""
    found = set[int]()
    while places:
        if (place := places.pop()) not in done and place not in found:
            found.add(place)
            places += parents[place]
    return sorted(found)
