"""Errors, warnings and progress, each as one clean line on standard error."""

import re
import sys

from qiskit.exceptions import QiskitError

from ..calibration.summary import printable
from ..exceptions import Message

# The library's remedies name Python arguments. These have flags.
_FLAGS = {
    r"Mitigator\(calibration\.classical\(\)\) or Mitigator\(model\.classical\(\)\)": "--classical",
    r"\bmethod=['\"](\w+)['\"]": r"--method \1",
    r"\bmax_cluster_size=": "--max-cluster-size ",
    r"\bcheckpoint=": "--checkpoint ",
    r"the qubits, or their number as width": "the qubits with --qubits",
    r"\bPass its qubits\b": "Drop --qubits",
}


class UsageError(Exception):
    """The arguments do not make sense, whatever the files hold."""


def report(text: str) -> None:
    """Write one line that cannot steer the terminal."""
    print(printable(text), file=sys.stderr, flush=True)


def report_warning(message: Warning | str, *_place: object, **_more: object) -> None:
    """A replacement for ``warnings.showwarning``."""
    report(f"cremst: warning: {_with_flags(Message(message).on_command_line())}")


def report_error(error: BaseException) -> None:
    """Say what went wrong, with the error's notes, which tell where paid-for data are kept."""
    notes = [Message(note).on_command_line() for note in getattr(error, "__notes__", [])]
    report(_with_flags(" ".join([f"cremst: {_describe(error)}", *notes])))


def _describe(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted."
    if isinstance(error, MemoryError):
        return "error: Out of memory. Use fewer qubits or shots."
    if isinstance(error, OSError) and error.filename is not None:
        return f"error: {error.filename}: {error.strerror}. Check the path."
    message = Message(error.message if isinstance(error, QiskitError) else error)
    return f"error: {message.on_command_line()}"


def _with_flags(text: str) -> str:
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text
