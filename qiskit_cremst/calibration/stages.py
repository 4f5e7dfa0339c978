"""Measured stages, and their analysis as one calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.labels import parse_preparations
from ..core.shots import ShotTable
from ..exceptions import FileFormatError
from ..execution.checkpoint import Checkpoint
from ..formats.archive import FilePath
from .crosstalk.survey import Survey
from .fitting import fit_record
from .options import CalibrationOptions
from .record import Origin, Record

STAGE_NAMES = ("stage1", "stage2")


@dataclass(frozen=True)
class Measured:
    """One stage's preparation codes and bits."""

    codes: np.ndarray
    table: ShotTable


def stage_count(options: CalibrationOptions) -> int:
    """Given clusters leave nothing to discover, so they need one stage."""
    return 1 if options.clusters is not None else options.stages


def fit_stages(
    stages: Sequence[Measured],
    qubits: tuple[int, ...],
    options: CalibrationOptions,
    origin: Origin,
    *,
    progress: bool,
) -> Record:
    """Pool the stages. Statistical clustering looks again at all the data, with more power."""
    codes = np.concatenate([stage.codes for stage in stages])
    table = ShotTable.concatenate([stage.table for stage in stages])
    survey = Survey(stages[0].table, stages[0].codes, options, progress)
    if options.clustering == "statistical" and len(stages) > 1:
        survey = Survey(table, codes, options, progress, first_stage=survey)
    return fit_record(table, codes, qubits, survey, origin)


def read_stages(folder: FilePath) -> tuple[Checkpoint, list[Measured]]:
    """The first stage's checkpoint, and all the stages whose data are whole."""
    first, second = (Checkpoint.open(folder, name) for name in STAGE_NAMES)
    if first is None:
        raise FileFormatError(f"{folder} holds no calibration run. Check the path.")
    runs = [first, second] if second is not None and second.complete else [first]
    return first, [Measured(parse_preparations(run.labels), run.table()) for run in runs]
