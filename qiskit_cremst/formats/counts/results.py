"""Results as IBM's service sends them, or from ``RuntimeEncoder`` or ``Result.to_dict``.

IBM's own decoder imports the modules that a file names, and unpacks arrays of any size. This one
knows the few containers that hold bits, unpacks them within the limits, and skips everything else.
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

from ...exceptions import Message, Remedy, StaleCalibrationWarning, warn
from ...limits import MAX_CIRCUITS, MAX_QUBITS, MAX_RESULT_BYTES, MAX_RESULT_SHOTS
from ..registers import QUBITS_KEY, own_register
from .bits import packed_circuits
from .cells import parse_count, parse_qubits
from .entries import TOTAL, Entry
from .json_objects import JsonObject

_PUBS = ("SamplerPubResult", "PubResult", "EstimatorPubResult")
# The keys under which our circuits keep their labels in their metadata.
_LABEL = {"basis", "preparation"}
# The keys that mark RuntimeEncoder's objects, a Result, and a result of IBM's executor.
_MARKS = ({"__type__", "__value__"}, {"results", "success"}, {"schema_version", "data"})
# By the major version of the executor's schema, whether its tensors are compressed.
_COMPRESSED = {"v1": False, "v2": True}
_FLIPS = "measurement_flips."
# What a walk through containers of the wrong kind, base64, zlib and NumPy's header parser raise.
_DAMAGE = (AttributeError, KeyError, SyntaxError, TypeError, tokenize.TokenError, zlib.error)
BYTES, SHOTS, CIRCUITS = "bytes of measured bits", "single shots", "circuits"
# The longest header of an array that NumPy reads.
_HEADER_BYTES = 10_000


def is_saved_result(node: JsonObject) -> bool:
    """Whether a JSON object is one of Qiskit's or IBM's containers."""
    keys = {key for key, _ in node}
    return any(mark <= keys for mark in _MARKS)


class SavedResults:
    """Reads the results of one file, which share its limits.

    Args:
        register: The classical register to read. The default is ours, or else all of them.
        qubits: Where to add each list of qubits that a circuit's metadata name.
    """

    def __init__(self, register: str | None, qubits: set[tuple[int, ...]]) -> None:
        self._register, self._qubits = register, qubits
        self._unpacker = Unpacker()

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
        if "schema_version" in fields:
            yield from self._program(fields, where, context)
        elif kind == "Result":
            if not value["success"]:
                raise ValueError(f"{where} is the result of a failed job. Run it again.")
            for index, experiment in enumerate(value["results"]):
                yield from self._experiment(dict(experiment), f"{where}.results[{index}]", context)
        elif kind == "PrimitiveResult":
            _warn_if_twirled(value.get("metadata"), where)
            for index, pub in enumerate(value["pub_results"]):
                yield from self._container(pub, f"{where}.pub_results[{index}]", context)
        elif kind in _PUBS:
            metadata = dict(value.get("metadata") or ()).get("circuit_metadata")
            arrays = self._registers(_content(value["data"], "DataBin"), where)
            yield from self._pub(arrays, metadata, where, context)
        elif kind == "DataBin":
            yield from self._pub(self._registers(value, where), None, where, context)
        elif kind == "BitArray":
            arrays = {"bits": self._unpacker.bit_array(value, where)}
            yield from self._pub(arrays, None, where, context)
        else:
            raise ValueError(f"{where} is a {kind!s:.60}, not counts. Save a sampler's result.")

    def _experiment(
        self, fields: dict[str, Any], where: str, context: dict[str, str]
    ) -> Iterator[Entry]:
        header, counts = dict(fields.get("header") or ()), dict[str, int]()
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

    def _program(
        self, fields: dict[str, Any], where: str, context: dict[str, str]
    ) -> Iterator[Entry]:
        """The executor's result, which the runtime's client would turn into a sampler's."""
        version, role = fields["schema_version"], fields.get("semantic_role")
        compressed = _COMPRESSED.get(version.partition(".")[0])
        if compressed is None or role != "sampler_v2":
            raise ValueError(
                f"{where} is no sampler's result in a known form ({role!s:.40}, {version:.20}). "
                "Fetch it with job.result(), and save the get_counts() of each circuit."
            )
        processing = dict(fields["passthrough_data"])["post_processor"]
        _warn_if_twirled(processing, where)
        settings = dict(processing)
        metadata = settings.get("circuits_metadata") or [None] * len(fields["data"])
        if len(metadata) != len(fields["data"]):
            raise TypeError("the metadata are not those of the circuits")
        for index, item in enumerate(fields["data"]):
            place = f"{where}.data[{index}]"
            tensors = {
                name: self._unpacker.tensor(dict(node), place, compressed=compressed)
                for name, node in dict(item)["results"]
            }
            arrays = _untwirled(tensors, randomized=settings["twirling"])
            if len(arrays) > 1 and not (self._register or own_register(arrays)):
                fault = f"{place} has the registers {list(arrays)}, in no certain order. Name one "
                raise ValueError(Message(fault, Remedy("as register", "with --register"), "."))
            yield from self._pub(arrays, metadata[index], place, context)

    def _registers(self, data_bin: dict[str, Any], where: str) -> dict[str, BitArray]:
        nodes = dict(data_bin["fields"])
        # A file's keys may have been sorted. The list of names keeps the registers' order.
        names = dict.fromkeys([*data_bin.get("field_names", ()), *nodes])
        return {
            name: self._unpacker.bit_array(_content(node, "BitArray"), where)
            for name in names
            if isinstance(node := nodes[name], JsonObject) and ("__type__", "BitArray") in node
        }

    def _pub(
        self, arrays: dict[str, BitArray], metadata: Any, where: str, context: dict[str, str]
    ) -> Iterator[Entry]:
        sizes = {name: array.num_bits for name, array in arrays.items()}
        # Registers are joined bit by bit, at a byte each.
        if len(arrays) > 1 and not (self._register or own_register(sizes)):
            bits = sum(array.size * array.num_shots * array.num_bits for array in arrays.values())
            self._unpacker.spend(BYTES, bits)
        if (sample := next(iter(arrays.values()), None)) is not None:
            self._unpacker.spend(SHOTS, sample.size * sample.num_shots)
            self._unpacker.spend(CIRCUITS, sample.size)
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


def _content(node: JsonObject, kind: str) -> dict[str, Any]:
    fields = dict(node)
    if fields["__type__"] != kind:
        raise TypeError(f"no {kind}")
    return dict(fields["__value__"])


def _untwirled(tensors: dict[str, np.ndarray], *, randomized: bool) -> dict[str, BitArray]:
    """The registers without any flips. A first axis of randomizations joins that of the shots."""
    arrays = {}
    for name, bits in tensors.items():
        if name.startswith(_FLIPS):
            continue
        if (flips := tensors.get(_FLIPS + name)) is not None:
            bits ^= flips
        if randomized:
            bits = np.moveaxis(bits, 0, -3).reshape(*bits.shape[1:-2], -1, bits.shape[-1])
        arrays[name] = BitArray.from_bool_array(bits, order="little")
    return arrays


def _warn_if_twirled(settings: Any, where: str) -> None:
    leaves = settings.leaves() if isinstance(settings, JsonObject) else ()
    if ("options.twirling.enable_measure", True) in leaves:
        warn(
            f"{where} was run with measurement twirling, so its counts have seen another detector "
            "than one calibrated without. Calibrate from counts that were taken the same way.",
            StaleCalibrationWarning,
        )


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


class Unpacker:
    """Unpacks the arrays of one file, which share its limits."""

    def __init__(self) -> None:
        self._limits = {BYTES: MAX_RESULT_BYTES, SHOTS: MAX_RESULT_SHOTS, CIRCUITS: MAX_CIRCUITS}
        self._left = dict(self._limits)

    def bit_array(self, fields: dict[str, Any], where: str) -> BitArray:
        """A ``BitArray`` as ``RuntimeEncoder`` writes it: a compressed ``.npy`` file."""
        packed = base64.b64decode(dict(fields["array"])["__value__"])
        start = io.BytesIO(zlib.decompressobj().decompress(packed, _HEADER_BYTES))
        npy.read_magic(start)
        shape, fortran_order, dtype = npy.read_array_header_1_0(start)
        if dtype != np.uint8 or min(shape, default=0) < 1:
            raise ValueError(f"{where} holds no packed bits. Save it again.")
        self.spend(BYTES, math.prod(shape))
        content = _sized(packed, start.tell() + math.prod(shape), where, compressed=True)
        array = np.frombuffer(content, np.uint8, offset=start.tell())
        array = array.reshape(shape, order="F" if fortran_order else "C")
        return BitArray(array, fields["num_bits"])

    def tensor(self, fields: dict[str, Any], where: str, *, compressed: bool) -> np.ndarray:
        """``bool[..., shot, bit]`` as IBM's executor writes it: one stream of bits, in C order."""
        shape = fields["shape"]
        if fields["dtype"] != "bool" or len(shape) < 2 or min(shape) < 1:
            raise ValueError(f"{where} holds no measured bits. Run with meas_type='classified'.")
        # Each bit is unpacked to a byte.
        self.spend(BYTES, bits := math.prod(shape))
        content = _sized(base64.b64decode(fields["data"]), -(-bits // 8), where, compressed)
        stream = np.unpackbits(np.frombuffer(content, np.uint8), count=bits, bitorder="little")
        return stream.view(bool).reshape(shape)

    def spend(self, what: str, amount: int) -> None:
        """Count towards one of the limits, before the memory is taken."""
        self._left[what] -= amount
        if self._left[what] < 0:
            raise ValueError(
                f"it holds more than the limit of {self._limits[what]:,} {what}. Split it, or "
                "save the counts of each circuit instead."
            )


def _sized(packed: bytes, size: int, where: str, compressed: bool) -> bytes:
    """Content that must have this size. No more than that is unpacked."""
    stream = zlib.decompressobj()
    content = stream.decompress(packed, size + 1) if compressed else packed
    if len(content) != size or (compressed and not stream.eof):
        raise ValueError(f"{where} has another size than it declares. Save it again.")
    return content
