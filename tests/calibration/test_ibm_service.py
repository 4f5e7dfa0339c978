"""Calibrations through the runtime's own classes, over a stand-in for IBM's service."""

import itertools

import pytest
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeVigoV2

from qiskit_cremst import (
    Calibration,
    DetectorTomography,
    RepeatedReadout,
    calibrate,
    preview_calibration,
    submit_calibration,
)
from qiskit_cremst.exceptions import ExecutionError, StaleCalibrationWarning

from ..execution.stand_in import StandIn, model_of
from ..reference import calibration_of, distance

MANILA = FakeManilaV2()
# IBM's rule of thumb, for this device's rep_delay of 250 µs.
JOB_SECONDS, SHOT_SECONDS = 2, 350e-6


def qpu_seconds(service):
    return JOB_SECONDS * len(service.submitted) + SHOT_SECONDS * service.executions


@pytest.mark.parametrize("errors", [None, "measure"])
def test_each_stage_is_one_job_within_the_budget_in_seconds(errors):
    service = StandIn(MANILA)
    call = {"qpu_seconds": 10, "preparation_errors": errors}
    preview = preview_calibration(service.backend, [4, 1], **call)
    assert service.submitted == []
    calibration = calibrate(service.backend, [4, 1], **call)
    assert len(service.submitted) == preview.jobs == 2
    assert 9.7 < qpu_seconds(service) <= preview.seconds <= 10
    assert calibration.shots == service.executions
    assert distance(calibration.model, model_of([1, 4])) < 0.03


def test_a_refresh_is_one_job_within_its_budget():
    service = StandIn(MANILA)
    fresh = calibration_of(model_of([0, 3]), 1000).refreshed(service.backend, qpu_seconds=5)
    assert len(service.submitted) == 1
    assert 4.9 < qpu_seconds(service) <= 5
    assert (fresh.backend_name, fresh.rep_delay) == (service.backend.name, 250e-6)


def test_seconds_replace_the_default_shots_but_not_given_ones():
    assert preview_calibration(MANILA, [0], qpu_seconds=704).shots == pytest.approx(2e6, rel=1e-3)
    assert preview_calibration(MANILA, [0], qpu_seconds=704, shots=10**6).shots == 10**6


def test_a_resumed_run_keeps_the_shots_that_its_seconds_bought(tmp_path, monkeypatch):
    service = StandIn(MANILA, "Queued")
    call = {"qpu_seconds": 60, "checkpoint": tmp_path}
    pending = submit_calibration(service.backend, [2], **call)
    monkeypatch.setattr(
        "qiskit_cremst.calibration.measuring.design.affordable_shots", lambda *_, **__: 9999
    )
    assert submit_calibration(service.backend, [2], **call) == pending == ("job-0",)


@pytest.mark.parametrize("status", ["Failed", "Cancelled"])
def test_the_poll_that_finds_a_failure_raises_and_only_the_next_one_retries(status, tmp_path):
    service = StandIn(MANILA, "Queued")

    def poll():
        options = {"detector_fit": "likelihood", "preparation_errors": {2: (0.01, 0.002)}}
        return submit_calibration(service.backend, [2], shots=4000, checkpoint=tmp_path, **options)

    assert poll() == poll() == ("job-0",)
    service.end_pending(status, "the fridge warmed up")
    with pytest.raises(ExecutionError, match="job-0"):
        poll()
    assert len(service.submitted) == 1
    assert poll() == ("job-1",)
    service.end_pending("Completed")
    assert poll() == ("job-2",)
    service.end_pending("Completed")
    assert poll() == ()
    calibration = Calibration.from_checkpoint(tmp_path)
    assert calibration.options["detector_fit"] == "likelihood"
    assert (calibration.preparation_errors, calibration.preparation_stds) == ({2: 0.01}, {2: 0.002})
    changed = Calibration.from_checkpoint(tmp_path, detector_fit="supported")
    assert (changed.options["detector_fit"], changed.preparation_errors) == ("supported", {2: 0.01})


def alone(experiment):
    return experiment


def batched(experiment):
    return BatchExperiment([experiment], experiment.backend)


def nested(experiment):
    return BatchExperiment([ParallelExperiment([experiment])], experiment.backend)


@pytest.mark.filterwarnings("ignore:Component 0")
@pytest.mark.parametrize("wrap", [alone, batched])
def test_an_experiment_records_the_rep_delay_that_it_ran_with(wrap):
    backend = StandIn(MANILA).backend
    slow = SamplerV2(backend, options={"execution": {"rep_delay": 4e-4}})
    for call, delay in (({}, 250e-6), ({"rep_delay": 3e-4}, 3e-4), ({"sampler": slow}, 4e-4)):
        data = wrap(DetectorTomography([1], backend)).run(shots=500, **call).block_for_results()
        calibration = data.analysis_results("calibration", dataframe=True).iloc[0].value
        assert calibration.rep_delay == delay
    with pytest.warns(StaleCalibrationWarning, match="rep_delay"):
        calibration.check(backend, shots=100)


@pytest.mark.filterwarnings("ignore:Component 0")
@pytest.mark.parametrize("wrap", [alone, batched, nested])
def test_no_composite_experiment_slips_past_a_refusal(wrap):
    service = StandIn(MANILA)
    experiment = wrap(DetectorTomography([1, 3], service.backend))
    fixed = {"enable_gates": True, "num_randomizations": 32, "shots_per_randomization": 100}
    for options, cause in (
        ({"twirling": {"enable_measure": True}}, "measurement twirling"),
        ({"twirling": fixed}, "fixed twirling counts"),
        ({"execution": {"init_qubits": False}}, "init_qubits"),
    ):
        with pytest.raises(ValueError, match=cause):
            experiment.run(sampler=SamplerV2(service.backend, options=options), shots=100)
    with pytest.raises(ValueError, match="init_qubits"):
        experiment.run(init_qubits=False)
    with pytest.raises(ValueError, match="limit"):
        experiment.run(shots=10**12)
    with pytest.raises(ValueError, match="cannot measure a qubit twice"):
        wrap(RepeatedReadout([0], FakeVigoV2())).run(shots=100)
    assert service.submitted == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"shots": 10**12}, "1,000,000,000"),
        ({"qubits": range(10**9)}, "limit of 2,000"),
        ({"qubits": itertools.count()}, "limit of 2,000"),
        ({"clusters": [range(10**9)]}, "limit of 2,000"),
        ({"qpu_seconds": 1e300}, "1,000,000,000 shots"),
        ({"qpu_seconds": float("nan")}, "finite"),
        ({"qpu_seconds": 3}, "starting the jobs"),
        ({"qpu_seconds": 4.01}, "too few.*4.01 QPU seconds"),
    ],
)
def test_absurd_sizes_are_refused_before_any_job(arguments, cause, tmp_path):
    service = StandIn(MANILA)
    with pytest.raises(ValueError, match=cause):
        calibrate(service.backend, **{"qubits": [0, 1], **arguments}, checkpoint=tmp_path)
    assert service.submitted == list(tmp_path.iterdir()) == []


def test_a_check_and_a_refresh_refuse_absurd_shots():
    calibration = calibration_of(model_of([0]), 1000)
    for call in (calibration.check, calibration.refreshed, calibration.preview_refresh):
        with pytest.raises(ValueError, match="1,000,000,000"):
            call(MANILA, shots=10**12)


def test_seconds_need_a_device_that_tells_its_timing():
    with pytest.raises(ValueError, match="budget in shots"):
        calibrate(AerSimulator(), [0], qpu_seconds=60)
