"""A calibration's record, to and from JSON metadata and plain arrays.

Version 1 holds a POVM for every cluster. Version 2 holds a classical cluster as its assignment
matrix, and each table of variances only in the columns where it is not 0. It adds the preparation
errors, the scatter, the parts of each link, and what a refresh remembers. Version 3 adds
``calibration_id`` and the option ``instruction``, and is written only if either is set.
"""

from collections.abc import Iterable
from dataclasses import asdict
from datetime import datetime
from math import inf
from typing import Any

import numpy as np

from ..arguments import check_clusters, check_qubits
from ..core.pauli import PREPARATION_LETTERS
from ..exceptions import FileFormatError
from ..limits import MAX_CLUSTER_SIZE
from ..model import ReadoutModel
from .options import CalibrationOptions, errors_for_json
from .record import Link, Origin, Record, Refresh
from .tomography.uncertainty import DetectorUncertainty

KIND, VERSION = "calibration", 3
# Each is stored as pairs of a qubit and a number, which lies from 0 to below this limit.
_BY_QUBIT = {"preparation_errors": 0.5, "preparation_variances": 1, "scatter": inf}

Meta = dict[str, Any]
Arrays = dict[str, np.ndarray]


def encode(record: Record) -> tuple[int, Meta, Arrays]:
    """The oldest version that holds the record whole, and the content."""
    refresh, options = record.refresh, dict(record.origin.options)
    options["preparation_errors"] = errors_for_json(options["preparation_errors"])
    meta = {
        "qubits": record.qubits,
        "clusters": record.model.clusters,
        "links": [asdict(link) for link in record.links],
        "suggested_clusters": record.suggested_clusters,
        "threshold": record.threshold,
        "shots": record.shots,
        "warnings": [str(note) for note in record.warnings],
        **vars(record.origin),
        "options": options,
        "created": record.origin.created.isoformat(),
        **{name: list(getattr(record, name).items()) for name in _BY_QUBIT},
        "refresh": refresh and vars(refresh) | {"first_created": refresh.first_created.isoformat()},
    }
    arrays, model = {"directed_coefficients": record.directed_coefficients}, record.model
    for index, (detector, assignment, coherent) in enumerate(
        zip(record.uncertainties, model.assignment_matrices, model.coherent_sizes, strict=True)
    ):
        components = np.flatnonzero(detector.prior.any(axis=0) | detector.omitted.any(axis=0))
        parts = {
            **({"povm": detector.povm} if coherent else {"assignment": assignment}),
            "preparations": detector.preparations,
            "counts": detector.counts,
            "components": components,
            "prior": detector.prior[:, components],
            "omitted": detector.omitted[:, components],
        }
        arrays |= {f"{name}_{index}": array for name, array in parts.items()}
    if record.origin.calibration_id is not None or record.origin.instruction != "measure":
        return VERSION, meta, arrays
    del meta["calibration_id"]
    options.pop("instruction", None)
    return 2, meta, arrays


def decode(version: int, meta: Meta, arrays: Arrays, source: object) -> Record:
    """The inverse of `encode`, for any version. ``source`` is named if it is damaged."""
    try:
        return _record(*(_from_version_1(meta, arrays) if version == 1 else (meta, arrays)))
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise FileFormatError(
            f"{source} is not a whole calibration ({error!r}). Use another copy."
        ) from error


def _from_version_1(meta: Meta, arrays: Arrays) -> tuple[Meta, Arrays]:
    every_column = {
        f"components_{index}": np.arange(arrays[f"prior_{index}"].shape[1])
        for index in range(len(meta["clusters"]))
    }
    added = {"options": {**meta["options"], "preparation_errors": None}, "refresh": None}
    return meta | dict.fromkeys(_BY_QUBIT, ()) | added, arrays | every_column


def _record(meta: Meta, arrays: Arrays) -> Record:
    qubits, clusters = check_qubits(meta["qubits"]), check_clusters(meta["clusters"])
    if max(map(len, clusters)) > MAX_CLUSTER_SIZE:
        raise ValueError("a cluster is too large")
    forms = ["assignment" if f"assignment_{k}" in arrays else "povm" for k in range(len(clusters))]
    model = ReadoutModel(clusters, [arrays[f"{form}_{k}"] for k, form in enumerate(forms)])
    coefficients = arrays["directed_coefficients"]
    by_qubit = {name: {q: float(value) for q, value in meta[name]} for name in _BY_QUBIT}
    for name, limit in _BY_QUBIT.items():
        _check_range(by_qubit[name].values(), limit, name)
    links = tuple(map(_link, meta["links"]))
    named = set().union(*by_qubit.values(), *(link.qubits for link in links))
    if (
        sorted(model.qubits) != sorted(qubits)
        or coefficients.shape != (len(qubits),) * 2
        or not named.issubset(qubits)
        or by_qubit["preparation_errors"].keys() != by_qubit["preparation_variances"].keys()
    ):
        raise ValueError("its parts are of different qubits")
    detectors = [
        _detector(arrays, index, povm, cluster, by_qubit)
        for index, (cluster, povm) in enumerate(zip(clusters, model.povms, strict=True))
    ]
    return Record(
        qubits=qubits,
        model=model,
        uncertainties=tuple(detectors),
        links=links,
        suggested_clusters=check_clusters(meta["suggested_clusters"]),
        directed_coefficients=coefficients,
        threshold=float(meta["threshold"]),
        shots=int(meta["shots"]),
        warnings=tuple(map(str, meta["warnings"])),
        origin=_origin(meta),
        preparation_errors=by_qubit["preparation_errors"],
        preparation_variances=by_qubit["preparation_variances"],
        scatter=by_qubit["scatter"],
        refresh=None if meta["refresh"] is None else _refresh(meta["refresh"]),
    )


def _detector(
    arrays: Arrays,
    index: int,
    povm: np.ndarray,
    cluster: tuple[int, ...],
    by_qubit: dict[str, dict[int, float]],
) -> DetectorUncertainty:
    preparations, counts, components, *stored = (
        arrays[f"{name}_{index}"]
        for name in ("preparations", "counts", "components", "prior", "omitted")
    )
    size = len(povm)
    if (
        counts.shape[1:] != (size,)
        or preparations.shape != (len(counts), len(cluster))
        or preparations.dtype != np.uint8
        or preparations.max() >= len(PREPARATION_LETTERS)
        or any(table.shape != (size, len(components)) or not (table >= 0).all() for table in stored)
        or not ((counts >= 0).all() and (counts.sum(axis=1) > 0).all())
    ):
        raise ValueError("a detector's uncertainty does not fit its POVM")
    prior, omitted = np.zeros((2, size, size**2))
    prior[:, components], omitted[:, components] = stored
    excited, variances = (
        np.array([by_qubit[name].get(qubit, 0.0) for qubit in cluster])
        for name in ("preparation_errors", "preparation_variances")
    )
    return DetectorUncertainty(povm, preparations, counts, prior, omitted, excited, variances)


def _link(stored: Meta) -> Link:
    first, second = check_qubits(stored["qubits"])
    shifts = stored.get("shifts")
    fields: Meta = stored | {"qubits": (first, second), "shifts": shifts and tuple(shifts)}
    link = Link(**fields)
    if shifts is not None and len(shifts) != len(link.qubits):
        raise ValueError("a link needs a shift for each of its qubits")
    sizes = (link.size, link.uncertainty or 0, link.covariance or 0, *(shifts or ()))
    _check_range(sizes, inf, "a link")
    return link


def _origin(meta: Meta) -> Origin:
    options = dict(meta["options"])
    # JSON has turned their tuples into lists, and their keys into strings.
    nested = {name: options[name] for name in ("clusters", "preparation_errors")}
    checked = vars(CalibrationOptions(**nested))
    options |= {name: checked[name] for name in nested}
    if "design" in options:
        options.setdefault("instruction", "measure")
    created = datetime.fromisoformat(meta["created"])
    return Origin(
        meta["backend_name"], meta["rep_delay"], created, options, meta.get("calibration_id")
    )


def _refresh(stored: Meta) -> Refresh:
    return Refresh(
        datetime.fromisoformat(stored["first_created"]),
        int(stored["first_shots"]),
        bool(stored["rotated"]),
        tuple((int(first), int(second)) for first, second in stored["new_links"]),
    )


def _check_range(values: Iterable[float], limit: float, name: str) -> None:
    if not all(0 <= value < limit for value in values):
        raise ValueError(f"{name} holds an impossible number")
