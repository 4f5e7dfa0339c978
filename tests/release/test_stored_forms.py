"""What a release stored opens whole, and its checkpoints resume with nothing run again."""

import json
import shutil
from pathlib import Path

import pytest
from qiskit_experiments.framework import ExperimentDecoder

from qiskit_cremst import Calibration, DetectorTomography, Mitigator, PauliData, calibrate

from ..reference import pauli
from .programs import Unpaid, estimator_calls, symmetrized_calls, tilted

SAMPLES = Path(__file__).parents[1] / "samples"
CALIBRATION = Calibration.load(SAMPLES / "calibration_v1.npz")
EXPECTED = json.loads((SAMPLES / "runs_v1.json").read_text())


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


def test_an_estimator_s_checkpoint_replays(tmp_path):
    values = estimator_calls(Unpaid(), CALIBRATION, copied("estimator_run_v1", tmp_path))
    assert values == pytest.approx(EXPECTED["estimator"], abs=1e-6)


def test_a_symmetrized_checkpoint_replays(tmp_path):
    values = symmetrized_calls(Unpaid(), CALIBRATION, copied("estimator_run_v2", tmp_path))
    expected = json.loads((SAMPLES / "runs_v2.json").read_text())["estimator"]
    assert values == pytest.approx(expected, abs=1e-4)


def test_a_plan_s_checkpoint_resumes(tmp_path):
    folder = copied("plan_run_v1", tmp_path)
    plan = Mitigator(CALIBRATION, "linear").plan(pauli("XX", [7, 5], 8), shots=500)
    data = plan.run(tilted().assign_parameters([0.9]), Unpaid(), checkpoint=folder)
    assert data.counts == PauliData.from_checkpoint(folder).counts == EXPECTED["plan_counts"]


def test_a_drift_check_s_checkpoint_resumes(tmp_path):
    report = CALIBRATION.check(Unpaid(), shots=2000, checkpoint=copied("check_run_v1", tmp_path))
    assert [cluster.shift for cluster in report.clusters] == pytest.approx(EXPECTED["shifts"])


def test_a_calibration_s_checkpoint_resumes(tmp_path):
    folder = copied("calibration_run_v1", tmp_path)
    resumed = calibrate(Unpaid(), [3], shots=3000, checkpoint=folder)
    assert resumed.model == Calibration.from_checkpoint(folder).model
