"""Crosstalk that the clusters cut widens the error bars by the bias that it causes."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable

from qiskit_cremst import Calibration, Link, Mitigator, PauliData
from qiskit_cremst.mitigation.cut_crosstalk import cut_variances
from qiskit_cremst.mitigation.observables import Sums
from qiskit_cremst.mitigation.tiling import Tiling

from ..calibration.flipping import calibration_from, outcome_chances, shuffled
from ..reference import pauli

QUBITS = [6, 1, 4]
SHOTS = 10**9


def pulled(bits, circuit):
    """Qubit 4 raises the flip rate of qubit 6."""
    return [0.1 + 0.04 * bits[2], 0.05, 0.02]


def steady(bits, circuit):
    return [0.1, 0.05, 0.02]


def apart(rates, **options):
    states = shuffled(3, 12)
    return calibration_from(
        rates, states, qubits=QUBITS, shots=SHOTS, max_cluster_size=1, **options
    )


def estimates(calibration, chances, observables, method="linear"):
    counts = dict(enumerate(np.round(SHOTS * chances)))
    data = PauliData.from_counts(["ZZZ"], [counts], qubits=QUBITS)
    return Mitigator(calibration, method).estimate(data, observables)


def z(*qubits):
    return pauli("Z" * len(qubits), qubits, 7)


pytestmark = pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.CremstWarning")


def test_a_cut_shift_is_the_error_bar_of_the_terms_on_the_shifted_qubit():
    observables = [z(6), z(6, 1), z(6) + 2 * z(6, 1), z(1), z(1, 4)]
    found = estimates(apart(pulled), outcome_chances(0, pulled([0, 0, 0], 0)), observables)
    bias = 0.04 / (1 - 2 * 0.12)
    assert found.values - [1, 1, 3, 1, 1] == pytest.approx([bias, bias, 3 * bias, 0, 0], abs=1e-4)
    # The calibration's own error bar grows with the cut shift too, and adds a little.
    assert found.stds[:3] == pytest.approx([bias, bias, 3 * bias], rel=0.1)
    assert found.stds[3:].max() < 1e-4


def test_a_cut_joint_flip_is_the_error_bar_of_the_terms_on_both_qubits():
    joint = [(0, 2, 0.01)]
    chances = outcome_chances(0b001, steady(0, 0), joint)
    found = estimates(apart(steady, joint=joint), chances, [z(6, 4), z(6, 1, 4), z(6), z(1, 4)])
    bias = 1 / 0.98**2 - 1
    assert found.values[:2] == pytest.approx([-1 - bias] * 2, abs=1e-4)
    assert found.stds[:2] == pytest.approx([bias] * 2, rel=0.02)
    assert found.stds[2:].max() < 1e-4


def test_terms_whose_values_are_zero_keep_their_share():
    found = estimates(apart(pulled), np.full(8, 1 / 8), [z(6), z(6) + z(6, 1)])
    assert found.stds == pytest.approx(0.04 / 0.76 * np.sqrt([1, 2]), rel=0.1)


def test_a_projector_has_a_smaller_share_and_unknown_values_the_largest():
    observables = [SparseObservable.from_sparse_list([("0Z", [1, 6], 1)], 7), z(6) - z(6, 1)]
    tiling = Tiling(apart(pulled))
    sums = Sums.parse(observables, tiling)
    known, unknown = (
        cut_variances(tiling, sums, np.full(len(sums.terms), v)) ** 0.5 for v in (0, np.nan)
    )
    assert known == pytest.approx(0.04 / 0.76 * np.array([0.5, 2**0.5]), rel=0.03)
    assert unknown[1] == pytest.approx(0.04 / 0.76 * 2, rel=0.03)


def test_a_kept_link_adds_nothing():
    calibration = calibration_from(pulled, shuffled(3, 2), qubits=QUBITS, shots=SHOTS)
    found = estimates(calibration, outcome_chances(0, pulled([0, 0, 0], 0)), [z(6), z(6, 4)])
    assert found.stds.max() < 1e-4


def test_drift_during_the_calibration_widens_the_error_bars_by_its_size():
    wander = np.random.default_rng(0).normal(size=96)

    def rates(bits, circuit):
        return [0.1, 0.05 + 0.005 * wander[circuit], 0.02]

    calibration = calibration_from(rates, shuffled(3, 12), qubits=QUBITS, shots=SHOTS)
    found = estimates(calibration, outcome_chances(0, steady(0, 0)), [z(1), z(6)])
    assert found.stds == pytest.approx([0.01 * wander.std() / 0.9, 0], rel=0.1, abs=1e-4)


@pytest.mark.parametrize(
    ("link", "term", "expected"),
    [
        (Link((4, 6), 0.01, 50, "covariance", False), z(4, 6), 0.04 / (0.76 * 0.96)),
        (Link((4, 6), 0.1, 50, "preparation", False), z(6), 0.1 / 0.76),
    ],
)
def test_a_link_from_a_first_version_file_counts_by_its_one_part(link, term, expected):
    record = apart(pulled)._record
    coefficients = record.directed_coefficients * (link.kind == "preparation")
    old = replace(record, links=(link,), scatter={}, directed_coefficients=coefficients)
    found = estimates(Calibration(old), outcome_chances(0, [0.12, 0.05, 0.02]), [term])
    assert found.stds[0] == pytest.approx(expected, rel=0.1)
