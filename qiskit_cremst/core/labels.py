"""Preparation and basis labels, to and from arrays of letter codes.

A code is a letter's place in its alphabet. Column k of an array is ``qubits[k]``, which is the
k-th letter from the right of a label.
"""

from collections.abc import Iterable

import numpy as np

from ..arguments import at_most
from ..limits import MAX_CIRCUITS
from .pauli import PREPARATION_LETTERS, REFERENCE, SETTING_LETTERS

_UNKNOWN = 255


def parse_labels(labels: Iterable[str], alphabet: str, width: int | None = None) -> np.ndarray:
    """``uint8[labels, width]``. Case carries no meaning; the default width is the first label's."""
    kind = "preparation" if alphabet == PREPARATION_LETTERS else "basis"
    if isinstance(labels, str):
        raise TypeError(f"Pass a list of {kind} labels, such as [{labels!r}], not one string.")
    texts = at_most(labels, MAX_CIRCUITS, f"The list of {kind} labels", "Pass fewer at a time.")
    if not texts:
        raise ValueError(f"There are 0 {kind} labels. Pass 1 to {MAX_CIRCUITS:,}.")
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f"A {kind} label is a string of the letters {alphabet}, not {text!r}.")
    texts = ["".join(text.split()) for text in texts]
    width = len(texts[0]) if width is None else width
    for text in texts:
        if len(text) != width or not text:
            raise ValueError(
                f"The {kind} label {text!r} has {len(text)} letters, but there are {width} "
                "qubits. Give one letter for each qubit."
            )
    lookup = np.full(256, _UNKNOWN, np.uint8)
    for spelling in (alphabet.lower(), alphabet.upper()):
        lookup[list(spelling.encode())] = range(len(alphabet))
    letters = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8)
    codes = lookup[letters].reshape(len(texts), width)
    if (codes == _UNKNOWN).any():
        row, column = np.argwhere(codes == _UNKNOWN)[0]
        remedy = " A qubit with no rotation is measured in Z." if kind == "basis" else ""
        raise ValueError(
            f"The {kind} label {texts[row]!r} has the letter {texts[row][column]!r}. "
            f"Use only {' '.join(alphabet)}.{remedy}"
        )
    return np.ascontiguousarray(codes[:, ::-1])


def format_labels(codes: np.ndarray, alphabet: str) -> tuple[str, ...]:
    """The labels of an array of codes."""
    letters = np.frombuffer(alphabet.encode(), np.uint8)[codes[:, ::-1]]
    return tuple(row.tobytes().decode() for row in letters)


def parse_bases(labels: Iterable[str], width: int | None = None) -> np.ndarray:
    """The codes of basis labels, with or without frames, and of reference circuits."""
    codes = parse_labels(labels, SETTING_LETTERS, width)
    if (mixed := np.ptp(1 * (codes >= REFERENCE), axis=1) > 0).any():
        raise ValueError(
            f"The basis label {format_labels(codes[mixed], SETTING_LETTERS)[0]!r} mixes bases with "
            "0 or 1. Use X Y Z U V W; only a reference circuit has a label of 0 and 1."
        )
    return codes


def parse_preparations(labels: Iterable[str], width: int | None = None) -> np.ndarray:
    """The codes of preparation labels."""
    return parse_labels(labels, PREPARATION_LETTERS, width)
