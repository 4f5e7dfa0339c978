"""Sweeps, correlators, states and covariances on the command line."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from qiskit_cremst import Calibration

from ..reference import ghz, labels, measure
from .conftest import values

SWEEPS = {
    "long": "basis,Time,bitstring,count\nZZ,-1,00,70\nZZ,=2,00,10\nZZ,-1,01,30\nZZ,=2,01,90\n",
    "wide": "time,basis,00,01\n-1,ZZ,70,30\n=2,ZZ,10,90\n",
    "shots": "time,basis,q1,q0\n"
    + "".join(f"{t},ZZ,0,{int(k >= n)}\n" for t, n in (("-1", 70), ("=2", 10)) for k in range(100)),
    "json": json.dumps(
        [
            {"basis": "ZZ", "metadata": {"time": t}, "counts": {"00": n, "01": 100 - n}}
            for t, n in ((-1, 70), ("=2", 10))
        ]
    ),
}


@pytest.mark.parametrize("layout", SWEEPS)
def test_a_sweep_in_one_file(cremst, layout):
    Path("sweep").write_text(SWEEPS[layout])
    line = "mitigate lab.cal sweep --qubits 5,7 Z5"
    assert "--by" in cremst(line).err
    found = cremst(f"{line} --by time --format json")
    assert values(found) == pytest.approx([0.5, -1], abs=1e-3)
    assert values(found, "point") == ["-1", "=2"]
    matrix = np.array(values(found, "covariance"))
    assert matrix.diagonal() == pytest.approx(np.square(values(found, "mitigated_std")))
    assert matrix[0, 1] != 0
    rows = csv.DictReader(cremst(f"{line} --by time --format csv").out.splitlines())
    assert [row["point"] for row in rows] == ["-1", "'=2"]
    assert cremst(f"{line} --by angle").code == 1


def test_connected_correlators(cremst):
    found = cremst("correlations lab.cal counts.json --connected --format json")
    assert values(found, "observable") == ["Z5 Z7", "Z5 Z5", "Z7 Z7"]
    assert values(found, "raw") == pytest.approx([0.2 - 0.24, 1 - 0.16, 1 - 0.36])
    assert values(found) == pytest.approx([-0.04 / 0.72, 0.75, 5 / 9], abs=1e-4)
    assert np.shape(values(found, "covariance")) == (3, 3)


def test_a_state_and_its_target(cremst):
    model = Calibration.load("lab.cal").model
    measure(model, ghz([0, 1], 2), labels("XYZ", 2), 10**6, seed=0).save("bell.npz")
    Path("bell.qasm").write_text(
        'include "qelib1.inc"; qreg q[2]; creg c[2]; h q[0]; cx q[0], q[1]; measure q -> c;'
    )
    found = cremst("state lab.cal bell.npz --target bell.qasm --format json")
    by_name = dict(zip(values(found, "observable"), values(found), strict=True))
    names = ["fidelity", "purity", "concurrence", "entropy", "Y5 Y7", "Z7"]
    assert [by_name[name] for name in names] == pytest.approx([1, 1, 1, 0, -1, 0], abs=0.02)
    assert values(found, "raw")[0] == pytest.approx((1 + 3 * 0.72) / 4, abs=0.002)
    assert len(values(cremst("state lab.cal bell.npz --among 7 --format json"))) == 5


def test_tiny_and_zero_observables(cremst):
    out = cremst("mitigate lab.cal counts.json '1e-20 Z5' '0 Z7'").out
    assert "5.0000e-21 ± 1.1e-22" in out
    assert "0.0000 ± 0.0000" in out


@pytest.mark.parametrize(("depth", "code"), [(50, 0), (2000, 1)])
def test_nested_gates(cremst, depth, code):
    gates = "".join(f"gate g{k + 1} a {{ g{k} a; }}\n" for k in range(depth - 1))
    start = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; gate g0 a { x a; }\n'
    Path("nested.qasm").write_text(f"{start}{gates}g{depth - 1} q[0];")
    found = cremst("estimate nested.qasm Z0 --ibm any --shots 2000")
    assert found.code == code
    assert (
        "nest past the limit" in found.err if code else "-1.0" in found.out or "-0.9" in found.out
    )
