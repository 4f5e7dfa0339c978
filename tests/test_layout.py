"""Imports point one way, and the package stays cheap to import."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_cremst

ROOT = Path(qiskit_cremst.__file__).parent
LAYERS = [
    *("version", "limits", "exceptions", "arguments", "drawing", "core", "designs", "model"),
    *("formats", "execution", "calibration", "mitigation", "primitives"),
    *("simulation", "plots", "cli"),
]
# Array code, which works without Qiskit.
ARRAY_CODE = [
    ROOT / folder
    for folder in (
        "core",
        "designs",
        "calibration/crosstalk",
        "calibration/tomography",
        "mitigation/methods",
    )
]
MODULES = [
    path for path in sorted(ROOT.rglob("*.py")) if path.parent != ROOT or path.stem[0] != "_"
]


def imports(path):
    package = ("qiskit_cremst", *path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_point_up_the_list_of_layers():
    assert len(MODULES) > len(LAYERS)
    for path in MODULES:
        layer = Path(path.relative_to(ROOT).parts[0]).stem
        for name in imports(path):
            if name[0] == "qiskit_cremst":
                assert name[1] in LAYERS[: LAYERS.index(layer) + 1], f"{path} imports {name}"
            elif not set(ARRAY_CODE).isdisjoint(path.parents):
                assert not name[0].startswith("qiskit"), f"{path} imports {name}"


def test_importing_the_package_loads_no_slow_dependency():
    code = "import sys, qiskit_cremst; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    slow = {"qiskit_experiments", "qiskit_aer", "qiskit_ibm_runtime", "matplotlib", "joblib"}
    assert "qiskit_cremst.model" in loaded
    assert not (slow | {"scipy.special", "scipy.sparse", "scipy.cluster"}) & set(loaded)


def test_every_exported_name_is_documented():
    for name in set(qiskit_cremst.__all__) - {"__version__"}:
        assert getattr(qiskit_cremst, name).__doc__
    with pytest.raises(AttributeError):
        _ = qiskit_cremst.nothing
