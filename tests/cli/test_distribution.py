"""From one circuit's counts to probabilities."""

import json
from pathlib import Path

import pytest

from .conftest import values

# lab.cal reads a state with qubit 5 in 1 and qubit 7 in 0 like this, with qubit 5 rightmost.
SEEN = {"01": 8550, "00": 950, "11": 450, "10": 50}
RUN = "distribution lab.cal seen.json"


@pytest.fixture(autouse=True)
def seen(cremst):
    Path("seen.json").write_text(json.dumps(SEEN))


def test_all_outcomes(cremst):
    outcome = cremst(f"{RUN} --qubits 5,7 --format json")
    assert values(outcome, "outcome") == list(SEEN)
    assert values(outcome, "raw") == pytest.approx([0.855, 0.095, 0.045, 0.005])
    assert values(outcome) == pytest.approx([1, 0, 0, 0], abs=1e-3)
    assert cremst(f"{RUN} --qubits 5,7").out.split()[3:6] == ["01", "0.8550", "1.0000"]
    assert "\n0b01,0.855,," in cremst(f"{RUN} --qubits 5,7 --format csv").out


def test_outcomes_with_error_bars(cremst):
    outcome = cremst(f"{RUN} --qubits 5,7 --outcome '*1' --outcome '1 *' --format json")
    assert values(outcome, "raw") == pytest.approx([0.9, 0.05])
    assert values(outcome) == pytest.approx([1, 0], abs=1e-4)
    assert values(outcome, "raw_std")[0] == pytest.approx(0.003)
    assert values(outcome, "mitigated_std")[0] == pytest.approx(0.003 / 0.8, rel=0.02)


def test_z_strings_sets_and_post_selection(cremst):
    outcome = cremst(f"{RUN} --qubits 5,7 --outcome zz --outcome 00,01 --format json")
    assert values(outcome, "raw") == pytest.approx([-0.72, 0.95])
    assert values(outcome) == pytest.approx([-1, 1], abs=1e-4)
    selected = cremst(f"{RUN} --qubits 5,7 --outcome IZ --given 00,01 --format json")
    assert values(selected, "raw") == pytest.approx([-0.8])
    assert values(selected) == pytest.approx([-1], abs=1e-4)


def test_a_circuit_tells_each_bits_qubit(cremst):
    Path("seen.json").write_text(json.dumps([{"0": 1}, {k[::-1]: n for k, n in SEEN.items()}]))
    Path("run.qasm").write_text("bit[2] c; c[0] = measure $7; c[1] = measure $5;")
    outcome = cremst(f"{RUN} --circuit run.qasm --index 1 --outcome 10 --format json")
    assert values(outcome) == pytest.approx([1], abs=1e-4)


def test_a_screen_gets_the_likeliest_and_a_file_gets_all(cremst):
    Path("m3.json").write_text(json.dumps({"cals": [[[1, 0], [0, 1]]] * 5}))
    Path("seen.json").write_text(json.dumps({hex(n): n + 1 for n in range(32)}))
    line = "distribution m3.json seen.json --qubits 0-4"
    _, out, err = cremst(line)
    assert (len(out.splitlines()), out.split()[3], "of 32" in err) == (21, "11111", True)
    assert cremst(f"{line} -o all.txt").code == 0
    assert len(Path("all.txt").read_text().splitlines()) == 33


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ('{"01": 5}', "", "Add --circuit, or --qubits"),
        ('[{"01": 5}, {"01": 5}]', "--qubits 5,7", "2 circuits. Choose one with --index"),
        ('{"01": 5}', "--qubits 5,7 --index 1", "--index"),
        ('{"ZW": {"01": 5}}', "--qubits 5,7", "in Z alone"),
        ('{"011": 5}', "--qubits 5,7", "3 bits"),
        ("bitstring,count\n01,5\n01,6\n", "--qubits 5,7", "repeats an outcome"),
        ('{"qubits": [7, 5], "counts": {"01": 5}}', "--qubits 5,7", "Drop --qubits"),
        ('{"01": 5}', "--qubits 5,7 --outcome 0", "each of 2 bits"),
        ('{"01": 1e14}', "--qubits 5,7", "limit"),
    ],
)
def test_mistakes(cremst, text, flags, message):
    Path("seen").write_text(text)
    code, out, err = cremst(f"distribution lab.cal seen {flags}")
    assert (code, out) == (1, "")
    assert message in err
