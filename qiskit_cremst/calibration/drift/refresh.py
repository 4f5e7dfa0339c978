r"""Today's rates for a calibration's clusters, from basis states alone.

A basis state x shows only the diagonal of a POVM, which is the assignment matrix A. So a refresh is

.. math::
    M'_y = M_y + \sum_x (A'_{y x} - A_{y x})\, |x\rangle\langle x|,

with A' fitted to the new counts alone. The coherent part changes only if M' would not be positive.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from ...core.progress import track
from ...core.shots import ShotTable
from ...exceptions import CalibrationWarning, warn
from ...execution.call import Call
from ...execution.checkpoints.checkpoint import Checkpoint
from ...execution.devices.device import Device
from ...execution.jobs.rows import CircuitRows
from ...formats.archive import FilePath
from .. import fitting
from ..crosstalk.links import find_links
from ..crosstalk.pair_tallies import PairTallies
from ..measuring.design import Budget, DefaultShots, Stage, even_stage, shuffled_rows
from ..measuring.stages import stored_stage
from ..preparation_errors import conflict_warnings
from ..record import Link, Origin, Record, Refresh
from ..tomography.fit import ClusterTally, contradicts, fit_rates, tally_clusters
from ..tomography.misfit import has_fallen_apart
from .check import DEFAULT_TOLERANCE, circuits_like, unknown_links, was_rotated

_RUN_NAME = "refresh"
# On ibm_perth this few shots remove most of the error of drift; see benchmarks/refresh.py.
_DEFAULT_SHARE = 1 / 20
# With fewer by default, a flip rate of 2% would be off by more than a drift worth refreshing.
_LEAST_DEFAULT_SHOTS = 2_000
# With 2^6 circuits, the source of new crosstalk stands out among a thousand qubits.
_ROW_BITS = 6
_LINKS_NAMED = 6


def refresh_stage(
    record: Record,
    device: Device,
    shots: int | None,
    qpu_seconds: float | None,
    resumed: Checkpoint | None = None,
) -> tuple[Stage, Budget]:
    """Every cluster's basis states, in a random order, so that drift does not follow a qubit."""
    device.check_qubits(record.qubits)
    rng = np.random.default_rng(2)
    codes = rng.permutation(shuffled_rows(record.columns, 2, _ROW_BITS, rng))
    if shots is None:
        usual = int(_DEFAULT_SHARE * _history(record).first_shots)
        shots = DefaultShots(max(usual, _LEAST_DEFAULT_SHOTS))
    budget = Budget.of(shots, qpu_seconds, device, resumed=resumed)
    budget.check(len(codes))
    return even_stage(codes, budget.shots) if resumed is None else stored_stage(resumed), budget


def run_refresh(
    record: Record,
    device: Device,
    shots: int | None,
    qpu_seconds: float | None,
    *,
    checkpoint: FilePath | None,
    progress: bool,
) -> Record:
    """Measure and fit a refresh, or resume the one in the checkpoint."""
    resumed = None if checkpoint is None else Checkpoint.open(checkpoint, _RUN_NAME)
    if resumed is not None and record.refresh and resumed.created <= record.origin.created:
        raise ValueError(
            f"The checkpoint {resumed.folder} holds an earlier refresh, whose rates are no newer "
            "than this calibration's. Use a new folder for each refresh."
        )
    stage, budget = refresh_stage(record, device, shots, qpu_seconds, resumed)
    circuits = circuits_like(record, stage.codes, device)
    extra = budget.as_extra() | {"rep_delay": device.rep_delay, "clusters": record.model.clusters}
    with Call(checkpoint, device, progress=progress) as call:
        rows = CircuitRows(circuits, stage.shots, record.qubits, device)
        run = call.run(_RUN_NAME, rows, "Refresh", extra=extra)
        fresh = fit_refresh(record, run.table(), stage.codes, progress=progress)
    before = record.origin
    name, rep_delay = device.name or before.backend_name, device.rep_delay or before.rep_delay
    origin = Origin(name, rep_delay, run.started, before.options, device.calibration_id)
    return replace(fresh, origin=origin)


def fit_refresh(record: Record, table: ShotTable, codes: np.ndarray, *, progress: bool) -> Record:
    """The record with the rates of these counts. What they newly show is raised as warnings."""
    tallies = _basis_tallies(record, table, codes)
    fits: Iterable = map(fit_rates, record.uncertainties, tallies)
    fits = track(fits, total=len(tallies), description="Fitting clusters", enabled=progress)
    detectors, converged = zip(*fits, strict=True)
    found = unknown_links(record, find_links(PairTallies.of(table, codes)), DEFAULT_TOLERANCE)
    latest = {link.qubits: link for link in (*record.links, *found)}
    links = sorted(latest.values(), key=lambda link: -link.size)
    history = _history(record)
    new_pairs = tuple(dict.fromkeys((*history.new_links, *(link.qubits for link in found))))
    fresh = replace(
        record.with_detectors(detectors),
        links=tuple(links),
        shots=int(table.shots.sum()),
        origin=replace(record.origin, created=datetime.now(UTC)),
        refresh=replace(history, new_links=new_pairs),
    )
    apart, too_warm = [], []
    for cluster, earlier, warm, tally in zip(
        record.model.clusters, record.uncertainties, fresh.uncertainties, tallies, strict=True
    ):
        if has_fallen_apart(earlier, tally):
            apart.append(cluster)
        if np.any(warm.excited):
            pure, _ = fit_rates(replace(earlier, excited=0.0), tally)
            if contradicts(pure, warm):
                too_warm.append(cluster)
    news = [
        *_structure_warnings([link for link in links if link.qubits in new_pairs], apart),
        *conflict_warnings(too_warm),
        *fitting.fit_warnings(fresh, tallies, converged),
    ]
    for note in news:
        warn(note, CalibrationWarning)
    first_links = tuple(link for link in links if link.qubits not in new_pairs)
    return replace(
        fresh, warnings=(*news, *fitting.link_warnings(replace(fresh, links=first_links)))
    )


def _history(record: Record) -> Refresh:
    return record.refresh or Refresh(record.origin.created, record.shots, was_rotated(record))


def _basis_tallies(record: Record, table: ShotTable, codes: np.ndarray) -> list[ClusterTally]:
    if codes.max() > 1:
        raise ValueError(
            "A refresh takes basis states alone, labelled with 0 and 1. Leave out the other "
            "circuits, or make a new calibration with Calibration.from_counts."
        )
    tallies = tally_clusters(table, codes, record.columns)
    for cluster, tally in zip(record.model.clusters, tallies, strict=True):
        if len(tally.preparations) < 2 ** len(cluster):
            raise ValueError(
                f"The preparations hold {len(tally.preparations)} of the {2 ** len(cluster)} basis "
                f"states of the cluster {cluster}. Prepare every combination of 0 and 1 on it."
            )
    return tallies


def _structure_warnings(
    new_links: Sequence[Link], apart: Sequence[tuple[int, ...]]
) -> Iterator[str]:
    if new_links:
        named = ", ".join(
            f"{link.qubits} (size {link.size:.2g})" for link in new_links[:_LINKS_NAMED]
        )
        rest = len(new_links) - _LINKS_NAMED
        yield (
            f"The structure has changed: crosstalk between clusters is new or has grown, on {named}"
            f"{f' and {rest} smaller links' * (rest > 0)}. A refresh keeps the clusters, so it is "
            "not mitigated, and widens the error bars. Calibrate again."
        )
    if apart:
        yield (
            f"The structure has changed: the crosstalk within the clusters {apart} has gone from "
            "the basis states. The rates are right, but the coherent errors may have changed too. "
            "Calibrate again."
        )
