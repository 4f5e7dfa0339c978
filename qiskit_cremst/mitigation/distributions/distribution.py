"""Corrected shots of one circuit, from counts that were taken elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray

from ...calibration.result import Calibration
from ...core.shots import ShotTable
from ...exceptions import DistributionWarning, Message, Remedy, warn
from ...formats.counts.bits import pack_bits, shot_table
from ...limits import MAX_RESTORED_BITS, MAX_RESTORED_SHOTS
from ...model import ReadoutModel
from ..bit_order import stated_width
from ..tiling import Tiling, abridge
from .columns import RAW, Column, Wiring, qubits_by_bit
from .readout import Readout, warn_of_blindness, warn_of_gaps
from .report import FitReport, warn_of_fits
from .restore import restore
from .unbiased import probability

MEASURE_CLUSTERS = "Measure whole clusters, as MitigatedSampler does."


class Distribution:
    """The corrected shots of one circuit. Get it from `mitigate_counts`.

    Attributes:
        bits: The shots. They have the order of the given ones, if those had any.
        fit: How they were corrected, and how far to trust them.
    """

    def __init__(self, raw: np.ndarray, readout: Readout) -> None:
        self._raw, self._readout = raw[:, readout.places], readout
        corrected, fit = restore(self._raw, readout.channel)
        self.bits: BitArray = bit_array(corrected[:, : readout.wanted])
        self.fit: FitReport = fit

    @cached_property
    def counts(self) -> dict[str, int]:
        """The shots of each bitstring, commonest first. Bit 0 is rightmost."""
        rows, width = np.ascontiguousarray(self.bits.array), self.bits.num_bits
        _, first, counts = np.unique(
            rows.view(f"V{rows.shape[1]}").ravel(), return_index=True, return_counts=True
        )
        order = np.argsort(-counts, kind="stable")
        letters = np.unpackbits(rows[first[order]], axis=1)[:, -width:] + np.uint8(ord("0"))
        keys = map(bytes.decode, letters.view(f"S{width}").ravel().tolist())
        return dict(zip(keys, counts[order].tolist(), strict=True))

    @property
    def probabilities(self) -> dict[str, float]:
        """`counts`, over the number of shots."""
        return {key: count / len(self._raw) for key, count in self.counts.items()}

    def probability(self, outcome: str) -> tuple[float, float]:
        """An outcome's unbiased probability and its standard error, from the raw shots.

        It assumes nothing about the distribution, so it can lie a little outside of 0 to 1. The
        error holds the shots' and the calibration's.

        Args:
            outcome: A bitstring, with ``*`` for a bit that may have either value.
        """
        wanted = np.full(self._raw.shape[1], -1)
        wanted[: self._readout.wanted] = parse_outcome(outcome, self._readout.wanted)
        return probability(self._raw, self._readout.channel, wanted)

    def __repr__(self) -> str:
        sizes = f"{self.bits.num_bits} bits, {self.bits.num_shots:,} shots"
        return f"<Distribution: {sizes}, method {self.fit['method']!r}>"


def mitigate_counts(
    counts: Any,
    calibration: Calibration | ReadoutModel,
    measured: QuantumCircuit | Mapping[int, int] | Iterable[int],
) -> Distribution:
    """Correct the counts of one circuit, on any number of bits, as `MitigatedSampler` does.

    The same counts always give the same result.

    Args:
        counts: A counts mapping, a ``BitArray`` or a ``SamplerPubResult``, with all registers.
        calibration: A `Calibration`, or a `ReadoutModel`, which is taken as exact.
        measured: The transpiled circuit; or the physical qubit of each bit, as a list or as
            mthree's ``{bit: qubit}``. A bit that the mapping leaves out stays raw.

    >>> model = ReadoutModel.from_assignment_matrices([[[0.9, 0.2], [0.1, 0.8]]], qubits=[4])
    >>> mitigate_counts({"0": 200, "1": 800}, model, [4]).counts
    {'1': 1000}
    """
    tiling, idle = Tiling(calibration), frozenset[int]()
    if isinstance(measured, QuantumCircuit):
        wiring = Wiring.of(measured)
        bits = _bits_in_counts(counts, measured)
        columns, idle = [wiring.columns.get(bit, RAW) for bit in bits], wiring.idle
        if set(columns) <= {RAW}:
            raise ValueError(
                "The circuit has no measurement that can be corrected. Pass the transpiled circuit "
                "that gave the counts, with its measurements."
            )
    else:
        qubits = qubits_by_bit(measured, "measured")
        stated = stated_width(counts) if isinstance(measured, Mapping) else None
        width = max(max(qubits) + 1, stated or 0)
        columns = [Column(qubits.get(bit)) for bit in range(width)]
        if unnamed := [bit for bit in range(width) if bit not in qubits]:
            warn(
                f"The mapping names no qubit for the bits {abridge(unnamed)}, which stay raw. "
                "Pass the circuit to correct mid-circuit measurements too.",
                DistributionWarning,
            )
    table = one_circuit(counts, len(columns))
    return distribution_of(table, tiling, Readout.of(tiling, columns, range(len(columns)), idle))


def distribution_of(table: ShotTable, tiling: Tiling, readout: Readout) -> Distribution:
    """The correction of Z counts that were taken without frames, with all its warnings."""
    check_size(int(table.shots[0]), table.width)
    warn_of_gaps(readout.gaps, MEASURE_CLUSTERS)
    warn_of_blindness([readout])
    sizes = {tiling.clusters[k]: tiling.model.coherent_sizes[k] for k in readout.clusters}
    if coherent := [cluster for cluster, size in sizes.items() if size]:
        warn(
            Message(
                f"The clusters {abridge(coherent, 4)} have coherent errors of up to "
                f"{max(sizes.values()):.2g}, which Z counts cannot correct. A superposition's "
                "probabilities can stay wrong by about as much. MitigatedSampler cancels them; ",
                Remedy("pass calibration.classical()", "add --classical"),
                " to accept them.",
            ),
            DistributionWarning,
        )
    found = Distribution(shots_of(table), readout)
    warn_of_fits([found.fit], "The distribution")
    return found


def one_circuit(counts: Any, width: int) -> ShotTable:
    """The table of counts that must be those of a single circuit."""
    table = shot_table(counts, width)
    if table.num_circuits > 1:
        raise ValueError(
            f"These are the counts of {table.num_circuits:,} circuits or parameter sets. Pass one "
            "at a time, such as bit_array[0]."
        )
    return table


def check_size(shots: int, width: int) -> None:
    """Refuse a distribution whose shots cannot all be held."""
    most = min(MAX_RESTORED_SHOTS, MAX_RESTORED_BITS // width)
    if shots > most:
        raise ValueError(
            f"{shots:,} shots are past the limit of {most:,} for one distribution of {width:,} "
            "bits. Use fewer shots, or correct them in parts."
        )


def shots_of(table: ShotTable) -> np.ndarray:
    """``uint8[shot, column]``. Counts have no order, so theirs is a fixed random one."""
    bits = table.bits(0, table.packed.shape[1])
    if table.weights is None:
        return bits
    order = np.lexsort(table.packed)
    return bits[np.random.default_rng(0).permutation(np.repeat(order, table.weights[order]))]


def bit_array(bits: np.ndarray) -> BitArray:
    """From ``uint8[shot, bit]``."""
    return BitArray(pack_bits(bits[:, ::-1]), bits.shape[1])


def parse_outcome(outcome: str, width: int) -> np.ndarray:
    """``[bit]``: 0, 1, or -1 for either."""
    if not isinstance(outcome, str):
        raise TypeError(f"The outcome must be a bitstring such as '01*', not {outcome!r:.60}.")
    letters = outcome.replace(" ", "")
    if len(letters) != width or letters.strip("01*"):
        raise ValueError(
            f"The outcome {outcome!r:.60} must have one of 0, 1 and * for each of {width} bits."
        )
    return np.array(["*01".index(letter) - 1 for letter in reversed(letters)], int)


def _bits_in_counts(counts: Any, circuit: QuantumCircuit) -> Sequence[int]:
    """The place in ``circuit.clbits`` of each bit of the counts.

    A sampler's data run register by register, while a backend's keys follow the clbits.
    """
    by_clbit = list(range(circuit.num_clbits))
    by_register = [circuit.find_bit(bit).index for register in circuit.cregs for bit in register]
    if by_register == by_clbit or not by_register:
        return by_clbit
    width = stated_width(counts)
    if not isinstance(counts, Mapping) or len(by_clbit) != width == len(by_register):
        return by_register
    if width == len(by_clbit) != len(by_register):
        return by_clbit
    raise ValueError(
        "The circuit's registers do not follow the order of its clbits, so these counts could be "
        "in either order. Pass the sampler's pub result, or a {bit: qubit} mapping."
    )
