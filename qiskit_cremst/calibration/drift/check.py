"""Whether a calibration still fits its device."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import hypot

import numpy as np
from qiskit import QuantumCircuit

from ...core.pauli import TETRAHEDRON
from ...core.shots import ShotTable
from ...exceptions import StaleCalibrationWarning, warn
from ...execution.call import Call
from ...execution.checkpoints.checkpoint import name_of_circuits
from ...execution.circuits.rotations import preparation_circuits
from ...execution.devices.device import Device
from ...execution.jobs.rows import CircuitRows
from ...formats.archive import FilePath
from ..crosstalk.links import find_links, physical_links
from ..crosstalk.pair_tallies import PairTallies
from ..measuring.design import Budget, even_stage, shuffled_rows
from ..measuring.repeated_readout import measured_by, measurement
from ..record import Link, Record
from ..tomography.basis import rotated_qubits
from ..tomography.fit import tally_clusters
from ..tomography.misfit import misfit

# A smaller change in a probability is within the noise of a usual measurement of 10,000 shots.
DEFAULT_TOLERANCE = 0.005
# The chance that a check of a whole device reports a drift where there is none.
_FALSE_ALARM_RATE = 1e-3
# Enough to see each qubit's coherent errors change, and few enough to keep a check short.
_TETRAHEDRAL_ROWS = 16
# Of thirty links that stayed as they were, one seems to grow this much once in a thousand checks.
_GROWTH_SIGMAS = 4


@dataclass(frozen=True)
class ClusterDrift:
    """How one cluster's fresh counts compare with its calibration.

    Attributes:
        qubits: The cluster.
        shift: The root-mean-square change in outcome probabilities, with the noise taken out.
        significance: The evidence for any change, in standard deviations.
        drifted: Whether the change is both significant and above the tolerance.
    """

    qubits: tuple[int, ...]
    shift: float
    significance: float
    drifted: bool


@dataclass(frozen=True)
class DriftReport:
    """The result of `Calibration.check`.

    Attributes:
        clusters: One entry for each cluster.
        new_links: Crosstalk between clusters that is new, or has grown, by the tolerance.
    """

    clusters: tuple[ClusterDrift, ...]
    new_links: tuple[Link, ...]

    @property
    def drifted(self) -> tuple[tuple[int, ...], ...]:
        """The clusters that changed."""
        return tuple(cluster.qubits for cluster in self.clusters if cluster.drifted)

    @property
    def fits(self) -> bool:
        """Whether the calibration still describes the device."""
        return not self.drifted and not self.new_links

    def __str__(self) -> str:
        if self.fits:
            largest = max(cluster.shift for cluster in self.clusters)
            return f"The calibration still fits. The largest shift is {largest:.4f}."
        remedy = "Calibrate again." if self.new_links else "Refresh it, or calibrate again."
        lines = ["The calibration does not fit the device. " + remedy]
        lines += [
            f"  cluster {cluster.qubits}: shift {cluster.shift:.4f}, {cluster.significance:.0f}σ"
            for cluster in self.clusters
            if cluster.drifted
        ]
        lines += [f"  new link {link.qubits}: size {link.size:.4f}" for link in self.new_links]
        return "\n".join(lines)


def was_rotated(record: Record) -> bool:
    """Whether the calibration knows how every qubit reads other than basis states."""
    if record.refresh is not None:
        return record.refresh.rotated
    return all(rotated_qubits(detector.preparations).all() for detector in record.uncertainties)


def check_rows(record: Record) -> np.ndarray:
    """Every cluster's basis states and, if it was calibrated with them, a few rotated states."""
    rng, columns = np.random.default_rng(1), sorted(record.columns)
    basis = shuffled_rows(columns, 2, 3, rng)
    if not was_rotated(record):
        return basis
    rotated = TETRAHEDRON[shuffled_rows(columns, 4, 2, rng)]
    return np.concatenate([basis, rng.permutation(rotated)[:_TETRAHEDRAL_ROWS]])


def run_check(
    record: Record,
    device: Device,
    shots: int,
    tolerance: float,
    checkpoint: FilePath | None,
    *,
    progress: bool,
) -> DriftReport:
    """Measure `check_rows`, and compare the counts with the record."""
    _check_tolerance(tolerance)
    codes, budget = check_rows(record), Budget.of(shots, None, device)
    budget.check(len(codes))
    circuits = circuits_like(record, codes, device)
    rows = CircuitRows(
        circuits, even_stage(codes, budget.shots).shots, record.qubits, device, rounded=True
    )
    with Call(checkpoint, device, progress=progress) as call:
        table = call.run(f"{name_of_circuits(circuits, rows.asked_shots)}-0", rows, "Check").table()
        return drift_report(record, table, codes, tolerance)


def circuits_like(record: Record, codes: np.ndarray, device: Device) -> list[QuantumCircuit]:
    """These preparations, measured as the record's were."""
    warn_if_other_detector(record, device, record.origin.instruction)
    instruction = measurement(record.origin.instruction, record.qubits, device.target)
    return measured_by(instruction, preparation_circuits(codes, record.qubits, device.target))


def drift_report(
    record: Record, table: ShotTable, codes: np.ndarray, tolerance: float
) -> DriftReport:
    """Compare counts on the record's qubits with its model."""
    _check_tolerance(tolerance)
    clusters, entries = record.model.clusters, []
    misfits = map(misfit, record.uncertainties, tally_clusters(table, codes, record.columns))
    for cluster, (shift, significance, p_value) in zip(clusters, misfits, strict=True):
        drifted = p_value * len(clusters) < _FALSE_ALARM_RATE and shift > tolerance
        entries.append(ClusterDrift(cluster, shift, significance, drifted))
    # So few circuits cannot tell one qubit's preparation from another's, but covariances hold.
    links = [link for link in find_links(PairTallies.of(table, codes)) if link.kind == "covariance"]
    return DriftReport(tuple(entries), unknown_links(record, links, tolerance))


def unknown_links(record: Record, found: Iterable[Link], tolerance: float) -> tuple[Link, ...]:
    """The cut links among those of `find_links` that exceed the known ones by the tolerance."""
    known = {link.qubits: link for link in record.links}
    return tuple(
        link
        for link in physical_links(found, record.qubits, record.model.clusters)
        if not (link.kept or link.could_be_drift)
        and _growth(known.get(link.qubits), link) > tolerance
    )


def _growth(before: Link | None, link: Link) -> float:
    """How much larger a link is for certain: ``s − s₀ − 4 sqrt(σ² + σ₀²)``."""
    if before is None:
        return link.size
    # A file of version 1 has no uncertainties, and sizes a link by one of its effects alone.
    if before.uncertainty is None or link.uncertainty is None:
        return 0.0
    return link.size - before.size - _GROWTH_SIGMAS * hypot(link.uncertainty, before.uncertainty)


def warn_if_other_detector(
    record: Record | None, device: Device, instruction: str = "measure"
) -> None:
    """`warn_if_foreign`, and warn of another set of pulses or another instruction."""
    warn_if_foreign(record, device.name, device.rep_delay)
    if record is None:
        return
    # A calibration from counts knows neither its delay nor its calibration_id.
    knows_id = record.origin.rep_delay is not None
    for name, taken, used, known in (
        ("instruction", record.origin.instruction, instruction, True),
        ("calibration_id", record.origin.calibration_id, device.calibration_id, knows_id),
    ):
        if known and taken != used:
            warn(
                f"The calibration was taken with {name}={taken!r}, but is used with {used!r}, "
                f"which is another detector. Calibrate with {name}={used!r}.",
                StaleCalibrationWarning,
            )


def warn_if_foreign(record: Record | None, name: str | None, rep_delay: float | None) -> None:
    """Warn if data come from another device, or other timing, than the calibration's."""
    if record is None:
        return
    origin = record.origin
    if name is not None and origin.backend_name is not None and name != origin.backend_name:
        warn(
            f"The calibration was taken on the backend {origin.backend_name!r}, but is used on "
            f"{name!r}. Calibrate this backend.",
            StaleCalibrationWarning,
        )
    elif rep_delay and origin.rep_delay and not np.isclose(rep_delay, origin.rep_delay, atol=0):
        warn(
            f"The calibration was taken with rep_delay={origin.rep_delay:g} s, but is used with "
            f"{rep_delay:g} s, which changes how well qubits reset. Use the same delay.",
            StaleCalibrationWarning,
        )


def _check_tolerance(tolerance: float) -> None:
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance is a probability, from 0 to 1, not {tolerance!r}.")
