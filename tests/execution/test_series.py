"""Calls that find their runs again, and primitives that are copied."""

import copy
import pickle
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import SamplerV2

from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.execution.circuits.sweep import Sweep
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.series import Series
from qiskit_cremst.simulation import BlockSampler

from .entry_points import MANILA, MODEL, PRIMITIVES, Sampling
from .stand_in import StandIn
from .support import as_counts

SAMPLE = Path(__file__).parents[1] / "samples" / "sweep_run_v2"


class Counting(StatevectorSampler):
    name = "counting"

    def __init__(self):
        super().__init__(seed=2)
        self.jobs = []

    def run(self, pubs):
        self.jobs.append(pubs)
        return super().run(pubs)


def sweep(angle=np.pi, shots=30, gate="rx"):
    """Qubit 2 is turned, and then both qubits are read as they are, flipped, and in X."""
    circuit = QuantumCircuit(3)
    getattr(circuit, gate)(Parameter("θ"), 2)
    codes = np.array([[2, 2], [2, 5], [0, 0]], np.uint8)
    return Sweep(circuit, np.full((3, 1), angle), codes, np.array([10, 20, shots]), (2, 0))


def series_in(folder):
    sampler = Counting()
    return Series(folder, Device(sampler), progress=False), sampler.jobs


def counts(series, swept):
    return series.start([swept], lambda tables, _: as_counts(tables[0]), "").result()


def test_a_repeated_program_replays_each_of_its_calls_once(tmp_path):
    series, _ = series_in(tmp_path)
    paid = [counts(series, sweep(shots=300)) for _ in range(2)]
    assert paid[0] != paid[1]
    assert not series.holds([sweep(shots=300)])
    series, jobs = series_in(tmp_path)
    for other in (sweep(1, 300), sweep(shots=301), sweep(shots=300, gate="ry")):
        assert not series.holds([other])
    for kept in paid:
        assert series.holds([sweep(shots=300)])
        assert counts(series, sweep(shots=300)) == kept
    assert (jobs, series.holds([sweep(shots=300)]), series.holds_released_runs) == (
        [],
        False,
        False,
    )


def test_the_version_2_sample_replays(tmp_path):
    series, jobs = series_in(shutil.copytree(SAMPLE, tmp_path / "run"))
    plain, flipped, in_x = counts(series, sweep())
    assert (plain, flipped, sum(in_x.values()), jobs) == ({"01": 10}, {"11": 20}, 30, [])


def test_a_cancelled_simulation_stops_after_its_current_job():
    started, go_on = threading.Event(), threading.Event()

    class Slow(Counting):
        max_circuits = 1

        def run(self, pubs):
            started.set()
            go_on.wait()
            return super().run(pubs)

    sampler = Slow()
    job = Series(None, Device(sampler), progress=False).start([sweep()], lambda *_: None, "")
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
