"""The types of the flags' values."""

import math
import re
from argparse import ArgumentTypeError
from decimal import Decimal
from pathlib import Path

from ..arguments import check_qubits
from ..limits import MAX_QUBITS, MAX_SHOTS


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


def seed_number(text: str) -> int:
    """A seed, which NumPy takes only if it is not negative."""
    return _from_zero(text, "a seed")


def index_number(text: str) -> int:
    """A place in a list."""
    return _from_zero(text, "an index")


def _from_zero(text: str, noun: str) -> int:
    if not text.strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is not {noun}. Use a whole number from 0 up.")
    return int(text)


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
