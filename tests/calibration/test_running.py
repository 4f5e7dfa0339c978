"""Devices, budgets, failures and resuming."""

import subprocess
import sys
import tempfile

import numpy as np
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke

from qiskit_cremst import (
    Calibration,
    ReadoutModel,
    calibrate,
    preview_calibration,
    submit_calibration,
)
from qiskit_cremst.calibration.measuring import protocol
from qiskit_cremst.exceptions import AnalysisError, ExecutionError, StaleCalibrationWarning
from qiskit_cremst.execution.checkpoints.checkpoint import Checkpoint
from qiskit_cremst.simulation import (
    BlockSampler,
    ReadoutSimulator,
    flip_povm,
    joint_flip_povm,
    random_povm,
)

from ..execution.support import SEEDED, RemoteSampler, Service
from ..reference import SCATTERED, as_sets, calibration_counts, calibration_of, distance

PAIR = ReadoutModel([(3, 1)], [random_povm(2, 0.4, seed=0)])


class Counting(BaseSamplerV2):
    """Notes each job's shots, and raises ``fault`` in place of the job ``fail_at``."""

    name, max_circuits = "counting", 10

    def __init__(self, fail_at=None, fault=RuntimeError):
        self.inner, self.jobs = BlockSampler(PAIR, seed=0), []
        self.fail_at, self.fault = fail_at, fault

    def run(self, pubs, *, shots=None):
        if len(self.jobs) == self.fail_at:
            raise self.fault
        self.jobs.append([count for _, _, count in pubs])
        return self.inner.run(pubs)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda backend: backend,
        lambda backend: BackendSamplerV2(backend=backend),
        lambda backend: AerSampler.from_backend(backend, seed=1),
        lambda backend: SamplerV2(backend, options=SEEDED),
        lambda backend: SamplerV2(Batch(backend), options=SEEDED),
    ],
    ids=["backend", "BackendSamplerV2", "Aer", "runtime", "batch"],
)
def test_every_kind_of_sampler_finds_the_detector(wrap):
    calibration = calibrate(wrap(ReadoutSimulator(PAIR, seed_simulator=1)), [3, 1], shots=40_000)
    assert calibration.clusters == ((1, 3),)
    assert distance(calibration.model, PAIR) < 0.04


def test_a_statevector_sampler_is_an_ideal_detector():
    calibration = calibrate(StatevectorSampler(seed=1), [4, 0], shots=4000)
    assert distance(calibration.model, ReadoutModel.ideal([0, 4])) < 0.01


def test_a_large_fake_device_through_the_runtime():
    device, qubits = FakeSherbrooke(), [126, 3, 64]
    sampler = SamplerV2(device, options=SEEDED)
    calibration = calibrate(sampler, qubits, shots=30_000, max_cluster_size=2, stages=1)
    assert calibration.backend_name == "fake_sherbrooke"
    assert calibration.rep_delay == device.configuration().default_rep_delay
    expected = [1 - device.target["measure"][cluster].error for cluster in calibration.clusters]
    assert calibration.model.assignment_fidelities == pytest.approx(expected, abs=0.01)


def test_the_preview_is_what_gets_submitted():
    sampler = Counting()
    preview = preview_calibration(sampler, [3, 1], shots=50_001)
    assert sampler.jobs == []
    calibration = calibrate(sampler, [3, 1], shots=50_001)
    assert (preview.jobs, preview.circuits) == (len(sampler.jobs), sum(map(len, sampler.jobs)))
    assert 49_990 < sum(map(sum, sampler.jobs)) == calibration.shots <= preview.shots == 50_001
    assert calibration.options["max_cluster_size"] == 4


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("fail_at", [1, 3])
def test_a_failed_run_resumes_with_only_what_is_missing(tmp_path, fault, fail_at):
    first, second = Counting(fail_at, fault), Counting()
    with pytest.raises(ExecutionError if fault is RuntimeError else KeyboardInterrupt):
        calibrate(first, [3, 1], shots=50_000, checkpoint=tmp_path)
    with pytest.raises(ExecutionError, match="Repeat the call"):
        Calibration.from_checkpoint(tmp_path)
    calibration = calibrate(second, [3, 1], shots=50_000, checkpoint=tmp_path)
    assert sum(map(sum, first.jobs + second.jobs)) == calibration.shots
    assert Calibration.from_checkpoint(tmp_path).model == calibration.model
    with pytest.raises(ValueError, match="different run"):
        calibrate(second, [3, 1], shots=60_000, checkpoint=tmp_path)


KILLED = """
import os, signal, sys
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit_cremst import calibrate

class Doomed(BaseSamplerV2):
    name, max_circuits, done = "counting", 10, []

    def run(self, pubs, *, shots=None):
        if len(self.done) == 3:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        self.done.append(pubs)
        print(sum(count for _, _, count in pubs), flush=True)
        return StatevectorSampler().run(pubs)

calibrate(Doomed(), [3, 1], shots=4000, checkpoint=sys.argv[1])
"""


def test_a_killed_process_resumes_with_no_finished_job_run_again(tmp_path):
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, tmp_path], capture_output=True, text=True
    )
    paid = list(map(int, killed.stdout.split()))
    assert killed.returncode != 0
    assert len(paid) == 3
    sampler = Counting()
    sampler.inner = StatevectorSampler(seed=np.random.default_rng(0))
    calibration = calibrate(sampler, [3, 1], shots=4000, checkpoint=tmp_path)
    assert len(sampler.jobs) == 1
    assert sum(paid) + sum(sampler.jobs[0]) == calibration.shots > 3990


def test_submitting_and_analysing_are_separate_steps(tmp_path):
    service = Service(dict.fromkeys(range(9), "QUEUED"))
    sampler = RemoteSampler(service)
    sampler.max_circuits = 100
    call = {"backend": sampler, "qubits": [2], "shots": 2000, "checkpoint": tmp_path}
    assert submit_calibration(**call) == submit_calibration(**call) == ("id0",)
    service.states[0] = "DONE"
    assert submit_calibration(**call)[0] == "id1"
    service.states.clear()
    submitted = len(service.submitted)
    assert submit_calibration(**call) == ()
    assert Calibration.from_checkpoint(tmp_path).model.assignment_fidelities[0] > 0.999
    assert len(service.submitted) == submitted
    assert "wait" not in service.events[:1]


def test_a_failed_analysis_keeps_the_data(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(protocol, "fit_stages", lambda *args, **kwargs: 1 / 0)
    with pytest.raises(AnalysisError, match="data are kept") as caught:
        calibrate(Counting(), [3, 1], shots=100_000)
    assert distance(Calibration.from_checkpoint(caught.value.checkpoint).model, PAIR) < 0.03


def test_a_check_names_the_clusters_that_drifted():
    calibration = calibrate(BlockSampler(SCATTERED, seed=0), range(5), shots=300_000)
    for seed in (1, 2, 3):
        assert calibration.check(BlockSampler(SCATTERED, seed=seed), tolerance=0).fits
    povms = [SCATTERED.povms[0], flip_povm(0.04, 0.12), SCATTERED.povms[2]]
    report = calibration.check(BlockSampler(ReadoutModel(SCATTERED.clusters, povms), seed=1))
    assert report.drifted == ((2,),)
    assert "cluster (2,)" in str(report)
    assert report.clusters[2].shift == pytest.approx(0.018, abs=0.005)


def test_a_significant_change_below_the_tolerance_is_no_drift():
    before, after = (ReadoutModel([(0,)], [flip_povm(p, p)]) for p in (0.02, 0.023))
    calibration, counts = calibration_of(before, 10**7), calibration_counts(after, "01", 10**7)
    assert calibration.check_counts(["0", "1"], counts).fits
    assert not calibration.check_counts(["0", "1"], counts, tolerance=0.002).fits


@pytest.mark.parametrize(("povm", "share"), [(flip_povm(0.02, 0.05), 0.85), (PAIR.povms[0], 0.08)])
def test_basis_states_get_the_second_stage_unless_errors_are_coherent(povm, share, tmp_path):
    qubits = range(len(povm) // 2)
    sampler = BlockSampler(ReadoutModel([qubits], [povm]), seed=0)
    calibrate(sampler, qubits, shots=100_000, checkpoint=tmp_path)
    shots = Checkpoint.open(tmp_path, "stage2").shots
    assert sum(shots[-len(povm) :]) / sum(shots) == pytest.approx(share, abs=0.01)


def test_a_lasting_misfit_is_no_drift():
    # No POVM gives these: the means of 0 and 1, and of + and -, differ.
    ones = {"0": 2000, "1": 95_000, "+": 56_000, "-": 55_000, "r": 48_000, "l": 49_000}
    counts = [{"0": 100_000 - count, "1": count} for count in ones.values()]
    calibration = Calibration.from_counts(list(ones), counts)
    assert calibration.check_counts(list(ones), counts).clusters[0].shift == 0


def test_a_check_of_other_preparations_goes_by_the_model():
    calibration = calibration_of(SCATTERED.reduced([2]), 10**6, seed=0)
    for model, fits in ((SCATTERED, True), (ReadoutModel([(2,)], [flip_povm(0.1, 0.1)]), False)):
        counts = calibration_counts(model.reduced([2]), "1+r", 10**5, seed=1)
        assert calibration.check_counts(list("1+r"), counts).fits == fits


def test_a_check_finds_new_crosstalk():
    before = ReadoutModel([(0,), (4,)], [flip_povm(0.05, 0.05)] * 2)
    calibration = calibrate(BlockSampler(before, seed=0), [0, 4], shots=100_000)
    report = calibration.check(
        BlockSampler(ReadoutModel([(0, 4)], [joint_flip_povm(2, 0.05)]), seed=0)
    )
    assert (report.drifted, [link.qubits for link in report.new_links]) == ((), [(0, 4)])
    assert not report.fits


def test_another_backend_warns():
    calibration = calibrate(Counting(), [3, 1], shots=20_000)
    with pytest.warns(StaleCalibrationWarning, match="'counting'.*'fake_manila'"):
        calibration.check(FakeManilaV2(), shots=1000)


def test_workers_and_a_dask_cluster_give_the_serial_result(tmp_path):
    model = ReadoutModel(
        [(q, q + 17) for q in range(17)], [random_povm(2, 0.3, seed=q) for q in range(17)]
    )
    sampler = BlockSampler(model, seed=0)
    serial = calibrate(sampler, range(34), shots=100_000, max_cluster_size=2, checkpoint=tmp_path)
    assert len(as_sets(serial.clusters) & as_sets(model.clusters)) > 10
    on_workers = Calibration.from_checkpoint(tmp_path, n_jobs=2)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
        parallel_config(backend="dask"),
    ):
        on_dask = Calibration.from_checkpoint(tmp_path, n_jobs=-1)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0
    for other in (on_workers, on_dask):
        assert np.allclose(other.directed_coefficients, serial.directed_coefficients, atol=1e-6)
