import json
import shlex
from typing import NamedTuple
from unittest.mock import Mock

import pytest
import qiskit_ibm_runtime

from qiskit_cremst import Calibration, ReadoutModel
from qiskit_cremst.cli import main
from qiskit_cremst.simulation import ReadoutSimulator, joint_flip_povm

# Qubit 5 flips with the probability 0.1, and qubit 7 with 0.05, so Z shrinks by 0.8 and by 0.9.
PREPARED = {
    f"{state:02b}": {
        f"{state ^ flips:02b}": count
        for flips, count in enumerate([855_000, 95_000, 45_000, 5_000])
    }
    for state in range(4)
}
# The raw means are Z5 = 0.4, Z7 = 0.6 and Z5 Z7 = 0.2.
MEASURED = {"00": 5500, "01": 2500, "10": 1500, "11": 500}


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def values(outcome, column="mitigated"):
    assert outcome.code == 0, outcome.err
    return [row[column] for row in json.loads(outcome.out)]


@pytest.fixture(autouse=True)
def service(monkeypatch):
    """Stands in for the IBM service, so that no test can reach the network."""
    backend = ReadoutSimulator(ReadoutModel([(0, 1)], [joint_flip_povm(2, 0.1)]), seed_simulator=1)
    service = Mock()
    service.return_value.backend.return_value = backend
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", service)
    return service


@pytest.fixture(scope="session")
def calibration():
    return Calibration.from_counts(PREPARED, list(PREPARED.values()), qubits=[5, 7])


@pytest.fixture
def cremst(tmp_path, monkeypatch, capsys, calibration):
    """Runs a command line in a folder with lab.cal, prepared.json and counts.json."""
    monkeypatch.chdir(tmp_path)
    calibration.save("lab.cal")
    (tmp_path / "prepared.json").write_text(json.dumps(PREPARED))
    content = {"qubits": [5, 7], "bases": ["ZZ"], "counts": [MEASURED]}
    (tmp_path / "counts.json").write_text(json.dumps(content))

    def run(line):
        return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return run
