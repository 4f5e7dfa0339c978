"""From a circuit file to values: on a backend, and through a file of circuits."""

import json
import math
import re
from pathlib import Path
from unittest.mock import Mock

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Pauli, Statevector
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import Calibration, PauliData, ReadoutModel
from qiskit_cremst.cli.task import transpiled
from qiskit_cremst.simulation import BlockSampler, ReadoutSimulator, flip_povm

from .conftest import values

# The detector of lab.cal.
LAB = ReadoutModel([(5,), (7,)], [flip_povm(0.1, 0.1), flip_povm(0.05, 0.05)])
TERMS, EXACT = "Z5 Y7 '2 X5 Y7 - 1'", [math.cos(1), -1, -2 * math.sin(1) - 1]
PAID = f"estimate state.qpy {TERMS} --ibm ibm_x --shots 4e4 --format json"
# A chain's ends, of which the second has a last phase that a measurement in Z would not see.
FAR = """OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; creg c[3];
x q[1]; h q[0]; cx q[0], q[2]; cx q[2], q[1]; cx q[0], q[1]; s q[2]; measure q -> c;"""


def state(angle=1):
    circuit = QuantumCircuit(8)
    circuit.ry(angle, 5)
    circuit.sx(7)
    circuit.measure_all()
    return circuit


def save(circuits, name):
    with open(name, "wb") as file:
        qpy.dump(circuits, file)


def assert_near(outcome, exact):
    for value, std, truth in zip(
        values(outcome), values(outcome, "mitigated_std"), exact, strict=True
    ):
        assert abs(value - truth) < 4 * std < 0.25


@pytest.fixture(autouse=True)
def lab(cremst, service):
    service.return_value.backend.return_value = ReadoutSimulator(LAB, seed_simulator=1)
    save(state(), "state.qpy")
    Path("far.qasm").write_text(FAR)
    Path("slow.qasm").write_text('include "stdgates.inc"; qubit q; delay[650us] q; x q;')


@pytest.mark.parametrize(
    "flags", ["", "--calibration lab.cal", "--calibration lab.cal --method linear"]
)
def test_values_against_closed_forms(cremst, flags):
    outcome = cremst(f"{PAID} {flags}")
    assert_near(outcome, EXACT)
    assert values(outcome, "raw")[:2] == pytest.approx([0.8 * math.cos(1), -0.9], abs=0.03)


@pytest.mark.parametrize(
    ("text", "flags"),
    [(qasm2.dumps(state()), ""), (qasm3.dumps(state(Parameter("a"))), "--parameters a=1")],
    ids=["2", "3"],
)
def test_openqasm(cremst, text, flags):
    Path("state").write_text(text, encoding="utf-16")
    assert_near(cremst(f"{PAID} {flags}".replace("state.qpy", "state")), EXACT)


def test_a_checkpoint_and_saved_data_give_the_same_values(cremst, monkeypatch):
    line = f"{PAID} --calibration lab.cal --checkpoint run"
    first = values(cremst(f"{line} --save-data data.npz"))
    monkeypatch.setattr(ReadoutSimulator, "run", Mock(side_effect=AssertionError))
    assert values(cremst(line)) == first
    for kept in ("data.npz", "run"):
        assert values(cremst(f"mitigate lab.cal {kept} {TERMS} --format json")) == first


def test_paid_shots_survive_a_failed_analysis(cremst, monkeypatch, tmp_path):
    monkeypatch.setattr(
        "qiskit_cremst.cli.commands.estimate.compare", Mock(side_effect=MemoryError)
    )
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    kept = cremst(PAID).err.partition("saved as ")[2].rstrip(".\n")
    assert PauliData.load(kept).qubits == (5, 7)


def test_a_warning_comes_once(cremst):
    counts = [{"0": 99, "1": 1}, {"0": 1, "1": 99}]
    Calibration.from_counts(["0", "1"], counts, backend_name="other").save("other.npz")
    err = cremst("estimate slow.qasm Z0 --calibration other.npz --fake armonk --shots 2000").err
    assert err.count("is used on 'fake_armonk'") == 1


def test_a_dry_run_tells_the_time_and_writes_nothing(cremst):
    before = set(Path().iterdir())
    line = "estimate far.qasm Z0 --transpile --fake manila --dry-run --checkpoint run -o v.csv"
    code, out, _ = cremst(line)
    assert (code, set(Path().iterdir())) == (0, before)
    assert "QPU time" in out


def test_a_budget_in_seconds_counts_the_circuits_duration(cremst):
    out = cremst("estimate slow.qasm Z0 --fake manila --qpu-seconds 22 --dry-run").out
    # A job takes 2 s and a shot 0.35 ms. All but the reference circuits add the delay.
    shots = int(re.search(r"([\d,]+) shots", out)[1].replace(",", ""))
    assert 20 / 1e-3 < shots < 20 / 0.65e-3
    assert re.search("about 2[0-2] s of QPU time", out)


def test_the_doubtful_unit_of_a_delay_in_qpy_is_named(cremst):
    circuit = QuantumCircuit(1, 1)
    with circuit.if_test((0, 1)):
        circuit.delay(160, 0)
    save(circuit, "waits.qpy")
    assert "taken in dt" in cremst("plan waits.qpy Z0 -o p.json").err


@pytest.mark.parametrize("qubits", [None, (4, 2, 3), (1, 2, 3, 4), (0, 4, 3, 2)])
def test_transpiling_keeps_the_state_on_the_allowed_qubits(qubits):
    circuit = random_circuit(3, 5, max_operands=2, seed=len(qubits or ()))
    circuit.swap(0, 2)
    state = Statevector(circuit)
    circuit.measure_all()
    placed, places = transpiled(circuit, FakeManilaV2(), qubits)
    assert set(places) <= set(qubits or range(5))
    for letters in ("XYZ", "ZZX", "YIX"):
        moved = Pauli(letters).apply_layout(places, 5)
        found = Statevector(placed).expectation_value(moved)
        assert found == pytest.approx(state.expectation_value(Pauli(letters)), abs=1e-6)


@pytest.mark.parametrize("flags", ["", "--qubits 4,2,3"])
def test_observables_follow_a_transpiled_circuit(cremst, flags):
    line = "estimate far.qasm Z1 X0Y2 Z0Z2 --fake manila --seed 1 --shots 6000 --format json"
    assert "--transpile" in cremst(line).err
    # The device's gates have errors too.
    assert values(cremst(f"{line} --transpile {flags}")) == pytest.approx([-1, 1, 1], abs=0.2)


def test_a_circuit_that_was_transpiled_has_two_ways_to_name_qubits(cremst):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    save(transpile(circuit, FakeManilaV2(), initial_layout=[4, 1]), "laid.qpy")
    assert cremst("plan laid.qpy Z4 -o a.qpy -q") == (0, "Z4\n", "")
    assert cremst("plan laid.qpy Z0 X1 --transpile -o b.qpy -q") == (0, "Z4\nX1\n", "")
    assert "end on [4, 1]" in cremst("plan laid.qpy Z0 -o c.qpy").err
    assert "warning" in cremst("plan laid.qpy Z1 -o d.qpy -q").err


@pytest.mark.parametrize("flags", ["", "--transpile"])
def test_openqasm_on_physical_qubits(cremst, flags):
    Path("laid.qasm").write_text('OPENQASM 3; include "stdgates.inc"; x $3; cx $3, $4;')
    outcome = cremst(f"estimate laid.qasm Z4 Z0 --fake manila --shots 4000 --format json {flags}")
    assert values(outcome) == pytest.approx([-1, 1], abs=0.1)
    assert "'Z0' acts on qubit 0, which the circuit leaves idle" in outcome.err


@pytest.mark.parametrize("detector", ["none", "lab.cal"])
def test_circuits_in_qpy_come_back_as_a_saved_result(cremst, detector):
    flag = "" if detector == "none" else f"--calibration {detector}"
    Path("terms.txt").write_text(cremst(f"plan state.qpy {TERMS} {flag} -o plan.qpy").out)
    with open("plan.qpy", "rb") as file:
        pubs = [(circuit, None, circuit.metadata["shots"]) for circuit in qpy.load(file)]
    result = BlockSampler(LAB, seed=1).run(pubs).result()
    Path("job.json").write_text(json.dumps(result, cls=RuntimeEncoder))
    Path("dump.json").write_text(json.dumps([pub.data.cremst.get_counts() for pub in result]))
    rest = "--observables-file terms.txt --format json"
    outcome = cremst(f"mitigate {detector} job.json {rest}")
    assert_near(outcome, EXACT)
    dumped = cremst(f"mitigate {detector} dump.json --plan plan.qpy {rest}")
    assert values(dumped) == pytest.approx(values(outcome))


def test_circuits_in_json_come_back_with_their_counts(cremst):
    assert (
        cremst(f"plan state.qpy {TERMS} --calibration lab.cal --method linear -o p.json").code == 0
    )
    records = json.loads(Path("p.json").read_text())
    pubs = [(qasm3.loads(record["qasm"]), None, record["shots"]) for record in records]
    for record, pub in zip(records, BlockSampler(LAB, seed=1).run(pubs).result(), strict=True):
        record["counts"] = pub.data.cremst.get_counts()
    Path("done.json").write_text(json.dumps(records))
    assert_near(cremst(f"mitigate lab.cal done.json {TERMS} --format json"), EXACT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("hello", "not valid QPY or OpenQASM 3 (line 1:5"),
        ("QISKIT\x0d\x02", "not valid QPY"),
        ("OPENQASM 2.0; qreg q[1]; nothing q[0];", "not valid OpenQASM 2"),
        ("OPENQASM 2.0; qreg q[1000000000];", "limit of 100,000"),
        ("OPENQASM 3.0; qubit[1000000000] q;", "limit of 100,000"),
        ("OPENQASM 3.0; x $1000000000;", "limit of 100,000"),
        ("OPENQASM 3.0; qubit[3000 * 3000] q;", "plain number"),
        (qasm3.dumps(state(Parameter("a"))), "parameters [a] have no values"),
    ],
)
def test_a_bad_circuit_file(cremst, service, text, message):
    Path("state.qpy").write_text(text)
    code, _, err = cremst(PAID)
    assert (code, service.called, len(err.splitlines())) == (1, False, 1)
    assert message in err


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (f"{PAID} Z8", 1, "only the qubits 0 to 7"),
        (f"{PAID} Z6 --calibration lab.cal", 1, "Qubit 6 is not calibrated"),
        (f"{PAID} --method linear", 2, "needs a calibration"),
        (f"{PAID} --qubits 1,2", 2, "only with --transpile"),
        (f"{PAID} --parameters b=1", 1, "no parameter 'b'"),
        (f"{PAID} -o v.xlsx", 1, "Cannot write"),
        (f"{PAID} --save-data v.csv", 1, ".npz"),
        (f"{PAID} --save-data v -o v", 1, "would destroy"),
        (f"{PAID} --shots 1e12", 1, "limit"),
        ("estimate far.qasm Z0 --transpile --fake manila --qubits 0,1", 1, "do not fit"),
        ("plan far.qasm Z0 --transpile -o p.qpy", 2, "needs a device"),
        ("plan far.qasm Z0 --qpu-seconds 9 -o p.qpy", 2, "only with --fake or --ibm"),
        ("plan slow.qasm Z0 -o p.qpy", 1, "delay's unit"),
        ("plan far.qasm Z0 --transpile --fake manila --qubits 0,1,4 -o p.qpy", 1, "coupled"),
        ("plan state.qpy 3 II -o p.qpy", 2, "no measurement"),
        ("plan state.qpy Z5 -o p.xlsx", 2, ".qpy or .json"),
        ("plan state.qpy Z5 -o state.qpy --force", 1, "would destroy"),
    ],
)
def test_mistakes_cost_no_shots(cremst, monkeypatch, line, code, message):
    monkeypatch.setattr(ReadoutSimulator, "run", Mock(side_effect=AssertionError))
    outcome = cremst(line)
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err
