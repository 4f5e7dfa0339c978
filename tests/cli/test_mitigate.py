import csv
import json
import math
from pathlib import Path

import pytest
from qiskit import QuantumCircuit

from qiskit_cremst import Calibration, Mitigator, PauliData, ReadoutModel, calibrate
from qiskit_cremst.cli.results import Row, as_csv, as_table
from qiskit_cremst.simulation import BlockSampler, coherent_povm

from .conftest import MEASURED, PREPARED, values

RUN = "mitigate lab.cal counts.json"


def test_values_against_closed_forms(cremst):
    outcome = cremst(f"{RUN} Z5 --format json ZIIIIIII -Z5Z7 '2 Z5 - 0.5*Z7 + 1' -- -3")
    assert values(outcome, "observable") == ["Z5", "ZIIIIIII", "-Z5Z7", "2 Z5 - 0.5*Z7 + 1", "-3"]
    assert values(outcome, "raw") == pytest.approx([0.4, 0.6, -0.2, 1.5, -3])
    assert values(outcome) == pytest.approx([0.5, 2 / 3, -0.2 / 0.72, 5 / 3, -3], abs=1e-4)
    shot_noise = math.sqrt(0.84 / 10_000)
    assert values(outcome, "raw_std")[0] == pytest.approx(shot_noise, rel=0.01)
    assert values(outcome, "mitigated_std")[0] == pytest.approx(shot_noise / 0.8, rel=0.01)


def test_table(cremst):
    assert cremst(f"{RUN} Z5").out.splitlines() == [
        "observable               raw         mitigated",
        "Z5           0.4000 ± 0.0092   0.5000 ± 0.0115",
    ]
    assert "0.0000020 ± 0.0000003" in as_table([Row("Z", 2e-6, 3e-7, 2e-6, 3e-7)])


def test_csv_by_suffix_with_no_formula(cremst):
    assert cremst(f"{RUN} -Z5 +Z7 -q -o v.csv") == (0, "", "")
    rows = list(csv.DictReader(Path("v.csv").read_text().splitlines()))
    assert [row["observable"] for row in rows] == ["'-Z5", "'+Z7"]
    assert float(rows[0]["raw"]) == pytest.approx(-0.4)
    assert "--force" in cremst(f"{RUN} Z5 -o v.csv").err
    assert cremst(f"{RUN} Z5 -o v.csv --force --format json").code == 0
    assert json.loads(Path("v.csv").read_text())[0]["observable"] == "Z5"
    for start in "=@":
        assert as_csv([Row(f"{start}A1", 0, 0, 0, 0)]).splitlines()[1].startswith(f"'{start}")


def test_likelihood_stays_physical(cremst):
    Path("pure.csv").write_text("basis,bitstring,count\nZZ,00,905\nZZ,01,95\n")
    line = "mitigate lab.cal pure.csv --qubits 5,7 Z5 --format json"
    assert values(cremst(line)) == pytest.approx([0.81 / 0.8], abs=1e-4)
    assert values(cremst(f"{line} --method likelihood")) == pytest.approx([1], abs=1e-3)


def test_bits_are_never_assigned_by_a_guess(cremst):
    Path("bare.json").write_text(json.dumps({"ZZ": MEASURED}))
    assert "--qubits" in cremst("mitigate lab.cal bare.json Z5").err
    swapped = cremst("mitigate lab.cal bare.json Z5 --qubits 7,5 --format json")
    assert values(swapped) == pytest.approx([0.6 / 0.8], abs=1e-4)
    Calibration.from_counts(PREPARED, list(PREPARED.values())).save("plain.cal")
    plain = "mitigate plain.cal bare.json --format json"
    assert values(cremst(f"{plain} IZ")) == pytest.approx([0.5], abs=1e-4)
    assert "'Z0', but in the order of the data it is 'Z1'" in cremst(f"{plain} IZ --qubits 1,0").err
    assert cremst(f"{plain} ZZ --qubits 1,0").code == 0


def test_a_warning_names_the_observable(cremst):
    Path("pure.csv").write_text("basis,bitstring,count\nZZ,00,10000\n")
    outcome = cremst("mitigate lab.cal pure.csv --qubits 5,7 3 'Z5 + 1'")
    assert "warning: Observable 'Z5 + 1' came out" in outcome.err


def test_a_calibration_of_mthree_and_a_dump_of_counts(cremst):
    cals = [None] * 5 + [[[0.9, 0.2], [0.1, 0.8]], None, [[1, 0], [0, 1]]]
    Path("m3.json").write_text(json.dumps({"timestamp": None, "shots": 100, "cals": cals}))
    Path("dump.json").write_text(json.dumps(MEASURED))
    line = "mitigate m3.json dump.json --qubits 5,7 Z5 Z7 --format json"
    assert "Give --labels" in cremst(line).err
    assert values(cremst(f"{line} --labels ZZ")) == pytest.approx([(0.4 - 0.1) / 0.7, 0.6])


def test_frames_and_references_choose_their_method(cremst):
    # Qubit 0 flips with the probability 0.1, and its true Z is 0.5.
    rows = [
        "Z,7000,3000",
        "W,3000,7000",
        "H,7000,3000",
        "P,3000,7000",
        "0,9000,1000",
        "1,1000,9000",
    ]
    Path("framed.csv").write_text("\n".join(["basis,0,1", *rows]))
    outcome = cremst("mitigate none framed.csv --qubits 0 Z0 --format json")
    assert values(outcome, "raw") == pytest.approx([0.4])
    assert values(outcome) == pytest.approx([0.5], abs=1e-3)


def test_saved_data_and_a_file_of_observables(cremst):
    PauliData.from_counts(["ZZ"], [MEASURED], qubits=[5, 7]).save("z.data")
    Path("terms.txt").write_text("# terms\r\nz7  # second\r\n\r\n−Z5\r\n", encoding="utf-16")
    line = "mitigate lab.cal z.data Z5 --observables-file terms.txt --format json"
    assert values(cremst(line), "raw") == pytest.approx([0.4, 0.6, -0.4])
    assert "Drop --qubits" in cremst(f"{line} --qubits 7,5").err
    Path("terms.txt").write_text("Z5\n0,5 Z7\n")
    assert "terms.txt, line 2" in cremst(line).err


def test_coherent_errors_that_the_bases_leave_open_are_in_the_error_bar(cremst):
    sampler = BlockSampler(ReadoutModel([(0,)], [coherent_povm(1, 0.4)]), seed=1)
    calibration = calibrate(sampler, [0], shots=200_000)
    calibration.save("turned.cal")
    Path("z.json").write_text('{"Z": {"0": 750, "1": 250}}')
    line = "mitigate turned.cal z.json Z --format json"
    code, _, err = cremst(line)
    assert code == 0
    assert "lack bases that the observables 'Z' need" in err
    assert values(cremst(line), "mitigated_std") == pytest.approx([math.tan(0.4)], abs=0.02)
    assert values(cremst(f"{line} --classical")) == pytest.approx([0.5 / math.cos(0.4)], abs=0.01)

    circuit = QuantumCircuit(1)
    circuit.rx(1, 0)
    Mitigator(calibration, "linear").plan("Z").run(circuit, sampler).save("planned.data")
    planned = cremst("mitigate turned.cal planned.data Z --format json")
    assert values(planned) == pytest.approx([math.cos(1)], abs=0.02)
    assert values(planned, "raw") == pytest.approx([math.cos(0.6)], abs=0.02)


def test_a_dead_qubit_gives_null_and_a_warning(cremst):
    Path("dead.json").write_text(json.dumps({state: {"0": 500, "1": 500} for state in "01"}))
    Path("z.json").write_text('{"Z": {"0": 500, "1": 500}}')
    assert cremst("calibrate --counts dead.json -o dead.cal").code == 0
    line = "mitigate dead.cal z.json Z"
    outcome = cremst(f"{line} --format json")
    assert values(outcome) == values(outcome, "mitigated_std") == [None]
    assert outcome.err.startswith("cremst: warning: ")
    assert "'2 Z0' are NaN" in cremst("mitigate dead.cal z.json 1 '2 Z0'").err
    assert cremst(f"{line} --format csv").out.endswith(",,\n")
    assert cremst(line).out.endswith(" NaN\n")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (RUN, 2, "Name an observable"),
        (f"{RUN} Z5 --clasical", 2, "unrecognized"),
        (f"{RUN} Z5 -x", 2, "unrecognized"),
        (f"{RUN} Q5", 2, "Cannot read the observable"),
        (f"{RUN} Z6", 1, "Qubit 6 is not calibrated"),
        (f"{RUN} ZZ", 1, "'Z5 Z7'"),
        (f"{RUN} X5", 1, "lack a setting"),
        (f"{RUN} Z5 --qubits 7,5", 1, "Drop --qubits"),
        (f"{RUN} Z5 --qubits 0-2", 1, "Drop --qubits"),
        (f"{RUN} Z5 -o lab.cal --force", 1, "would destroy"),
        (f"{RUN} Z5 -o v.xlsx", 1, "Cannot write v.xlsx as .xlsx"),
        (f"{RUN} Z5 -o v.xlsx --format csv", 1, "Cannot write v.xlsx as .xlsx"),
        (f"{RUN} Z5 -o v.abc", 1, "add --format"),
        (f"{RUN} Z5 --labels XX", 1, "Drop --labels"),
        (f"{RUN} Z5 --plan prepared.json", 1, "no whole file from 'cremst plan'"),
        ("mitigate none counts.json Z5", 2, "needs a calibration"),
        ("mitigate lab.cal prepared.json Z5", 1, "cremst calibrate"),
        ("mitigate lab.cal lab.cal Z5", 1, "not a pauli data file"),
    ],
)
def test_mistakes(cremst, line, code, message):
    outcome = cremst(line)
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err
