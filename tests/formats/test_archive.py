import io
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as hnp

from qiskit_cremst.exceptions import FileFormatError
from qiskit_cremst.formats import archive
from qiskit_cremst.formats.archive import (
    read_archive,
    table_from_arrays,
    table_to_arrays,
    write_archive,
)
from qiskit_cremst.formats.counts.bits import shot_table

from ..execution.support import EXPECTED, as_counts


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "saved.data"
    write_archive(str(path), "thing", 2, {"n": np.int64(3), "ψ": [None]}, {"a": np.arange(3)})
    return path


def add_member(path, content, **options):
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("b.npy", content, **options)


def test_one_file_appears_at_the_path_with_the_usual_permissions(path):
    version, meta, arrays = read_archive(path, "thing", 3)
    assert (version, meta, arrays["a"].tolist()) == (2, {"n": 3, "ψ": [None]}, [0, 1, 2])
    assert list(path.parent.iterdir()) == [path]
    (path.parent / "plain").touch()
    assert path.stat().st_mode == (path.parent / "plain").stat().st_mode


@given(
    hnp.arrays(
        hnp.integer_dtypes() | hnp.complex_number_dtypes() | hnp.boolean_dtypes(),
        hnp.array_shapes(min_dims=0, min_side=0),
    )
)
def test_arrays_come_back_exactly(tmp_path_factory, array):
    path = tmp_path_factory.mktemp("archive") / "file"
    write_archive(path, "thing", 1, {}, {"c": array, "fortran": array.T})
    arrays = read_archive(path, "thing", 1)[2]
    np.testing.assert_array_equal(arrays["c"], array, strict=True)
    np.testing.assert_array_equal(arrays["fortran"], array.T, strict=True)


def test_the_old_file_survives_a_failed_write(path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        write_archive(path, "thing", 2, {}, {})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_what_cannot_be_written_is_refused(path):
    with pytest.raises(TypeError, match="dtype object"):
        write_archive(path, "thing", 1, {}, {"a": np.array([{}])})
    with pytest.raises(FileNotFoundError, match="create the folder"):
        write_archive(path.parent / "missing" / "file", "thing", 1, {}, {})


def test_other_kinds_and_newer_versions_are_refused(path):
    with pytest.raises(FileFormatError, match="a thing file, not a calibration file"):
        read_archive(path, "calibration", 2)
    with pytest.raises(FileFormatError, match=r"version 2, newer.*Upgrade"):
        read_archive(path, "thing", 1)


def test_foreign_files_are_refused(path):
    np.savez(path.with_suffix(".npz"), a=np.arange(3))
    path.write_text("label,count")
    for foreign in (path, path.with_suffix(".npz")):
        with pytest.raises(FileFormatError, match="not a thing file"):
            read_archive(foreign, "thing", 1)


def test_every_truncation_is_refused(path):
    for size in reversed(range(path.stat().st_size)):
        os.truncate(path, size)
        with pytest.raises(FileFormatError, match="truncated"):
            read_archive(path, "thing", 2)


def test_no_damaged_byte_changes_the_content(path):
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x51]) + whole[place + 1 :])
        try:
            version, meta, arrays = read_archive(path, "thing", 2)
        except FileFormatError:
            continue
        assert (version, meta["n"], arrays["a"].tolist()) == (2, 3, [0, 1, 2])


@pytest.mark.parametrize(
    ("descr", "shape", "message"),
    [("<f8", (10**12,), "size that it declares"), ("|O", (1,), "neither numbers")],
)
def test_a_lying_or_pickled_array_is_refused(path, descr, shape, message):
    member = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    add_member(path, member.getvalue() + bytes(8))
    with pytest.raises(FileFormatError, match=message):
        read_archive(path, "thing", 2)


def test_the_size_limit_holds_for_files_their_content_and_writing(path, monkeypatch):
    add_member(path, bytes(100_000), compress_type=zipfile.ZIP_DEFLATED)
    with pytest.raises(FileFormatError, match="declares more than it holds"):
        read_archive(path, "thing", 2)
    for limit in (10_000, 100):
        monkeypatch.setattr(archive, "MAX_FILE_BYTES", limit)
        with pytest.raises(FileFormatError, match=f"limit of {limit:,}"):
            read_archive(path, "thing", 2)
    with pytest.raises(FileFormatError, match="limit of 100"):
        write_archive(path, "thing", 2, {}, {"a": np.zeros(100)})


def test_a_table_survives_a_round_trip():
    assert as_counts(table_from_arrays(table_to_arrays(shot_table(EXPECTED, 3)), 3)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("packed", None),
        ("packed", np.zeros((2, 4), np.uint8)),
        ("packed", np.zeros((1, 4))),
        ("packed", np.full((1, 4), 8, np.uint8)),
        ("offsets", np.array([0, 2, 2, 4])),
        ("offsets", np.array([0, 5])),
        ("offsets", np.array([0.0, 4.0])),
        ("weights", np.array([1, 1, 1])),
        ("weights", np.array([1, 1, 0, 1])),
        ("weights", np.full(4, 2**62)),
    ],
)
def test_an_inconsistent_table_is_refused(name, array):
    with pytest.raises(FileFormatError, match="damaged"):
        table_from_arrays(table_to_arrays(shot_table(EXPECTED, 3)) | {name: array}, 3)
