"""JSON with nothing lost: repeated keys stay, and so do several documents in a row."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from .cells import clean
from .entries import field_name


class JsonObject(tuple[tuple[str, Any], ...]):
    """A JSON object as its pairs."""

    def field(self, names: Collection[str], where: str) -> Any:
        """The value of the one key that is among these names, or ``None``."""
        found = [(key, value) for key, value in self if is_named(key, names)]
        if len(found) > 1:
            raise ValueError(f"{where} has both {found[0][0]!r} and {found[1][0]!r}. Keep one.")
        return found[0][1] if found else None

    def without(self, names: Collection[str]) -> "JsonObject":
        """The pairs with other keys than these."""
        return JsonObject((key, value) for key, value in self if not is_named(key, names))

    def leaves(self, prefix: str = "") -> Iterator[tuple[str, Any]]:
        """The values that are no objects, by dotted paths such as ``metadata.theta``."""
        for key, value in self:
            if isinstance(value, JsonObject):
                yield from value.leaves(f"{prefix}{key}.")
            else:
                yield prefix + key, value


def is_named(key: str, names: Collection[str]) -> bool:
    """Whether a key is one of these, however it is cased and spaced."""
    return field_name(clean(key)) in names


def parse_json(text: str) -> Any:
    """One document, or the list of several, as in JSON Lines."""
    text = text if '"' in text else _from_python(text)
    decoder, documents, position = json.JSONDecoder(object_pairs_hook=JsonObject), [], 0
    content = re.compile(r"\S")
    while start := content.search(text, position):
        document, position = decoder.raw_decode(text, start.start())
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _from_python(text: str) -> str:
    """Counts as Python prints them: in single quotes, as a ``Counter``, or with NumPy's numbers."""
    text = re.sub(r"\b[\w.]{1,40}\(|\)", "", text.replace("'", '"').replace('<class "int">, ', ""))
    keys = re.compile(r"(?<=[{,])\s*([0-9]{1,700})(?=\s*:(\s*[{[])?)")
    # Keys of 0 and 1 alone may be typed bitstrings, which `restore` decides.
    decimal = any(key.strip("01") for key, nested in keys.findall(text) if not nested)
    return keys.sub(lambda m: f'"{hex(int(m[1])) if decimal and not m[2] else m[1]}"', text)
