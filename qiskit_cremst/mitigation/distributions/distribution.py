"""The distribution of one circuit, from the sampler or from counts that were taken elsewhere."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray

from ...arguments import Seed, check_count
from ...calibration.result import Calibration
from ...core.shots import ShotTable
from ...exceptions import (
    BlindDirectionWarning,
    DistributionWarning,
    Message,
    Remedy,
    warn,
)
from ...formats.counts.bits import shot_table
from ...limits import MAX_RESTORED_BITS, MAX_RESTORED_SHOTS
from ...model import ReadoutModel
from ..bit_order import stated_width
from ..tiling import Tiling, abridge
from .columns import RAW, Column, Wiring, qubits_by_bit
from .draws import seeded_by
from .readout import Readout, warn_of_detectors, warn_of_gaps
from .report import FitReport, warn_of_fits
from .restore import restore
from .unbiased.expectation import EVALUATIONS, Mixture, expectation
from .unbiased.sampled import signed_shots
from .unbiased.statistic import Statistic, StatisticLike, parse_label

WRONG_BRANCHES = "Corrected shots keep their wrong branches; probability and expectation do not."
MEASURE_CLUSTERS = "Measure whole clusters, as MitigatedSampler does."
# The noise of so many draws is far below that of any shots.
_MOST_EVALUATIONS = 10_000


class Distribution:
    """The shots of one circuit: their unbiased statistics, and the shots themselves, corrected.

    Get it from `MitigatedSampler.distribution` or `mitigate_counts`.
    """

    def __init__(
        self,
        raw: np.ndarray,
        readout: Readout,
        places: Sequence[int] | None = None,
        corrected: tuple[BitArray, FitReport] | None = None,
        mixture: Mixture | None = None,
    ) -> None:
        """Bit k is the column ``places[k]`` of ``raw``, by default the readout's wanted ones."""
        self._raw, self._readout = np.asfortranarray(raw[:, readout.places]), readout
        self._columns, self._mixture = list(range(readout.wanted)), mixture
        if places is not None:
            self._columns = [readout.places.index(place) for place in places]
        self._corrected = corrected

    def _correction(self) -> tuple[BitArray, FitReport]:
        if self._corrected is None:
            bits, fit = restore(self._raw, self._readout)
            self._corrected = bit_array(bits[:, self._columns]), fit.report
            warn_of_fits([("The distribution", fit)])
            if self._mixture:
                warn(WRONG_BRANCHES, DistributionWarning)
        return self._corrected

    @property
    def bits(self) -> BitArray:
        """The corrected shots. They have the order of the given ones, if those had any."""
        return self._correction()[0]

    @property
    def fit(self) -> FitReport:
        """How the shots were corrected, and how far to trust them."""
        return self._correction()[1]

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
        """The `expectation` of a bitstring, with ``*`` for a bit that may have either value."""
        parse_label(outcome, self._columns, "01*")
        return self.expectation(outcome)

    def expectation(
        self,
        statistic: StatisticLike,
        given: StatisticLike | None = None,
        *,
        evaluations: int = EVALUATIONS,
    ) -> tuple[float, float]:
        """A statistic's unbiased mean and its standard error, from the raw shots.

        It assumes nothing about the state, so a value can lie a little outside of its range. The
        error holds the shots', the references' or the calibration's, and that of cut crosstalk.

        Args:
            statistic: A label of ``I Z 0 1``, with bit 0 rightmost; a diagonal operator; a set of
                bitstrings; or a function from ``int8[shot, bit]``, with bit 0 first, to a number
                for each row. A function is also called on strings that were never read.
            given: Only strings at which this is true count. It has the same forms.
            evaluations: About how often a function of over 20 bits is called for each shot. More
                lower its error bar where a shot has several readout errors.

        >>> model = ReadoutModel.from_assignment_matrices([[[0.9, 0.2], [0.1, 0.8]]])
        >>> value, std = mitigate_counts({"0": 550, "1": 450}, model, [0]).expectation({"1"})
        >>> print(f"{value:.3f} ± {std:.3f}")
        0.500 ± 0.022
        """
        check_count(evaluations, "evaluations", most=_MOST_EVALUATIONS)
        asked = Statistic.of(statistic, self._columns)
        condition = None if given is None else Statistic.of(given, self._columns)
        if (mixed := self._mixture) and mixed.weights.lost.any():
            cause = "the steering bits' overhead is too large for the shots. Take more shots."
            warn(f"The value is NaN: {cause}", BlindDirectionWarning)
            return np.nan, np.inf
        shots = mixed or self._raw
        found = expectation(asked, shots, self._readout.channel, condition, evaluations)
        if qubits := [self._readout.qubits[column] for column in found.blind]:
            warn(
                f"The value is NaN: it depends on the qubits {abridge(qubits)}, whose detectors "
                "cannot tell some of their states apart. Avoid these qubits.",
                BlindDirectionWarning,
            )
        elif np.isnan(found.value):
            warn(
                "The value is NaN: the share of the shots that meet the condition cannot be told "
                "from 0. Take more shots.",
                DistributionWarning,
            )
        return found.value, found.std

    def weighted_shots(self, draws: int = 1, seed: Seed = None) -> tuple[np.ndarray, np.ndarray]:
        """``int8[row, bit]`` and signed weights, for which ``weights @ f(bits)`` is unbiased.

        The weights sum to 1 on average. With references, they rest on a model of the errors.

        Args:
            draws: The rows for each shot, which follow each other. More have less noise. Only the
                rows of different shots are independent, as a statistic of pairs needs.
            seed: For the draws. By default the same shots always give the same rows.
        """
        (shots, width), mixed = self._raw.shape, self._mixture
        check_size(shots * check_count(draws, "draws", most=MAX_RESTORED_SHOTS), width)
        rng = seeded_by(self._raw) if seed is None else np.random.default_rng(seed)
        bits = np.ascontiguousarray(mixed.bits if mixed else self._raw).repeat(draws, axis=0)
        weights = signed_shots(bits, self._readout.channel, rng)
        weights *= mixed.by_shot.repeat(draws) if mixed else 1
        return bits[:, self._columns].view(np.int8), weights / len(weights)

    def __repr__(self) -> str:
        return f"<Distribution: {len(self._columns)} bits, {len(self._raw):,} shots>"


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
    warn_of_detectors([readout])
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
    _ = found.fit  # Its warnings belong to this call.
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


def shots_of(table: ShotTable, *, shuffled: bool = False) -> np.ndarray:
    """``uint8[shot, column]``. Counts have no order, so theirs is a fixed random one."""
    packed, rng = table.packed, np.random.default_rng(0)
    if table.weights is not None:
        order = np.lexsort(packed)
        packed = packed.take(rng.permutation(np.repeat(order, table.weights[order])), axis=1)
    elif shuffled:
        packed = packed.take(rng.permutation(packed.shape[1]), axis=1)
    return unpacked(packed, table.width)


def unpacked(packed: np.ndarray, width: int) -> np.ndarray:
    """``uint8[shot, column]`` from ``[byte, shot]``. Each column's bits lie together in memory."""
    bits = np.ascontiguousarray(packed)[:, None] >> np.arange(8, dtype=np.uint8)[:, None] & 1
    return bits.reshape(-1, packed.shape[1])[:width].T


def bit_array(bits: np.ndarray) -> BitArray:
    """From ``uint8[shot, bit]``."""
    packed = np.zeros((-(-bits.shape[1] // 8), len(bits)), np.uint8)
    for place in range(8):
        part = bits.T[place::8]
        packed[: len(part)] |= part * np.uint8(1 << place)
    return BitArray(np.ascontiguousarray(packed[::-1].T), bits.shape[1])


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
