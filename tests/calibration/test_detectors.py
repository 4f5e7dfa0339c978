"""Another instruction, or another set of pulses, is another detector."""

import json
import zipfile

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2

from qiskit_cremst import Calibration, DetectorTomography, calibrate
from qiskit_cremst.calibration.drift.check import warn_if_other_detector
from qiskit_cremst.exceptions import StaleCalibrationWarning
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.simulation import BlockSampler, ReadoutSimulator

from ..execution.stand_in import StandIn
from ..simulation.test_dynamic import OTHER_RATES, RATES, model_of
from ..test_files import SAMPLES


def version_of(calibration, path):
    calibration.save(path)
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["version"]


@pytest.mark.parametrize("name", ["measure_2", "measure_reset"])
def test_an_instruction_is_calibrated_checked_and_refreshed_as_its_own_detector(name, tmp_path):
    device = BlockSampler(model_of(RATES), instruction_models={name: model_of(OTHER_RATES)}, seed=1)
    found = calibrate(device, [2, 0], shots=50_000, instruction=name, checkpoint=tmp_path / "run")
    assert found.check(device, shots=10_000).fits
    assert version_of(found.refreshed(device, shots=40_000), tmp_path / "file") == 3
    for one in Calibration.load(tmp_path / "file"), Calibration.from_checkpoint(tmp_path / "run"):
        assert one.instruction == name
        expected = model_of(OTHER_RATES).assignment_matrices
        assert np.allclose(one.model.assignment_matrices, expected, atol=0.015)
    with pytest.raises(ValueError, match="different run"):
        calibrate(device, [2, 0], shots=50_000, checkpoint=tmp_path / "run")
    with pytest.warns(StaleCalibrationWarning, match=f"instruction='{name}'"):
        warn_if_other_detector(found._record, Device(device))


def test_a_device_s_own_instruction_has_its_own_error():
    device = FakeKingston()
    simulator = ReadoutSimulator.from_backend(device, seed_simulator=1)
    found = calibrate(simulator, [0], shots=60_000, instruction="measure_2")
    before, after = device.target, found.updated_target(device.target)
    assert after["measure_2"][0,].error == pytest.approx(before["measure_2"][0,].error, abs=0.003)
    assert after["measure"][0,].error == before["measure"][0,].error


def test_what_cannot_be_calibrated_is_refused_before_any_job():
    service = StandIn(FakeManilaV2())
    for options, message in [
        ({"instruction": "measure_2"}, "has no 'measure_2' on qubit 3"),
        ({"instruction": "reset"}, "must be like 'measure_2'"),
        ({"instruction": "measure_reset", "preparation_errors": "measure"}, "that resets"),
    ]:
        with pytest.raises(ValueError, match=message):
            calibrate(service.backend, [3], **options)
    assert not service.submitted


def test_another_calibration_id_warns(tmp_path):
    backend = StandIn(FakeManilaV2()).backend
    if not hasattr(backend, "calibration_id"):
        pytest.skip("This runtime has no calibration_id.")
    usual = calibrate(backend, [3], shots=2_000)
    assert (usual.calibration_id, version_of(usual, tmp_path / "usual")) == (None, 2)
    backend._calibration_id = "fast"
    with pytest.warns(
        StaleCalibrationWarning, match="calibration_id=None, but is used with 'fast'"
    ):
        usual.check(backend, shots=500)
    fast = calibrate(backend, [3], shots=2_000, checkpoint=tmp_path / "run")
    assert version_of(fast, tmp_path / "fast") == 3
    experiment = DetectorTomography([3], backend)
    for one in (
        Calibration.load(tmp_path / "fast"),
        Calibration.from_checkpoint(tmp_path / "run"),
        experiment.analysis.calibration(experiment.run(shots=100, analysis=None)),
    ):
        assert one.calibration_id == "fast"
    backend._calibration_id = None
    with pytest.warns(StaleCalibrationWarning, match="calibration_id='fast'"):
        fast.refreshed(backend)


def test_the_sample_of_version_3_opens_whole():
    found = Calibration.load(SAMPLES / "calibration_v3.npz")
    assert (found.qubits, found.instruction, found.calibration_id) == ((2, 0), "measure_2", "fast")
    expected = model_of(OTHER_RATES).assignment_matrices
    assert np.allclose(found.model.assignment_matrices, expected, atol=0.015)
