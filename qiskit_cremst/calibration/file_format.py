"""A calibration's record, to and from JSON metadata and plain arrays."""

from dataclasses import asdict
from datetime import datetime
from typing import Any

import numpy as np

from ..arguments import check_clusters, check_qubits
from ..core.pauli import PREPARATION_LETTERS
from ..exceptions import FileFormatError
from ..limits import MAX_CLUSTER_SIZE
from ..model import ReadoutModel
from .record import Link, Origin, Record
from .tomography.uncertainty import DetectorUncertainty

KIND, VERSION = "calibration", 1
_DETECTOR_ARRAYS = ("povm", "preparations", "counts", "prior", "omitted")


def encode(record: Record) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The metadata and arrays of the current format version."""
    meta = {
        "qubits": record.qubits,
        "clusters": record.model.clusters,
        "links": [asdict(link) for link in record.links],
        "suggested_clusters": record.suggested_clusters,
        "threshold": record.threshold,
        "shots": record.shots,
        "warnings": record.warnings,
        **vars(record.origin),
        "created": record.origin.created.isoformat(),
    }
    arrays = {
        f"{name}_{index}": getattr(detector, name)
        for index, detector in enumerate(record.uncertainties)
        for name in _DETECTOR_ARRAYS
    }
    return meta, {**arrays, "directed_coefficients": record.directed_coefficients}


def decode(meta: dict[str, Any], arrays: dict[str, np.ndarray], source: object) -> Record:
    """The inverse of `encode`. ``source`` names the file in errors."""
    try:
        return _decode(meta, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise FileFormatError(
            f"{source} is not a whole calibration ({error!r}). Use another copy."
        ) from error


def _decode(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
    qubits, clusters = check_qubits(meta["qubits"]), check_clusters(meta["clusters"])
    if max(map(len, clusters)) > MAX_CLUSTER_SIZE:
        raise ValueError("a cluster is too large")
    model = ReadoutModel(clusters, [arrays[f"povm_{index}"] for index in range(len(clusters))])
    coefficients = arrays["directed_coefficients"]
    if sorted(model.qubits) != sorted(qubits) or coefficients.shape != (len(qubits),) * 2:
        raise ValueError("its parts are of different qubits")
    detectors = [
        DetectorUncertainty(povm, *(arrays[f"{name}_{index}"] for name in _DETECTOR_ARRAYS[1:]))
        for index, povm in enumerate(model.povms)
    ]
    for cluster, detector in zip(clusters, detectors, strict=True):
        _check_detector(detector, len(cluster))
    options = dict(meta["options"])
    if options["clusters"] is not None:
        options["clusters"] = check_clusters(options["clusters"])
    return Record(
        qubits=qubits,
        model=model,
        uncertainties=tuple(detectors),
        links=tuple(Link(**{**link, "qubits": tuple(link["qubits"])}) for link in meta["links"]),
        suggested_clusters=check_clusters(meta["suggested_clusters"]),
        directed_coefficients=coefficients,
        threshold=float(meta["threshold"]),
        shots=int(meta["shots"]),
        warnings=tuple(map(str, meta["warnings"])),
        origin=Origin(
            meta["backend_name"],
            meta["rep_delay"],
            datetime.fromisoformat(meta["created"]),
            options,
        ),
    )


def _check_detector(detector: DetectorUncertainty, qubits: int) -> None:
    shape = (2**qubits, 4**qubits)
    if (
        detector.counts.shape[1:] != (2**qubits,)
        or detector.preparations.shape != (len(detector.counts), qubits)
        or detector.preparations.dtype != np.uint8
        or detector.preparations.max() >= len(PREPARATION_LETTERS)
        or (detector.prior.shape, detector.omitted.shape) != (shape, shape)
        or not ((detector.counts >= 0).all() and (detector.shots > 0).all())
        or not (np.minimum(detector.prior, detector.omitted) >= 0).all()
    ):
        raise ValueError("a detector's uncertainty does not fit its POVM")
