"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import PauliLindbladMap, SparseObservable, SparsePauliOp
from qiskit.transpiler import Target

from ..arguments import Seed, check_qubits
from ..core.labels import parse_preparations
from ..core.shots import ShotTable
from ..exceptions import CalibrationWarning, warn
from ..execution.devices.device import Device
from ..execution.jobs.workload import Workload, workload
from ..formats.archive import FORMAT, FilePath, check_header, read_archive, write_archive
from ..formats.counts.bits import shot_table
from ..model import ReadoutModel
from . import layouts
from .crosstalk.survey import Survey
from .drift.check import DEFAULT_TOLERANCE, DriftReport, drift_report, run_check
from .drift.refresh import fit_refresh, refresh_stage, run_refresh
from .file_format import KIND, VERSION, decode, encode
from .fitting import fit_record
from .lindblad import twirled_map
from .measuring.stages import fit_checkpoint
from .options import DESIGN_OPTIONS, options_without, parse_options
from .record import Link, Origin, Record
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
        table = shot_table(counts, len(qubits), num_circuits=len(codes))
        name = None if backend_name is None else str(backend_name)
        origin = Origin(name, None, datetime.now(UTC), options_without(checked, DESIGN_OPTIONS))
        return announce(fit_record(Survey(table, codes, checked, progress), qubits, origin))

    @classmethod
    def from_checkpoint(
        cls, folder: FilePath, *, progress: bool = True, **options: Any
    ) -> Calibration:
        """Analyse the finished run in a checkpoint folder of `calibrate`, with no backend.

        ``options`` replace those of the latest call on it; see `CalibrationOptions`.
        """
        return announce(fit_checkpoint(folder, options, progress=progress))

    @classmethod
    def load(cls, path: FilePath) -> Calibration:
        """Read a file from `save`. A damaged, oversized or newer one raises `FileFormatError`."""
        return cls(decode(*read_archive(path, KIND, VERSION), path))

    def save(self, path: FilePath) -> None:
        """Write one file at exactly this path, atomically."""
        write_archive(path, KIND, *encode(self._record))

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
    def preparation_errors(self) -> dict[int, float]:
        """By qubit, the chance of starting in 1. For any other it counts as a readout error."""
        return dict(self._record.preparation_errors)

    @property
    def preparation_stds(self) -> dict[int, float]:
        """The standard errors of `preparation_errors`, which all error bars include."""
        return {qubit: var**0.5 for qubit, var in self._record.preparation_variances.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the analysis warned of."""
        return self._record.warnings

    @property
    def shots(self) -> int:
        """The shots behind the fit; after a refresh, those of the refresh."""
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
    def calibration_id(self) -> str | None:
        """The set of pulses that an IBM backend was asked for, if any."""
        return self._record.origin.calibration_id

    @property
    def instruction(self) -> str:
        """The measurement that was calibrated, such as ``"measure"`` or ``"measure_2"``."""
        return self._record.origin.instruction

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

        Z observables need only Z counts with it, and error bars allow for what it leaves out.
        """
        pairs = zip(self._record.uncertainties, self.model.classical().povms, strict=True)
        return Calibration(self._record.with_detectors([fit.classical(m) for fit, m in pairs]))

    def to_pauli_lindblad_map(
        self, num_qubits: int, *, qubits: Iterable[int] | None = None
    ) -> PauliLindbladMap:
        """The errors that measurement twirling leaves, for qiskit-mitigation's ZNE, PEA and PEC.

        Pass it to their ``postprocess`` as ``measure_noise_data``. It has an X generator for each
        subset of each cluster. A qubit that is not calibrated has none, so it is not corrected.

        Args:
            num_qubits: The width of the transpiled circuit, whose qubit q is physical qubit q.
            qubits: The calibrated qubits to keep. The default is all of them.
        """
        return twirled_map(self.model, num_qubits, qubits)

    def updated_target(self, target: Target) -> Target:
        """A copy of ``backend.target`` with these measurement errors, for ``transpile``.

        A qubit's error is its mean chance to be misread, with its neighbours in random states, so
        it includes the crosstalk. Qubits that are not calibrated keep the device's figure.
        """
        return layouts.updated_target(self._record, target)

    def rank_layouts(
        self,
        circuit: QuantumCircuit,
        observable: SparsePauliOp | SparseObservable | str,
        candidates: BackendV2 | Target | Iterable[Iterable[int]],
        *,
        shots: int = 10_000,
    ) -> list[tuple[list[int], float]]:
        """Layouts with the error bar that the readout is foreseen to leave, the smallest first.

        The bar is the shot noise where all terms are near 0. Gate errors do not count.

        Args:
            circuit: The circuit before transpiling.
            observable: On the circuit's own qubits.
            candidates: Lists of the physical qubits on which the circuit's qubits end. Or a backend
                or target, for all layouts on the calibrated qubits that need no swap.
            shots: The total over all bases.
        """
        return layouts.rank_layouts(self._record, circuit, observable, candidates, shots)

    def refreshed(
        self,
        backend: BackendV2 | BaseSamplerV2,
        *,
        shots: int | None = None,
        qpu_seconds: float | None = None,
        checkpoint: FilePath | None = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> Calibration:
        """A new calibration with today's rates, from one job of at most 64 basis states.

        It keeps the clusters, the coherent errors and the preparation errors. If the crosstalk
        itself has changed, a `CalibrationWarning` says so, and stays in its `warnings`.

        Args:
            backend: A backend or a sampler.
            shots: The total over all circuits. The default is a twentieth of the full
                calibration's, and at least 2,000.
            qpu_seconds: A budget of estimated QPU time, in place of that default.
            checkpoint: A folder that keeps the job, from which the same call resumes. Use a new
                one for each refresh.
            seed: Seeds a simulator that is given as a backend.
            progress: Whether long work shows a bar.
        """
        run = self._record, Device(backend, seed=seed), shots, qpu_seconds
        return Calibration(run_refresh(*run, checkpoint=checkpoint, progress=progress))

    def preview_refresh(
        self,
        backend: BackendV2 | BaseSamplerV2,
        *,
        shots: int | None = None,
        qpu_seconds: float | None = None,
    ) -> Workload:
        """What `refreshed` would ask for. Nothing is submitted."""
        device = Device(backend)
        return workload(refresh_stage(self._record, device, shots, qpu_seconds)[0].shots, device)

    def refreshed_from_counts(
        self, preparations: Iterable[str], counts: Any, *, progress: bool = True
    ) -> Calibration:
        """The same as `refreshed`, from all basis states of each cluster, measured elsewhere."""
        table, codes = self._read(preparations, counts)
        return Calibration(fit_refresh(self._record, table, codes, progress=progress))

    def check(
        self,
        backend: BackendV2 | BaseSamplerV2,
        *,
        shots: int = 100_000,
        tolerance: float = DEFAULT_TOLERANCE,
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
        device = Device(backend, seed=seed)
        return run_check(self._record, device, shots, tolerance, checkpoint, progress=progress)

    def check_counts(
        self, preparations: Iterable[str], counts: Any, *, tolerance: float = DEFAULT_TOLERANCE
    ) -> DriftReport:
        """The same as `check`, for any preparations of `qubits` that were measured elsewhere."""
        return drift_report(self._record, *self._read(preparations, counts), tolerance)

    def _read(self, preparations: Iterable[str], counts: Any) -> tuple[ShotTable, np.ndarray]:
        codes = parse_preparations(preparations, len(self.qubits))
        return shot_table(counts, len(self.qubits), num_circuits=len(codes)), codes

    def __repr__(self) -> str:
        return as_text(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._record)

    def __json_encode__(self) -> dict[str, Any]:
        version, meta, arrays = encode(self._record)
        return {"format": FORMAT, "kind": KIND, "version": version, "meta": meta, "arrays": arrays}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Calibration:
        version = check_header(value, "The JSON", KIND, VERSION)
        return cls(decode(version, value["meta"], value["arrays"], "The JSON"))


def announce(record: Record) -> Calibration:
    """A new calibration, with its warnings raised."""
    for note in record.warnings:
        warn(note, CalibrationWarning)
    return Calibration(record)
