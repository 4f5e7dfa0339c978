"""Tables from pandas, counts without labels, and the ways in which shots get lost or pooled."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_cremst import CountsFile, read_counts
from qiskit_cremst.exceptions import AmbiguousFileWarning, FileFormatError

LABELS, COUNTS = ("ZZ", "XZ"), ({"00": 5, "01": 7}, {"00": 4, "10": 1})
LONG = "basis,bitstring,count"


@pytest.mark.parametrize(
    "text",
    [
        ",00,01,10\nZZ,5,7.0,\nXZ,4,,1.0\n",
        "Unnamed: 0;00;01;10\nZZ;5;7;0\nXZ;4;0;1\n",
        ",basis,00,01,10\n0,ZZ,5,7,0\n3,XZ,4,0,1\n",
        ",ZZ,XZ\n00,5.0,4.0\n01,7.0,\n10,,1.0\n",
        "outcome,ZZ,XZ\n0,5,4\n1,7,0\n10,0,1\nTotal,12,5\n",
        ",outcome,ZZ,XZ\n0,00,5,4\n1,01,7,0\n2,10,0,1\n",
        f",{LONG}\n0,ZZ,00,5\n1,ZZ,01,7\n0,XZ,00,4\n1,XZ,10,1\n",
        ",bitstring,count\nZZ,00,5\nZZ,01,7\nXZ,00,4\nXZ,10,1\n",
        "basis,bitstring,0\nZZ,00,5\nZZ,01,7\nXZ,00,4\nXZ,10,1\n",
        f"{LONG},probability,shots\nZZ,00,5,.4,12\nZZ,01,7,.6,12\nXZ,00,4,.8,5\nXZ,10,1,.2,5\n",
        f"theta,{LONG},note\n1,ZZ,00,5,odd\n1,ZZ,01,7\n1,XZ,00,4\n1,XZ,10,1\n",
        f"name,{LONG}\nsum,ZZ,00,5\nsum,ZZ,01,7\nsum,XZ,00,4\nsum,XZ,10,1\nTotal,,,17\n",
        f"{LONG}\nZZ,00,5\n# ZZ,11,9\nZZ,01,7\nXZ,00,4\nXZ,10,1\n",
        json.dumps({"shots": 17, "labels": LABELS, "counts": COUNTS, "layout": {"0": 5, "1": 7}}),
        '{"basis": "ＺＺ", "bits": "00", "count": 5}{"basis": "zz", "bits": "01", "count": 7}'
        '{"basis": "XZ", "counts": {"00": 4, "10": 1}}',
        str(dict(zip(LABELS, COUNTS, strict=True))),
    ],
)
def test_a_layout_gives_the_clean_result(read, text):
    assert read(text) == read(text, labels=["zz", "xz"]) == CountsFile(LABELS, COUNTS, None)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(COUNTS),
        repr(list(COUNTS)),
        json.dumps({"counts": COUNTS, "backend": "ibm_fez"}),
        json.dumps([{"counts": counts} for counts in COUNTS]),
        '{"0x0": 5, "0x1": 7}\n{"0x0": 4, "0x2": 1}',
        ",00,01,10\n0,5,7,\n1,4,,1\n",
        ",0,1\n00,5,4\n01,7,\n10,,1\n",
        "circuit,bitstring,count\n0,00,5\n0,01,7\n1,00,4\n1,10,1\n",
    ],
)
def test_missing_labels_are_an_argument(read, text):
    assert read(text, labels=LABELS) == CountsFile(LABELS, COUNTS, None)
    with pytest.raises(FileFormatError, match="Give labels, one for each of the file's 2 circuits"):
        read(text)
    with pytest.raises(FileFormatError, match="2 circuits, but 1 labels"):
        read(text, labels=["ZZ"])


@pytest.mark.parametrize("text", [",0\n00,5\n01,7\n", ",count\n00,5\n01,7\n", '{"00":5,"01":7}'])
def test_one_circuit_without_its_label(read, text):
    assert read(text, labels=["ZZ"]) == CountsFile(LABELS[:1], COUNTS[:1], None)


def test_rows_without_labels_are_not_taken_for_one_circuit(read):
    with pytest.raises(FileFormatError, match="line 4 repeats an outcome"):
        read("bitstring,count\n00,5\n01,7\n00,4\n", labels=["ZZ"])


def test_decimal_outcomes_are_refused_by_name(read):
    with pytest.raises(FileFormatError, match="'3' is not a bitstring"):
        read('{"0": 5, "3": 7}', labels=["ZZ"])


def test_labels_never_replace_the_files_own(read):
    with pytest.raises(FileFormatError, match="other labels"):
        read(",00,01\nZZ,5,7\nXZ,4,1\n", labels=["XZ", "ZZ"])
    with pytest.raises(TypeError, match="not one string"):
        read('{"0": 1}', labels="Z")


def test_equal_shots_tell_prepared_states_from_outcomes(read):
    expected = CountsFile(("01", "10"), ({"01": 90, "10": 10}, {"01": 30, "10": 70}), None)
    assert read(",01,10\n01,90,10\n10,30,70\n") == expected
    assert read(",01,10\n01,90,30\n10,10,70\n") == expected
    with pytest.raises(FileFormatError, match="rows are the prepared states or the outcomes"):
        read(",01,10\n01,90,30\n10,11,70\n")


def test_reference_circuits_among_frames(read):
    found = read("basis,bitstring,count\n1,1,9\nfp,0,5\n0,0,8\n")
    assert found == CountsFile(("01", "FP", "00"), ({"01": 9}, {"00": 5}, {"00": 8}), None)


def records(*extras):
    return json.dumps([{"basis": "Z", "counts": {"0": 5}, **extra} for extra in extras])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prep,00,01,,11\n00,970,12,18,0\n", "column 4 has no header, but line 2 has 18"),
        (",ZZ,,XX\n00,5,6,7\n", "column 3 has no header"),
        ("prep,00,01,10,11\n00,970,12,18,0\n01,40,1945\n", "line 3 has 3 cells.*cut short"),
        (",ZZ,XX\n00,5,6\n01,7\n", "line 3.*cut short"),
        (f"{LONG},shots\nZZ,00,5,12\nZZ,01,12\n", "line 3.*cut short"),
        ("basis,00,01,00\nZZ,1,2,3\n", "outcome '00' 2 times"),
        (",ZZ,XX\n00,5,6\n00,7,8\n", "'00' has 2 rows"),
        (f"XX,00,4\n{LONG}\nZZ,00,5\n", "line 1 holds counts"),
        (f'{LONG},note\nZZ,00,5,"odd\nZZ,01,7,\n', "quotation mark"),
        ("theta,basis,00,01\n0,ZZ,5,7\n1,ZZ,4,1\n", "'theta' is not a bitstring"),
        (",basis,00,01\n0.1,ZZ,5,7\n0.2,ZZ,4,1\n", "another 'column 1'"),
        (f",{LONG}\n0.1,ZZ,00,5\n0.2,ZZ,00,7\n", "another 'column 1'"),
        (f"theta,{LONG}\n0,ZZ,00,5\n1,zz,00,7\n", "another 'theta'"),
        (records({"theta": 0}, {"theta": 1}), r"JSON\[1\].*another 'theta'"),
        (records({"metadata": {"t": 0}}, {"metadata": {"t": 1}}), "another 'metadata.t'"),
        ('{"labels": ["Z", "Z"], "counts": [{"0": 1}, {"0": 2}], "t": [0, 1]}', "another 't'"),
        ('[{"t": 0, "counts": {"Z": {"0": 1}}}, {"t": 1, "counts": {"Z": {"0": 2}}}]', "'t'"),
        ('{"timestamp": null, "cals": [[[1, 0], [0, 1]]]}', "read_mthree_calibration"),
        (f"{LONG}\nZ0,00,5\n", "mixes bases with 0 or 1"),
        (json.dumps({"Z" * 3000: {"0x0": 1}}), "limit of 2,000"),
    ],
)
def test_lost_or_pooled_shots_are_refused(read, text, message):
    with pytest.raises(FileFormatError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"theta,{LONG}\n0,ZZ,00,1000\n3.14,ZZ,01,1000\n", "'theta' takes several values"),
        (f"job,theta,{LONG}\na,0,ZZ,00,5\nb,1,ZZ,00,7\n", "'theta' takes several values"),
        (f"{LONG}\nZZ,00,5\n# theta = 1\nZZ,00,7\n", "line 4.*come again"),
        ("basis,0,1\nZ,5,1\nbasis,0,1\nZ,7,1\n", "line 4.*come again"),
        (f"run,{LONG}\n1,ZZ,00,5\n#2,ZZ,00,7\n", "line 3 follow a #"),
        ("basis,00,01,total\nZZ,5,7,20\n", "add up to 12, but 'total' says 20"),
        ("outcome,01,10\n01,90,10\n10,30,70\n", "may be swapped"),
        (records({"name": "ghz"}, {"name": "w"}), "'name' takes several values"),
        (f"{LONG},count.1\nZZ,00,5,9\n", "not 'count.1'"),
        ('{"ZZZZ": {"0": 5, "10": 7}}', "may be a decimal number"),
        (records({"result": {"1": 3}}), "are not read"),
        (records({"shots": 8}), "add up to 5"),
        (records({"more": {"1": 3}}), r"JSON\[0\]\['more'\] are not read"),
    ],
)
def test_what_may_be_lost_or_pooled_is_named(read, text, message):
    with pytest.warns(AmbiguousFileWarning, match=message):
        read(text)


def test_repetitions_are_no_sweep(read):
    found = read(records({"time": 1, "job_id": "a"}, {"time": 2, "job_id": "b"}))
    assert found.counts == ({"0": 5}, {"0": 5})


@settings(max_examples=60)
@given(st.lists(st.integers(1, 999), min_size=8, max_size=8), st.integers(0, 14), st.booleans())
def test_a_table_with_a_lost_cell_is_refused(tmp_path_factory, counts, place, transposed):
    rows = [["basis", "00", "01", "10", "11"], ["ZZ", *counts[:4]], ["XZ", *counts[4:]]]
    rows = [list(map(str, row)) for row in (zip(*rows, strict=True) if transposed else rows)]
    rows[0][0] = "outcome" if transposed else "basis"
    row, column = divmod(place, len(rows[0]))
    del rows[row][column]
    path = tmp_path_factory.mktemp("counts") / "counts.csv"
    path.write_text("\n".join(map(",".join, rows)))
    with pytest.raises(FileFormatError):
        read_counts(path)
