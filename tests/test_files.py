"""Saved calibrations and data."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import random_density_matrix

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import FileFormatError
from qiskit_cremst.formats import archive
from qiskit_cremst.simulation import flip_povm, random_povm

from .reference import calibration_of, labels, measure, pauli

SAMPLES = Path(__file__).parent / "samples"
FILES = [(Calibration, SAMPLES / "calibration_v1.npz"), (PauliData, SAMPLES / "pauli_data_v1.npz")]
OBSERVABLES = [pauli("XZ", [7, 5], 8), pauli("Y", [2], 8)]
PROPERTIES = "qubits model links suggested_clusters threshold shots warnings created options"


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["linear", "likelihood"]))
def test_saved_files_load_to_identical_estimates(seed, method):
    model = ReadoutModel([(7, 2), (5,)], [random_povm(2, 0.3, seed=seed), flip_povm(0.02, 0.1)])
    calibration = calibration_of(model, 2000, seed=seed, clusters=[(7, 2)], backend_name="é\n")
    data = measure(model, random_density_matrix(8, seed=seed), labels("XYW", 3), 200, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        calibration.save(Path(folder, "a"))
        data.save(f"{folder}/b.data")
        assert sorted(path.name for path in Path(folder).iterdir()) == ["a", "b.data"]
        loaded, loaded_data = Calibration.load(f"{folder}/a"), PauliData.load(f"{folder}/b.data")
    for name in (*PROPERTIES.split(), "backend_name"):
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
