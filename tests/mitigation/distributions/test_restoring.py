"""Corrected shots are held against the true strings that were read out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst import Calibration, ReadoutModel, mitigate_counts
from qiskit_cremst.exceptions import DistributionWarning
from qiskit_cremst.mitigation.distributions import marginals, restore
from qiskit_cremst.mitigation.distributions.draws import draw_evenly

from .shots import distance, packed, paired_model, read_out, unpacked

WIDTH, SHOTS = 40, 4000
MODEL = paired_model(WIDTH)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def corrected(true, rng, model=MODEL):
    raw = read_out(model, true, rng)
    found = mitigate_counts(packed(raw), model, range(true.shape[1]))
    return raw, unpacked(found.bits), found.fit


def ghz(rng, shots=SHOTS, width=WIDTH):
    return rng.integers(2, size=(shots, 1)).repeat(width, axis=1)


def population(bits):
    return (bits == bits[:, :1]).all(axis=1).mean()


def neighbours_differ(bits):
    return (bits[:, 1:] != bits[:, :-1]).mean(axis=0)


def test_every_shot_of_a_ghz_state_is_restored_in_its_place(rng):
    true = ghz(rng)
    raw, bits, fit = corrected(true, rng)
    assert population(raw) < 0.5
    assert (bits == true).all(axis=1).mean() > 0.995
    assert (fit["method"], fit["peaks"], fit["blur"]) == ("peaks", 2, 0)
    assert fit["changed_share"] == pytest.approx(1 - population(raw), abs=0.01)
    assert fit["misfit"] < 1.5 < 5 < fit["raw_misfit"]


def test_a_lone_string_is_not_taken_for_a_broad_distribution(rng):
    true = np.tile(rng.integers(2, size=WIDTH), (SHOTS, 1))
    assert distance(corrected(true, rng)[1], true) < 0.005


def test_a_string_that_was_never_read_correctly_is_found(rng):
    true = rng.integers(2, size=(3, 60))[rng.integers(3, size=600)]
    # So few shots behind so poor a detector would not show the circuit's own errors either.
    with pytest.warns(DistributionWarning, match="may overstate its commonest strings"):
        raw, bits, _ = corrected(true, rng, paired_model(60, scale=5))
    assert (raw == true).all(axis=1).sum() <= 1
    assert distance(bits, true) < 1 / np.sqrt(600)


def test_near_neighbours_stay_apart(rng):
    strings = np.tile(rng.integers(2, size=WIDTH), (6, 1))
    strings[[1, 2, 3, 3, 4, 5, 5], [0, 20, 0, 20, 7, 7, 8]] ^= 1
    true = strings[rng.choice(6, SHOTS, p=[0.5, 0.2, 0.1, 0.1, 0.06, 0.04])]
    assert distance(corrected(true, rng)[1], true) < 0.02


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CremstWarning")
@pytest.mark.parametrize(("calibration_shots", "peaks"), [(400, 2), (40_000, 3)])
def test_a_neighbour_within_the_calibrations_error_is_no_peak(calibration_shots, peaks, rng):
    """Qubit 3 is read as 1 a little more often than calibrated: by two, or by twenty, errors."""
    width, rate = 16, 0.05
    flips = (rng.random((calibration_shots, width)) < rate).astype(int)
    flips[:, 3] = np.arange(calibration_shots) < rate * calibration_shots
    calibration = Calibration.from_counts(
        ["0" * width, "1" * width],
        [packed(flips), packed(1 - flips)],
        clusters=[(qubit,) for qubit in range(width)],
    )
    true, rates = ghz(rng, 30_000, width), np.tile(flips.mean(axis=0), (2, 1))
    rates[0, 3] += 0.022
    raw = true ^ (rng.random(true.shape) < rates[true[:, 0]])
    fit = mitigate_counts(packed(raw), calibration, range(width)).fit
    assert fit["peaks"] == peaks


@pytest.mark.parametrize("kind", ["flips", "walls", "decay", "bursts", "depolarized"])
def test_gate_errors_stay(kind, rng):
    coins, is_hit = rng.random((SHOTS, WIDTH)), rng.random((SHOTS, 1)) < 0.3
    true = ghz(rng)
    true ^= {
        "flips": coins < 0.5 / WIDTH,
        "walls": np.bitwise_xor.accumulate(coins < 0.5 / WIDTH, axis=1),
        "decay": true & (coins < 1 / WIDTH),
        "bursts": is_hit & (coins < 3 / WIDTH),
        "depolarized": is_hit & (coins < 0.5),
    }[kind]
    raw, bits, _ = corrected(true, rng)
    assert population(raw) + 0.3 < population(true) < 0.75
    assert population(bits) == pytest.approx(population(true), abs=0.05)


def test_the_blur_is_reported(rng):
    fit = corrected(ghz(rng) ^ (rng.random((SHOTS, WIDTH)) < 0.5 / WIDTH), rng)[2]
    assert abs(fit["blur"] - 0.5) < fit["blur_margin"] < 0.1


@pytest.mark.filterwarnings("ignore:.*too broad")
def test_independent_bits_stay_independent(rng):
    """Regressions that had seen a shot would gather the ones in fewer shots."""
    model = paired_model(100, scale=0.7)
    true = (rng.random((5000, 100)) < rng.uniform(0, 0.03, 100)).astype(int)
    bits = corrected(true, rng, model)[1]
    assert bits.sum(axis=1).var() == pytest.approx(true.sum(axis=1).var(), rel=0.15)


def test_a_broad_distribution_gets_its_correlations_and_a_warning(rng):
    true = ghz(rng) ^ np.bitwise_xor.accumulate(rng.random((SHOTS, WIDTH)) < 0.2, axis=1)
    with pytest.warns(DistributionWarning, match="too broad"):
        raw, bits, fit = corrected(true, rng)
    ours, before = (np.abs(neighbours_differ(b) - neighbours_differ(true)) for b in (bits, raw))
    assert ours.mean() < before.mean() / 4
    assert (fit["method"], fit["too_broad"]) == ("marginals", True)


@pytest.mark.parametrize("scale", [0.3, 1])
def test_a_faint_peak_in_uniform_noise_keeps_its_weight(scale, rng):
    true = rng.integers(2, size=(SHOTS, WIDTH))
    true[:80] = true[0]
    with pytest.warns(DistributionWarning, match="too broad"):
        _, bits, fit = corrected(true, rng, paired_model(WIDTH, scale))
    assert (bits == true[0]).all(axis=1).sum() == pytest.approx(80, abs=3)
    assert fit["peaks"] == 1


def test_bell_pairs_behind_a_poor_detector_do_not_become_blurred_peaks(rng):
    true = rng.integers(2, size=(10_000, 8)).repeat(2, axis=1)
    with pytest.warns(DistributionWarning, match="too broad"):
        raw, bits, _ = corrected(true, rng, paired_model(16, scale=4))
    assert neighbours_differ(bits)[::2].mean() < neighbours_differ(raw)[::2].mean() / 5


def test_few_bits_get_the_exact_inverse(rng):
    model, true = paired_model(4, scale=3), rng.integers(2, size=(SHOTS, 4))
    raw, bits, fit = corrected(true, rng, model)
    first, second = (matrix.reshape(2, 2, 2, 2) for matrix in model.assignment_matrices)
    # The clusters are (0, 2) and (1, 3), and qubit 3 is the most significant.
    matrix = np.einsum("caCA,dbDB->dcbaDCBA", first, second).reshape(16, 16)
    seen, found = (np.bincount(b @ [1, 2, 4, 8], minlength=16) for b in (raw, bits))
    assert fit["method"] == "inverse"
    assert found == pytest.approx(np.linalg.solve(matrix, seen), abs=5)


def test_more_shots_than_are_fitted_or_moved_at_once(rng, monkeypatch):
    monkeypatch.setattr(restore, "_MOST_FITTED_SHOTS", 1000)
    monkeypatch.setattr(marginals, "_MOST_BITS_AT_ONCE", 500 * WIDTH)
    true = np.where(rng.random((SHOTS, 1)) < 0.4, rng.integers(2, size=(SHOTS, WIDTH)), ghz(rng))
    raw, bits, _ = corrected(true, rng)
    assert population(bits) == pytest.approx(population(true), abs=0.005)
    assert (bits != true).mean() < (raw != true).mean()


def test_a_small_infidelity_is_not_erased(rng):
    true = [ghz(rng, 1000, 20) ^ (rng.random((1000, 20)) < 0.0015) for _ in range(10)]
    found = [population(corrected(one, rng, paired_model(20, 0.8))[1]) for one in true]
    assert sorted(found)[-2] < 1
    assert np.mean(found) == pytest.approx(0.97, abs=0.02)


@pytest.mark.parametrize("width", [16, 24])
def test_a_parity_is_restored_under_uneven_marginals(width, rng):
    true = (rng.random((SHOTS, width)) < 0.25).astype(int)
    true[:, 5] ^= true.sum(axis=1) % 2
    with pytest.warns(DistributionWarning, match="too broad"):
        raw, bits, _ = corrected(true, rng, paired_model(width, 0.7))
    assert (bits.sum(axis=1) % 2).mean() < 0.05 < 0.15 < (raw.sum(axis=1) % 2).mean()


def test_a_parity_that_stays_wrong_is_named(rng):
    true = rng.integers(2, size=(10_000, 8))
    true[:, 5] ^= true.sum(axis=1) % 2
    with pytest.warns(DistributionWarning, match="misses the parity.*expectation"):
        corrected(true, rng, paired_model(8))


def test_a_few_stale_qubits_are_named(rng):
    matrices = [[[0.98, 0.03], [0.02, 0.97]]] * 100
    device = ReadoutModel.from_assignment_matrices(matrices)
    matrices[7] = matrices[60] = [[0.92, 0.09], [0.08, 0.91]]
    raw, stale = (
        read_out(device, ghz(rng, width=100), rng),
        ReadoutModel.from_assignment_matrices(matrices),
    )
    with pytest.warns(DistributionWarning) as said:
        mitigate_counts(packed(raw), stale, range(100))
    assert any("qubits [7, 60]" in str(warning.message) for warning in said)


def test_rates_a_little_under_the_calibrations_are_named(rng):
    true = np.where(
        rng.random((20_000, 1)) < 0.1, rng.integers(2, size=(20_000, 20)), ghz(rng, 20_000, 20)
    )
    raw = read_out(paired_model(20, 0.85), true, rng)
    with pytest.warns(DistributionWarning) as said:
        mitigate_counts(packed(raw), paired_model(20), range(20))
    assert any("may be stale" in str(warning.message) for warning in said)


@pytest.mark.parametrize("width", [8, 16])
def test_correlations_are_not_left_low(width, rng):
    """Every prior keeps a little weight on strings that never occur."""
    model, missed = paired_model(width, 0.8), []
    for _ in range(4):
        walls = np.bitwise_xor.accumulate(rng.random((8000, width)) < 0.01, axis=1)
        true = ghz(rng, 8000, width) ^ walls
        found = mitigate_counts(packed(read_out(model, true, rng)), model, range(width))
        exact = found.expectation(lambda bits: (bits[:, 1:] != bits[:, :-1]).sum(axis=1))[0]
        missed.append(neighbours_differ(unpacked(found.bits)).sum() - exact)
    assert abs(np.mean(missed)) < 0.0018 * width


def test_a_calibration_that_cannot_be_right_is_named(rng):
    with pytest.warns(DistributionWarning, match="misses its unbiased marginals"):
        found = mitigate_counts({"0" * WIDTH: 500, "1" * WIDTH: 500}, MODEL, range(WIDTH))
    assert found.counts == {"0" * WIDTH: 500, "1" * WIDTH: 500}


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CremstWarning")
@given(st.integers(1, 12), st.integers(1, 40), st.integers(0, 99), st.sampled_from([0, 0.1, 0.5]))
def test_any_few_shots_behind_any_detector_stay_as_many(width, shots, seed, worst):
    """At 0 the first qubit is perfect, and at 0.5 it is blind."""
    rng = np.random.default_rng(seed)
    rates = [worst, *rng.uniform(0, 0.2, width - 1)]
    model = ReadoutModel.from_assignment_matrices([[[1 - p, p], [p, 1 - p]] for p in rates])
    raw = (rng.random((shots, width)) < rng.random()).astype(int)
    found = mitigate_counts(packed(raw), model, range(width))
    assert sum(found.counts.values()) == shots
    assert found.counts == found.bits.get_counts()
    assert np.isfinite([value for key, value in found.fit.items() if key != "method"]).all()
    assert worst or (unpacked(found.bits)[:, 0] == raw[:, 0]).all()


@given(st.integers(0, 999))
def test_each_choice_is_drawn_as_often_as_expected(seed):
    rng = np.random.default_rng(seed)
    chances, rows = rng.dirichlet(np.ones(4), 3), rng.integers(3, size=200)
    tallies = np.bincount(4 * rows + draw_evenly(chances, rows, rng), minlength=12).reshape(3, 4)
    assert np.abs(tallies - chances * np.bincount(rows)[:, None]).max() <= 1
