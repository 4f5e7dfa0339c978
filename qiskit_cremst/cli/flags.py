"""The flags that several commands share, and the types of their values."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from ..arguments import check_qubits
from ..limits import MAX_QUBITS, MAX_SHOTS
from .messages import UsageError

# The sources of data that each flag applies to.
_SOURCES: Mapping[str, Sequence[str]] = {
    "account": ("ibm",),
    "seed": ("fake",),
    "shots": ("fake", "ibm"),
    "qpu_seconds": ("fake", "ibm"),
    "checkpoint": ("fake", "ibm"),
    "dry_run": ("fake", "ibm"),
    "labels": ("counts",),
    "register": ("counts",),
}


def add_path(parser: _ActionsContainer, name: str, description: str, metavar: str = "FILE") -> None:
    """Declare a flag that names a file or a folder, or a positional argument that does."""
    metavar = metavar if name.startswith("-") else name.upper()
    parser.add_argument(name, metavar=metavar, type=file_path, help=description)


def add_qubits(parser: _ActionsContainer, description: str) -> None:
    """Declare a list of physical qubits."""
    parser.add_argument("--qubits", metavar="LIST", type=qubit_list, help=description)


def add_device(parser: ArgumentParser, *, required: bool = True) -> _ActionsContainer:
    """Declare the choice of a backend, and return its group, which other sources may join."""
    parser.add_argument(
        "--account", metavar="NAME", help="the saved IBM account, if not the default one"
    )
    source = parser.add_mutually_exclusive_group(required=required)
    source.add_argument("--fake", metavar="NAME", help="a simulated IBM device, such as fez")
    source.add_argument("--ibm", metavar="NAME", help="a real device, whose shots are paid for")
    return source


def add_budget(parser: ArgumentParser, default: str) -> None:
    """Declare the limits on what is measured. ``default`` says in words how many shots."""
    parser.add_argument(
        "--shots",
        metavar="N",
        type=shot_count,
        help=f"the total over all circuits, such as 2e6 (default: {default})",
    )
    parser.add_argument(
        "--qpu-seconds",
        metavar="S",
        type=seconds,
        help="a budget of estimated QPU time, in place of the default shots",
    )


def add_running(parser: ArgumentParser) -> None:
    """Declare the flags of a command that submits jobs."""
    add = parser.add_argument
    add_path(
        parser,
        "--checkpoint",
        "keep every job here, so that the same command resumes after a failure",
        "FOLDER",
    )
    add("--seed", metavar="N", type=seed_number, help="make a fake device's shots repeatable")
    add(
        "--dry-run",
        action="store_true",
        default=None,
        help="print the circuits, shots, jobs and QPU time, and submit nothing",
    )


def running(options: Namespace) -> dict[str, Any]:
    """How to run the jobs, as keywords."""
    return {"checkpoint": options.checkpoint, "seed": options.seed, "progress": not options.quiet}


def add_counts_reading(parser: ArgumentParser) -> None:
    """Declare what a counts file may not say itself."""
    add = parser.add_argument
    add(
        "--labels",
        metavar="LIST",
        type=label_list,
        help="the label of each circuit in a file that has none, separated by commas",
    )
    add("--register", metavar="NAME", help="the classical register to read from a saved result")


def add_output(parser: ArgumentParser, description: str) -> None:
    """Declare the file to write."""
    parser.add_argument("-o", "--output", metavar="FILE", type=file_path, help=description)
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")


def check_sources(options: Namespace, *, only: Sequence[str] = tuple(_SOURCES)) -> None:
    """Refuse a flag that would have no effect with this source of data."""
    given = {name for name, value in vars(options).items() if value is not None}
    for flag in only:
        if flag in given and given.isdisjoint(_SOURCES[flag]):
            allowed = " or ".join(f"--{source}" for source in _SOURCES[flag])
            raise UsageError(f"--{flag.replace('_', '-')} applies only with {allowed}. Drop it.")


def qubit_list(text: str) -> tuple[int, ...]:
    """Physical qubits, in the order written.

    >>> qubit_list("7, 0-3")
    (7, 0, 1, 2, 3)
    """
    qubits: list[int] = []
    for part in text.replace("–", "-").strip().removeprefix("[").removesuffix("]").split(","):
        ends = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        if ends is None:
            raise ArgumentTypeError(f"{text!r} is not a list of qubits. Write it as 0-4,7.")
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1)
        if not 0 < len(span) <= MAX_QUBITS:
            raise ArgumentTypeError(
                f"{part!r} must run upwards, over at most {MAX_QUBITS:,} qubits. Write it as 0-4."
            )
        qubits += span
    try:
        return check_qubits(qubits, "the list")
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def shot_count(text: str) -> int:
    """A whole number of shots.

    >>> shot_count("2.5e6"), shot_count("100,000")
    (2500000, 100000)
    """
    # A point needs an exponent, because 100.000 is a hundred thousand in much of the world.
    spelling = r"\d+(_\d+)*|[1-9]\d{0,2}(,\d{3})+|\d+(\.\d*)?[eE]\+?\d{1,2}"
    if re.fullmatch(spelling, text.strip()):
        shots = Decimal(text.replace(",", ""))
        if 1 <= shots <= MAX_SHOTS and shots == int(shots):
            return int(shots)
    raise ArgumentTypeError(
        f"{text!r} is not a whole number from 1 to {MAX_SHOTS:.0e}. Write it as 500000 or 5e5."
    )


def _from_zero(noun: str, text: str) -> int:
    if not text.strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is not {noun}. Use a whole number from 0 up.")
    return int(text)


seed_number, index_number = partial(_from_zero, "a seed"), partial(_from_zero, "an index")


def seconds(text: str) -> float:
    """A time above zero."""
    if (time := _number(text)) <= 0:
        raise ArgumentTypeError(f"{text!r} is not a number of seconds above 0. Write it as 60.")
    return time


def label_list(text: str) -> list[str]:
    """Labels, separated by commas or white space."""
    if not (labels := text.replace(",", " ").split()):
        raise ArgumentTypeError("the list is empty. Write it as ZZ,XX.")
    return labels


def named_numbers(text: str) -> dict[str, float]:
    """Numbers by name.

    >>> named_numbers("θ[0]=0.3, phi=-1e-2")
    {'θ[0]': 0.3, 'phi': -0.01}
    """
    numbers: dict[str, float] = {}
    for part in text.split(","):
        name, _, number = map(str.strip, part.rpartition("="))
        if not name or name in numbers:
            raise ArgumentTypeError(
                f"cannot read {part!r}. Write NAME=VALUE,NAME=VALUE, with each name once and a "
                "point for decimals."
            )
        numbers[name] = _number(number)
    return numbers


def preparation_errors(text: str) -> str | dict[int, float]:
    """The word ``measure``, or a probability for each of some qubits."""
    if text.strip().lower() == "measure":
        return "measure"
    errors = named_numbers(text)
    qubits = qubit_list(",".join(errors))
    if len(qubits) != len(errors):
        raise ArgumentTypeError("give each qubit a value of its own, as in 3=0.004,5=0.011.")
    return dict(zip(qubits, errors.values(), strict=True))


def _number(text: str) -> float:
    try:
        if math.isfinite(number := float(text.replace("−", "-"))):
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number. Write it as 0.5 or 5e-1.")


def file_path(text: str) -> Path:
    """A path. An empty one, as from an unset shell variable, would mean the working folder."""
    if not text:
        raise ArgumentTypeError("the path is empty. Name a file or a folder.")
    return Path(text)
