"""A job's result, checked against what was asked and turned into one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, PubResult

from ...core.shots import ShotTable
from ...formats.counts.bits import pack_mapping, shot_table
from ...formats.registers import own_register

_LABEL_KEYS = ("basis", "preparation")


def label_of(metadata: Any) -> str:
    """The label in a circuit's metadata, or an empty string."""
    if not isinstance(metadata, dict):
        return ""
    return next((str(metadata[key]) for key in _LABEL_KEYS if key in metadata), "")


@dataclass(frozen=True)
class BitSource:
    """Where a circuit's columns are in its result.

    Attributes:
        register: The name of this package's register, or ``None`` to read all bits.
        size: Its bits, which are the first columns, and the circuit's last clbits.
        num_clbits: All of the circuit's clbits.
        further: For each further column, its clbit, its register and its place in there.
    """

    register: str | None
    size: int
    num_clbits: int
    further: tuple[tuple[int, str, int], ...] = ()

    @classmethod
    def of(cls, circuit: QuantumCircuit, further: Sequence[Any] = ()) -> "BitSource":
        """The source of a circuit's measured register, followed by these of its clbits."""
        sizes = {register.name: register.size for register in circuit.cregs}
        name = own_register(sizes)
        places = [circuit.find_bit(clbit) for clbit in further]
        return cls(
            name,
            circuit.num_clbits if name is None else sizes[name],
            circuit.num_clbits,
            tuple((p.index, p.registers[0][0].name, p.registers[0][1]) for p in places),
        )


def read_job(
    entries: Sequence[Any],
    sources: Sequence[BitSource],
    labels: Sequence[str],
    shots: Sequence[int],
    width: int,
) -> ShotTable:
    """The bits of a job, with zeros in the columns that a circuit lacks.

    An entry with a shape stands for that many circuits in a row.

    Raises:
        ValueError: The entries are not of the circuits and shots that were asked for.
    """
    sizes = [entry.data.size if isinstance(entry, PubResult) else 1 for entry in entries]
    if sum(sizes) != len(shots):
        raise ValueError(f"{sum(sizes)} results came back for {len(shots)} circuits")
    groups: list[tuple[BitSource, list[Any]]] = []
    for entry, row in zip(entries, np.cumsum([0, *sizes]).tolist(), strict=False):
        found, source = _label(entry), sources[row]
        if found and found != labels[row]:
            raise ValueError(f"the result of {found!r} came back in place of {labels[row]!r}")
        if not groups or groups[-1][0] != source:
            groups.append((source, []))
        groups[-1][1].append(_bits(entry, source, shots[row]))
    tables = [shot_table(bits, source.size + len(source.further)) for source, bits in groups]
    table = ShotTable.concatenate([with_width(part, width) for part in tables])
    for got, wanted in zip(table.shots.tolist(), shots, strict=True):
        if got != wanted:
            raise ValueError(f"{got:,} shots came back for a circuit that asked for {wanted:,}")
    return table


def with_width(table: ShotTable, width: int) -> ShotTable:
    """The table's first ``width`` columns, with zeros in those that it lacks."""
    if width == table.width:
        return table
    packed = np.zeros((-(-width // 8), table.packed.shape[1]), np.uint8)
    packed[: len(table.packed)] = table.packed[: len(packed)]
    packed[-1] &= 0xFF >> -width % 8
    return ShotTable(packed, table.weights, table.offsets, width)


def _label(entry: Any) -> str:
    if isinstance(entry, PubResult):
        return label_of(entry.metadata.get("circuit_metadata"))
    return label_of((getattr(entry, "header", None) or {}).get("metadata"))


def _bits(entry: Any, source: BitSource, shots: int) -> Any:
    """The entry's columns, in a form that `shot_table` reads."""
    if not isinstance(entry, PubResult):
        # IQM's results do not name their registers, so ours is found by its place.
        has_others = source.register is not None and source.num_clbits > source.size
        return _own_counts(entry, source) if has_others else entry
    bits = dict(entry.data.items()).get(source.register)
    if not isinstance(bits, BitArray):
        return entry
    if source.further:
        further = [entry.data[name].slice_bits([place]) for _, name, place in source.further]
        bits = BitArray.concatenate_bits([bits, *further])
    # Gate twirling rounds the shots up to a multiple of its randomisations.
    return BitArray(bits.array[..., :shots, :], bits.num_bits) if bits.num_shots > shots else bits


def _own_counts(experiment: Any, source: BitSource) -> Any:
    """A backend's counts as shots, whose columns are the register and then the further clbits."""
    if not experiment.success or not hasattr(experiment.data, "counts"):
        return experiment
    total = source.num_clbits
    rows, weights = pack_mapping(experiment.data.counts, total, "The result")
    bits = np.unpackbits(rows[:, ::-1], axis=1, count=total, bitorder="little")
    columns = [*range(total - source.size, total), *(clbit for clbit, _, _ in source.further)]
    return BitArray.from_bool_array(np.repeat(bits[:, columns], weights, axis=0), order="little")
