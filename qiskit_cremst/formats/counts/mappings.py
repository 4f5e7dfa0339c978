"""One mapping from outcomes to counts, checked and packed.

Packed rows are ``uint8[rows, bytes]`` with the most significant byte first, as in a ``BitArray``.
"""

import math
import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit.result import ProbDistribution, QuasiDistribution

from ...limits import MAX_SHOTS

_PREFIXED = re.compile(r"0x[0-9a-f]+|0b[01]+")
_NOT_SHOTS = (
    "Pass the number of shots that gave each outcome: the error bars depend on it, and "
    "probabilities or quasi-probabilities do not tell it."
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


def _outcome(key: object, width: int, where: str, padded: bool) -> int:
    if isinstance(key, str):
        text = key.strip().lower().replace("_", "")
        if _PREFIXED.fullmatch(text):
            outcome = int(text, 0)
        else:
            text = "".join(text.split())
            if not text or text.strip("01"):
                raise ValueError(
                    f"{where} has the key {key!r}, which is not a bitstring. Write outcomes as "
                    "'0110', '01 10', '0b110', '0x6' or the integer 6."
                )
            if len(text) > width or (padded and len(text) < width):
                remedy = (
                    "Pass the qubits that were measured, and keep leading zeros."
                    if len(text) < width
                    else "Pass all measured qubits, or keep only their bits with "
                    "qiskit.result.marginal_distribution."
                )
                raise ValueError(
                    f"{where} has the key {key!r} of {len(text)} bits, but there are {width} "
                    f"qubits. {remedy}"
                )
            outcome = int(text, 2)
    elif isinstance(key, Integral) and not isinstance(key, bool):
        outcome = int(key)
    else:
        raise TypeError(f"{where} has the key {key!r}. Use bitstrings, hex strings or integers.")
    if outcome < 0 or outcome.bit_length() > width:
        raise ValueError(
            f"{where} has the key {key!r}, which is {'negative' if outcome < 0 else 'too large'} "
            f"for an outcome of {width} qubits. Pass all measured qubits, and bitstrings as text."
        )
    return outcome
