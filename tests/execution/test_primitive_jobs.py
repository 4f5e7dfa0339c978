"""Primitives and their jobs, cancelled and copied."""

import copy
import pickle
import threading

import pytest
from qiskit.primitives import StatevectorSampler
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import SamplerV2

from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.simulation import BlockSampler

from .entry_points import MANILA, MODEL, PRIMITIVES, Estimating, Sampling
from .stand_in import StandIn


class Counting(StatevectorSampler):
    name = "counting"

    def __init__(self):
        super().__init__(seed=2)
        self.jobs = []

    def run(self, pubs):
        self.jobs.append(pubs)
        return super().run(pubs)


def test_a_cancelled_simulation_stops_after_its_current_job():
    started, go_on = threading.Event(), threading.Event()

    class Slow(Counting):
        max_circuits = 1

        def run(self, pubs):
            started.set()
            go_on.wait()
            return super().run(pubs)

    sampler = Slow()
    job = Estimating(sampler).start()
    started.wait()
    seen = job.status(), job.cancel()
    go_on.set()
    with pytest.raises(ExecutionError, match="cancelled"):
        job.result()
    assert (seen, job.status(), len(sampler.jobs)) == (
        (JobStatus.RUNNING, True),
        JobStatus.CANCELLED,
        1,
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("entry", PRIMITIVES)
def test_a_primitive_and_its_job_survive_a_copy(entry, clone, temporary_root):
    work = entry(StandIn(MANILA).backend)
    job = clone(work.start())
    assert (job.done(), job.remote_job_ids) == (True, ("job-0",))
    entry.check(job.result())
    work = entry(SamplerV2(MANILA))
    assert clone(work.primitive).preview(work.pubs) == work.preview()
    work = entry(BlockSampler(MODEL, seed=1))
    work.run()
    entry.check(clone(work.primitive).run(work.pubs).result())


def test_a_deep_copy_does_not_replay_the_originals_shots(tmp_path):
    work = Sampling(StandIn(MANILA, "Queued").backend, checkpoint=tmp_path)
    twin = copy.deepcopy(work.primitive)
    jobs = work.start(), twin.run(work.pubs)
    assert [job.job_id() for job in jobs] == ["job-0", "job-1"]
