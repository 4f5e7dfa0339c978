"""What a release stored opens whole, and its checkpoints resume with nothing run again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder

from qiskit_cremst import (
    Calibration,
    DetectorTomography,
    MitigatedEstimator,
    Mitigator,
    PauliData,
    calibrate,
)
from qiskit_cremst.exceptions import CheckpointWarning

from ..execution.entry_points import MANILA, Estimating, Sampling
from ..execution.stand_in import ExecutorProgram, Job, StandIn
from ..reference import pauli
from .programs import (
    Unpaid,
    calls_of_every_kind,
    estimator_calls,
    long_calls,
    queued_calls,
    sampler_calls,
    symmetrized_calls,
    symmetrized_plan,
    tilted,
)

SAMPLES = Path(__file__).parents[1] / "samples"
CALIBRATION = Calibration.load(SAMPLES / "calibration_v1.npz")
EXPECTED = json.loads((SAMPLES / "runs_v1.json").read_text())
WIDE_CALIBRATION = Calibration.load(SAMPLES / "calibration_wide_v2.npz")
EXPECTED_V2 = json.loads((SAMPLES / "runs_v2.json").read_text())


def copied(name, tmp_path):
    return shutil.copytree(SAMPLES / name, tmp_path / name)


def test_the_json_of_qiskit_experiments_is_decoded():
    found = json.loads((SAMPLES / "encoder_v1.json").read_text(), cls=ExperimentDecoder)
    assert found["calibration"].model == found["model"] == CALIBRATION.model
    assert found["calibration"].links == CALIBRATION.links
    assert isinstance(found["experiment"], DetectorTomography)
    assert found["experiment"].physical_qubits == (7, 2)
    assert found["analysis"].options.max_cluster_size == 2
    value, _ = found["mitigator"].expectation_value({"0": 50, "1": 950})
    assert value == pytest.approx(-1, abs=2e-3)


def test_the_json_of_version_2_is_decoded():
    found = json.loads((SAMPLES / "encoder_v2.json").read_text(), cls=ExperimentDecoder)
    calibration = Calibration.load(SAMPLES / "calibration_v2.npz")
    assert found["calibration"].model == found["model"] == calibration.model
    assert found["experiment"].physical_qubits == found["repeated"].physical_qubits == (7, 2)
    kinds = [type(found[key]).__name__ for key in ("analysis", "repeated_analysis", "mitigator")]
    assert kinds == [
        "DetectorTomographyAnalysis",
        "RepeatedReadoutAnalysis",
        "ClusterReadoutMitigator",
    ]


def test_an_estimator_s_checkpoint_replays(tmp_path):
    values = estimator_calls(Unpaid(), CALIBRATION, copied("estimator_run_v1", tmp_path))
    assert values == pytest.approx(EXPECTED["estimator"], abs=1e-6)


def test_a_symmetrized_checkpoint_replays(tmp_path):
    values = symmetrized_calls(Unpaid(), CALIBRATION, copied("estimator_run_v2", tmp_path))
    assert values == pytest.approx(EXPECTED_V2["estimator"], abs=1e-4)


@pytest.mark.parametrize(("name", "given"), [("calibrated", WIDE_CALIBRATION), ("alone", None)])
def test_hundreds_of_bases_and_a_second_round_replay(name, given, tmp_path):
    results = long_calls(Unpaid(), given, copied(f"{name}_run_v2", tmp_path))
    expected = EXPECTED_V2[name]
    assert sum(result.metadata["shots"] for result in results) == sum(expected["shots"])
    values = np.hstack([result.data.evs for result in results])
    assert values == pytest.approx(expected["evs"], abs=1e-4)


def test_an_old_call_keeps_the_result_of_its_first_replay(tmp_path):
    folder = copied("calibrated_run_v2", tmp_path)
    first = long_calls(Unpaid(), WIDE_CALIBRATION, folder)
    again = long_calls(Unpaid(), WIDE_CALIBRATION.classical(), folder)
    assert [r.data.evs.tolist() for r in again] == [r.data.evs.tolist() for r in first]


@pytest.mark.parametrize(
    ("shots", "letters", "angle"), [(1000, "XX", 0.41), (2000, "XX", 0.4), (1000, "YY", 0.4)]
)
def test_old_shots_do_not_answer_another_request(shots, letters, angle, tmp_path):
    folder = copied("estimator_run_v2", tmp_path)
    pub = tilted(), [[pauli(letters, [7, 5], 8)], [pauli("ZZ", [5, 2], 8)]], [[angle], [1.1]]
    with pytest.raises(CheckpointWarning, match="not repeated"):
        MitigatedEstimator(Unpaid(), default_shots=shots, checkpoint=folder).run([pub])


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.DistributionWarning")
def test_a_sampler_s_checkpoint_replays(tmp_path):
    results = sampler_calls(Unpaid(), WIDE_CALIBRATION, copied("sampler_run_v2", tmp_path))
    raw = [{name: bits.get_counts() for name, bits in r.metadata["raw"].items()} for r in results]
    assert raw == EXPECTED_V2["sampler"]


@pytest.mark.filterwarnings("ignore::qiskit_cremst.exceptions.DistributionWarning")
@pytest.mark.parametrize("has_results", [True, False])
def test_calls_of_version_3_replay_by_their_results_or_their_plans(has_results, tmp_path):
    folder = copied("primitives_run_v3", tmp_path)
    results = [*folder.rglob("result.npz")]
    assert len(results) == 8
    for path in () if has_results else results:
        path.unlink()
    expected = json.loads((folder / "expected.json").read_text())
    values = calls_of_every_kind(Unpaid(), WIDE_CALIBRATION, folder)
    assert values == pytest.approx(expected, abs=1e-4)


def test_jobs_that_were_still_queued_are_fetched(tmp_path):
    pytest.importorskip("qiskit_ibm_runtime.executor_sampler")
    folder, service = copied("queued_run_v2", tmp_path), StandIn(MANILA)
    replies = json.loads((folder / "replies.json").read_text())
    service.submitted += [Job(ExecutorProgram, 0, [], "Queued", reply=text) for text in replies]
    jobs = queued_calls(service.backend, folder)
    assert [job.status().name for job in jobs] == ["QUEUED"] * 2
    service.end_pending("Completed")
    for entry, job in zip((Estimating, Sampling), jobs, strict=True):
        entry.check(job.result())
    assert len(service.submitted) == 2


def test_a_symmetrized_plan_s_checkpoint_resumes(tmp_path):
    data, found = symmetrized_plan(Unpaid(), WIDE_CALIBRATION, copied("plan_run_v2", tmp_path))
    assert list(data.bases) == EXPECTED_V2["plan"]["bases"]
    assert found.values[0] == pytest.approx(EXPECTED_V2["plan"]["value"], abs=1e-4)


def test_a_plan_s_checkpoint_resumes(tmp_path):
    folder = copied("plan_run_v1", tmp_path)
    plan = Mitigator(CALIBRATION, "linear").plan(pauli("XX", [7, 5], 8), shots=500)
    data = plan.run(tilted().assign_parameters([0.9]), Unpaid(), checkpoint=folder)
    assert data.counts == PauliData.from_checkpoint(folder).counts == EXPECTED["plan_counts"]


def test_a_drift_check_s_checkpoint_resumes(tmp_path):
    report = CALIBRATION.check(Unpaid(), shots=2000, checkpoint=copied("check_run_v1", tmp_path))
    assert [cluster.shift for cluster in report.clusters] == pytest.approx(EXPECTED["shifts"])


def test_a_drift_check_of_version_2_resumes(tmp_path):
    folder = copied("check_run_v2", tmp_path)
    report = WIDE_CALIBRATION.check(Unpaid(), shots=2000, checkpoint=folder)
    assert [cluster.shift for cluster in report.clusters] == pytest.approx(EXPECTED_V2["shifts"])


def test_a_calibration_s_checkpoint_resumes(tmp_path):
    folder = copied("calibration_run_v1", tmp_path)
    resumed = calibrate(Unpaid(), [3], shots=3000, checkpoint=folder)
    assert resumed.model == Calibration.from_checkpoint(folder).model
