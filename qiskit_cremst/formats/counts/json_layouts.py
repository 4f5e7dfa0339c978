"""The layouts of JSON counts files."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ...exceptions import AmbiguousFileWarning, Message, Remedy, warn
from .cells import is_outcome, parse_count, parse_qubits
from .entries import COUNT, LABEL, OUTCOME, QUBITS, Content, Entry
from .json_objects import JsonObject, is_named, parse_json
from .results import SavedResults, is_saved_result

_SHOTS = OUTCOME | {"memory", "samples", "shots"}
_FORMS = (
    'Write {"XZ": {"01": 7, ...}, ...}, or {"labels": [...], "counts": [...]}, or a list of '
    '{"label": ..., "counts": {...}}.'
)


def read_json(text: str, register: str | None) -> Content:
    """The entries of a JSON file. ``register`` is the one to read from a Qiskit result."""
    document = parse_json(text)
    if isinstance(document, JsonObject) and document.field({"cals"}, "JSON") is not None:
        remedy = Remedy("Read it with read_mthree_calibration", "Give it as the calibration")
        raise ValueError(Message("it holds mthree's error rates, not counts. ", remedy, "."))
    reader = _Reader(register)
    reader.content.entries += reader.entries(document, "JSON", {})
    reader.warn_of_unread_counts()
    return reader.content


class _Reader:
    """One walk through a document."""

    def __init__(self, register: str | None) -> None:
        self.content = Content()
        self._results = SavedResults(register, self.content.qubits)
        self._unread: list[tuple[str, JsonObject]] = []

    def entries(self, node: Any, where: str, context: dict[str, str]) -> Iterator[Entry]:
        if _are_shots(node):
            yield _entry(None, node, where, context)
        elif isinstance(node, list):
            for index, item in enumerate(node):
                yield from self.entries(item, f"{where}[{index}]", context)
        elif not isinstance(node, JsonObject):
            raise ValueError(f"{where} is {node!r:.40}, not an object. {_FORMS}")
        elif is_saved_result(node):
            yield from self._results.entries(node, where, context)
        elif _is_bare_counts(node):
            yield _entry(None, node, where, context)
        else:
            yield from self._object(node, where, context)

    def warn_of_unread_counts(self) -> None:
        """Warn if a field that no layout has looks like more counts of the same qubits."""
        if self._unread:
            lengths = {len(text) for entry in self.content.entries for _, text, _ in entry.outcomes}
            for where, counts in self._unread:
                if all(len(outcome) in lengths for outcome, _ in counts):
                    warn(f"The counts in {where} are not read. {_FORMS}", AmbiguousFileWarning)
                    return

    def _object(self, node: JsonObject, where: str, context: dict[str, str]) -> Iterator[Entry]:
        if (named := node.field(QUBITS, where)) is not None:
            self.content.qubits.add(parse_qubits(named, where))
        label, counts = node.field(LABEL, where), node.field(COUNT, where)
        lists = [pair for pair in node if is_named(pair[0], _SHOTS) and isinstance(pair[1], list)]
        if counts is None and len(lists) == 1:
            counts, node = lists[0][1], JsonObject(pair for pair in node if pair is not lists[0])
        if label is None and counts is None:
            for key, value in node.without(QUBITS):
                yield _entry(key, value, f"{where}[{key!r}]", context)
            return
        rest = node.without(LABEL | COUNT | OUTCOME | QUBITS)
        self._unread += _counts_within(node.without(COUNT), where)
        context = context | {name: str(value) for name, value in rest.leaves()}
        outcome = node.field(OUTCOME, where)
        if isinstance(label, list):
            yield from _parallel_lists(label, counts, rest, where, context)
        elif isinstance(outcome, str | int | float):
            row = _entry(label, JsonObject([(str(outcome), counts)]), where, context)
            row.is_row = True
            yield row
        elif label is None:
            yield from self.entries(counts, f"{where}.counts", context)
        else:
            yield _entry(label, counts, where, context)


def _are_shots(node: Any) -> bool:
    return isinstance(node, list) and set(map(type, node)) == {str}


def _is_bare_counts(node: JsonObject) -> bool:
    """Whether this is meant as counts by outcome, even if some key is none."""
    flat = not any(isinstance(value, JsonObject) for _, value in node)
    return not node or (flat and any(is_outcome(key) or key.isdecimal() for key, _ in node))


def _parallel_lists(
    labels: list[Any], counts: Any, rest: JsonObject, where: str, context: dict[str, str]
) -> Iterator[Entry]:
    if not isinstance(counts, list) or len(counts) != len(labels):
        found = f"{len(counts)} entries" if isinstance(counts, list) else "no list"
        raise ValueError(
            f"{where} has {len(labels)} labels, but {found} of counts. Give one for each label."
        )
    columns = {k: v for k, v in rest.leaves() if isinstance(v, list) and len(v) == len(labels)}
    for index, (label, mapping) in enumerate(zip(labels, counts, strict=True)):
        cells = {name: str(column[index]) for name, column in columns.items()}
        yield _entry(label, mapping, f"{where}.counts[{index}]", context | cells)


def _entry(label: Any, mapping: Any, where: str, context: dict[str, str]) -> Entry:
    if _are_shots(mapping):
        mapping = JsonObject(Counter(mapping).items())
    if not isinstance(mapping, JsonObject) or not isinstance(label, str | int | None):
        raise ValueError(f"{where} is not a label with its counts by outcome. {_FORMS}")
    outcomes = [(where, key, parse_count(count, f"{where}[{key!r}]")) for key, count in mapping]
    return Entry(None if label is None else str(label), where, outcomes, context)


def _counts_within(node: Any, where: str) -> Iterator[tuple[str, JsonObject]]:
    if isinstance(node, list):
        for index, item in enumerate(node):
            yield from _counts_within(item, f"{where}[{index}]")
    elif isinstance(node, JsonObject):
        if node and all(is_outcome(key) and isinstance(value, int) for key, value in node):
            yield where, node
            return
        for key, value in node:
            yield from _counts_within(value, f"{where}[{key!r:.60}]")
