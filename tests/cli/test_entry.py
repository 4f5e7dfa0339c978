import os
import re
import subprocess
import sys

import pytest

from qiskit_cremst import __version__
from qiskit_cremst.cli.entry import _parsers


def test_version(cremst):
    assert cremst("--version") == (0, f"cremst {__version__}\n", "")


@pytest.mark.parametrize("command", ["", *_parsers()[1]])
def test_help(cremst, command):
    code, out, _ = cremst(f"{command} --help")
    assert code == 0
    assert out.startswith(f"usage: cremst {command}")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "choose a command"),
        ("shw", 2, "invalid choice"),
        ("show lab.cal --plot p", 2, "unrecognized arguments: --plot"),
        ("show lab.cal '\x1b[2J'", 2, r"\x1b[2J"),
        ("show ''", 2, "path is empty"),
        ("show 'no\x1b[2J'", 1, r"no\x1b[2J: No such file"),
        ("show .", 1, "error"),
        ("show counts.json", 1, "counts.json"),
    ],
)
def test_mistakes_get_a_clean_message(cremst, line, code, message):
    outcome = cremst(line)
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err
    assert "\x1b" not in outcome.err
    assert len(outcome.err.splitlines()) == code


def test_demo_as_a_module_in_another_folder_with_an_ascii_console(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "qiskit_cremst", "demo"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (0, "", [])
    assert "Clusters found: ((0, 1), (2,), (3, 4))" in done.stdout
    rows = [line for line in done.stdout.splitlines() if re.match(r"[XYZ]\d.*\\xb1", line)]
    assert len(rows) == 7
    for row in rows:
        exact, raw, _, mitigated, std = map(float, re.findall(r"-?\d\.\d+", row))
        assert exact == (0 if row.startswith("Z1 X2") else 1)
        assert abs(mitigated - exact) < 4 * std < abs(raw - exact)
