"""Saved calibrations and data."""

import json
import shutil
import tempfile
import warnings
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import random_density_matrix

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel, calibrate
from qiskit_cremst.exceptions import CalibrationWarning, FileFormatError
from qiskit_cremst.formats import archive
from qiskit_cremst.simulation import flip_povm, joint_flip_povm, random_povm

from .reference import calibration_of, labels, measure, pauli
from .release.programs import Unpaid

SAMPLES = Path(__file__).parent / "samples"
FILES = [(Calibration, SAMPLES / "calibration_v1.npz"), (PauliData, SAMPLES / "pauli_data_v1.npz")]
OBSERVABLES = [pauli("XZ", [7, 5], 8), pauli("Y", [2], 8)]
PROPERTIES = "qubits model links suggested_clusters threshold shots warnings created options"
WARM = {7: (0.03, 0.002), 5: 0.015}


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["linear", "likelihood"]))
def test_saved_files_load_to_identical_estimates(seed, method):
    model = ReadoutModel([(7, 2), (5,)], [random_povm(2, 0.3, seed=seed), flip_povm(0.02, 0.1)])
    options = {"clusters": [(7, 2)], "preparation_errors": WARM if seed % 2 else None}
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        calibration = calibration_of(model, 2000, seed=seed, backend_name="é\n", **options)
    data = measure(model, random_density_matrix(8, seed=seed), labels("XYW", 3), 200, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        calibration.save(Path(folder, "a"))
        data.save(f"{folder}/b.data")
        assert sorted(path.name for path in Path(folder).iterdir()) == ["a", "b.data"]
        loaded, loaded_data = Calibration.load(f"{folder}/a"), PauliData.load(f"{folder}/b.data")
    for name in (*PROPERTIES.split(), "backend_name", "preparation_errors", "preparation_stds"):
        assert getattr(loaded, name) == getattr(calibration, name)
    assert np.array_equal(loaded.directed_coefficients, calibration.directed_coefficients)
    before = Mitigator(calibration, method).estimate(data, OBSERVABLES)
    after = Mitigator(loaded, method).estimate(loaded_data, OBSERVABLES)
    assert np.array_equal([before.values, before.stds], [after.values, after.stds])


def test_the_samples_of_version_1_open_whole():
    expected = json.loads((SAMPLES / "expected_v1.json").read_text())
    calibration, data = (kind.load(path) for kind, path in FILES)
    assert (calibration.qubits, calibration.clusters) == ((7, 2, 5), ((2, 7), (5,)))
    assert calibration.backend_name == data.backend_name == "block_sampler"
    assert calibration.created.isoformat() == expected["created"]
    assert [link.significance for link in calibration.links] == expected["significances"]
    assert data.counts[0] == expected["first_counts"]
    result = Mitigator(calibration, "linear").estimate(data, OBSERVABLES)
    assert result.values == pytest.approx(expected["values"], abs=1e-6)
    assert result.stds == pytest.approx(expected["stds"], rel=0.02)


def test_the_sample_checkpoint_of_version_1_is_analysed():
    calibration = Calibration.from_checkpoint(SAMPLES / "calibration_run_v1")
    assert calibration.qubits == (3,)
    assert np.allclose(calibration.model.assignment_matrices, [[[0.9, 0.2], [0.1, 0.8]]], atol=0.05)


def test_the_sample_of_version_2_opens_whole():
    expected = json.loads((SAMPLES / "expected_v2.json").read_text())
    calibration = Calibration.load(SAMPLES / "calibration_v2.npz")
    assert (calibration.qubits, calibration.clusters) == ((7, 2, 5, 0), ((0,), (2, 7), (5,)))
    assert calibration.options["preparation_errors"] == WARM
    assert calibration.preparation_errors == {7: 0.03, 5: 0.015}
    assert calibration.preparation_stds == {7: 0.002, 5: 0}
    assert json.loads(json.dumps([asdict(link) for link in calibration.links])) == expected["links"]
    assert calibration.model.assignment_fidelities == pytest.approx(expected["fidelities"])
    assert calibration.model.coherent_sizes == pytest.approx(expected["coherent_sizes"])
    assert list(calibration.shot_overheads.values()) == pytest.approx(expected["overheads"], 0.02)
    assert "structure has changed" in calibration.warnings[0]
    assert calibration.created.isoformat() == expected["created"]
    history = calibration._record.refresh
    assert history.first_created.isoformat() == expected["first_created"]
    assert (history.first_shots, history.rotated, history.new_links) == (399_988, True, ((0, 5),))


@pytest.mark.parametrize("name", ["calibration_v1.npz", "calibration_v2.npz"])
def test_a_sample_that_is_saved_again_loses_nothing(name, tmp_path):
    before = replace(Calibration.load(SAMPLES / name)._record, scatter={5: 0.004})
    Calibration(before).save(tmp_path / name)
    after = Calibration.load(tmp_path / name)._record
    for field in ("model", "links", "origin", "preparation_variances", "scatter", "refresh"):
        assert getattr(after, field) == getattr(before, field)
    for saved, loaded in zip(before.uncertainties, after.uncertainties, strict=True):
        np.testing.assert_equal(asdict(loaded), asdict(saved))


def test_the_sample_checkpoint_of_version_2_resumes_with_nothing_paid_again(tmp_path):
    folder = shutil.copytree(SAMPLES / "calibration_run_v2", tmp_path / "run")
    kept = Calibration.from_checkpoint(folder)
    assert (kept.shots, kept.options["detector_fit"]) == (8000, "likelihood")
    assert kept.preparation_errors == pytest.approx({3: 0.05}, abs=0.002)
    options = {"preparation_errors": "measure", "detector_fit": "likelihood"}
    assert calibrate(Unpaid(), [3], shots=8000, checkpoint=folder, **options).model == kept.model
    fresh = kept.refreshed(Unpaid(), checkpoint=folder)
    assert np.allclose(fresh.model.assignment_matrices, [[[0.9, 0.2], [0.1, 0.8]]], atol=0.015)


def test_a_classical_cluster_is_stored_as_its_assignment_matrix(tmp_path):
    model = ReadoutModel([range(5)], [joint_flip_povm(5, 0.03)])
    calibration = calibration_of(model, 1000, alphabet="01", clusters=[range(5)])
    calibration.save(tmp_path / "file.npz")
    # Its POVM alone would take 32³ × 16 bytes.
    assert (tmp_path / "file.npz").stat().st_size < 50_000
    assert Calibration.load(tmp_path / "file.npz").model == calibration.model


@pytest.mark.parametrize(
    "damage",
    [
        {"preparation_errors": [[7, 0.5], [5, 0.1]]},
        {"preparation_variances": [[7, 0.0]]},
        {"scatter": [[9, 0.1]]},
        {"scatter": [[7, -1]]},
        {"refresh": {"rotated": True}},
        {"assignment_0": np.eye(4)},
        {"assignment_0": np.ones((2, 2))},
        {"components_0": np.array([0, 99])},
        {"prior_0": -np.ones((2, 2))},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_a_file_with_an_impossible_part_is_refused(damage, tmp_path):
    _, meta, arrays = archive.read_archive(SAMPLES / "calibration_v2.npz", "calibration", 2)
    (meta if damage.keys() <= meta.keys() else arrays).update(damage)
    archive.write_archive(tmp_path / "file.npz", "calibration", 2, meta, arrays)
    with pytest.raises(FileFormatError, match="another copy"):
        Calibration.load(tmp_path / "file.npz")


@pytest.mark.parametrize(("kind", "sample"), FILES)
def test_damaged_foreign_newer_and_oversized_files_are_refused(kind, sample, tmp_path, monkeypatch):
    path = tmp_path / "file"
    path.write_bytes(sample.read_bytes()[:-200])
    with pytest.raises(FileFormatError, match="truncated"):
        kind.load(path)
    with pytest.raises(FileFormatError, match="Load it with the class that saved it"):
        kind.load(next(file for other, file in FILES if other is not kind))
    name = "calibration" if kind is Calibration else "pauli data"
    _, meta, arrays = archive.read_archive(sample, name, 1)
    archive.write_archive(path, name, 99, meta, arrays)
    with pytest.raises(FileFormatError, match="Upgrade"):
        kind.load(path)
    archive.write_archive(path, name, 1, {**meta, "qubits": [1]}, arrays)
    with pytest.raises(FileFormatError, match="another copy"):
        kind.load(path)
    monkeypatch.setattr(archive, "MAX_FILE_BYTES", 1000)
    with pytest.raises(FileFormatError, match="limit"):
        kind.load(sample)
