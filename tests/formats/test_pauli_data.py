"""Data with Pauli frames and reference circuits."""

from pathlib import Path

import pytest

from qiskit_cremst import PauliData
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
