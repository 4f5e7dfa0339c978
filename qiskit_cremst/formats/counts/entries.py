"""What every layout of a counts file is read into, and the guard against pooling a sweep."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ...exceptions import AmbiguousFileWarning, warn

# The names of columns and JSON fields, as `field_name` spells them.
LABEL = {"label", "labels", "basis", "bases", "preparation", "preparations", "prep", "setting"}
OUTCOME = {"bitstring", "bitstrings", "outcome", "outcomes", "bits", "result"}
COUNT = {"count", "counts"}
QUBITS = {"qubits"}
BIT = re.compile(r"(?:q|qb|qubit|c|bit)\[?([0-9]{1,6})\]?")
TOTAL = {"total", "grandtotal", "sum", "shots"}
# These tell repetitions of one experiment apart, which may be pooled.
REPETITION = {"circuit", "run", "repetition", "job", "jobid"}
# These differ between the repetitions of one experiment, too.
BOOKKEEPING = TOTAL | {"batch", "date", "datetime", "id", "index", "seed", "time", "timestamp"}
REMARK = {"comment", "comments", "description", "name", "note", "notes", "remark", "remarks"}
# These follow from an outcome and its count.
_DERIVED = re.compile(r"prob.*|freq.*|fraction|percent.*|%|p|share|error|std|sigma|parity|hex")
_SMALL_NUMBER = re.compile(r"-?[0-9]{1,6}([.,][0-9]*)?(e-[0-9]+)?")
_TO_POOL = "Split the file, give the command --by, or name that column or field 'run' to pool them."


@dataclass(slots=True)
class Entry:
    """The counts of one circuit, or of one of its outcomes.

    Attributes:
        label: Its label as written, if it has one.
        where: Its place in the file.
        outcomes: The place, the outcome as written, and the count, of each of its outcomes.
        context: Whatever else the file says of it, by the name of the column or field.
        is_row: Whether it is one outcome, which joins the others of its label and repetition.
        section: How many comments and repeated headers come before it.
    """

    label: str | None
    where: str
    outcomes: list[tuple[str, str, int]]
    context: dict[str, str] = field(default_factory=dict)
    is_row: bool = False
    section: int = 0


@dataclass
class Content:
    """A file's entries, and each list of qubits that it names."""

    entries: list[Entry] = field(default_factory=list)
    qubits: set[tuple[int, ...]] = field(default_factory=set)


def field_name(text: str) -> str:
    """A header or JSON key in lower case, without separators."""
    return re.sub(r"[\s_#-]", "", text.lower())


def join_rows(entries: Sequence[Entry]) -> list[Entry]:
    """One entry for each circuit, in the order of their first rows. Whole ones are not copied."""
    repetition = _names_among(entries, REPETITION)
    circuits: dict[object, Entry] = {}
    for place, entry in enumerate(entries):
        if not entry.is_row:
            circuits[place] = entry
            continue
        key = (_label_key(entry), *map(entry.context.get, repetition))
        if key not in circuits:
            circuits[key] = Entry(entry.label, entry.where, [], entry.context)
        circuits[key].outcomes += entry.outcomes
    return list(circuits.values())


def split_sweep(entries: Sequence[Entry], by: str) -> dict[str | None, list[Entry]]:
    """The entries for each value of a column or field, in the order of their first ones."""
    names = dict.fromkeys(name for entry in entries for name in entry.context)
    found = [n for n in names if field_name(by) in map(field_name, (n, n.rpartition(".")[2]))]
    if len(found) != 1:
        raise ValueError(f"it has no one column or field {by!r}. Name one of {list(names)!r:.200}.")
    points: dict[str | None, list[Entry]] = defaultdict(list)
    for entry in entries:
        if not (point := entry.context.get(found[0])):
            raise ValueError(f"{entry.where} has no {by!r}. Write it in every row.")
        points[point].append(entry)
    return points


def check_totals(circuits: Sequence[Entry]) -> None:
    """Warn if a circuit has fewer shots than the file itself states."""
    totals = [sum(count for _, _, count in circuit.outcomes) for circuit in circuits]
    whole_file = sum(totals)
    for name in _names_among(circuits, TOTAL):
        for circuit, found in zip(circuits, totals, strict=True):
            stated = circuit.context.get(name, "").removesuffix(".0")
            if stated.isdecimal() and found < float(stated) != whole_file:
                warn(
                    f"The counts at {circuit.where} add up to {found:,}, but {name!r} says "
                    f"{stated:.20}. Check that no outcome is missing from the file.",
                    AmbiguousFileWarning,
                )
                return


def check_one_experiment(entries: Sequence[Entry]) -> None:
    """Refuse a sweep, and warn of what may be one.

    The entries of one label are pooled by every analysis. A field that takes two values for one
    label and outcome marks two experiments. One that takes two values for different outcomes may
    do so, or may describe the outcomes.
    """
    by_label: dict[str | None, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_label[_label_key(entry)].append(entry)
    repetition = _names_among(entries, REPETITION)
    names = dict.fromkeys(name for entry in entries for name in entry.context)
    doubts = [
        _doubt(group, name, repetition)
        for group in by_label.values()
        for name in names
        if name not in repetition and len({entry.context.get(name) for entry in group}) > 1
    ]
    bare = [entry for entry in by_label.get(None, []) if entry.is_row]
    if again := _repeat(bare, [entry.where for entry in bare], repetition):
        raise ValueError(
            f"{again.where} repeats an outcome, and no column says of which circuit. Add a column "
            "named label, or one named circuit that numbers them."
        )
    for group in by_label.values():
        if again := _repeat(group, [str(entry.section) for entry in group], repetition):
            doubts.append(
                f"At {again.where}, a label and outcome come again below a comment or a header. "
                "They are pooled: split the file if its parts are different experiments."
            )
    if doubt := next(filter(None, doubts), None):
        warn(doubt, AmbiguousFileWarning)


def _doubt(group: Sequence[Entry], name: str, repetition: Sequence[str]) -> str | None:
    """What to say of a field that varies within one label's entries."""
    kind = field_name(name.rpartition(".")[2])
    # A time that is a small number is rather that of an evolution than of the clock.
    evolves = kind == "time" and _SMALL_NUMBER.fullmatch(group[0].context.get(name, ""))
    if kind in BOOKKEEPING and not group[0].is_row and not evolves:
        return None
    again = _repeat(group, [entry.context.get(name, "") for entry in group], repetition)
    if again and (again.is_row or kind not in REMARK | {"time"}):
        raise ValueError(
            f"{again.where} repeats a label and outcome with another {name!r:.60}, so the file "
            f"may hold several experiments, such as a sweep. {_TO_POOL}"
        )
    if not again and (kind in BOOKKEEPING | REMARK or _DERIVED.fullmatch(kind)):
        return None
    return (
        f"{name!r:.60} takes several values for the label at {group[0].where}, whose counts are "
        "pooled all the same. If it is swept, split the file or give the command --by."
    )


def _repeat(
    group: Sequence[Entry], values: Sequence[str], repetition: Sequence[str]
) -> Entry | None:
    """The first entry that has an earlier one's repetition and outcome, but not its value."""
    if len(set(values)) == 1:
        return None
    earlier: dict[tuple[str | None, ...], str] = {}
    for entry, value in zip(group, values, strict=True):
        run = tuple(map(entry.context.get, repetition))
        for _, outcome, _ in entry.outcomes:
            if earlier.setdefault((outcome, *run), value) != value:
                return entry
    return None


def _label_key(entry: Entry) -> str | None:
    return entry.label and "".join(unicodedata.normalize("NFKC", entry.label).lower().split())


def _names_among(entries: Iterable[Entry], kinds: set[str]) -> list[str]:
    names = dict.fromkeys(name for entry in entries for name in entry.context)
    return [name for name in names if field_name(name) in kinds]
