"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ..arguments import Seed, check_count, check_qubits
from ..core.labels import parse_preparations
from ..exceptions import CalibrationWarning, ExecutionError, warn
from ..execution.circuits import preparation_circuits
from ..execution.device import Device
from ..execution.series import Series
from ..formats.archive import FORMAT, FilePath, check_header, read_archive, write_archive
from ..formats.counts import shot_table
from ..limits import MAX_SHOTS
from ..model import ReadoutModel
from . import file_format
from .design import check_budget, even_stage
from .drift import DriftReport, check_rows, drift_report, warn_if_foreign
from .options import DESIGN_OPTIONS, options_without, parse_options
from .record import Link, Origin, Record
from .stages import Measured, fit_stages, read_stages, stage_count
from .summary import as_html, as_text


class Calibration:
    """A fitted detector, with its uncertainty and its origin.

    Get one from `calibrate`, `from_counts`, `from_checkpoint` or `load`; the constructor is not
    public. Printing it, or showing it in a notebook, gives a summary.
    """

    def __init__(self, record: Record) -> None:
        if not isinstance(record, Record):
            raise TypeError("Make a Calibration with calibrate, Calibration.from_counts or load.")
        self._record = record

    @classmethod
    def from_counts(
        cls,
        preparations: Iterable[str],
        counts: Any,
        *,
        qubits: Iterable[int] | None = None,
        backend_name: str | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Calibration:
        """Analyse data that were taken elsewhere.

        Args:
            preparations: One label for each circuit, of the letters ``0 1 + - r l a b c``. They
                must be informationally complete on every qubit, or use only ``0`` and ``1``,
                which gives a classical model. Labels may repeat.
            counts: One counts mapping or ``BitArray`` for each label, or a whole result.
            qubits: The physical qubits; the rightmost letter and bit are ``qubits[0]``. The
                default is 0, 1, 2, ...
            backend_name: Where the data were taken. Using the calibration elsewhere then warns.
            progress: Whether long work shows a bar.
            **options: See `CalibrationOptions`.

        >>> counts = [{"0": 980, "1": 20}, {"0": 50, "1": 950}]
        >>> calibration = Calibration.from_counts(["0", "1"], counts, qubits=[7])
        >>> calibration.model.assignment_matrices[0].round(3).tolist()
        [[0.98, 0.05], [0.02, 0.95]]
        """
        checked = parse_options(options, measuring=False)
        qubits = None if qubits is None else check_qubits(qubits)
        codes = parse_preparations(preparations, None if qubits is None else len(qubits))
        qubits = qubits or check_qubits(range(codes.shape[1]))
        stage = Measured(codes, shot_table(counts, len(qubits), num_circuits=len(codes)))
        name = None if backend_name is None else str(backend_name)
        origin = Origin(name, None, datetime.now(UTC), options_without(checked, DESIGN_OPTIONS))
        return announce(fit_stages([stage], qubits, checked, origin, progress=progress))

    @classmethod
    def from_checkpoint(
        cls, folder: FilePath, *, progress: bool = True, **options: Any
    ) -> Calibration:
        """Analyse the finished run in a checkpoint folder of `calibrate`, with no backend.

        ``options`` replace those of the run; see `CalibrationOptions`.
        """
        first, stages = read_stages(folder)
        stored = parse_options(first.extra["options"], measuring=True)
        if len(stages) < stage_count(stored):
            raise ExecutionError(
                f"The run in {folder} lacks its second stage. Repeat the call to calibrate with "
                "this checkpoint, to fetch or run it.",
                first.folder,
            )
        parse_options(options_without(stored, DESIGN_OPTIONS) | options, measuring=False)
        checked = replace(stored, **options)
        origin = Origin(first.device_name, first.extra["rep_delay"], first.created, vars(checked))
        return announce(fit_stages(stages, first.qubits, checked, origin, progress=progress))

    @classmethod
    def load(cls, path: FilePath) -> Calibration:
        """Read a file from `save`. A damaged, oversized or newer one raises `FileFormatError`."""
        _, meta, arrays = read_archive(path, file_format.KIND, file_format.VERSION)
        return cls(file_format.decode(meta, arrays, path))

    def save(self, path: FilePath) -> None:
        """Write one file at exactly this path, atomically."""
        write_archive(
            path, file_format.KIND, file_format.VERSION, *file_format.encode(self._record)
        )

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits, in the order given."""
        return self._record.qubits

    @property
    def model(self) -> ReadoutModel:
        """The fitted detector."""
        return self._record.model

    @property
    def clusters(self) -> tuple[tuple[int, ...], ...]:
        """The model's clusters, in physical qubits."""
        return self.model.clusters

    @property
    def suggested_clusters(self) -> tuple[tuple[int, ...], ...]:
        """The clusters that the data call for, even if the preparations cannot determine them."""
        return self._record.suggested_clusters

    @property
    def links(self) -> tuple[Link, ...]:
        """Every significant link, the largest first."""
        return self._record.links

    @property
    def directed_coefficients(self) -> np.ndarray:
        """The paper's ``c[i, j]``, the effect of ``qubits[j]`` on the readout of ``qubits[i]``.

        It is NaN where the preparations are not informationally complete on the pair.
        """
        return self._record.directed_coefficients.copy()

    @property
    def coefficients(self) -> np.ndarray:
        """The symmetric correlation coefficients, in the order of `qubits`."""
        return (self._record.directed_coefficients + self._record.directed_coefficients.T) / 2

    @property
    def threshold(self) -> float:
        """The distance ``d² = 1 - c`` at which hierarchical clustering cuts the dendrogram."""
        return self._record.threshold

    @property
    def shot_overheads(self) -> Mapping[int, float]:
        """By qubit, the shots that match one shot of an ideal detector, for a one-qubit Pauli.

        Across clusters, the overheads of a term's qubits multiply. A dead qubit's is infinite.
        """
        return MappingProxyType(self._record.shot_overheads)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the analysis warned of."""
        return self._record.warnings

    @property
    def shots(self) -> int:
        """The shots behind the fit."""
        return self._record.shots

    @property
    def backend_name(self) -> str | None:
        """The backend's name, if known."""
        return self._record.origin.backend_name

    @property
    def rep_delay(self) -> float | None:
        """The seconds between shots, if known."""
        return self._record.origin.rep_delay

    @property
    def created(self) -> datetime:
        """When the run started; for counts taken elsewhere, when they were analysed."""
        return self._record.origin.created

    @property
    def options(self) -> Mapping[str, Any]:
        """The `CalibrationOptions` that were used, by name."""
        return MappingProxyType(self._record.origin.options)

    def classical(self) -> Calibration:
        """This calibration without its coherent errors, which are then left uncorrected.

        Z observables need only Z counts with it, and error bars keep the rest of its uncertainty.
        """
        model = self.model.classical()
        detectors = tuple(
            detector.classical(povm)
            for detector, povm in zip(self._record.uncertainties, model.povms, strict=True)
        )
        return Calibration(replace(self._record, model=model, uncertainties=detectors))

    def check(
        self,
        backend: BackendV2 | BaseSamplerV2,
        *,
        shots: int = 100_000,
        tolerance: float = 0.005,
        checkpoint: FilePath | None = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> DriftReport:
        """Run at most 48 circuits, and say whether the calibration still fits the device.

        Args:
            backend: A backend or a sampler.
            shots: The total over all circuits.
            tolerance: A change in probability below this is not reported, however significant.
            checkpoint: A folder that keeps the jobs, from which the same call resumes. Use a new
                one for each check.
            seed: Seeds a simulator that is given as a backend.
            progress: Whether long work shows a bar.
        """
        _check_tolerance(tolerance)
        device, codes = Device(backend, seed=seed), check_rows(self._record)
        check_budget(check_count(shots, "shots", most=MAX_SHOTS), len(codes))
        warn_if_foreign(self._record, device.name, device.rep_delay)
        circuits = preparation_circuits(codes, self.qubits, device.target)
        with Series(checkpoint, device, self.qubits, progress=progress).call("Check") as run:
            table = run(circuits, even_stage(codes, int(shots)).shots)
            return drift_report(self._record, table, codes, tolerance)

    def check_counts(
        self, preparations: Iterable[str], counts: Any, *, tolerance: float = 0.005
    ) -> DriftReport:
        """The same as `check`, for any preparations of `qubits` that were measured elsewhere."""
        _check_tolerance(tolerance)
        codes = parse_preparations(preparations, len(self.qubits))
        table = shot_table(counts, len(self.qubits), num_circuits=len(codes))
        return drift_report(self._record, table, codes, tolerance)

    def __repr__(self) -> str:
        return as_text(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._record)

    def __json_encode__(self) -> dict[str, Any]:
        meta, arrays = file_format.encode(self._record)
        header = {"format": FORMAT, "kind": file_format.KIND, "version": file_format.VERSION}
        return {**header, "meta": meta, "arrays": arrays}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Calibration:
        check_header(value, "The JSON", file_format.KIND, file_format.VERSION)
        return cls(file_format.decode(value["meta"], value["arrays"], "The JSON"))


def announce(record: Record) -> Calibration:
    """A new calibration, with its warnings raised."""
    for note in record.warnings:
        warn(note, CalibrationWarning)
    return Calibration(record)


def _check_tolerance(tolerance: float) -> None:
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance is a probability, from 0 to 1, not {tolerance!r}.")
