import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import BitArray
from scipy.optimize import minimize

from qiskit_cremst import ReadoutModel
from qiskit_cremst.calibration.crosstalk.pair_fit import directed_coefficients
from qiskit_cremst.calibration.crosstalk.pair_tallies import PairTallies
from qiskit_cremst.calibration.crosstalk.partition import cut_tree, linkage_tree
from qiskit_cremst.core.pauli import to_pauli
from qiskit_cremst.formats.counts.bits import shot_table
from qiskit_cremst.simulation import iswap_povm, joint_flip_povm, random_povm

from ..reference import calibration_of


@given(st.integers(2, 11), st.integers(0, 10**6))
def test_pair_counts_are_those_of_a_loop(width, seed):
    rng = np.random.default_rng(seed)
    codes = rng.choice(np.array([0, 6, 8], np.uint8), size=(5, width))
    counts = [
        {int(k): int(rng.integers(1, 9)) for k in rng.integers(2**width, size=6)} for _ in codes
    ]
    tallies = PairTallies.of(shot_table(counts, width), codes)
    (block,), letters = tallies.blocks(), len(tallies.alphabet)
    expected = np.zeros((width * (width - 1) // 2, letters**2, 4))
    for pair, (a, b) in enumerate(itertools.combinations(range(width), 2)):
        for row, seen in zip(tallies.letters, counts, strict=True):
            for key, count in seen.items():
                expected[pair, row[a] + letters * row[b], (key >> a & 1) + 2 * (key >> b & 1)] += (
                    count
                )
    assert np.array_equal(block.counts(), expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_coefficient_is_the_largest_distance_between_traced_out_elements(seed):
    model = ReadoutModel([(0, 1)], [random_povm(2, 0.7, seed=seed)])

    def negative_distance(angles, affected):
        states = [[np.cos(t), np.exp(1j * p) * np.sin(t)] for t, p in angles.reshape(2, 2)]
        one, other = (
            model.reduced([affected], environment={1 - affected: state}).povms[0][0]
            for state in states
        )
        return -np.linalg.norm(one - other, 2)

    starts = np.random.default_rng(seed).uniform(0, 3, (4, 4))
    expected = [
        -min(minimize(negative_distance, start, (affected,), tol=1e-4).fun for start in starts)
        for affected in (0, 1)
    ]
    assert directed_coefficients(model.povms[0][None])[0] == pytest.approx(expected, abs=1e-5)


def test_coefficients_in_closed_form():
    found = directed_coefficients(np.array([iswap_povm(0.3), joint_flip_povm(2, 0.2)]))
    assert np.allclose(found, [[0.3, 0.3], [0, 0]])


@pytest.mark.parametrize(
    ("method", "largest", "expected"),
    [
        ("complete", 4, [(0, 3), (1,), (2,)]),
        ("average", 4, [(0, 2, 3), (1,)]),
        ("single", 4, [(0, 2, 3), (1,)]),
        ("single", 2, [(0, 3), (1,), (2,)]),
    ],
)
def test_a_chain_under_each_linkage_and_cap(method, largest, expected):
    coefficients = np.zeros((4, 4))
    coefficients[0, 3], coefficients[2, 3] = 0.4, 0.3
    tree = linkage_tree(coefficients + coefficients.T, method)
    assert cut_tree(tree, 0.9, lambda cluster: len(cluster) <= largest) == expected


def test_the_calibration_s_uncertainty_is_the_scatter_of_repeated_fits():
    povm = 0.8 * random_povm(2, 0.5, seed=1) + 0.05 * np.eye(4)
    model, rng = ReadoutModel([(0, 1)], [povm]), np.random.default_rng(0)
    gradients = rng.normal(size=(6, 4, 16))
    options = {"clusters": [(0, 1)], "detector_fit": "likelihood"}
    fits = [calibration_of(model, 5000, seed=seed, **options) for seed in range(80)]
    scatter = np.var(
        [np.tensordot(gradients, to_pauli(f.model.povms[0]) / 4) for f in fits], axis=0
    )
    detector = fits[0]._record.uncertainties[0]
    drawn = np.var([np.tensordot(gradients, detector.draw(rng)) for _ in range(2000)], axis=0)
    assert drawn == pytest.approx(detector.variance(gradients), rel=0.12)
    assert np.mean(scatter / drawn) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("lengths", [(3, 70_000, 1, 65_536), (65_536, 2, 2), (5, 1)])
def test_tallies_across_chunks_are_those_of_each_circuit(lengths):
    rng, groups = np.random.default_rng(0), [(9, 0), (3,), (1, 10, 4), (2, 5, 6, 7), (8,)]
    bits = [rng.random((length, 11)) < np.linspace(0.1, 0.8, 11) for length in lengths]
    table = shot_table([BitArray.from_bool_array(rows, "little") for rows in bits], 11)
    for group, found in zip(groups, table.tallies(groups), strict=True):
        places = 2 ** np.arange(len(group))
        expected = [
            np.bincount(rows[:, group] @ places, minlength=2 ** len(group)) for rows in bits
        ]
        assert np.array_equal(found, expected)


@pytest.mark.parametrize("shots", [1, 8191, 8192, 8201, 2**15 + 3, 2**16 + 9000])
def test_pair_counts_of_long_circuits_are_a_matrix_product(shots):
    bits = np.random.default_rng(shots).random((shots, 11)) < np.linspace(0.1, 1, 11)
    table = shot_table([BitArray.from_bool_array(bits, "little")], 11)
    tallies = PairTallies.of(table, np.zeros((1, 11), np.uint8))
    assert np.array_equal(tallies.both[:, 0, :, 0], bits.T.astype(float) @ bits)
