"""The flags that several commands share."""

from argparse import ArgumentParser, Namespace, _MutuallyExclusiveGroup
from collections.abc import Mapping, Sequence

from .messages import UsageError
from .values import file_path, label_list, seconds, seed_number, shot_count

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


def add_device(parser: ArgumentParser, *, required: bool = True) -> _MutuallyExclusiveGroup:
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
    add(
        "--checkpoint",
        metavar="FOLDER",
        type=file_path,
        help="keep every job here, so that the same command resumes after a failure",
    )
    add("--seed", metavar="N", type=seed_number, help="make a fake device's shots repeatable")
    add(
        "--dry-run",
        action="store_true",
        default=None,
        help="print the circuits, shots, jobs and QPU time, and submit nothing",
    )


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
