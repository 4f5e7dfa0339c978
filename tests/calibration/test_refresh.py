"""Today's rates for yesterday's clusters."""

import re

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix

from qiskit_cremst import Calibration, Mitigator, ReadoutModel, calibrate
from qiskit_cremst.calibration.drift.refresh import refresh_stage
from qiskit_cremst.exceptions import CalibrationWarning, StaleCalibrationWarning
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.simulation import BlockSampler, Crosstalk, flip_povm, joint_flip_povm

from ..execution.support import RemoteSampler, Service
from ..reference import (
    SCATTERED,
    calibration_counts,
    calibration_of,
    distance,
    is_povm,
    labels,
    measure,
    product_state,
)
from .warm_qubits import warm_counts

INDEPENDENT = ReadoutModel([(q,) for q in range(9)], [flip_povm(0.02, 0.05)] * 9)


def with_rates(model, change):
    """The same coherent errors, with this share of each basis state's readings made uniform."""
    povms = []
    for povm, assignment in zip(model.povms, model.assignment_matrices, strict=True):
        shifts = change * (1 / len(povm) - assignment)
        povms.append(povm + [np.diag(row) for row in shifts])
    return ReadoutModel(model.clusters, povms)


def off_diagonals(model):
    return np.concatenate([(povm * (1 - np.eye(len(povm)))).ravel() for povm in model.povms])


@pytest.fixture(scope="module")
def calibration():
    return calibrate(BlockSampler(SCATTERED, seed=0), [3, 0, 4, 2, 1], shots=2_000_000)


def test_a_refresh_has_new_rates_and_the_same_coherent_errors(calibration):
    today = with_rates(SCATTERED, 0.08)
    sampler = BlockSampler(today, seed=1)
    fresh = calibration.refreshed(sampler)
    assert distance(fresh.model, today) < 0.01 < 0.05 < distance(calibration.model, today)
    assert off_diagonals(fresh.model) == pytest.approx(off_diagonals(calibration.model), abs=2e-4)
    assert (fresh.qubits, fresh.clusters) == (calibration.qubits, calibration.clusters)
    assert (fresh.links, fresh.warnings) == (calibration.links, ())
    assert fresh.created > calibration.created
    assert fresh.shots == fresh.refreshed(sampler).shots == 100_000
    assert calibration.preview_refresh(sampler).shots == 100_000
    assert fresh.check(sampler, tolerance=0).fits
    assert not fresh.check(BlockSampler(today.classical(), seed=2)).fits


def test_a_refreshed_detector_s_error_bars_are_its_scatter():
    model = ReadoutModel([(0, 1)], SCATTERED.povms[2:])
    today, states = with_rates(model, 0.05), labels("01", 2)
    data = measure(today, product_state("+0"), labels("XYZ", 2), 10**10)
    results = []
    for seed in range(60):
        first = calibration_of(model, 20_000, seed=seed, clusters=[(0, 1)])
        counts = calibration_counts(today, states, 4000, seed=1000 + seed)
        mitigator = Mitigator(first.refreshed_from_counts(states, counts), "linear")
        results.append(mitigator.estimate(data, ["XI", "IZ", "XZ", "ZI", "YY"]))
    scores = np.array([(result.values - [1, 1, 1, 0, 0]) / result.stds for result in results])
    assert np.sqrt(np.mean(scores**2, axis=0)) == pytest.approx(1, abs=0.3)


def test_rates_that_leave_no_room_for_the_coherent_errors_still_give_a_povm():
    model, states = SCATTERED.reduced([0, 3]), labels("01", 2)
    first = calibration_of(model, 20_000, seed=0)
    counts = calibration_counts(ReadoutModel.ideal([0, 3]), states, 10**5)
    with pytest.warns(CalibrationWarning, match="structure has changed"):
        assert is_povm(first.refreshed_from_counts(states, counts).model.povms[0])


def test_a_refresh_keeps_the_preparation_errors():
    before, today = (ReadoutModel([(6,)], [flip_povm(up, 0.1)]) for up in (0.01, 0.03))
    counts = warm_counts(before, "0abc", {6: 0.02}, 10**9)
    first = Calibration.from_counts(
        list("0abc"), counts, qubits=[6], preparation_errors={6: (0.02, 0.001)}
    )
    fresh = first.refreshed_from_counts(["0", "1"], warm_counts(today, "01", {6: 0.02}, 10**9))
    assert distance(fresh.model, today) < 1e-4
    assert (fresh.preparation_errors, fresh.preparation_stds) == ({6: 0.02}, {6: 0.001})
    data = measure(today, DensityMatrix.from_label("0"), ["Z"], 10**10)
    assert Mitigator(fresh, "linear").estimate(data, "Z" + "I" * 6).stds == pytest.approx(
        0.002, rel=0.1
    )
    with pytest.warns(CalibrationWarning, match="too large"):
        first.refreshed_from_counts(["0", "1"], warm_counts(before, "01", {}, 10**6))


@pytest.mark.parametrize(
    "crosstalk",
    [Crosstalk(pulls={(7, 2): 0.05}), Crosstalk(joint_flips={(2, 7): 0.02})],
    ids=["pull", "joint flip"],
)
def test_new_crosstalk_is_named_and_remembered(crosstalk):
    first = calibrate(BlockSampler(INDEPENDENT, seed=0), range(9), shots=400_000)
    assert first.refreshed(BlockSampler(INDEPENDENT, seed=1)).warnings == ()
    sampler = BlockSampler(INDEPENDENT, crosstalk=crosstalk, seed=0)
    with pytest.warns(CalibrationWarning) as caught:
        fresh = first.refreshed(sampler)
    assert re.search(r"structure has changed.*\(2, 7\)", str(caught[0].message))
    assert [(link.qubits, link.kept) for link in fresh.links] == [((2, 7), False)]
    with pytest.warns(CalibrationWarning):
        again = fresh.refreshed(sampler)
    assert sum("structure has changed" in note for note in again.warnings) == 1


def test_a_cut_link_is_named_only_once_it_has_grown():
    def device(chance, seed):
        return BlockSampler(ReadoutModel([(0, 4)], [joint_flip_povm(2, chance)]), seed=seed)

    with pytest.warns(CalibrationWarning, match="size cap"):
        first = calibrate(device(0.1, 0), [0, 4], shots=100_000, max_cluster_size=1)
    for seed in range(1, 6):
        assert first.refreshed(device(0.1, seed), shots=1000).links == first.links
    with pytest.warns(CalibrationWarning, match=r"has grown, on \(0, 4\)"):
        (link,) = first.refreshed(device(0.2, 1), shots=20_000).links
    assert link.covariance == pytest.approx(0.2 * 0.8, rel=0.1)


def test_drift_during_a_refresh_is_no_new_crosstalk():
    first, states = calibration_of(INDEPENDENT.reduced([0, 1, 2]), 10**4), labels("01", 3)
    # Qubit 0's rates step halfway, just as qubit 2 is first prepared in 1.
    later = ReadoutModel([(0,), (1,), (2,)], [flip_povm(0.06, 0.1), *INDEPENDENT.povms[:2]])
    counts = calibration_counts(first.model, states[:4], 10**4, seed=0)
    counts += calibration_counts(later, states[4:], 10**4, seed=1)
    with pytest.warns(CalibrationWarning, match="Repeats of one preparation differ"):
        fresh = first.refreshed_from_counts(states, counts)
    assert fresh.links == ()
    data = measure(later.reduced([0]), product_state("0"), ["Z"], 10**10)
    result = Mitigator(fresh, "linear").estimate(data, "Z")
    assert 0.5 < abs(result.values - 1) / result.stds < 3


def test_no_qubit_s_preparation_keeps_step_with_time(calibration):
    stage, _ = refresh_stage(calibration._record, Device(BlockSampler(SCATTERED)), None, None)
    assert np.count_nonzero(np.diff(stage.codes, axis=0), axis=0).min() > len(stage.codes) / 4


def test_crosstalk_that_has_gone_is_named():
    model = ReadoutModel([(0, 4)], [joint_flip_povm(2, 0.05)])
    first = calibrate(BlockSampler(model, seed=0), [0, 4], shots=200_000)
    assert first.refreshed(BlockSampler(model, seed=1)).warnings == ()
    with pytest.warns(CalibrationWarning, match=r"\[\(0, 4\)\] has gone"):
        first.refreshed(BlockSampler(model.factorized(), seed=1))


def test_a_qubit_that_has_died_is_named():
    first = calibration_of(ReadoutModel([(3,)], [flip_povm(0.02, 0.05)]), 10**4, seed=0)
    with pytest.warns(CalibrationWarning, match=r"nothing of qubits \[3\]"):
        dead = first.refreshed_from_counts(["0", "1"], [{"0": 500, "1": 500}] * 2)
    assert dead.refreshed_from_counts(["0", "1"], [{"0": 999}, {"1": 999}]).warnings == ()


def test_a_refresh_is_one_job_and_resumes_from_its_checkpoint(tmp_path):
    first = calibration_of(ReadoutModel.ideal([1, 4]), 10**4, backend_name="elsewhere")
    sampler = RemoteSampler(Service())
    sampler.max_circuits = None
    with pytest.warns(StaleCalibrationWarning, match="elsewhere"):
        fresh, again = (first.refreshed(sampler, shots=403, checkpoint=tmp_path) for _ in "12")
    (job,) = sampler.service.submitted
    assert sorted(circuit.metadata["preparation"] for circuit, *_ in job) == labels("01", 2)
    assert (fresh.shots, fresh.backend_name) == (400, "mock")
    assert (again.model, again.created) == (fresh.model, fresh.created)
    with pytest.raises(ValueError, match="different run"), pytest.warns(StaleCalibrationWarning):
        first.refreshed(sampler, shots=800, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="earlier refresh"):
        fresh.refreshed(sampler, shots=403, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("preparations", "cause"), [(["00", "11"], "2 of the 4"), (["00", "+1"], "basis states alone")]
)
def test_unusable_counts_are_refused(preparations, cause):
    first = calibration_of(SCATTERED.reduced([0, 3]), 10**4, clusters=[(0, 3)])
    with pytest.raises(ValueError, match=cause):
        first.refreshed_from_counts(preparations, [{"00": 9}] * 2)


def test_too_few_shots_are_refused(calibration):
    with pytest.raises(ValueError, match="too few"):
        calibration.refreshed(BlockSampler(SCATTERED), shots=100)


def test_the_default_for_a_small_calibration_is_still_enough():
    model = SCATTERED.reduced([2])
    assert calibration_of(model, 100).preview_refresh(BlockSampler(model)).shots == 2000
