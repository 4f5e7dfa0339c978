"""From the command line to a subcommand, and from its failures to exit codes."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from qiskit.exceptions import QiskitError

from ..calibration.summary import printable
from ..exceptions import AnalysisError, ExecutionError
from ..version import __version__
from .messages import UsageError, report_error, reported_warnings

_DEVICE_COMMANDS = ("demo", "calibrate", "refresh", "show", "estimate", "plan")
_COUNTS_COMMANDS = ("mitigate", "correlations", "state", "distribution")
_COMMANDS = {
    name: import_module(f".commands.{name}", __package__)
    for name in _DEVICE_COMMANDS + _COUNTS_COMMANDS
}
_FAILURES = (
    AnalysisError,
    ExecutionError,
    MemoryError,
    OSError,
    QiskitError,
    RecursionError,
    ValueError,
)
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(
            _MISUSED, f"{self.prog}: error: {printable(message)}\nTry '{self.prog} --help'.\n"
        )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``cremst``, by default on ``sys.argv``, and return its exit code."""
    # A console or a pipe with a legacy code page has no σ.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with reported_warnings():
            _run(arguments)
        sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt as interrupt:
        report_error(interrupt)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as head, has gone. Python would fail again on its own last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except _FAILURES as error:
        report_error(error)
        return _FAILED
    return 0


def _run(arguments: Sequence[str] | None) -> None:
    parser, subparsers = _parsers()
    options, rest = parser.parse_known_args(arguments)
    parser = subparsers.get(options.command, parser)
    if "observables" in options:
        # argparse leaves over the observables that follow a flag, or that start with a minus.
        rest = [word for word in rest if word != "--"]
        options.observables += [word for word in rest if not _is_flag(word)]
        rest = list(filter(_is_flag, rest))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if options.command is None:
        parser.error(f"choose a command: {', '.join(_COMMANDS)}")
    try:
        _COMMANDS[options.command].run(options)
    except UsageError as error:
        parser.error(str(error))


def _is_flag(word: str) -> bool:
    return bool(re.fullmatch(r"--.*|-[^IXYZ\d. ]\S*", word))


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """The whole command's parser, and each subcommand's."""
    # Without abbreviations, a new flag cannot break anybody's script.
    style: dict = {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(
        prog="cremst",
        description="Calibrate and mitigate correlated and coherent readout errors.",
        epilog="Start with 'cremst demo'. 'cremst COMMAND --help' explains a command.\n"
        "Exit codes: 0 success, 1 failure, 2 wrong usage, 130 interrupted.",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"cremst {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.SUMMARY, description=module.HELP, **style)
        module.add_arguments(command)
        command.add_argument(
            "-q", "--quiet", action="store_true", help="show no progress; warnings still appear"
        )
    return parser, dict(commands.choices)
