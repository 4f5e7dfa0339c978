"""One pub of the sampler: from its circuit to columns, and from the shots to its registers."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier
from qiskit.primitives import BitArray, DataBin
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..arguments import check_choice
from ..core.cache import Cache
from ..execution.circuits.measurements import KEEP_MEASUREMENTS
from ..execution.circuits.user_circuit import mid_circuit_clbits
from ..limits import MAX_CLBITS
from ..mitigation.distributions.channel import Channel
from ..mitigation.distributions.columns import RAW, Column, Wiring
from ..mitigation.distributions.distribution import Distribution, bit_array, unpacked
from ..mitigation.distributions.readout import Readout, exact_group
from ..mitigation.distributions.references import References
from ..mitigation.distributions.unbiased.expectation import Mixture
from ..mitigation.feed_forward.masks import Misreads, Strata, Weights
from ..mitigation.tiling import Tiling

# In place of a column, for a clbit that stays 0.
_UNWRITTEN = -1


class PlannedPub:
    """A snapshot of a pub, and the qubit that each of its clbits is read from.

    Attributes:
        values: ``[set, parameter]``, or no sets if the registers hold no bit that is written.
        qubits: Those whose bits the registers hold.
    """

    def __init__(self, pub: SamplerPub) -> None:
        circuit, self.shape, self.size, self.shots = pub.circuit, pub.shape, pub.size, pub.shots
        _check_clbits(circuit)
        self._wiring = Wiring.of(circuit, is_final_replaced=True)
        self.circuit = _with_measurements_apart(self._wiring)
        self.metadata = copy.deepcopy(circuit.metadata)
        self._clbits = {r.name: [circuit.find_bit(bit).index for bit in r] for r in circuit.cregs}
        held = {k for clbits in self._clbits.values() for k in clbits}
        self._written = {k: column for k, column in self._wiring.columns.items() if k in held}
        self.qubits = {c.qubit for c in self._written.values() if c.qubit is not None}
        values = np.array(pub.parameter_values.as_array(circuit.parameters))
        self.values = values.reshape(pub.size, circuit.num_parameters)[
            : pub.size * bool(self._written)
        ]

    def layout(self, qubits: Sequence[int], held: Mapping[Any, int]) -> dict[str, Any]:
        """The ``measured`` metadata, but for the shots. Masks correct the clbits ``held``.

        Its columns are these qubits at the circuit's end, and then the mid-circuit clbits.
        """
        columns, steering = [Column(qubit) for qubit in qubits], []
        places = {k: columns.index(c) for k, c in self._written.items() if c in columns}
        for clbit in mid_circuit_clbits(self.circuit):
            # A final measurement may overwrite the clbit, whose column then belongs to no register.
            if is_held := (bit := self.circuit.clbits[clbit]) in held:
                steering.append((len(columns), held[bit]))
            columns.append(RAW if clbit in places or is_held else self._written.get(clbit, RAW))
            places.setdefault(clbit, len(columns) - 1)
        return {
            "qubits": [column.qubit for column in columns],
            "moments": [column.moment for column in columns],
            "held": steering,
            "idle_qubits": sorted(self._wiring.idle),
            "registers": {
                name: [places.get(k, _UNWRITTEN) for k in held]
                for name, held in self._clbits.items()
            },
        }


class Measured:
    """The ``measured`` metadata of a pub's result, with the calibration that it was taken under.

    Beside a `PlannedPub.layout`, it holds the ``bits`` of all columns, with any twirl undone;
    whether they were ``twirled``; and, if they are to be corrected by references, those and each
    parameter set's shots in each of the ``jobs``. A last column of zeros stands for `_UNWRITTEN`.
    """

    def __init__(self, entries: dict[str, Any], tiling: Tiling | None) -> None:
        self._entries, self._tiling = entries, tiling
        self._columns = [*map(Column, entries["qubits"], entries["moments"]), RAW]
        self._readouts: Cache[Readout] = Cache(4)

    def places(self, register: str | None = None) -> list[int]:
        """The column of each bit of a register, or of all as in ``join_data``."""
        registers = self._entries["registers"]
        names = (
            list(registers) if register is None else [check_choice(register, "register", registers)]
        )
        return [place % len(self._columns) for name in names for place in registers[name]]

    def raw_bits(self) -> list[str]:
        """The names of the bits that no detector is known for."""
        return [
            f"{register}[{index}]"
            for register, places in self._entries["registers"].items()
            for index, place in enumerate(places)
            if place != _UNWRITTEN and self._columns[place] == RAW
        ]

    def bits(self, number: int) -> np.ndarray:
        """``uint8[shot, column]`` of a parameter set, counted in C order."""
        packed = self._entries["bits"].array
        rows = packed.reshape(-1, *packed.shape[-2:])[number, :, ::-1]
        return unpacked(np.pad(rows.T, [(0, 1), (0, 0)]), len(self._columns))

    def distribution(self, places: list[int], number: int, corrected: Any = None) -> Distribution:
        """That of some columns of a parameter set, with the masked shots of any ``steering``."""
        raw, readout, mixture = self.bits(number), self.readout(places, number), None
        if stored := self._entries.get("steering"):
            masked, sizes = stored["sets"][number]
            bits = np.vstack([raw, masked.to_bool_array("little")])[:, readout.places]
            mixture = Mixture(bits, sizes, weights_of(stored))
        return Distribution(raw, readout, places, corrected, mixture)

    def readout(self, places: Sequence[int], number: int = 0) -> Readout:
        """The detectors behind some columns, while a parameter set ran."""
        wanted, entries = tuple(dict.fromkeys(places)), self._entries
        if all(self._columns[place] == RAW for place in wanted):
            groups = tuple(map(exact_group, range(len(wanted))))
            channel = Channel(groups, np.zeros(len(wanted)))
            return Readout(channel, wanted, len(wanted), (None,) * len(wanted))
        if stored := entries.get("references"):
            chosen = _matched(np.asarray(stored["shots"]), entries["jobs"][number])
            return self._readouts.get(
                (wanted, *chosen),
                lambda: references_of(stored, chosen).readout(self._columns, wanted),
            )
        if (tiling := self._tiling) is None:
            raise ValueError("These shots have no references. Give the sampler their calibration.")
        idle, twirled = entries["idle_qubits"], entries.get("twirled", False)
        return self._readouts.get(
            wanted, lambda: Readout.of(tiling, self._columns, wanted, idle, twirled=twirled)
        )


def weights_of(stored: dict[str, Any]) -> Weights:
    """From the ``steering`` metadata. A statistic may read any record, so each is hard."""
    kinds, strata = [Misreads(*own) for own in stored["misreads"]], Strata(*stored["strata"])
    hard = np.eye(strata.masks.shape[1], dtype=np.uint8)
    return Weights([kinds[k] for k in stored["layers"]], hard, 0 * hard[:1], strata)


def references_of(stored: dict[str, Any], chosen: Sequence[int]) -> References:
    """From the metadata, in which they go job by job: so many of each job's."""
    starts = np.cumsum([0, *stored["shots"]])
    rows = np.concatenate([np.arange(s, s + n) for s, n in zip(starts, chosen, strict=False)])
    both = stored["prepared"], stored["errors"]
    prepared, errors = (unpacked(bits.array[rows, ::-1].T, bits.num_bits) for bits in both)
    return References(stored["qubits"], prepared, errors, stored["couplings"])


def _matched(references: np.ndarray, shots: Sequence[Sequence[int]]) -> list[int]:
    """The most references of each job in the proportions of ``(job, shots)``, or else all."""
    own = np.zeros(len(references))
    for job, count in shots:
        own[job] = count * (references[job] > 0)
    if not own.any():
        return references.tolist()
    return np.rint(own * np.min(references[own > 0] / own[own > 0])).astype(int).tolist()


class Registers:
    """A pub's registers, filled set by set."""

    def __init__(self, pub: PlannedPub, places: dict[str, list[int]]) -> None:
        self._shape, self._places = pub.shape, places
        self._packed = {
            name: np.zeros((pub.size, pub.shots, -(-len(held) // 8)), np.uint8)
            for name, held in places.items()
        }

    def fill(self, number: int, bits: np.ndarray) -> None:
        """From ``uint8[shot, column]``, whose last column is 0."""
        for name, places in self._places.items():
            if places:
                self._packed[name][number] = bit_array(bits[:, places]).array

    def data(self) -> DataBin:
        arrays = {
            name: BitArray(packed.reshape(*self._shape, *packed.shape[1:]), len(self._places[name]))
            for name, packed in self._packed.items()
        }
        return DataBin(**arrays, shape=self._shape)


def _check_clbits(circuit: QuantumCircuit) -> None:
    if circuit.num_clbits > MAX_CLBITS:
        raise ValueError(
            f"A circuit has {circuit.num_clbits:,} clbits, past the limit of {MAX_CLBITS:,}. "
            "Keep fewer measurements."
        )
    if taken := [register.name for register in circuit.cregs if hasattr(DataBin, register.name)]:
        raise ValueError(
            f"A sampler's result cannot hold a register called {taken[0]!r}, since its DataBin "
            "has an attribute of that name. Rename the register."
        )
    if not circuit.cregs:
        warnings.warn(
            "A circuit has no classical register, so its result is empty. Did you mean to add "
            "measurements?",
            stacklevel=2,
        )


def _with_measurements_apart(wiring: Wiring) -> QuantumCircuit:
    """A copy in which only a qubit's last measurement is final, and so is replaced by ours."""
    apart, barrier = wiring.circuit.copy(), Barrier(1, KEEP_MEASUREMENTS)
    for index in reversed(wiring.remeasured):
        apart.data.insert(index + 1, apart.data[index].replace(operation=barrier, clbits=()))
    return apart
