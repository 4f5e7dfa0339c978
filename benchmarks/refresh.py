"""A stale, a refreshed and a new calibration, across the dates of ibm_perth's recorded pairs.

python -m benchmarks.refresh --data FOLDER

Each pair's calibration of one date is used on the next. A Pauli eigenstate that is measured in a
Pauli basis is another eigenstate that is measured in Z, so the held-out repeats of the later date
give every state's data in all nine bases.
"""

import argparse
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from qiskit.quantum_info import Pauli, Statevector

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import CremstWarning

BASES = ["".join(letters) for letters in itertools.product("XYZ", repeat=2)]
PAULIS = ["".join(letters) for letters in itertools.product("IXYZ", repeat=2)][1:]
# What each basis's rotation makes of the states 0 1 + - r l.
ROTATED = {
    basis: dict(zip("01+-rl", states, strict=True))
    for basis, states in (("X", "+-01lr"), ("Y", "+-rl01"), ("Z", "01+-rl"))
}
BASIS_STATES = ["00", "01", "10", "11"]
# Of the nine repeats, the first three calibrate, and the others are held out.
FITTED = 3

Counts = dict[str, np.ndarray]


def mappings(counts: Counts, labels: list[str]) -> list[dict[int, int]]:
    return [dict(enumerate(counts[label].tolist())) for label in labels]


def calibrated(counts: Counts) -> Calibration:
    labels = list(counts)
    return Calibration.from_counts(labels, mappings(counts, labels), clusters=[(0, 1)])


def errors(calibration: Calibration | ReadoutModel, held_out: Counts) -> np.ndarray:
    """``[state, Pauli]``: the linear method's errors."""
    mitigator, rows = Mitigator(calibration, "linear"), []
    for label in held_out:
        seen = [
            "".join(ROTATED[b][s] for b, s in zip(basis, label, strict=True)) for basis in BASES
        ]
        data = PauliData.from_counts(BASES, mappings(held_out, seen))
        exact = [Statevector.from_label(label).expectation_value(Pauli(p)).real for p in PAULIS]
        rows.append(mitigator.estimate(data, PAULIS).values - exact)
    return np.array(rows)


def successive_dates(file: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The dates, and the counts ``[state, repeat, outcome]`` of a pair's first record on each."""
    by_pair: dict[tuple[int, ...], dict[str, np.ndarray]] = defaultdict(dict)
    for qubits, date, counts in zip(file["qubits"], file["date"], file["counts"], strict=True):
        by_pair[tuple(qubits)].setdefault(str(date), counts)
    for records in by_pair.values():
        for earlier, later in itertools.pairwise(sorted(records)):
            yield f"{earlier} to {later}", records[earlier], records[later]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds hardware/")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    file = dict(np.load(arguments.data / "hardware" / "ibm_perth_pairs.npz"))
    labels, squares = file["preparations"].tolist(), defaultdict(list)

    def pooled(repeats: np.ndarray) -> Counts:
        return dict(zip(labels, repeats.sum(axis=1), strict=True))

    for dates, earlier, later in successive_dates(file):
        stale, new = (calibrated(pooled(counts[:, :FITTED])) for counts in (earlier, later))
        fresh = stale.refreshed_from_counts(
            BASIS_STATES, mappings(pooled(later[:, :1]), BASIS_STATES)
        )
        rivals = ReadoutModel.ideal([0, 1]), stale, fresh, new
        row = [np.mean(errors(rival, pooled(later[:, FITTED:])) ** 2) for rival in rivals]
        squares[dates].append(row)
    squares["All"] = [row for rows in squares.values() for row in rows]
    print(f"A calibration has {new.shots:,} shots, and a refresh {fresh.shots:,}.")
    print("| Dates | No mitigation | Stale | Refreshed | New |\n|---|---|---|---|---|")
    for dates, rows in squares.items():
        print(f"| {dates} |", " | ".join(f"{e:.4f}" for e in np.sqrt(np.mean(rows, axis=0))), "|")
    _, before, after, _ = np.transpose(squares["All"])
    print(f"The refresh helps in {np.sum(after < before)} of {len(after)} cases.")


if __name__ == "__main__":
    main()
