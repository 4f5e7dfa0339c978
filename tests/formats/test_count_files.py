import json
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.exceptions import AmbiguousFileWarning, FileFormatError
from qiskit_cremst.formats.counts import files as count_files
from qiskit_cremst.formats.counts.files import CountsFile, read_counts

SAMPLES = Path(__file__).parents[1] / "samples"
LONG = (SAMPLES / "counts_long.csv").read_text()
LABELS = ("XZY", "ZZU")
COUNTS = ({"001": 1412, "110": 88, "000": 5}, {"011": 730, "100": 270})
ROWS = [
    {"Basis": label, "Outcome": bits, "Count": count}
    for label, counts in zip(LABELS, COUNTS, strict=True)
    for bits, count in counts.items()
]
SHOTS = [(row["Basis"], row["Outcome"]) for row in ROWS for _ in range(row["Count"])]
HEADER = "label,bitstring,count\n"


def test_the_samples():
    assert read_counts(SAMPLES / "counts.json") == CountsFile(LABELS, COUNTS, (7, 2, 5))
    assert read_counts(str(SAMPLES / "counts_long.csv")) == CountsFile(LABELS, COUNTS, None)
    wide = read_counts(SAMPLES / "counts_wide.csv")
    assert wide.labels == ("00", "01", "10", "11")
    assert wide.counts[0] == {"00": 970, "01": 12, "10": 18}


VARIANTS = {
    "byte-order mark": LONG.encode("utf-8-sig"),
    "utf-16": LONG.encode("utf-16"),
    "utf-16 without a mark": LONG.encode("utf-16-be"),
    "utf-32": LONG.encode("utf-32"),
    "code page": f"Größe; März\n{LONG}".encode("cp1252"),
    "crlf": LONG.replace("\n", "\r\n"),
    "cr": LONG.replace("\n", "\r"),
    "semicolons": "sep=;\n" + LONG.replace(",", ";"),
    "tabs": LONG.replace(",", "\t"),
    "spaces": LONG.replace(",", "   "),
    "blank rows": LONG.replace("\n", "\n\n,,\n"),
    "title": f"Counts by basis and outcome\n\n{LONG}",
    "comment and total": f"{LONG}# checked\nTotal,,2505\n",
    "header again": LONG.replace("ZZU,011", "basis,bitstring,count\nZZU,011"),
    "upper case": LONG.upper(),
    "lower case": LONG.lower(),
    "stripped zeros": LONG.replace(",00", ",").replace(",011", ",11"),
    "kept as text": LONG.replace(",001", ',="001"').replace(",011", ",'011"),
    "registers": LONG.replace(",001", ",00 1"),
    "hex": LONG.replace(",110", ",0x6"),
    "whole floats": LONG.replace(",88", ",88.0").replace(",110", ",110.0"),
    "thousands": LONG.replace("1412", '"1,412"'),
    "scientific with all digits": LONG.replace(",110,", ",1.10E+02,").replace("730", "7.30e2"),
    "repeated row": LONG.replace("88", "80\nXZY,110,8"),
    "wide": "basis,0,1,11,100,110,total\nXZY,5,1412,,0,88,1505\nZZU,0,0,730,270,0,1000\n",
    "json by label": json.dumps(dict(zip(LABELS, COUNTS, strict=True))).encode("utf-16"),
    "json lists": json.dumps({"Labels": LABELS, "COUNTS": COUNTS, "date": "today"}),
    "json records": json.dumps(
        [{"basis": b.lower(), "counts": c} for b, c in zip(LABELS, COUNTS, strict=True)]
    ),
    "json rows": json.dumps(ROWS),
    "units": LONG.replace("\n", "\n-,[bits],shots\n", 1),
    "subtotals": LONG.replace("ZZU,011", "XZY Total,,1505\nZZU,011") + "Grand Total,,2505\n",
    "margins": "basis,0,1,11,100,110,All\nXZY,5,1412,,,88,1505\nZZU,,,730,270,,1000\n"
    "All,5,1412,730,270,88,2505\n",
    "printed numbers": "{'XZY': Counter({1: np.int64(1412), 6: 88, np.int64(0): 5}), "
    "'ZZU': defaultdict(<class 'int'>, {3: 730, 4: 270})}",
    "printed strings": repr({b: Counter(c) for b, c in zip(LABELS, COUNTS, strict=True)}),
    "shots": "shot,basis,bitstring\n" + "".join(f"{k},{b},{s}\n" for k, (b, s) in enumerate(SHOTS)),
    "shots by qubit": "basis;q2;q1;q0\n" + "".join(f"{b};{';'.join(s)}\n" for b, s in SHOTS),
    "counts by qubit": "Q_2,Q_1,Q_0,basis,count\n"
    + "".join(f"{','.join(r['Outcome'])},{r['Basis']},{r['Count']}\n" for r in ROWS),
    "json shots": json.dumps({b: [s for own, s in SHOTS if own == b] for b in LABELS}),
    "json memory": json.dumps(
        [{"basis": b, "memory": [s for own, s in SHOTS if own == b]} for b in LABELS]
    ),
    "json lines": "\n".join(map(json.dumps, ROWS)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_clean_result(read, variant):
    assert read(VARIANTS[variant]) == CountsFile(LABELS, COUNTS, None)


def test_repeated_json_keys_lose_nothing(read):
    found = read('{"qubits": [7, 2], "XZ": {"01": 1, "01": 2}, "XZ": {"10": 4}}')
    assert found == CountsFile(("XZ", "XZ"), ({"01": 3}, {"10": 4}), (7, 2))


def test_runs_stay_apart_and_a_column_names_the_qubits(read):
    found = read("run,qubits,basis,outcome,count\n1,7 2,XZ,01,3\n2,7 2,XZ,01,4\n")
    assert found == CountsFile(("XZ", "XZ"), ({"01": 3}, {"01": 4}), (7, 2))


def test_stripped_preparations_need_the_width_from_somewhere(read):
    stripped = HEADER + "10,10,7\n0,100,1\n"
    with pytest.raises(FileFormatError, match="3 qubits or more"):
        read(stripped)
    assert read(stripped, width=4) == CountsFile(("0010", "0000"), ({"0010": 7}, {"0100": 1}), None)
    assert read(stripped + "0Ab0,1,2\n").labels == ("0010", "0000", "0ab0")


@given(
    st.dictionaries(
        st.text("XYZUVW", min_size=9, max_size=9),
        st.dictionaries(st.integers(0, 511), st.integers(1, 10**6), min_size=1),
        min_size=1,
    )
)
def test_stripped_bitstrings_are_restored(tmp_path_factory, data):
    path = tmp_path_factory.mktemp("counts") / "counts.csv"
    rows = (f"{label},{key:b},{n}\n" for label, seen in data.items() for key, n in seen.items())
    path.write_text(HEADER + "".join(rows))
    counts = tuple({f"{key:09b}": n for key, n in seen.items()} for seen in data.values())
    assert read_counts(path) == CountsFile(tuple(data), counts, None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "X" * 12 + ",1.01E+11,5", "line 2.*1.01E.11.*lost digits"),
        (HEADER + "1.01E+11,101000000001,5", "label.*lost digits"),
        (HEADER + "X" * 18 + ",101010101010101000,5", "15th digit"),
        (HEADER + "0+r0,1,5\n10,1,5", "line 3.*plus sign"),
        (HEADER + "0+r0,1,5\n#NAME?,1,5", "line 3.*not a label"),
        (HEADER + "XXXXX,0110,5", "4 bits, but there are 5 qubits"),
        (HEADER + "XXX,011,5\nXXX,11,5", "line 3.*2 bits"),
        (HEADER + "XXX,0x8,5", "4 bits"),
        (HEADER + "XXX,7,5", "not a bitstring"),
        (HEADER + "XXX,011,0.25", "not probabilities"),
        (HEADER + "XXX,011,1.000", "fraction or have a thousands"),
        (HEADER + "XXX,011,1.2E+06", "lost digits"),
        (HEADER + "XXX,011,1,412", "4 cells"),
        (HEADER + "XXX,011,-3", "negative"),
        (HEADER + "XXX,011,NaN", "not a whole number"),
        (HEADER + "XXX,011,", "empty"),
        (HEADER + "XXX,011,0", "no shots"),
        (HEADER + ",011,5", "no label"),
        (HEADER + "XIX,011,5", "not a label"),
        (HEADER + "XXX\0,011,5", "line 2.*not a label"),
        (HEADER, "no counts"),
        ("XXX,011,5", "no header"),
        ("basis,outcome,probability,shots\nX,1,0.5,100", "no column named count"),
        ("basis,preparation,outcome,count\nX,0,1,5", "both 'basis' and 'preparation'"),
        ("state,basis,outcome,count\nghz,X,1,5\nw,X,1,5", "several experiments"),
        ("qubits,basis,outcome,count\n1,X,1,5\n2,X,1,5", r"both the qubits \[1\] and \[2\]"),
        ('{"XZ": {"01": 5}', "not valid JSON"),
        ('{"XZ": {"01": 0.125}}', "not probabilities"),
        ('{"XZ": {"01": 12.125}}', "not probabilities"),
        ('{"01": 5}', "not a label with its counts"),
        ('{"labels": ["X", "Z"], "counts": [{"1": 5}]}', "2 labels, but 1 entries"),
        ('{"qubits": [1, 1], "XZ": {"01": 5}}', "duplicate"),
        ('{"qubits": [1, 2, 3], "XZ": {"011": 5}}', "2 letters"),
        pytest.param("[" * 100_000, "recursion", id="nested"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(FileFormatError, match=message):
        read(content)


def test_the_width_must_match_the_files_qubits():
    with pytest.raises(FileFormatError, match="names 3 qubits, but 4"):
        read_counts(SAMPLES / "counts.json", width=4)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(count_files, "MAX_COUNTS_FILE_BYTES", 20)
    with pytest.raises(FileFormatError, match="limit of 20 bytes"):
        read(LONG)


@pytest.mark.parametrize(
    "text",
    [
        *("01,2\n11,3\n", "01 2\n11 3\n", "'01': 2\n'11': 3\n", "state;counts\n01;2\n11;3\n"),
        *("00,01,10,11\n0,2,0,3\n", "01\t11\n2\t3\n", "01\n11\n11\n01\n11\n"),
        *("bitstring\n01\n11\n11\n01\n11\n", "q0,q1\n1,0\n1,1\n1,1\n1,0\n1,1\n"),
        *("{1: 2, 3: 3}", "Counter({'11': 3, '01': 2})", '["01", "11", "11", "01", "11"]'),
    ],
)
def test_one_circuit_without_labels(read, text):
    assert read(text, labels=["ZX"]) == CountsFile(("ZX",), ({"01": 2, "11": 3},), None)


def test_columns_name_their_qubits_and_an_unclear_order_warns(read):
    with pytest.warns(AmbiguousFileWarning, match="rightmost letter is taken for 'q5'"):
        assert read("basis,q5,q7\nXZ,1,0\n") == CountsFile(("XZ",), ({"01": 1},), (5, 7))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("preparation,0,1,notes\n0,8,550,950\n1,150,350\n", "line 2.*8,550 may be one count"),
        ("basis,bitstring,count,T\nZ,0,900,\nZ,1,8,550,\n", "line 3.*8,550 may be one count"),
        ("basis,bitstring,probability\nZZ,00,0.5\nZZ,11,0.5\n", "no column named count"),
        ("basis,bitstring,events\nZZ,00,70\nZZ,11,30\n", "no column named count"),
        ("basis,q0,q1\nZZ,1,-1\n", "line 2.*not 0 or 1"),
        ("theta,basis,bitstring\n" + "1,Z,0\n2,Z,0\n" * 3, "sweep"),
        ("00,10\n11,90\n", "no header"),
    ],
)
def test_what_could_pass_for_other_counts_is_refused(read, text, message):
    with pytest.raises(FileFormatError, match=message):
        read(text)
