"""Sizes of the designs, as Markdown. Run with ``python -m benchmarks.designs``."""

from collections.abc import Callable
from itertools import product
from math import comb

import numpy as np

from qiskit_cremst.designs import (
    covering_array,
    hash_family_rows,
    is_covering_array,
    is_perfect_hash_family,
    perfect_hash_family,
)

# Hash functions by (strength, columns), as Aasen et al. give them.
PAPER = {(2, 16): 4, (2, 100): 7, (3, 16): 15, (3, 100): 37, (4, 16): 36, (4, 50): 87}

# Rows by (strength, symbols), then columns: C. Colbourn's tables, November 2024.
BEST_KNOWN = {
    (2, 3): {16: 15, 100: 22, 156: 24},
    (2, 4): {16: 27, 100: 39, 156: 43},
    (3, 3): {16: 51, 100: 128, 156: 145},
    (3, 4): {16: 124, 100: 272, 156: 316},
    (4, 4): {16: 508, 100: 1786, 156: 1848},
}

MAX_VERIFIED_SETS = 200_000_000


def check(verify: Callable[..., bool], design: np.ndarray, strength: int, *more: int) -> None:
    if comb(design.shape[1], strength) <= MAX_VERIFIED_SETS and not verify(design, strength, *more):
        raise SystemExit(f"The design {design.shape} of strength {strength} is not valid.")


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print_row(*["--:"] * len(titles))


def print_hash_families() -> None:
    print_header("Strength", "Columns", "Functions", "Paper", "Circuits")
    for strength, columns in product((2, 3, 4), (16, 50, 100, 156, 1000)):
        family = perfect_hash_family(columns, strength)
        check(is_perfect_hash_family, family, strength)
        print_row(
            strength,
            columns,
            len(family),
            PAPER.get((strength, columns), ""),
            len(hash_family_rows(family, strength)),
        )


def print_covering_arrays() -> None:
    print_header("Strength", "Symbols", "Columns", "Rows", "Best known", "Ratio")
    for strength, symbols, columns in product((2, 3, 4), (3, 4), (16, 100, 156, 1000)):
        array = covering_array(columns, strength, symbols)
        check(is_covering_array, array, strength, symbols)
        best = BEST_KNOWN.get((strength, symbols), {}).get(columns)
        print_row(
            strength,
            symbols,
            columns,
            len(array),
            best or "",
            f"{len(array) / best:.2f}" if best else "",
        )


if __name__ == "__main__":
    print_hash_families()
    print()
    print_covering_arrays()
