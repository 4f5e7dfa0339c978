"""A primitive's calls on disk. Each has the folder ``KIND/DIGEST-TURN`` in the checkpoint::

    plan-0.npz    the first round's `Schedule`, and the names of its run and of its calibration
    round-0/      that run; see `Checkpoint`
    result.npz    the call's result and warnings, once it has finished

``calibrations/DIGEST.npz`` holds each calibration or model once, for all calls that used it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray, DataBin

from ... import exceptions
from ...calibration.result import Calibration
from ...exceptions import CremstWarning, FileFormatError, Message, ObservableList
from ...formats.archive import read_archive, to_json, write_archive
from ...model import ReadoutModel, stored_detectors
from .task import Output, Schedule

Source = Calibration | ReadoutModel | None
_PLAN, _RESULT, _MODEL = "call plan", "call result", "readout model"
_VERSION = 1
_SCHEDULE_ARRAYS = "points", "codes", "shots"


class Context(NamedTuple):
    """What a call ran under. ``calibration`` is a file's name, from `save_calibration`."""

    calibration: str | None
    device_name: str | None
    settings: dict[str, Any]


class Result(NamedTuple):
    """A finished call, which took this many ``rounds``."""

    context: Context
    rounds: int
    outputs: Sequence[Output]
    warnings: Sequence[CremstWarning]


def digest(parts: Iterable[object]) -> str:
    """A name for arrays and JSON data, the same in every process."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            kind = "<c16" if part.dtype.kind == "c" else "<f8"
            found.update(str(part.shape).encode() + part.astype(kind).tobytes())
        else:
            found.update(to_json(part).encode())
    return found.hexdigest()[:32]


def plan_path(call: Path, index: int) -> Path:
    """Where the plan of a call's round is."""
    return call / f"plan-{index}.npz"


def save_plan(call: Path, index: int, context: Context, run: str, schedule: Schedule) -> None:
    """Keep a round's schedule, and the name of its run in the checkpoint."""
    meta = {"context": context, "run": run, "method": schedule.method, "qubits": schedule.qubits}
    arrays = {name: getattr(schedule, name) for name in _SCHEDULE_ARRAYS}
    call.mkdir(parents=True, exist_ok=True)
    write_archive(plan_path(call, index), _PLAN, _VERSION, meta, {**schedule.extras, **arrays})


def load_plan(call: Path, index: int) -> tuple[Context, str, Schedule] | None:
    """What `save_plan` has kept, if anything."""
    if not (path := plan_path(call, index)).exists():
        return None
    with _archive(path, _PLAN) as (meta, arrays):
        points, codes, shots = map(arrays.pop, _SCHEDULE_ARRAYS)
        schedule = Schedule(meta["method"], tuple(meta["qubits"]), points, codes, shots, arrays)
        return Context(*meta["context"]), meta["run"], schedule


def save_result(call: Path, result: Result) -> None:
    """Keep a result. A folder that cannot be written to is left to analyse its shots again."""
    arrays: dict[str, np.ndarray] = {}
    notes = [(type(w).__name__, _spelled(w)) for w in result.warnings]
    meta = {**result._asdict(), "outputs": _encoded(result.outputs, arrays), "warnings": notes}
    with suppress(OSError):
        write_archive(call / "result.npz", _RESULT, _VERSION, meta, arrays)


def load_result(call: Path) -> Result | None:
    """What `save_result` has kept, if anything."""
    if not (path := call / "result.npz").exists():
        return None
    with _archive(path, _RESULT) as (meta, arrays):
        notes = [
            getattr(exceptions, kind)(
                Message(*(p if isinstance(p, str) else ObservableList(p) for p in parts))
            )
            for kind, parts in meta["warnings"]
        ]
        outputs = _decoded(meta["outputs"], arrays)
        return Result(Context(*meta["context"]), meta["rounds"], outputs, notes)


def calibration_name(source: Source) -> str | None:
    """The file of a calibration or a model, by its content."""
    if source is None:
        return None
    if isinstance(source, Calibration):
        stored = source.__json_encode__()
        return f"calibrations/{digest([stored['meta'], *stored['arrays'].values()])}.npz"
    return f"calibrations/model-{digest([source.clusters, *stored_detectors(source)])}.npz"


def save_calibration(path: Path, source: Calibration | ReadoutModel) -> None:
    """Write the file of `calibration_name`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(source, Calibration):
        source.save(path)
    else:
        arrays = {f"detector_{k}": array for k, array in enumerate(stored_detectors(source))}
        write_archive(path, _MODEL, _VERSION, {"clusters": source.clusters}, arrays)


def load_calibration(path: Path) -> Calibration | ReadoutModel:
    """What `save_calibration` has written."""
    if not path.name.startswith("model-"):
        return Calibration.load(path)
    with _archive(path, _MODEL) as (meta, arrays):
        return ReadoutModel(meta["clusters"], list(arrays.values()))


@contextmanager
def _archive(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """A file's content, for a block in which any misfit means that it is damaged."""
    _, meta, arrays = read_archive(path, kind, _VERSION)
    try:
        yield meta, arrays
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FileFormatError(f"{path} is damaged ({error!r}).") from error


def _spelled(warning: CremstWarning) -> list[str | tuple[int, ...]]:
    return [
        p.places if isinstance(p, ObservableList) else Message(p) for p in Message(warning).parts
    ]


def _encoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON data, in which an object says what it stands for. Arrays go to ``arrays``."""
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if isinstance(value, BitArray):
        return {"bits": [_encoded(value.array, arrays), value.num_bits]}
    if isinstance(value, DataBin):
        return {"bin": [_encoded(dict(value.items()), arrays), value.shape]}
    if isinstance(value, Mapping):
        return {"dict": [[key, _encoded(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encoded(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    return value


def _decoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    match value:
        case list():
            return [_decoded(item, arrays) for item in value]
        case {"array": name}:
            return arrays[name]
        case {"bits": [packed, width]}:
            return BitArray(_decoded(packed, arrays), width)
        case {"bin": [fields, shape]}:
            return DataBin(**_decoded(fields, arrays), shape=tuple(shape))
        case {"dict": items}:
            return {key: _decoded(item, arrays) for key, item in items}
        case {"tuple": items}:
            return tuple(_decoded(items, arrays))
    return value
