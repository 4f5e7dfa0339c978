import json
import shlex
from typing import NamedTuple

import pytest

from qiskit_cremst import Calibration
from qiskit_cremst.cli import main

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
