import io
import sys
from types import SimpleNamespace

import pytest
from qiskit.primitives import StatevectorSampler

from qiskit_cremst.core import progress
from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.execution.call import Call
from qiskit_cremst.execution.checkpoints.checkpoint import Checkpoint
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.jobs.workload import Workload, workload

from .support import (
    EXPECTED,
    SHOTS,
    LocalSampler,
    RemoteSampler,
    Service,
    as_counts,
    prepare,
    run_circuits,
    started,
)


def run(sampler, folder=None, **options):
    return as_counts(run_circuits(prepare(), SHOTS, Device(sampler), folder, **options))


def submit(sampler, folder):
    with Call(folder, Device(sampler)) as call:
        return started(call, prepare(), SHOTS).poll()


def test_the_workload_is_what_is_then_submitted():
    sampler = LocalSampler(max_circuits=2, max_shots=25)
    assert workload(SHOTS, Device(sampler)) == Workload(4, 100, 3)
    assert not sampler.jobs
    assert run(sampler) == EXPECTED
    assert [[shots for _, shots in job] for job in sampler.jobs] == [[10, 20], [25, 5], [25, 15]]


def test_a_workload_reads_well():
    assert str(Workload(1, 1000, 0) + Workload(0, 500, 1)) == "1 circuit, 1,500 shots, 1 job"


@pytest.mark.parametrize(
    ("shots", "message"),
    [
        ([10, 0, 10, 10], "whole number from 1"),
        ([10, 2.5, 10, 10], "whole number from 1"),
        ([], "0 circuits"),
    ],
)
def test_a_bad_run_is_refused_before_any_job(shots, message):
    sampler = LocalSampler()
    with pytest.raises(ValueError, match=message):
        run_circuits(prepare(), shots, Device(sampler))
    assert not sampler.jobs


def altering(change):
    class Altering(LocalSampler):
        def run(self, pubs):
            return super().run(change(pubs))

    return Altering(max_circuits=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda pubs: pubs[:-1], "3 results came back for 4 circuits"),
        (lambda pubs: pubs[::-1], "'110' came back in place of '001'"),
        (lambda pubs: [(c, None, n - 1) for c, _, n in pubs], "9 shots came back"),
    ],
)
def test_a_wrong_result_is_refused(change, message):
    with pytest.raises(ExecutionError, match=message):
        run(altering(change))


def test_surplus_shots_are_dropped():
    assert run(altering(lambda pubs: [(c, None, n + 3) for c, _, n in pubs])) == EXPECTED


@pytest.mark.parametrize(
    ("fault", "raised"), [(RuntimeError, ExecutionError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_local_run_resumes_with_only_what_is_missing(tmp_path, fault, raised):
    with pytest.raises(raised, match="fridge"):
        run(LocalSampler(fail_at=2, fault=fault), tmp_path)
    sampler = LocalSampler(max_circuits=3)
    assert run(sampler, tmp_path) == EXPECTED
    assert run(sampler, tmp_path) == EXPECTED
    assert sampler.jobs == [[("100", 30), ("110", 40)]]


def test_a_seeded_run_resumes_to_the_bits_of_an_unbroken_one(tmp_path):
    class Limited(StatevectorSampler):
        max_shots, max_circuits, name = 20, 1, "mock"

    def bits(folder):
        device = Device(Limited(seed=1))
        return run_circuits(prepare(["+++"]), [60], device, folder).packed[0]

    whole = bits(None).tolist()
    assert whole[:20] != whole[20:40] != whole[40:]
    bits(tmp_path)
    for path in tmp_path.glob("run/job-000002.*"):
        path.unlink()
    assert bits(tmp_path).tolist() == whole


def test_remote_jobs_are_all_submitted_before_any_wait(temporary_root):
    service = Service()
    assert run(RemoteSampler(service)) == EXPECTED
    assert service.events == ["submit"] * 4 + ["wait"] * 4
    assert not list(temporary_root.iterdir())


@pytest.mark.parametrize("state", ["ERROR", "CANCELLED"])
def test_only_a_failed_remote_job_is_submitted_again(tmp_path, state):
    service = Service({1: state})
    with pytest.raises(ExecutionError, match="id1 failed: the fridge") as caught:
        run(RemoteSampler(service), tmp_path)
    assert caught.value.checkpoint == tmp_path
    service.events.clear()
    assert run(RemoteSampler(service), tmp_path) == EXPECTED
    assert service.events == ["submit", "wait"]


@pytest.mark.parametrize(
    ("fault", "raised"), [(ConnectionError, ExecutionError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_no_job_is_paid_twice_after_a_broken_wait(tmp_path, fault, raised):
    service = Service()
    service.wait_fault = fault
    with pytest.raises(raised):
        run(RemoteSampler(service), tmp_path)
    service.wait_fault, service.offline = None, True
    with pytest.raises(ExecutionError, match=r"id0 could not be fetched.*not submitted again"):
        run(RemoteSampler(service), tmp_path)
    service.offline = False
    assert run(RemoteSampler(service), tmp_path) == EXPECTED
    assert len(service.submitted) == 4


def test_submitting_and_collecting_are_separate_steps(tmp_path):
    service = Service({1: "QUEUED", 3: "RUNNING"})
    assert submit(RemoteSampler(service), tmp_path) == ("id1", "id3")
    assert service.events.count("wait") == 2
    with pytest.raises(ExecutionError, match="lacks 60 of its 100 shots"):
        Checkpoint.open(tmp_path, "run").table()
    with pytest.raises(ExecutionError, match="this device is local"):
        run(LocalSampler(), tmp_path)
    service.states.clear()
    assert submit(RemoteSampler(service), tmp_path) == ()
    assert as_counts(Checkpoint.open(tmp_path, "run").table()) == EXPECTED
    assert len(service.submitted) == 4


def test_submitting_waits_for_local_jobs(tmp_path):
    assert submit(LocalSampler(), tmp_path) == ()
    assert Checkpoint.open(tmp_path, "run").complete


def test_a_failed_remote_run_is_rescued(temporary_root):
    service = Service({0: "ERROR"})
    with pytest.raises(ExecutionError) as caught:
        run(RemoteSampler(service))
    (folder,) = temporary_root.iterdir()
    assert caught.value.checkpoint == folder
    assert str(folder) in str(caught.value)
    assert run(RemoteSampler(service), folder) == EXPECTED
    assert len(service.submitted) == 5


def test_a_rescue_folder_outlives_a_failed_analysis(temporary_root):
    sampler = RemoteSampler(Service())

    def analyse(measure):
        with Call(None, Device(sampler)) as call:
            if measure:
                started(call, prepare(), SHOTS).table()
            raise ArithmeticError

    with pytest.raises(ArithmeticError):
        analyse(measure=False)
    assert not list(temporary_root.iterdir())
    with pytest.raises(ArithmeticError, match="Resume with checkpoint="):
        analyse(measure=True)
    assert Checkpoint.open(next(temporary_root.iterdir()), "run").complete
    assert Call(None, Device(LocalSampler())).folder is None


def test_a_checkpoint_of_another_device_is_refused(tmp_path):
    run(LocalSampler(), tmp_path)
    with pytest.raises(ValueError, match="different run"):
        run(StatevectorSampler(), tmp_path)


def test_remote_work_is_announced_before_it_is_submitted(tmp_path, capsys):
    class Failing(RemoteSampler):
        def run(self, pubs):
            raise ConnectionError

    run(LocalSampler(), progress=True)
    run(RemoteSampler(Service()), tmp_path / "quiet")
    assert capsys.readouterr().err == ""
    with pytest.raises(ExecutionError):
        run(Failing(Service()), tmp_path, progress=True, description="Stage 1")
    assert capsys.readouterr().err == "Stage 1: 4 circuits, 100 shots, 4 jobs on mock\n"


@pytest.mark.parametrize(
    ("place", "enabled", "delay", "shown"),
    [
        ("terminal", True, 0, True),
        ("notebook", True, 0, True),
        ("terminal", True, 1000, False),
        ("terminal", False, 0, False),
        ("file", True, 0, False),
    ],
)
def test_a_bar_shows_only_on_watched_long_work(monkeypatch, place, enabled, delay, shown):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    if place == "notebook":
        shell = SimpleNamespace(kernel=object(), config={})
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert list(progress.track("ab", total=2, description="Work", enabled=enabled)) == ["a", "b"]
    assert ("Work" in stream.getvalue()) == shown
    assert "\n" not in stream.getvalue()
