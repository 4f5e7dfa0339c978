"""Errors and warnings. Other bad input raises a plain ``ValueError`` or ``TypeError``."""

from __future__ import annotations

import inspect
import shlex
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

__all__ = [
    "AmbiguousFileWarning",
    "AmbiguousOrderWarning",
    "AnalysisError",
    "BiasWarning",
    "BlindDirectionWarning",
    "CalibrationWarning",
    "CheckpointWarning",
    "CircuitWarning",
    "ConvergenceWarning",
    "CremstWarning",
    "DistributionWarning",
    "ExecutionError",
    "FileFormatError",
    "MissingSettingError",
    "PrecisionWarning",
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

    @property
    def observables(self) -> tuple[int, ...]:
        """The places of the observables that this is about, in the list that was passed."""
        parts = Message(self).parts
        return tuple(p for part in parts if isinstance(part, ObservableList) for p in part.places)


class CalibrationWarning(CremstWarning):
    """A calibration leaves out something that its data show, or found a faulty qubit."""


class StaleCalibrationWarning(CremstWarning):
    """A calibration does not seem to belong to the device or the data that it is used with."""


class BlindDirectionWarning(CremstWarning):
    """The detector cannot see part of an observable, whose value is therefore NaN."""


class ConvergenceWarning(CremstWarning):
    """A fit or a Markov chain stopped before it had converged."""


class AmbiguousOrderWarning(CremstWarning):
    """The bits of some counts may belong to other qubits than they were taken for."""


class DistributionWarning(CremstWarning):
    """A distribution could be corrected only in part."""


class PrecisionWarning(CremstWarning):
    """An estimator's error bar is larger than the precision that was asked for."""


class AmbiguousFileWarning(CremstWarning):
    """A file may mean something else than what was read, such as several experiments."""


class CheckpointWarning(CremstWarning):
    """A checkpoint folder does not spare the shots that it was expected to."""


class CircuitWarning(CremstWarning):
    """A circuit or an observable may not measure the state that was meant."""


class BiasWarning(CremstWarning):
    """A number may be off by more than its error bar says."""


class Remedy(NamedTuple):
    """Part of a `Message` that differs between Python and the ``cremst`` command."""

    in_python: str
    on_command_line: str

    @classmethod
    def argument(cls, name: str, value: object) -> Remedy:
        """A keyword argument that the command has a flag of the same name for."""
        value = str(value) if isinstance(value, Path) else value
        return cls(f"{name}={value!r}", f"--{name.replace('_', '-')} {shlex.quote(str(value))}")


class ObservableList:
    """Part of a `Message`: some observables, by their places in the list that was passed."""

    _MOST_LISTED = 6

    def __init__(self, places: Iterable[int]) -> None:
        self.places = tuple(map(int, places))

    def spell(self, names: Sequence[str] = ()) -> str:
        """Their names where those are known, and otherwise their places."""
        shown = self.places[: self._MOST_LISTED]
        words = [f"{names[p]!r:.80}" if p < len(names) else str(p) for p in shown]
        rest = len(self.places) - len(shown)
        return ", ".join(words) + f" and {rest:,} more" * (rest > 0)


class Message(str):
    """The text of an error, a note or a warning, which remembers the parts that it was made of.

    It reads as advice to a Python programmer. The command line spells the same parts with its
    flags, and with the observables as they were typed. An exception stands for its message.

    >>> message = Message("Observable ", ObservableList([1]), ": use ", Remedy.argument("seed", 3))
    >>> message, message.on_command_line(["Z0", "X2"])
    ('Observable 1: use seed=3', "Observable 'X2': use --seed 3")
    """

    parts: tuple[str | Remedy | ObservableList, ...]

    def __new__(cls, *given: str | Remedy | ObservableList | BaseException) -> Message:
        parts: list[str | Remedy | ObservableList] = []
        for part in given:
            if isinstance(part, BaseException):
                inner = part.args[0] if len(part.args) == 1 else None
                part = inner if isinstance(inner, Message) else str(part)
            parts += part.parts if isinstance(part, Message) else [part]
        words = (part.in_python if isinstance(part, Remedy) else part for part in parts)
        message = super().__new__(cls, _join(words, ()))
        message.parts = tuple(parts)
        return message

    def on_command_line(self, observables: Sequence[str] = ()) -> str:
        """The text for a user of ``cremst``, who wrote these observables."""
        words = (part.on_command_line if isinstance(part, Remedy) else part for part in self.parts)
        return _join(words, observables)


def _join(words: Iterable[str | ObservableList], observables: Sequence[str]) -> str:
    return "".join(word if isinstance(word, str) else word.spell(observables) for word in words)


_RAISED: ContextVar[list[CremstWarning] | None] = ContextVar("raised", default=None)


def warn(message: str, category: type[CremstWarning]) -> None:
    """Warn at the caller's line outside this package, however deep the call."""
    if (raised := _RAISED.get()) is not None:
        raised.append(category(message))
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("qiskit_cremst."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def noting_warnings() -> Iterator[list[CremstWarning]]:
    """A list that gets this thread's warnings, whatever the filters do with them."""
    raised: list[CremstWarning] = []
    token = _RAISED.set(raised)
    try:
        yield raised
    finally:
        _RAISED.reset(token)
