"""Data with Pauli frames and reference circuits."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_experiments.library import ProcessTomography, StateTomography

from qiskit_cremst import Mitigator, PauliData, ReadoutModel
from qiskit_cremst.exceptions import FileFormatError
from qiskit_cremst.formats.archive import read_archive, write_archive

SAMPLE = Path(__file__).parents[1] / "samples" / "pauli_data_v2.npz"
BASES = ("XPG", "MZN", "010")
COUNTS = [{"001": 7, "110": 2}, {"100": 5}, {"010": 9, "011": 1}]


def test_the_sample_of_version_2_opens_whole():
    data = PauliData.load(SAMPLE)
    assert (data.bases, data.counts, data.qubits) == (BASES, COUNTS, (7, 2, 5))
    assert data.backend_name == "lab"


@pytest.mark.parametrize(("bases", "version"), [(BASES, 2), (("XYZ", "UVW", "ZZZ"), 1)])
def test_a_file_has_the_lowest_version_that_holds_its_letters(tmp_path, bases, version):
    PauliData.from_counts(bases, COUNTS).save(tmp_path / "data.npz")
    assert read_archive(tmp_path / "data.npz", "pauli data", 2)[0] == version
    assert PauliData.load(tmp_path / "data.npz").bases == bases


def test_letters_that_cannot_be_are_damage(tmp_path):
    _, meta, arrays = read_archive(SAMPLE, "pauli data", 2)
    write_archive(tmp_path / "old.npz", "pauli data", 1, meta, arrays)
    arrays["bases"][2, 1] = 0
    write_archive(tmp_path / "mixed.npz", "pauli data", 2, meta, arrays)
    for name in ("old.npz", "mixed.npz"):
        with pytest.raises(FileFormatError, match="another copy"):
            PauliData.load(tmp_path / name)


def test_the_data_of_a_state_tomography():
    circuit = QuantumCircuit(3, 1)
    circuit.rx(1, 0)
    circuit.ry(2, 2)
    circuit.x(1)
    circuit.measure(1, 0)
    experiment = StateTomography(circuit, physical_qubits=[3, 0, 1], measurement_indices=[2, 0])
    run = experiment.run(AerSimulator(seed_simulator=1), analysis=None, shots=2000)
    data = PauliData.from_tomography(run.block_for_results())
    found = Mitigator(ReadoutModel.ideal([1, 3]), "linear").estimate(data, ["YIII", "IIXI", "IIZI"])
    assert found.values == pytest.approx([-np.sin(1), np.sin(2), np.cos(2)], abs=0.04)
    other = ProcessTomography(QuantumCircuit(1)).run(AerSimulator(), analysis=None, shots=1)
    with pytest.raises(ValueError, match="StateTomography"):
        PauliData.from_tomography(other.block_for_results())
