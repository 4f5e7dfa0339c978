"""One pub of the sampler: from its circuit to columns, and from the shots to its registers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier
from qiskit.primitives import BitArray, DataBin
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..arguments import check_choice
from ..core.shots import ShotTable
from ..execution.circuits.user_circuit import KEEP_MEASUREMENTS, mid_circuit_clbits
from ..execution.jobs.reading import with_width
from ..limits import MAX_CLBITS
from ..mitigation.distributions.columns import FINAL, RAW, Column, Wiring
from ..mitigation.distributions.distribution import bit_array, check_size, parse_outcome, shots_of
from ..mitigation.distributions.readout import Readout, check_calibrated
from ..mitigation.distributions.report import warn_of_fits
from ..mitigation.distributions.restore import restore
from ..mitigation.distributions.unbiased import probability
from ..mitigation.tiling import Tiling
from .task import Output

# In place of a column, for a clbit that stays 0.
_UNWRITTEN = -1


class PlannedPub:
    """A pub, with the place of each of its clbits among the columns that are measured for it.

    The columns are all calibrated qubits at the circuit's end, and then its mid-circuit clbits.

    Attributes:
        readout: The detectors of the columns that the registers hold, or ``None`` if no shots are
            needed, since there are no such columns or no parameter values.
    """

    def __init__(self, pub: SamplerPub, tiling: Tiling) -> None:
        self.pub, circuit = pub, pub.circuit
        if circuit.num_clbits > MAX_CLBITS:
            raise ValueError(
                f"A circuit has {circuit.num_clbits:,} clbits, past the limit of {MAX_CLBITS:,}. "
                "Keep fewer measurements."
            )
        if not circuit.cregs:
            warnings.warn(
                "A circuit has no classical register, so its result is empty. Did you mean to "
                "add measurements?",
                stacklevel=2,
            )
        wiring = Wiring.of(circuit)
        self.circuit, self._idle = _with_measurements_apart(circuit, wiring), wiring.idle
        self._columns, self._registers = _columns_of(self.circuit, wiring, tiling)
        self.readout = None
        if pub.size and (wanted := _wanted(self._registers)):
            check_size(pub.shots, len(self._columns))
            self.readout = Readout.of(tiling, self._columns, wanted, self._idle)

    def output(self, table: ShotTable | None, name: str) -> Output:
        """The corrected registers, from all frames. Warnings call the pub by this name."""
        pub, width = self.pub, len(self._columns)
        measured = np.zeros((pub.size, pub.shots, -(-width // 8)), np.uint8)
        raw, corrected = self._empty_registers(), self._empty_registers()
        fits, frames = [], 0
        if table is not None and self.readout is not None:
            frames, places = table.num_circuits // pub.size, list(self.readout.places)
            for point, part in enumerate(table.split([frames] * pub.size)):
                bits = _mixed(with_width(part, width), pub.shots)
                measured[point] = bit_array(bits).array
                self._fill(raw, point, bits)
                bits[:, places], fit = restore(bits[:, places], self.readout.channel)
                self._fill(corrected, point, bits)
                fits.append(fit)
            warn_of_fits(fits, name)
        metadata = {
            "shots": pub.shots,
            "raw": self._data(raw),
            "fits": fits,
            "frames": frames,
            "uncorrected_bits": [
                f"{register}[{index}]"
                for register, places in self._registers.items()
                for index, place in enumerate(places)
                if place != _UNWRITTEN and self._columns[place] == RAW
            ],
            "measured": {
                "bits": BitArray(measured.reshape(*pub.shape, *measured.shape[1:]), width),
                "qubits": [column.qubit for column in self._columns],
                "moments": [column.moment for column in self._columns],
                "idle_qubits": sorted(self._idle),
                "registers": self._registers,
            },
        }
        return self._data(corrected), metadata

    def _empty_registers(self) -> dict[str, np.ndarray]:
        return {
            name: np.zeros((self.pub.size, self.pub.shots, -(-len(places) // 8)), np.uint8)
            for name, places in self._registers.items()
        }

    def _fill(self, registers: dict[str, np.ndarray], point: int, bits: np.ndarray) -> None:
        for name, places in self._registers.items():
            if places:
                is_written = np.not_equal(places, _UNWRITTEN)
                registers[name][point] = bit_array(bits[:, places] & is_written).array

    def _data(self, registers: dict[str, np.ndarray]) -> DataBin:
        shape = self.pub.shape
        arrays = {
            name: BitArray(packed.reshape(*shape, *packed.shape[1:]), len(self._registers[name]))
            for name, packed in registers.items()
        }
        return DataBin(**arrays, shape=shape)


def outcome_probabilities(
    measured: dict[str, Any], tiling: Tiling, outcome: str, register: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """`MitigatedSampler.probability`, from the ``measured`` entry of a result's metadata."""
    registers, bits = measured["registers"], measured["bits"]
    names = list(registers) if register is None else [check_choice(register, "register", registers)]
    places = [place for name in names for place in registers[name]]
    digits = parse_outcome(outcome, len(places)).tolist()
    asked = {(place, bit) for place, bit in zip(places, digits, strict=True) if bit >= 0}
    wanted = dict(sorted(asked - {(_UNWRITTEN, 0)}))
    is_possible = _UNWRITTEN not in wanted and len(wanted) == len(asked - {(_UNWRITTEN, 0)})
    values, stds = np.full(bits.shape, float(is_possible)), np.zeros(bits.shape)
    if wanted and is_possible:
        columns = list(map(Column, measured["qubits"], measured["moments"]))
        readout = Readout.of(tiling, columns, list(wanted), measured["idle_qubits"])
        pattern = np.array([wanted.get(place, -1) for place in readout.places])
        for point in np.ndindex(bits.shape):
            raw = np.unpackbits(bits.array[point][:, ::-1], axis=1, bitorder="little")
            values[point], stds[point] = probability(
                raw[:, readout.places], readout.channel, pattern
            )
    return values[()], stds[()]


def _columns_of(
    circuit: QuantumCircuit, wiring: Wiring, tiling: Tiling
) -> tuple[list[Column], dict[str, list[int]]]:
    """The columns of a sweep's table, and the place among them of each bit of each register."""
    clbits = {r.name: [circuit.find_bit(bit).index for bit in r] for r in circuit.cregs}
    written = {
        k: wiring.columns[k] for held in clbits.values() for k in held if k in wiring.columns
    }
    check_calibrated(tiling, (column.qubit for column in written.values()))
    columns = [Column(qubit) for qubit in tiling.qubits]
    places = {
        clbit: tiling.column[column.qubit]
        for clbit, column in written.items()
        if column.qubit is not None and column.moment == FINAL
    }
    for clbit in mid_circuit_clbits(circuit):
        # A final measurement may overwrite the clbit, whose column then belongs to no register.
        columns.append(RAW if clbit in places else written.get(clbit, RAW))
        places.setdefault(clbit, len(columns) - 1)
    return columns, {
        name: [places.get(k, _UNWRITTEN) for k in held] for name, held in clbits.items()
    }


def _wanted(registers: dict[str, list[int]]) -> Sequence[int]:
    return sorted({place for places in registers.values() for place in places} - {_UNWRITTEN})


def _with_measurements_apart(circuit: QuantumCircuit, wiring: Wiring) -> QuantumCircuit:
    """A copy in which only a qubit's last measurement is final, and so is replaced by ours."""
    apart, barrier = circuit.copy(), Barrier(1, KEEP_MEASUREMENTS)
    for index in reversed(wiring.remeasured):
        apart.data.insert(index + 1, circuit.data[index].replace(operation=barrier, clbits=()))
    return apart


def _mixed(table: ShotTable, shots: int) -> np.ndarray:
    """So many shots of all frames, in an order in which any part of them is a fair sample."""
    bits = shots_of(table)
    if table.num_circuits == 1:
        return bits
    return bits[np.random.default_rng(0).permutation(len(bits))[:shots]]
