"""A checkpoint is found by its circuits and shots, so plans stay exactly those of version 0.1.0."""

import itertools
import json
import zlib
from pathlib import Path

import pytest

from qiskit_cremst import Calibration, Mitigator, ReadoutModel
from qiskit_cremst.simulation import coherent_povm, iswap_povm, random_povm

from ..reference import SCATTERED, labels, pauli

SAMPLES = Path(__file__).parents[1] / "samples"
ISING = sum(pauli("ZZ", pair) + pauli("X", pair[:1]) for pair in itertools.pairwise(range(5)))
SINGLES = ReadoutModel([(q,) for q in range(9)], [random_povm(1, 0.5, seed=q) for q in range(9)])
SWAPS = ReadoutModel([(1, 0), (2,)], [iswap_povm(0.5), coherent_povm(1, 0.2)])
CALIBRATION = Calibration.load(SAMPLES / "calibration_v1.npz")
CASES = {
    "targeted": (SCATTERED, "linear", ISING, 10**5),
    "truncated": (SCATTERED, "linear", "XYZZX", 3000),
    "classical": (SCATTERED.classical(), "linear", ISING, 999),
    "sampled": (SINGLES, "linear", "Z" * 9, 2000),
    "flipped": (SWAPS, "linear", ["IIZ", "ZXI"], 10**5),
    "balanced": (SWAPS, "linear", labels("XYZ", 3), 10**5),
    "calibrated": (CALIBRATION, "linear", pauli("XY", [7, 5], 8), 10**4),
    "many states": (SCATTERED, "likelihood", ISING, 10**5),
    "shared shots": (ReadoutModel([(0, 1)], [coherent_povm(2, 0.6)]), "likelihood", "IZ", 10**5),
    "repeated settings": (SWAPS, "bayes", "ZIZ", 10**5),
}


def fingerprint(source, method, observables, shots):
    plan = Mitigator(source, method).plan(observables, shots)
    text = json.dumps([list(plan.bases), list(map(int, plan.shots))])
    return [len(plan.bases), zlib.crc32(text.encode())]


@pytest.mark.parametrize("name", CASES)
def test_a_plan_is_the_released_one(name):
    assert fingerprint(*CASES[name]) == json.loads((SAMPLES / "plans_v1.json").read_text())[name]
