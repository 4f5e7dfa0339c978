"""Errors and warnings. Other bad input raises a plain ``ValueError`` or ``TypeError``."""

import inspect
import warnings
from pathlib import Path

__all__ = [
    "AnalysisError",
    "BlindDirectionWarning",
    "CalibrationWarning",
    "ConvergenceWarning",
    "CremstWarning",
    "ExecutionError",
    "FileFormatError",
    "MissingSettingError",
    "StaleCalibrationWarning",
]


class FileFormatError(ValueError):
    """A file is damaged, too large, too new or of another kind."""


class MissingSettingError(ValueError):
    """The data lack a measurement basis that an observable needs."""


class ExecutionError(RuntimeError):
    """A job failed. ``checkpoint`` is the folder that keeps the finished jobs, if any did."""

    def __init__(self, message: str, checkpoint: Path | None = None) -> None:
        super().__init__(message)
        self.checkpoint = checkpoint


class AnalysisError(RuntimeError):
    """Measured data could not be analysed. ``checkpoint`` is the folder that keeps them."""

    def __init__(self, message: str, checkpoint: Path | None = None) -> None:
        super().__init__(message)
        self.checkpoint = checkpoint


class CremstWarning(UserWarning):
    """The base class of this package's warnings."""


class CalibrationWarning(CremstWarning):
    """A calibration leaves out something that its data show, or found a faulty qubit."""


class StaleCalibrationWarning(CremstWarning):
    """A calibration does not seem to belong to the device or the data that it is used with."""


class BlindDirectionWarning(CremstWarning):
    """The detector cannot see part of an observable, whose value is therefore NaN."""


class ConvergenceWarning(CremstWarning):
    """A fit or a Markov chain stopped before it had converged."""


def warn(message: str, category: type[CremstWarning]) -> None:
    """Warn at the caller's line outside this package, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("qiskit_cremst."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
