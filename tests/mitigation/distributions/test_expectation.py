"""Unbiased statistics, against the dense inverse and against the true distribution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from qiskit_cremst import Calibration, Distribution, ReadoutModel, mitigate_counts
from qiskit_cremst.exceptions import BlindDirectionWarning, CalibrationWarning, DistributionWarning
from qiskit_cremst.mitigation.distributions.columns import Column
from qiskit_cremst.mitigation.distributions.readout import Readout
from qiskit_cremst.mitigation.distributions.references import References
from qiskit_cremst.mitigation.tiling import Tiling

from .shots import packed, paired_model, read_out


def by_model(raw, model):
    columns = [*map(Column, range(raw.shape[1]))]
    return Distribution(raw.astype("u1"), Readout.of(Tiling(model), columns, range(len(columns))))


def errors_of(shots, width, rng, burst=0.0):
    """Uneven flips, joint flips along a chain, and bursts that scramble every third bit."""
    errors = rng.random((shots, width)) < np.linspace(0.005, 0.03, width)
    joint = rng.random((shots, width - 1)) < 0.004
    errors[:, 1:] ^= joint
    errors[:, :-1] ^= joint
    errors[:, ::3] ^= (rng.random((shots, 1)) < burst) & (rng.random(errors[:, ::3].shape) < 0.5)
    return errors.astype("u1")


def by_references(true, rng, references=5000, **options):
    width, errors = true.shape[1], errors_of(references, true.shape[1], rng, **options)
    chain = [(q, q + 1) for q in range(width - 1)]
    readout = References(range(width), 0 * errors, errors, chain).readout(
        [*map(Column, range(width))], range(width)
    )
    return Distribution(true.astype("u1") ^ errors_of(*true.shape, rng, **options), readout)


def noisy_ghz(shots, width, rng):
    return rng.integers(2, size=(shots, 1)) ^ (rng.random((shots, width)) < 0.1 / width)


def parity(bits):
    return 1 - 2 * (bits.sum(axis=1) % 2)


def is_ghz(bits):
    return (bits == bits[:, :1]).all(axis=1)


def walls(bits):
    return (bits[:, 1:] != bits[:, :-1]).sum(axis=1)


def truths(width):
    rate = 0.1 / width
    return {
        parity: (1 - 2 * rate) ** width,
        is_ghz: (1 - rate) ** width,
        walls: 2 * rate * (1 - rate) * (width - 1),
    }


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


@settings(max_examples=15)
@given(st.integers(0, 999))
def test_every_form_of_a_statistic_is_the_dense_inverse(seed):
    rng, model = np.random.default_rng(seed), paired_model(4, scale=3)
    raw = (rng.random((300, 4)) < rng.random(4)).astype(int)
    first, second = (matrix.reshape(2, 2, 2, 2) for matrix in model.assignment_matrices)
    matrix = np.einsum("caCA,dbDB->dcbaDCBA", first, second).reshape(16, 16)
    quasi = np.linalg.solve(matrix, np.bincount(raw @ [1, 2, 4, 8], minlength=16) / 300)
    operator = SparsePauliOp(["IIII", "IIZZ", "ZIZI", "ZZIZ"], rng.normal(size=4))
    diagonal, found = operator.to_matrix().diagonal().real, by_model(raw, model)
    forms = [operator, SparseObservable(operator), Operator(operator), dict(operator.to_list())]
    forms += [diagonal, lambda bits: diagonal[bits @ [1, 2, 4, 8]]]
    values, stds = np.transpose([found.expectation(form) for form in forms])
    assert values == pytest.approx([quasi @ diagonal] * 6)
    assert stds == pytest.approx([stds[0]] * 6)
    assert found.expectation(-Pauli("IIZI"))[0] == pytest.approx(
        1 - 2 * found.probability("**0*")[0]
    )
    assert found.expectation({"0001", "1011"})[0] == pytest.approx(quasi[[1, 11]].sum())
    assert found.expectation(["000*", "00*1"])[0] == pytest.approx(quasi[[0, 1, 3]].sum())
    assert found.expectation(set()) == (0, 0)
    if quasi[:8].sum() > 0.3:
        selected = found.expectation(operator, given="0***")[0]
        assert selected == pytest.approx(quasi[:8] @ diagonal[:8] / quasi[:8].sum())


def test_a_large_set_is_the_sum_of_its_outcomes():
    rng = np.random.default_rng(0)
    found = by_model(rng.random((500, 8)) < 0.3, paired_model(8))
    outcomes = [f"{k:08b}" for k in rng.choice(256, 50, replace=False)]
    total = sum(found.probability(outcome)[0] for outcome in outcomes)
    assert found.expectation(outcomes)[0] == pytest.approx(total)


def test_wide_functions_meet_their_exact_terms_and_error_bars():
    """The calibration's error is most of each bar."""
    rng, width, model = np.random.default_rng(0), 36, paired_model(36, scale=0.6)
    prepared = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]).repeat(width // 2, axis=1)
    calibration = Calibration.from_counts(
        ["".join(map(str, row[::-1])) for row in prepared],
        [packed(read_out(model, np.tile(row, (1000, 1)), rng)) for row in prepared],
        clusters=model.clusters,
    )
    found = by_model(read_out(model, noisy_ghz(4000, width, rng), rng), calibration)
    links = [("ZZ", [q, q + 1], -0.5) for q in range(width - 1)] + [("", [], (width - 1) / 2)]
    for function, terms in [
        (parity, "Z" * width),
        (is_ghz, {"0" * width, "1" * width}),
        (walls, SparsePauliOp.from_sparse_list(links, width)),
    ]:
        (value, std), (exact, exact_std) = map(found.expectation, (function, terms))
        assert abs(value - exact) < 0.5 * exact_std
        assert std == pytest.approx(exact_std, rel=0.15)


@pytest.mark.parametrize(
    ("width", "shots", "runs"), [(6, 20, 150), (10, 10_000, 60), (24, 2000, 10)]
)
def test_error_bars_from_references_are_the_scatter(width, shots, runs):
    rng, exact = np.random.default_rng(0), truths(width)
    found = [by_references(noisy_ghz(shots, width, rng), rng) for _ in range(runs)]
    asked = [(f, None, truth) for f, truth in exact.items()] + [("Z" * width, None, exact[parity])]
    for statistic, condition, truth in [*asked, (lambda bits: bits[:, 0], is_ghz, 0.5)]:
        values, stds = np.transpose([one.expectation(statistic, condition) for one in found])
        assert abs(values.mean() - truth) < 3.5 * rms(stds) / np.sqrt(runs)
        assert rms(values - truth) == pytest.approx(rms(stds), rel=0.08 + 2 / np.sqrt(runs))


@pytest.mark.parametrize("burst", [0, 0.01])
def test_references_correct_sixty_bits_whatever_their_errors_share(burst):
    rng = np.random.default_rng(0)
    found, exact = by_references(noisy_ghz(8000, 60, rng), rng, burst=burst), truths(60)
    for function, most in [(is_ghz, 0.15), (walls, 0.15)]:
        value, std = found.expectation(function)
        assert abs(value - exact[function]) < 3 * std < 3 * most
    far = found.expectation(lambda bits: (1 - 2 * bits[:, [0, 30, 57]]).prod(axis=1))
    assert far == pytest.approx(found.expectation("IIZ" + "I" * 26 + "Z" + "I" * 29 + "Z"))


def test_a_function_is_called_about_thirty_times_for_each_shot():
    rng, rows = np.random.default_rng(0), []
    found = by_references(noisy_ghz(10_000, 30, rng), rng)
    for function in (walls, is_ghz):
        found.expectation(lambda bits, f=function: rows.append(len(bits)) or f(bits))
    assert sum(rows) < 2 * 33 * 10_000


@pytest.mark.parametrize("with_references", [False, True])
def test_weighted_shots_are_unbiased(with_references):
    rng, model = np.random.default_rng(0), paired_model(12, scale=1.5)
    true = noisy_ghz(40_000, 12, rng)
    found = by_references(true, rng, 200_000)
    found = found if with_references else by_model(read_out(model, true, rng), model)
    bits, weights = found.weighted_shots(draws=8)
    assert bits.shape == (320_000, 12)
    for function, truth in truths(12).items():
        by_shot = (weights * function(bits)).reshape(40_000, 8).sum(axis=1)
        assert abs(by_shot.sum() - truth) < 3.5 * by_shot.std() * np.sqrt(40_000) < 0.12
    assert weights.sum() == pytest.approx(1, abs=0.01)
    assert (found.weighted_shots()[0] == found.weighted_shots()[0]).all()
    assert (found.weighted_shots()[0] != found.weighted_shots(seed=1)[0]).any()


@pytest.mark.parametrize("width", [3, 24])
def test_a_qubit_that_reads_at_random_spoils_only_what_depends_on_it(width):
    rng, rates = np.random.default_rng(0), np.tile([0.01, 0.03], (width, 1))
    rates[1] = 0.526, 0.478
    model = ReadoutModel.from_assignment_matrices([[[1 - a, b], [a, 1 - b]] for a, b in rates])
    raw = read_out(model, rng.integers(2, size=(4000, 1)).repeat(width, axis=1), rng)
    with pytest.warns(BlindDirectionWarning, match=r"qubits \[1\]"):
        found = mitigate_counts(packed(raw), model, range(width))
    value, std = found.expectation(lambda bits: bits[:, 0] == bits[:, -1])
    assert abs(value - 1) < 3 * std < 0.02
    for statistic in (is_ghz, "Z" * width):
        with pytest.warns(BlindDirectionWarning, match=r"NaN.*qubits \[1\]"):
            assert np.isnan(found.expectation(statistic)[0])


def test_fidelities_that_were_typed_as_errors_are_named():
    matrices = [[[0.98, 0.03], [0.02, 0.97]], [[0.02, 0.97], [0.98, 0.03]]]
    model = ReadoutModel.from_assignment_matrices(matrices, qubits=[2, 7])
    with pytest.warns(CalibrationWarning, match=r"qubits \[7\].*fidelities"):
        mitigate_counts({"00": 480, "11": 470, "01": 25, "10": 25}, model, [2, 7])


def test_a_condition_that_no_shot_meets_gives_nan():
    found = by_model(np.zeros((100, 2)), paired_model(2))
    with pytest.warns(DistributionWarning, match="meet the condition"):
        assert np.isnan(found.expectation("ZZ", given={"11"})[0])


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ("ZZZ", "each of 2 bits"),
        ("XZ", "one of I Z 0 1"),
        ({"0Z"}, "outcome"),
        ({3}, "must be a string"),
        (SparsePauliOp("XZ"), "only diagonal"),
        (Operator(Pauli("IX")), "only diagonal"),
        (SparsePauliOp("ZZZ"), "do not apply the circuit's layout"),
        (SparsePauliOp("ZZ", 1j), "real and finite"),
        ({"ZZ": np.nan}, "real and finite"),
        (lambda bits: bits.sum(), "one real number for each row"),
        (lambda bits: np.where(bits[:, 0], np.inf, 0), "not finite at the string 01"),
        (7, "Pass a label"),
    ],
)
def test_a_bad_statistic_is_refused(statistic, message):
    with pytest.raises((TypeError, ValueError), match=message):
        by_model(np.zeros((10, 2)), paired_model(2)).expectation(statistic)


def test_pairs_of_weighted_shots_give_a_mixed_states_purity():
    rng, model, purities = np.random.default_rng(0), paired_model(6), []
    for _ in range(150):
        raw = read_out(model, rng.integers(2, size=(200, 6)), rng)
        bits, weights = by_model(raw, model).weighted_shots()
        pairs = np.outer(weights, weights) * np.where(bits[:, None] == bits, 2, -1).prod(axis=2)
        purities.append((pairs.sum() - pairs.trace()) * 200 / 199)
    assert abs(np.mean(purities) - 1 / 64) < 3.5 * np.std(purities) / np.sqrt(150) < 0.09
