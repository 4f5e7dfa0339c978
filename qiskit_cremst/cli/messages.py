"""Errors, warnings and progress, each as one clean line on standard error."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qiskit.exceptions import QiskitError

from ..calibration.summary import printable
from ..exceptions import CremstWarning, Message


class UsageError(Exception):
    """The arguments do not make sense, whatever the files hold."""


def report(text: str) -> None:
    """Write one line that cannot steer the terminal."""
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def reported_warnings() -> Iterator[None]:
    """Show each distinct warning once, as one line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_place: object, **_more: object) -> None:
        if (text := Message(message).on_command_line()) not in shown:
            shown.add(text)
            report(f"cremst: warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", CremstWarning)
        warnings.showwarning = show
        yield


@contextmanager
def named_in_warnings(observables: Sequence[str]) -> Iterator[None]:
    """Let warnings name the observables as they were written, and not by their places."""
    outer = warnings.showwarning

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        outer(Message(message).on_command_line(observables), *place, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def report_error(error: BaseException) -> None:
    """Say what went wrong, with the error's notes, which tell where paid-for data are kept."""
    notes = [Message(note).on_command_line() for note in getattr(error, "__notes__", [])]
    report(" ".join([f"cremst: {_describe(error)}", *notes]))


def _describe(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted."
    if isinstance(error, MemoryError):
        return "error: Out of memory. Use fewer qubits or shots."
    if isinstance(error, RecursionError):
        return "error: The input nests too deeply. Decompose the circuit's gates."
    if isinstance(error, OSError) and error.filename is not None:
        return f"error: {error.filename}: {error.strerror}. Check the path."
    message = Message(error.message if isinstance(error, QiskitError) else error)
    return f"error: {message.on_command_line()}"
