"""Qiskit's results, saved through IBM's ``RuntimeEncoder`` or ``Result.to_dict``.

IBM's own decoder imports the modules that a file names, and unpacks arrays of any size. This one
knows the few containers that hold bits, and skips everything else.
"""

import base64
import io
import math
import tokenize
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib import format as npy
from qiskit.primitives import BitArray, DataBin
from qiskit.result.models import ExperimentResult, ExperimentResultData

from ..limits import MAX_CIRCUITS, MAX_QUBITS, MAX_RESULT_BYTES, MAX_RESULT_SHOTS
from .count_cells import parse_count, parse_qubits
from .count_entries import TOTAL, Entry
from .counts import packed_circuits
from .json_objects import JsonObject
from .registers import QUBITS_KEY, own_register

_PUBS = ("SamplerPubResult", "PubResult", "EstimatorPubResult")
# The keys under which our circuits keep their labels in their metadata.
_LABEL = {"basis", "preparation"}
# NumPy reads no longer header of an array.
_HEADER_BYTES = 10_000
# What a walk through containers of the wrong kind, base64, zlib and NumPy's header parser raise.
_DAMAGE = (AttributeError, KeyError, SyntaxError, TypeError, tokenize.TokenError, zlib.error)


def is_saved_result(node: JsonObject) -> bool:
    """Whether a JSON object is one of Qiskit's containers."""
    keys = {key for key, _ in node}
    return {"__type__", "__value__"} <= keys or {"results", "success"} <= keys


class SavedResults:
    """Reads the results of one file, which share its limits.

    Args:
        register: The classical register to read. The default is ours, or else all of them.
        qubits: Where to add each list of qubits that a circuit's metadata name.
    """

    def __init__(self, register: str | None, qubits: set[tuple[int, ...]]) -> None:
        self._register, self._qubits = register, qubits
        self._left = {
            "bytes of measured bits": MAX_RESULT_BYTES,
            "single shots": MAX_RESULT_SHOTS,
            "circuits": MAX_CIRCUITS,
        }
        self._limits = dict(self._left)

    def entries(self, node: JsonObject, where: str, context: dict[str, str]) -> list[Entry]:
        """One entry for each circuit and set of parameter values."""
        try:
            return list(self._container(node, where, context))
        except _DAMAGE as error:
            raise ValueError(
                f"{where} is a damaged result ({error!r:.80}). Save it again."
            ) from None

    def _container(self, node: JsonObject, where: str, context: dict[str, str]) -> Iterator[Entry]:
        fields = dict(node)
        kind, value = fields.get("__type__", "Result"), dict(fields.get("__value__", node))
        if kind == "Result":
            if not value["success"]:
                raise ValueError(f"{where} is the result of a failed job. Run it again.")
            for index, experiment in enumerate(value["results"]):
                yield from self._experiment(dict(experiment), f"{where}.results[{index}]", context)
        elif kind == "PrimitiveResult":
            for index, pub in enumerate(value["pub_results"]):
                yield from self._container(pub, f"{where}.pub_results[{index}]", context)
        elif kind in _PUBS:
            metadata = dict(value.get("metadata") or ()).get("circuit_metadata")
            arrays = dict(_content(value["data"], "DataBin")["fields"])
            yield from self._pub(arrays, metadata, where, context)
        elif kind in ("DataBin", "BitArray"):
            arrays = dict(value["fields"]) if kind == "DataBin" else {"bits": node}
            yield from self._pub(arrays, None, where, context)
        else:
            raise ValueError(f"{where} is a {kind!s:.60}, not counts. Save a sampler's result.")

    def _experiment(
        self, fields: dict[str, Any], where: str, context: dict[str, str]
    ) -> Iterator[Entry]:
        header, counts = dict(fields.get("header") or ()), {}
        for outcome, count in dict(fields["data"]).get("counts", ()):
            counts[outcome] = counts.get(outcome, 0) + parse_count(count, f"{where}[{outcome!r}]")
        sizes = dict(header.get("creg_sizes") or ())
        total = header.get("memory_slots") or sum(sizes.values())
        if not 0 < total <= MAX_QUBITS:
            raise ValueError(
                f"{where} must have from 1 to {MAX_QUBITS:,} classical bits in its header. Save "
                "the result's get_counts() instead."
            )
        experiment = ExperimentResult(
            fields.get("shots"),
            fields["success"],
            ExperimentResultData(counts=counts or None),
            status=fields.get("status"),
            header=header,
        )
        context = context | {"shots": str(fields.get("shots"))}
        yield from self._circuits(experiment, sizes, total, header.get("metadata"), where, context)

    def _pub(
        self, encoded: dict[str, Any], metadata: Any, where: str, context: dict[str, str]
    ) -> Iterator[Entry]:
        arrays = {
            name: self._bit_array(_content(node, "BitArray"), where)
            for name, node in encoded.items()
            if isinstance(node, JsonObject) and dict(node).get("__type__") == "BitArray"
        }
        sizes = {name: array.num_bits for name, array in arrays.items()}
        # Registers are joined bit by bit, at a byte each.
        if len(arrays) > 1 and not (self._register or own_register(sizes)):
            bits = sum(array.size * array.num_shots * array.num_bits for array in arrays.values())
            self._spend("bytes of measured bits", bits)
        if (sample := next(iter(arrays.values()), None)) is not None:
            self._spend("single shots", sample.size * sample.num_shots)
            self._spend("circuits", sample.size)
        data = DataBin(**arrays)
        yield from self._circuits(data, sizes, sum(sizes.values()), metadata, where, context)

    def _circuits(
        self,
        data: DataBin | ExperimentResult,
        sizes: dict[str, int],
        total: int,
        metadata: Any,
        where: str,
        context: dict[str, str],
    ) -> Iterator[Entry]:
        width = sizes.get(self._register or own_register(sizes) or "", total)
        if width > MAX_QUBITS:
            raise ValueError(f"{where} has more than the limit of {MAX_QUBITS:,} bits a shot.")
        circuits = list(packed_circuits(data, width, self._register, where))
        metadata = metadata if isinstance(metadata, JsonObject) else JsonObject()
        label = metadata.field(_LABEL, where)
        if (qubits := dict(metadata).get(QUBITS_KEY)) is not None:
            self._qubits.add(parse_qubits(qubits, where))
        rest = metadata.without(_LABEL | TOTAL).leaves()
        context = context | {name: str(value) for name, value in rest}
        if label is not None and len(circuits) > 1:
            raise ValueError(
                f"{where} has {len(circuits):,} sets of parameter values, which are several "
                "experiments. Save the counts of each in a file of its own."
            )
        for rows, weights in circuits:
            outcomes = [(where, *pair) for pair in _tally(rows, weights, width)]
            yield Entry(None if label is None else str(label), where, outcomes, context)

    def _bit_array(self, fields: dict[str, Any], where: str) -> BitArray:
        packed = base64.b64decode(dict(fields["array"])["__value__"])
        start = io.BytesIO(zlib.decompressobj().decompress(packed, _HEADER_BYTES))
        npy.read_magic(start)
        shape, fortran_order, dtype = npy.read_array_header_1_0(start)
        if dtype != np.uint8 or min(shape, default=0) < 1:
            raise ValueError(f"{where} holds no packed bits. Save it again.")
        self._spend("bytes of measured bits", math.prod(shape))
        size, stream = start.tell() + math.prod(shape), zlib.decompressobj()
        content = stream.decompress(packed, size + 1)
        if len(content) != size or not stream.eof:
            raise ValueError(f"{where} has another size than it declares. Save it again.")
        array = np.frombuffer(content, np.uint8, offset=start.tell())
        array = array.reshape(shape, order="F" if fortran_order else "C")
        return BitArray(array, fields["num_bits"])

    def _spend(self, what: str, amount: int) -> None:
        self._left[what] -= amount
        if self._left[what] < 0:
            raise ValueError(
                f"it holds more than the limit of {self._limits[what]:,} {what}. Split it, or "
                "save the counts of each circuit instead."
            )


def _content(node: JsonObject, kind: str) -> dict[str, Any]:
    fields = dict(node)
    if fields["__type__"] != kind:
        raise TypeError(f"no {kind}")
    return dict(fields["__value__"])


def _tally(rows: np.ndarray, weights: np.ndarray | None, width: int) -> list[tuple[str, int]]:
    """The distinct bitstrings among packed rows, with their shots."""
    size = rows.shape[1]
    if weights is None:
        # Integers sort many times faster than bytes do.
        kind = f"u{size}" if size in (1, 2, 4, 8) else f"V{size}"
        distinct, weights = np.unique(np.ascontiguousarray(rows).view(kind), return_counts=True)
        rows = distinct.view(np.uint8).reshape(-1, size)
    text = (np.unpackbits(rows, axis=1)[:, -width:] + ord("0")).tobytes().decode()
    bitstrings = (text[start : start + width] for start in range(0, len(text), width))
    return list(zip(bitstrings, weights.tolist(), strict=True))
