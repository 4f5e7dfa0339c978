"""The life of a job at IBM's service, through the runtime's own classes."""

import threading
from unittest import mock

import pytest
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import Batch, RuntimeJobV2, SamplerV2

from qiskit_cremst import PauliData, submit_calibration
from qiskit_cremst.exceptions import CremstWarning, ExecutionError
from qiskit_cremst.execution.checkpoints.checkpoint import Checkpoint
from qiskit_cremst.execution.devices.service import RATE_LIMIT_WAITS

from .entry_points import (
    ALL,
    MANILA,
    PRIMITIVES,
    QUBITS,
    SHOTS,
    Estimating,
    Planning,
    Sampling,
    state,
)
from .stand_in import SAMPLERS, StandIn

pytestmark = pytest.mark.usefixtures("temporary_root")


@pytest.fixture
def waits(monkeypatch):
    """The pauses for the rate limit, which take no time."""
    taken = []
    monkeypatch.setattr(
        "qiskit_cremst.execution.devices.service.time", mock.Mock(sleep=taken.append)
    )
    return taken


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("entry", ALL)
def test_a_call_is_the_one_job_that_its_preview_and_its_fake_foretell(
    entry, sampler, temporary_root
):
    service = StandIn(MANILA)
    work = entry(sampler(service.backend))
    preview, on_the_fake = work.preview(), entry(MANILA).preview()
    assert (on_the_fake, on_the_fake.seconds) == (preview, preview.seconds)
    assert not service.submitted
    entry.check(work.run())
    assert (len(service.submitted), service.executions) == (preview.jobs, preview.shots)
    assert preview.jobs == 1
    # A sampler returns all its shots, so its 32 frames round theirs up.
    assert 0.95 * SHOTS <= preview.shots <= SHOTS + 31 * (entry is Sampling)
    assert not list(temporary_root.iterdir())


def polls_of_a_calibration(backend, folder):
    return lambda: submit_calibration(backend, QUBITS, shots=20_000, checkpoint=folder)


def polls_of_a_plan(backend, folder):
    return lambda: Planning(backend).plan.submit(state(), backend, checkpoint=folder)


@pytest.mark.parametrize("status", ["Failed", "Cancelled"])
@pytest.mark.parametrize("polls", [polls_of_a_calibration, polls_of_a_plan])
def test_a_poll_reports_a_failure_and_only_the_next_one_retries(polls, status, tmp_path):
    service = StandIn(MANILA, "Queued")
    poll = polls(service.backend, tmp_path / "run")
    assert poll() == poll() == ("job-0",)
    service.end_pending(status, "The instance has used up its time")
    with pytest.raises(ExecutionError, match=r"job-0 failed.*used up its time"):
        poll()
    assert len(service.submitted) == 1
    assert poll() == ("job-1",)


def test_polled_data_are_read_without_the_service(tmp_path):
    service = StandIn(MANILA, "Running")
    poll = polls_of_a_plan(service.backend, tmp_path / "run")
    assert poll()
    service.end_pending("Completed")
    assert poll() == ()
    Planning.check(PauliData.from_checkpoint(tmp_path / "run"))


@pytest.mark.parametrize("entry", PRIMITIVES)
def test_a_restarted_program_hears_of_a_failure_before_it_pays_again(entry, tmp_path):
    service = StandIn(MANILA, "Queued")
    entry(service.backend, checkpoint=tmp_path / "run").start()
    service.end_pending("Failed", "The fridge warmed up")
    restarted, service.status = entry(service.backend, checkpoint=tmp_path / "run"), "Completed"
    with pytest.raises(ExecutionError, match="fridge"):
        restarted.start()
    assert len(service.submitted) == 1
    entry.check(restarted.run())
    assert len(service.submitted) == 2


@pytest.mark.parametrize("entry", PRIMITIVES)
def test_run_submits_inside_the_batch_and_leaves_no_thread(entry):
    service, threads = StandIn(MANILA, "Queued"), set(threading.enumerate())
    with Batch(backend=service.backend) as batch:
        job = entry(SamplerV2(mode=batch)).start()
        assert (job.job_id(), job.remote_job_ids) == ("job-0", ("job-0",))
    assert set(threading.enumerate()) <= threads
    assert job.status() == JobStatus.QUEUED
    service.end_pending("Running")
    assert job.running()
    assert not job.in_final_state()
    service.end_pending("Completed")
    assert job.done()
    entry.check(job.result())
    assert not job.cancel()


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("closer", ["user", "service"])
def test_work_goes_on_inside_the_block_of_a_closed_batch(closer, sampler):
    service = StandIn(MANILA)
    with Batch(backend=service.backend) as batch:
        work = Planning(sampler(batch))
        if closer == "user":
            batch.close()
        else:
            batch._run = mock.Mock(side_effect=RuntimeError("Error code 1217"))
        with pytest.warns(CremstWarning, match="has closed"):
            work.check(work.run())
    assert len(service.submitted) == 1


def test_a_private_result_is_fetched_once_although_saving_fails():
    service = StandIn(MANILA)
    job = Estimating(SamplerV2(service.backend, {"environment": {"private": True}})).start()
    service.job_results = mock.Mock(side_effect=[service.job_results("job-0"), ""])
    with (
        mock.patch.object(Checkpoint, "save", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        job.result()
    Estimating.check(job.result())
    service.job_results = lambda _: ""
    with pytest.raises(ExecutionError, match="only once"):
        Planning(SamplerV2(service.backend, {"environment": {"private": True}})).run()


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("entry", PRIMITIVES)
def test_only_our_label_is_sent_as_metadata(entry, sampler):
    service, circuit = StandIn(MANILA), state()
    circuit.metadata = {"angles": {(0, 1): 1j}, "secret": object}
    result = entry(sampler(service.backend), circuit).run()
    assert result[0].metadata["circuit_metadata"] == circuit.metadata
    assert all(set(sent.metadata) <= {"basis"} for sent in service.submitted[0].program.circuits)


def test_a_backends_name_cannot_steer_the_terminal(capsys):
    service = StandIn(MANILA)
    service.backend.name = "evil\x1b[2J\n"
    Planning(service.backend).run()
    assert "on evil?[2J?\n" in capsys.readouterr().err


def test_a_second_round_runs_although_the_batch_has_closed():
    """The terms of a GHZ state are correlated, so the first round misses the precision."""
    service, ghz = StandIn(MANILA), state()
    ghz.cx(3, 4)
    ghz.cx(2, 1)
    magnetisation = dict.fromkeys(["ZIIII", "IZIII", "IIZII", "IIIZI"], 1)
    with Batch(backend=service.backend) as batch:
        job = Estimating(SamplerV2(mode=batch)).primitive.run([(ghz, magnetisation)], precision=0.1)
    with pytest.warns(CremstWarning, match="has closed"):
        assert job.result()[0].data.stds < 0.125
    assert job.remote_job_ids == ("job-0", "job-1")


@pytest.mark.parametrize("entry", PRIMITIVES)
def test_cancel_reaches_the_service(entry):
    service = StandIn(MANILA, "Queued")
    job = entry(service.backend).start()
    assert job.cancel()
    assert [sent.status for sent in service.submitted] == ["Cancelled"]
    assert job.cancelled()
    with pytest.raises(ExecutionError, match="job-0 failed"):
        job.result()
    assert len(service.submitted) == 1


@pytest.mark.parametrize("entry", ALL)
def test_ctrl_c_names_a_folder_that_resumes_the_job(entry, temporary_root):
    service = StandIn(MANILA)
    with (
        mock.patch.object(RuntimeJobV2, "wait_for_final_state", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        entry(service.backend).run()
    (folder,) = temporary_root.iterdir()
    (note,) = caught.value.__notes__
    assert f"checkpoint={str(folder)!r}" in note
    entry.check(entry(service.backend, checkpoint=folder).run())
    assert len(service.submitted) == 1


@pytest.mark.parametrize("entry", ALL)
def test_the_rate_limit_is_waited_out(entry, waits, capsys):
    service = StandIn(MANILA)
    service.refusals = [429, 429]
    entry.check(entry(service.backend).run())
    assert (len(waits), len(service.submitted)) == (2, 1)
    assert "rate limit" in capsys.readouterr().err


@pytest.mark.parametrize(("code", "pauses"), [(429, len(RATE_LIMIT_WAITS)), (403, 0)])
def test_a_lasting_refusal_ends_in_an_error(code, pauses, waits):
    service = StandIn(MANILA)
    service.refusals = [code] * 20
    with pytest.raises(ExecutionError, match="could not be submitted"):
        Planning(service.backend).run()
    assert (len(waits), service.submitted) == (pauses, [])
