"""The size of a link, its uncertainty, and whether drift could explain it."""

import numpy as np
import pytest
import scipy

from qiskit_cremst import ReadoutModel
from qiskit_cremst.calibration.crosstalk.covariances import find_covariances, significance
from qiskit_cremst.calibration.crosstalk.links import find_links
from qiskit_cremst.calibration.crosstalk.pair_tallies import PairTallies
from qiskit_cremst.calibration.measuring.design import survey_rows
from qiskit_cremst.core.labels import format_labels, parse_preparations
from qiskit_cremst.core.pauli import PREPARATION_LETTERS
from qiskit_cremst.formats.counts.bits import shot_table
from qiskit_cremst.simulation import coherent_povm, flip_povm

from ..reference import calibration_counts, calibration_of, labels
from .flipping import calibration_from, outcome_chances, shuffled


def tallies_of(model, preparations, shots, seed):
    counts = calibration_counts(model, preparations, shots, seed=seed)
    return PairTallies.of(shot_table(counts, len(model.qubits)), parse_preparations(preparations))


def test_a_faint_joint_flip_does_not_hide_a_strong_shift():
    """A rate that moves by ±p/2 moves ⟨Z⟩ by ±p. Qubit 7 does that to 3, and 5 a little to 7."""

    def rates(bits, circuit):
        return [0.05 + 0.01 * bits[2], 0.1 + 0.1 * bits[0], 0.02]

    found = calibration_from(
        rates,
        shuffled(3, 4),
        qubits=[7, 3, 5],
        shots=10**6,
        joint=[(0, 1, 0.001)],
        max_cluster_size=2,
    )
    assert found.clusters == ((3, 7), (5,))
    strong, weak = found.links
    assert strong.shifts == (pytest.approx(0.1, rel=0.01), 0)
    assert strong.covariance == pytest.approx(0.001 * 0.89 * 0.7, rel=0.1)
    assert strong.size == pytest.approx(np.hypot(strong.covariance, strong.shifts[0]))
    assert (weak.qubits, weak.shifts) == ((5, 7), (0, pytest.approx(0.01, rel=0.05)))
    assert "(5, 7)" in found.warnings[0]
    assert "is real" in found.warnings[0]


def test_two_sources_share_their_joint_effect():
    def rates(bits, circuit):
        return [0.02 + 0.08 * (bits[1] ^ bits[2]), 0.02, 0.03, 0.02]

    found = calibration_from(rates, shuffled(4, 3), qubits=range(4), joint=[(0, 1, 0.002)])
    assert found.clusters == ((0, 1, 2), (3,))
    assert [link.size for link in found.links] == pytest.approx([0.08 / 2**0.5] * 2, rel=0.05)


def test_the_size_of_a_coherent_shift():
    """The rotation exp(−iθ XX / 2) turns Z on either qubit into cos θ ZI + sin θ YX."""
    (link,) = calibration_of(ReadoutModel([(2, 6)], [coherent_povm(2, 0.2)]), 10**8).links
    assert link.shifts == pytest.approx([np.sin(0.2)] * 2, rel=1e-3)


@pytest.mark.parametrize("part", ["shift", "covariance"])
def test_sizes_have_the_noise_taken_off_and_scatter_by_their_uncertainty(part):
    if part == "shift":
        model, square = ReadoutModel([(0, 1)], [coherent_povm(2, 0.2)]), 2 * np.sin(0.2) ** 2
        preparations, shots = labels("0abc", 2), 5000
    else:
        flips = [outcome_chances(state, [0.3, 0.3], [(0, 1, 0.2)]) for state in range(4)]
        model = ReadoutModel.from_assignment_matrices([np.transpose(flips)], [0, 1])
        preparations, shots, square = labels("01", 2), 5000, (0.2 * 0.8 * 0.4**2) ** 2
    runs = [tallies_of(model, preparations, shots, seed) for seed in range(60)]
    edges = [edge for tallies in runs for edge in find_links(tallies)]
    squares = [e.size**2 - (part == "shift") * e.covariance**2 for e in edges]
    assert len(edges) == len(runs)
    assert np.mean(squares) == pytest.approx(square, abs=3 * scipy.stats.sem(squares))
    reported = np.mean([edge.uncertainty for edge in edges])
    assert np.std([edge.size for edge in edges]) == pytest.approx(reported, rel=0.3)


def test_covariances_of_independent_qubits_pass_at_their_level():
    """With a lax level, many pairs pass by chance."""
    rng, width = np.random.default_rng(0), 40
    codes = rng.integers(2, size=(16, width), dtype=np.uint8)
    bits = [(rng.random((400, width)) < 0.3) ^ row for row in codes]
    counts = [dict.fromkeys((rows @ 2 ** np.arange(width)).tolist(), 1) for rows in bits]
    tallies = PairTallies.of(shot_table(counts, width), codes)
    # Half of the false links are the covariances' share.
    found = find_covariances(tallies, 200 / (tallies.width * (tallies.width - 1)))
    assert 55 < len(found) < 110


def test_significance_is_that_of_a_gaussian_for_strong_evidence():
    assert significance(400, 1) == pytest.approx(20, rel=0.01)
    assert significance(150, 100) == pytest.approx(
        scipy.stats.norm.isf(scipy.stats.chi2.sf(150, 100)), rel=0.03
    )
    assert significance(3, 3) == significance(3 + 1e-14, 3) // 1 == 0


def stepping(bits, circuit):
    """Qubit 0's rates step between two jobs of 16 circuits."""
    return [0.02 + 0.03 * (circuit >= 16), 0.02, 0.03, 0.01, 0.02]


def test_a_step_between_jobs_is_not_called_real():
    found = calibration_from(stepping, range(32), qubits=range(5), max_cluster_size=1)
    assert [(link.qubits, link.could_be_drift) for link in found.links] == [((0, 4), True)]
    assert "Drift during the calibration could explain it" in found.warnings[0]
    assert "real" not in found.warnings[0]


def test_in_a_shuffled_order_the_step_is_scatter_and_no_link():
    found = calibration_from(stepping, shuffled(5, 1), qubits=[8, 1, 2, 3, 4])
    assert found.links == ()
    assert found._record.scatter == {8: pytest.approx(0.03, rel=0.1)}


def test_a_link_of_a_qubit_that_drifts_is_in_doubt_and_less_sure():
    wander = np.random.default_rng(1).normal(size=64)

    def link_with(drift):
        def rates(bits, circuit):
            return [0.05 + 0.04 * bits[2] + drift * wander[circuit], 0.02, 0.03, 0.01]

        (link,) = calibration_from(rates, shuffled(4, 4), qubits=range(4)).links
        return link

    steady, drifting = link_with(0), link_with(0.01)
    assert (steady.could_be_drift, drifting.could_be_drift) == (False, True)
    # ⟨Z⟩ scatters by 0.02 in each of 64 circuits.
    assert drifting.uncertainty == pytest.approx(0.02 / 8, rel=0.25)
    assert drifting.significance < steady.significance / 5


def test_a_link_far_above_the_drift_is_real():
    wander = np.random.default_rng(1).normal(size=(64, 4))

    def rates(bits, circuit):
        return 0.05 + 0.003 * wander[circuit] + [0.04 * bits[2], 0, 0, 0]

    found = calibration_from(rates, shuffled(4, 4), qubits=range(4))
    assert len(found._record.scatter) == 4
    assert [(link.qubits, link.could_be_drift) for link in found.links] == [((0, 2), False)]


def test_few_circuits_cannot_tell_random_drift_from_crosstalk():
    links = []
    for seed in range(12):
        wander = np.random.default_rng(seed).uniform(0.02, 0.06, (8, 3))
        found = calibration_from(lambda _, k, w=wander: w[k], shuffled(3, 1), qubits=range(3))
        links += found.links
    assert links
    assert all(link.could_be_drift for link in links)


def test_a_sure_link_wins_over_a_somewhat_larger_one_that_could_be_drift():
    def rates(bits, circuit):
        return [0.02 + 0.03 * (circuit >= 16), 0.02 + 0.025 * bits[0], 0.03, 0.01, 0.02]

    found = calibration_from(rates, range(32), qubits=range(5), max_cluster_size=2)
    assert [(link.qubits, link.kept) for link in found.links] == [((0, 4), False), ((0, 1), True)]


@pytest.mark.parametrize("chain", [(0, 1, 3), (4, 0, 2), (1, 4, 3, 0)])
def test_no_stranger_stands_in_for_the_joint_effect_of_a_chain(chain):
    """A hash family makes some other qubit's preparation a function of the chain's."""
    rest = [(qubit,) for qubit in range(5) if qubit not in chain]
    povms = [coherent_povm(len(chain), 0.5), *[flip_povm(0.01, 0.04)] * len(rest)]
    preparations = format_labels(survey_rows(5, "hash", 2), PREPARATION_LETTERS)
    edges = find_links(tallies_of(ReadoutModel([chain, *rest], povms), preparations, 20_000, 0))
    assert {end for edge in edges for end in edge.qubits} == set(chain)


def test_a_weak_coherent_shift_has_the_noise_of_its_ten_strings_taken_off():
    """Without noise in the counts, what is taken off is the whole shortfall."""
    model = ReadoutModel([(0, 1)], [coherent_povm(2, 0.2)])
    exact, few = (
        find_links(tallies_of(model, labels("0abc", 2), shots, None))[0] for shots in (10**8, 2000)
    )
    assert 0.04 < 1 - (few.shifts[0] / exact.shifts[0]) ** 2 < 0.12


def basis_tallies(rates, shots, joint=()):
    """Two qubits' expected counts, for ``rates[circuit]`` and the states 0, 1, 2, 3, 0, ..."""
    states = np.arange(len(rates)) % 4
    chances = (outcome_chances(*circuit, joint) for circuit in zip(states, rates, strict=True))
    counts = [dict(enumerate(np.round(shots * row))) for row in chances]
    return PairTallies.of(shot_table(counts, 2), (states[:, None] >> [0, 1] & 1).astype(np.uint8))


def test_a_joint_flip_is_found_by_its_signs_where_no_cell_shows_it():
    """Each of the four cells has a covariance of 1.8 standard errors."""
    (edge,) = find_links(basis_tallies([[0.3, 0.3]] * 4, 7000, [(0, 1, 0.032)]))
    covariance, noise = 0.032 * 0.968 * 0.4**2, (0.3128 * 0.6872) ** 2 / 7000
    assert edge.size**2 == pytest.approx(covariance**2 - noise, rel=0.05)


def test_one_coincidence_of_rare_flips_is_no_link():
    counts = [
        {state: 9994, state ^ 1: 3, state ^ 2: 2, state ^ 3: int(not state)} for state in range(4)
    ]
    assert not find_links(
        PairTallies.of(shot_table(counts, 2), parse_preparations(labels("01", 2)))
    )


def test_a_covariance_that_drift_within_circuits_could_give_is_in_doubt():
    rates = np.random.default_rng(0).uniform(0.02, 0.1, (40, 2))
    faint, clear = (find_links(basis_tallies(rates, 10**7, [(0, 1, p)])) for p in (2e-4, 2e-3))
    assert [edge.could_be_drift for edge in faint + clear] == [True, False]


def test_of_two_qubits_that_are_always_prepared_alike_neither_is_blamed():
    states = [state | (state & 4) << 1 for state in shuffled(3, 6)]
    found = calibration_from(
        lambda b, _: [0.02 + 0.05 * b[2], *[0.03] * 3], states, qubits=range(4)
    )
    assert found.links == ()
    assert found._record.scatter[0] == pytest.approx(0.05, rel=0.1)


def test_where_most_qubits_drift_a_small_shift_of_a_steady_one_is_in_doubt():
    wander = np.random.default_rng(1).normal(size=(64, 4)) * [0, 1, 1, 1]

    def rates(bits, circuit):
        return 0.05 + 0.005 * wander[circuit] + [0.01 * bits[2], 0, 0, 0]

    found = calibration_from(rates, shuffled(4, 4), qubits=range(4))
    assert [(link.qubits, link.could_be_drift) for link in found.links] == [((0, 2), True)]


def test_a_known_link_s_weak_way_back_is_sized_too():
    """Its χ² of about 15 would not be enough for a new link."""

    def chances(state):
        return outcome_chances(
            state, [0.05 + 0.05 * (state >> 1 & 1), 0.05 + 0.004 * (state & 1), 0.02]
        )

    states = shuffled(3, 2)
    counts = [dict(enumerate(np.round(12_000 * chances(state)))) for state in states]
    codes = parse_preparations([f"{state:03b}" for state in states])
    (edge,) = find_links(PairTallies.of(shot_table(counts, 3), codes))
    assert edge.shifts == (pytest.approx(0.05, rel=0.02), pytest.approx(0.004, rel=0.15))
