import json
import shutil
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate, SGate
from qiskit.quantum_info import Clifford, SparsePauliOp, random_unitary

from qiskit_cremst.exceptions import FileFormatError
from qiskit_cremst.execution.checkpoints.checkpoint import Checkpoint
from qiskit_cremst.execution.circuits.fingerprint import fingerprint
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.formats.counts.bits import shot_table

from .support import (
    EXPECTED,
    LABELS,
    QUBITS,
    SHOTS,
    LocalSampler,
    as_counts,
    checkpoint_in,
    prepare,
    run_circuits,
)

SAMPLE = Path(__file__).parents[1] / "samples" / "checkpoint_v1"
DEFAULTS = {"angle": 0.1, "wire": 0, "seed": 0, "pauli": "XY", "power": 2, "value": 1, "bit": 0}


def varied_circuit(**changes):
    """A circuit with every kind of instruction whose text differs from process to process."""
    choice = DEFAULTS | changes
    inner = QuantumCircuit(1)
    inner.rx(choice["angle"], 0)
    circuit = QuantumCircuit(2, 2)
    circuit.append(inner.to_gate(), [choice["wire"]])
    circuit.unitary(random_unitary(2, seed=choice["seed"]), 0)
    circuit.append(PauliEvolutionGate(SparsePauliOp(choice["pauli"]), 0.2), [0, 1])
    circuit.append(SGate().power(choice["power"], annotated=True), [0])
    circuit.append(Clifford.from_label(choice["pauli"]), [0, 1])
    circuit.measure(0, 0)
    flag = circuit.add_var("flag", expr.lift(circuit.clbits[choice["bit"]]))
    with circuit.if_test(expr.logic_and(flag, expr.equal(circuit.cregs[0], choice["value"]))):
        circuit.x(1)
    with circuit.switch(circuit.cregs[0]) as case, case(1):
        circuit.x(0)
    with circuit.for_loop(range(2)) as index:
        circuit.rx(index, 0)
    return circuit


@pytest.fixture
def sample(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "copy"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_version_1_sample_opens():
    checkpoint = Checkpoint.open(SAMPLE, "run")
    assert (checkpoint.labels, checkpoint.shots, checkpoint.qubits) == (LABELS, SHOTS, QUBITS)
    assert (checkpoint.device_name, checkpoint.extra) == ("mock", {"sizes": [1, 2]})
    assert checkpoint.created.utcoffset() == timedelta(0)
    assert checkpoint.complete
    assert as_counts(checkpoint.table()) == EXPECTED


def test_a_missing_run_is_none_and_creates_nothing(tmp_path):
    assert Checkpoint.open(tmp_path / "missing", "run") is None
    assert not list(tmp_path.iterdir())


def test_runs_share_a_folder_and_can_be_stored_whole(tmp_path):
    checkpoint_in(tmp_path, "stage1").store(shot_table(EXPECTED, 3))
    second = checkpoint_in(tmp_path, "stage2", shots=[1, 1, 1, 1])
    assert as_counts(Checkpoint.open(tmp_path, "stage1").table()) == EXPECTED
    assert not second.complete
    with pytest.raises(ValueError, match="other shots"):
        second.store(shot_table(EXPECTED, 3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": LABELS[::-1]}, "other labels"),
        ({"shots": [10, 20, 30, 41]}, "other shots"),
        ({"qubits": [2, 5, 6]}, r"other qubits: \[6, 2, 5\], not \[2, 5, 6\]"),
        ({"device_name": None}, "another device"),
        ({"extra": {"sizes": (1, 3)}}, "other options"),
        ({"circuit": QuantumCircuit(1)}, "another circuit"),
    ],
)
def test_a_different_run_is_refused_and_overwrites_nothing(sample, change, message):
    before = contents(sample)
    same = {"extra": {"sizes": (1, 2)}}
    assert checkpoint_in(sample, **same).complete
    with pytest.raises(ValueError, match=message):
        checkpoint_in(sample, **same | change)
    assert contents(sample) == before


@pytest.mark.parametrize("name", ["manifest.json", "job-000000.json", "job-000000.npz"])
def test_a_truncated_file_is_named(sample, name):
    path = sample / "run" / name
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(FileFormatError, match=f"{name} is truncated"):
        Checkpoint.open(sample, "run").table()


def test_a_newer_or_missing_manifest_is_refused(sample):
    path = sample / "run" / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    with pytest.raises(FileFormatError, match="newer"):
        Checkpoint.open(sample, "run")
    path.unlink()
    with pytest.raises(FileFormatError, match="jobs but no manifest"):
        checkpoint_in(sample)


def test_the_bits_of_another_job_are_refused(sample):
    shutil.copy(sample / "run" / "job-000000.npz", sample / "run" / "job-000002.npz")
    with pytest.raises(FileFormatError, match="another job"):
        Checkpoint.open(sample, "run").table()


@pytest.mark.parametrize(
    "change",
    [
        {"angle": 0.2},
        {"wire": 1},
        {"seed": 1},
        {"pauli": "YX"},
        {"power": 3},
        {"value": 2},
        {"bit": 1},
    ],
    ids=str,
)
def test_the_fingerprint_sees_what_a_circuit_does(change):
    assert fingerprint(varied_circuit()) == fingerprint(varied_circuit())
    assert fingerprint(varied_circuit()) != fingerprint(varied_circuit(**change))


def run_in(folder, sampler):
    return run_circuits(prepare(), SHOTS, Device(sampler), folder, circuit=varied_circuit())


def test_a_killed_process_is_resumed_with_no_finished_job_run_again(tmp_path):
    script = (
        f"import os, sys, {__name__} as test\n"
        "test.run_in(sys.argv[1], test.LocalSampler(fail_at=3, fault=lambda _: os._exit(9)))"
    )
    command = [sys.executable, "-c", script, str(tmp_path)]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], check=False).returncode == 9
    sampler = LocalSampler()
    assert as_counts(run_in(tmp_path, sampler)) == EXPECTED
    assert sampler.jobs == [[("110", 40)]]
