"""The one place where counts of any form become bits.

Packed rows are ``uint8[rows, bytes]`` with the most significant byte first, as in a ``BitArray``.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PubResult
from qiskit.result import Counts, ProbDistribution, QuasiDistribution, Result
from qiskit.result.models import ExperimentResult

from ...arguments import at_most
from ...core.shots import ShotTable
from ...limits import MAX_CIRCUITS, MAX_SHOTS
from ..registers import own_register

# One circuit's packed rows, most significant byte first, and their weights.
_Rows = tuple[np.ndarray, np.ndarray | None]

_CACHED_ROWS = 8192
_FORMS = "a counts mapping, a BitArray or a SamplerPubResult"
_PREFIXED = re.compile(r"0x[0-9a-f]+|0b[01]+")
_NOT_SHOTS = (
    "Pass the number of shots that gave each outcome: the error bars depend on it, and "
    "probabilities or quasi-probabilities do not tell it."
)


def shot_table(
    counts: Any, width: int, *, num_circuits: int | None = None, register: str | None = None
) -> ShotTable:
    """The bits of any number of circuits.

    Args:
        counts: One ``Counts``, dict, ``BitArray`` or ``SamplerPubResult`` for each circuit, or a
            whole ``Result`` or ``PrimitiveResult``. A shaped ``BitArray`` is one circuit for each
            of its places, in C order. The rightmost bit of a key is column 0.
        width: The number of measured qubits.
        num_circuits: How many circuits there must be.
        register: The classical register to read, where the counts name theirs. The default is
            this package's own, or else all of them, the first one least significant.

    Raises:
        ValueError: The counts are not whole shots of this width, or not ``num_circuits`` many.
        TypeError: The counts have none of these forms.

    Examples:
        >>> table = shot_table([{"01 1": 3, "0x4": 1}], 3)
        >>> table.bits(0, 2).tolist(), table.shots.tolist()
        ([[1, 1, 0], [0, 0, 1]], [4])
    """
    circuits = [
        rows
        for index, entry in enumerate(result_entries(counts))
        for rows in packed_circuits(entry, width, register, f"counts[{index}]")
    ]
    if num_circuits is not None and len(circuits) != num_circuits:
        raise ValueError(
            f"There are {num_circuits:,} labels, but counts for {len(circuits):,} circuits. "
            "Pass one entry of counts for each label, in the same order."
        )
    if not circuits:
        raise ValueError(f"counts is empty. Pass {_FORMS} for each circuit.")
    weights = None
    if any(given is not None for _, given in circuits):
        weights = np.concatenate(
            [np.ones(len(rows), np.int64) if given is None else given for rows, given in circuits]
        )
        if weights.sum(dtype=float) > MAX_SHOTS:
            raise ValueError(f"counts holds more than the limit of {MAX_SHOTS:.0e} shots.")
    offsets = np.cumsum([0, *(len(rows) for rows, _ in circuits)])
    packed = np.empty((-(-width // 8), offsets[-1]), np.uint8)
    for (rows, _), offset in zip(circuits, offsets.tolist(), strict=False):
        # A transpose is several times faster in blocks that fit the cache.
        for start in range(0, len(rows), _CACHED_ROWS):
            block = rows[start : start + _CACHED_ROWS]
            packed[::-1, offset + start : offset + start + len(block)] = block.T
    packed[-1] &= 0xFF >> -width % 8
    return ShotTable(packed, weights, offsets, width)


def result_entries(counts: Any) -> list[Any]:
    """The entries of a result or a sequence. Counts of one circuit are one entry."""
    if isinstance(counts, Result):
        if not counts.success and all(entry.success for entry in counts.results):
            raise ValueError(f"The result is that of a failed job ({counts.status}). Run it again.")
        return list(counts.results)
    if isinstance(counts, Mapping | BitArray | PubResult | DataBin):
        return [counts]
    if isinstance(counts, str | bytes) or not isinstance(counts, Iterable):
        remedy = " Call the job's result() first." if hasattr(counts, "result") else ""
        raise TypeError(
            f"counts must be a result, or a list with {_FORMS} for each circuit, "
            f"not {type(counts).__name__}.{remedy}"
        )
    return at_most(counts, MAX_CIRCUITS, "counts", "Split the data.")


def packed_circuits(entry: Any, width: int, register: str | None, where: str) -> Iterator[_Rows]:
    """The packed rows and weights of each circuit in one entry, which errors call ``where``."""
    if isinstance(entry, PubResult):
        entry = entry.data
    if isinstance(entry, DataBin):
        entry = _select_bit_array(entry, width, register, where)
    if isinstance(entry, BitArray):
        if entry.num_bits != width:
            raise ValueError(
                f"{where} has {entry.num_bits} bits a shot, but there are {width} qubits. "
                "Pass the qubits that were measured, or pick their bits with slice_bits."
            )
        array = entry.array
        if not array.size:
            raise ValueError(f"{where} is empty: it holds no shots. Leave it out, with its label.")
        for rows in [array] if array.ndim == 2 else array.reshape(-1, *array.shape[-2:]):
            yield rows, None
    elif isinstance(entry, ExperimentResult):
        yield _read_experiment(entry, width, register, where)
    elif isinstance(entry, Counts) and entry.creg_sizes and entry.memory_slots:
        # Qiskit cuts these keys down to the bits that are in a register.
        total = sum(size for _, size in entry.creg_sizes)
        yield _read_registers(entry, entry.creg_sizes, total, width, register, where)
    elif isinstance(entry, Mapping):
        # Built from numbers, and not told its width, a Counts drops the leading zeros.
        from_numbers = isinstance(entry, Counts) and (entry.int_raw or entry.hex_raw)
        padded = not from_numbers or bool(getattr(entry, "memory_slots", None))
        yield pack_mapping(entry, width, where, padded=padded)
    else:
        raise TypeError(f"{where} must be {_FORMS}, not {type(entry).__name__}.")


def _read_experiment(
    experiment: ExperimentResult, width: int, register: str | None, where: str
) -> _Rows:
    if not experiment.success:
        raise ValueError(f"{where} is a failed circuit ({experiment.status}). Run it again.")
    mapping = getattr(experiment.data, "counts", None)
    if mapping is None:
        raise ValueError(f"{where} holds no counts. Measure the qubits, with meas_level=2.")
    header = experiment.header or {}
    sizes = header.get("creg_sizes") or []
    total = header.get("memory_slots") or sum(size for _, size in sizes) or width
    return _read_registers(mapping, sizes, total, width, register, where)


def _read_registers(
    mapping: Mapping[Any, Any],
    registers: Sequence[tuple[str, int]],
    total: int,
    width: int,
    register: str | None,
    where: str,
) -> _Rows:
    """Counts whose keys have ``total`` bits, of which the named registers are the highest."""
    sizes = dict(registers)
    chosen = _choose_register(sizes, total, width, register, where)
    rows, weights = pack_mapping(mapping, total, where)
    if chosen is None or total == width:
        return rows, weights
    names = list(sizes)
    if sum(sizes.values()) != total and chosen != own_register(names[-1:]):
        raise ValueError(
            f"{where} has bits that are in no register, or in two, so {chosen!r} cannot be "
            "located. Keep only its bits with qiskit.result.marginal_distribution."
        )
    start = -total % 8 + sum(sizes[name] for name in names[names.index(chosen) + 1 :])
    return pack_bits(np.unpackbits(rows, axis=1)[:, start : start + width]), weights


def _select_bit_array(data: DataBin, width: int, register: str | None, where: str) -> BitArray:
    arrays = {name: value for name, value in data.items() if isinstance(value, BitArray)}
    if not arrays:
        raise ValueError(
            f"{where} holds no measured bits. Use a sampler, with meas_type='classified'."
        )
    sizes = {name: array.num_bits for name, array in arrays.items()}
    chosen = _choose_register(sizes, sum(sizes.values()), width, register, where)
    parts = list(arrays.values()) if chosen is None else [arrays[chosen]]
    return parts[0] if len(parts) == 1 else BitArray.concatenate_bits(parts)


def _choose_register(
    sizes: dict[str, int], total: int, width: int, register: str | None, where: str
) -> str | None:
    """The register to read, or ``None`` for all bits."""
    chosen = own_register(sizes) if register is None else register
    if chosen is None and total == width:
        return None
    if chosen is not None and sizes.get(chosen) == width:
        return chosen
    listing = ", ".join(f"{name}[{size}]" for name, size in sizes.items()) or "none"
    if chosen is not None and chosen not in sizes:
        raise ValueError(f"{where} has no register {chosen!r}. Name one of its own: {listing}.")
    raise ValueError(
        f"{where} has {total if chosen is None else sizes[chosen]} bits a shot, but there are "
        f"{width} qubits. Pass the qubits that were measured, or only the register that holds "
        f"them. Its registers: {listing}."
    )


def pack_mapping(
    mapping: Mapping[Any, Any], width: int, where: str, *, padded: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The packed outcomes that occurred, and how often each did.

    Args:
        mapping: Counts by outcome.
        width: The number of bits in an outcome.
        where: What errors call the mapping.
        padded: Whether bitstrings must have their leading zeros.
    """
    if isinstance(mapping, QuasiDistribution | ProbDistribution):
        raise ValueError(f"{where} is a {type(mapping).__name__}, not counts. {_NOT_SHOTS}")
    weights = _weights(mapping, where)
    keys = list(mapping)
    rows = _pack_bitstrings(keys, width)
    if rows is None:
        size = -(-width // 8)
        packed = b"".join(_outcome(key, width, where, padded).to_bytes(size) for key in keys)
        rows = np.frombuffer(packed, np.uint8).reshape(len(keys), size)
    return (rows, weights) if weights.all() else (rows[weights > 0], weights[weights > 0])


def pack_bits(bits: np.ndarray) -> np.ndarray:
    """Packed rows from ``[rows, width]`` bits, most significant first."""
    padded = np.zeros((len(bits), bits.shape[1] + -bits.shape[1] % 8), np.uint8)
    padded[:, -bits.shape[1] :] = bits
    return np.packbits(padded, axis=1)


def _weights(mapping: Mapping[Any, Any], where: str) -> np.ndarray:
    values = list(mapping.values())
    for kind in set(map(type, values)):
        if kind is bool or not issubclass(kind, Real):
            key = next(key for key, value in mapping.items() if type(value) is kind)
            raise TypeError(
                f"{where} has the count {mapping[key]!r:.60} for {key!r}. Map each outcome to a "
                "whole number of shots, and pass a list with one such mapping for each circuit."
            )
    try:
        # Exact, as MAX_SHOTS is below 2^53.
        weights = np.array(values, float)
    except OverflowError:
        weights = np.array([math.inf])
    total = np.abs(weights).sum()
    if total > MAX_SHOTS:
        raise ValueError(
            f"{where} holds more than the limit of {MAX_SHOTS:.0e} shots. Check its counts."
        )
    for faulty, fault, remedy in (
        (np.isnan(weights), "a NaN", "Leave out the outcomes that never occurred."),
        (weights < 0, "a negative", "Pass the raw counts, not mitigated ones."),
        (weights != np.floor(weights), "a fractional", _NOT_SHOTS),
    ):
        if faulty.any():
            key = list(mapping)[faulty.argmax()]
            raise ValueError(f"{where} has {fault} count, {mapping[key]} for {key!r}. {remedy}")
    if total == 0:
        raise ValueError(f"{where} is empty: it holds no shots. Leave it out, with its label.")
    return weights.astype(np.int64)


def _pack_bitstrings(keys: list[Any], width: int) -> np.ndarray | None:
    """Pack all keys at once, or return ``None`` unless each is a bitstring of this width."""
    try:
        text = ("\n".join(keys) + "\n").encode("ascii").translate(None, b" _")
    except (TypeError, UnicodeEncodeError):
        return None
    if len(text) != len(keys) * (width + 1):
        return None
    bits = np.frombuffer(text, np.uint8).reshape(len(keys), -1)[:, :-1] - np.uint8(ord("0"))
    return pack_bits(bits) if bits.max() <= 1 else None


def outcome_bits(key: str, width: int, *, padded: bool = True) -> str | None:
    """The bits that a key such as ``01 10``, ``0b110`` or ``0x6`` spells, if it is an outcome.

    A number gets leading zeros up to ``width``, and so does a bitstring that need not be padded.
    """
    text = key.strip().lower().replace("_", "")
    if _PREFIXED.fullmatch(text):
        return f"{int(text, 0):0{width}b}"
    text = "".join(text.split())
    return text.zfill(0 if padded else width) if text and not text.strip("01") else None


def _outcome(key: object, width: int, where: str, padded: bool) -> int:
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        raise TypeError(f"{where} has the key {key!r}. Use bitstrings, hex strings or integers.")
    if not isinstance(key, str) and int(key) < 0:
        raise ValueError(f"{where} has the key {key!r}, which is negative. Number from 0 up.")
    bits = outcome_bits(key if isinstance(key, str) else hex(int(key)), width, padded=padded)
    if bits is None:
        raise ValueError(
            f"{where} has the key {key!r}, which is not a bitstring. Write outcomes as '0110', "
            "'01 10', '0b110', '0x6' or the integer 6."
        )
    if len(bits) != width:
        remedy = (
            "Pass the qubits that were measured, and keep leading zeros."
            if len(bits) < width
            else "It is too large: pass all measured qubits, and bitstrings as text, or keep only "
            "their bits with qiskit.result.marginal_distribution."
        )
        raise ValueError(
            f"{where} has the key {key!r} of {len(bits)} bits, but there are {width} qubits. "
            + remedy
        )
    return int(bits, 2)
