"""Measured stages, in memory and in a checkpoint, and their analysis as one calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...core.labels import parse_preparations
from ...core.shots import ShotTable
from ...exceptions import ExecutionError, FileFormatError
from ...execution.checkpoints.checkpoint import Checkpoint
from ...execution.jobs.reading import with_width
from ...formats.archive import FilePath, read_archive, to_json, write_archive
from ..crosstalk.survey import Survey
from ..fitting import fit_record
from ..options import (
    DESIGN_OPTIONS,
    CalibrationOptions,
    fitting_options,
    options_without,
    parse_options,
)
from ..preparation_errors import Repeats
from ..record import Origin, Record
from .design import Stage

STAGE_NAMES = ("stage1", "stage2")
# They lie apart from the manifest, which a resumed run must match.
_FIT_OPTIONS = Path(STAGE_NAMES[0], "fit_options.npz")
_FIT_OPTIONS_KIND, _FIT_OPTIONS_VERSION = "fit options", 1


@dataclass(frozen=True)
class Measured:
    """One stage, with the bits of all its circuits."""

    stage: Stage
    bits: ShotTable

    @property
    def codes(self) -> np.ndarray:
        """The preparations of the circuits that measure once."""
        return self.stage.codes[self.stage.repeated :]

    @cached_property
    def table(self) -> ShotTable:
        """The bits of those circuits."""
        if not self.stage.repeated:
            return self.bits
        once = self.bits.split([self.stage.repeated, len(self.codes)])[1]
        return with_width(once, self.codes.shape[1])

    @property
    def repeats(self) -> Repeats | None:
        """The circuits that measure several times."""
        count = self.stage.repeated
        return Repeats(self.stage.codes[:count], self.bits.split([count])[0]) if count else None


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
    """Pool the stages, and fit them."""
    codes = np.concatenate([stage.codes for stage in stages])
    table = ShotTable.concatenate([stage.table for stage in stages])
    first = Survey(stages[0].table, stages[0].codes, options, progress) if stages[1:] else None
    survey = Survey(table, codes, options, progress, first_stage=first)
    return fit_record(survey, qubits, origin, stages[0].repeats)


def fit_checkpoint(folder: FilePath, options: dict[str, Any], *, progress: bool) -> Record:
    """Analyse a finished run, with these options in place of its own."""
    first, second = (Checkpoint.open(folder, name) for name in STAGE_NAMES)
    if first is None:
        raise FileFormatError(f"{folder} holds no calibration run. Check the path.")
    runs = [first, second] if second is not None and second.complete else [first]
    stages = [Measured(stored_stage(run), run.table()) for run in runs]
    stored = parse_options(first.extra["options"] | _kept_fit_options(folder), measuring=True)
    if len(stages) < stage_count(stored):
        raise ExecutionError(
            f"The run in {folder} lacks its second stage. Repeat the call to calibrate with "
            "this checkpoint, to fetch or run it.",
            first.folder,
        )
    parse_options(options_without(stored, DESIGN_OPTIONS) | options, measuring=False)
    checked = replace(stored, **options)
    taken = first.device_name, first.extra["rep_delay"], first.created
    origin = Origin(*taken, vars(checked), first.settings.get("calibration_id"))
    return fit_stages(stages, first.qubits, checked, origin, progress=progress)


def stored_stage(checkpoint: Checkpoint) -> Stage:
    """The design that a checkpoint holds."""
    repeated = checkpoint.extra.get("repeated", 0)
    return Stage(parse_preparations(checkpoint.labels), checkpoint.shots, repeated)


def keep_fit_options(folder: FilePath, options: CalibrationOptions) -> None:
    """Let `fit_checkpoint` know the options of the latest call."""
    chosen = fitting_options(options)
    if to_json(chosen) != to_json(_kept_fit_options(folder)):
        write_archive(
            Path(folder, _FIT_OPTIONS), _FIT_OPTIONS_KIND, _FIT_OPTIONS_VERSION, chosen, {}
        )


def _kept_fit_options(folder: FilePath) -> dict[str, Any]:
    if not (path := Path(folder, _FIT_OPTIONS)).exists():
        return {}
    return read_archive(path, _FIT_OPTIONS_KIND, _FIT_OPTIONS_VERSION)[1]
