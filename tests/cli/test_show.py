from pathlib import Path

import pytest
from matplotlib import pyplot

from qiskit_cremst import Calibration
from qiskit_cremst.cli.devices import snapshot_of


def test_summary_and_pictures(cremst, calibration):
    code, out, _ = cremst("show lab.cal --plots new/pictures --map lagos")
    assert (code, out) == (1, f"{calibration}\n")
    assert cremst("show lab.cal --plots new/pictures").code == 0
    pictures = {path.stem: pyplot.imread(path) for path in Path("new/pictures").iterdir()}
    assert set(pictures) == {"clusters", "correlations", "dendrogram", "povm-5", "povm-7"}
    assert all(picture.std() > 0.01 for picture in pictures.values())
    assert not pyplot.get_fignums()


def test_one_qubit_of_a_strangely_named_backend(cremst):
    counts = [{"0": 90, "1": 10}, {"0": 10, "1": 90}]
    Calibration.from_counts(["0", "1"], counts, backend_name="$\\x{$\x1b[2J").save("one.cal")
    Path("povm-0.png").write_text("mine")
    assert "--force" in cremst("show one.cal --plots .").err
    assert [path.read_text() for path in Path().glob("*.png")] == ["mine"]
    code, out, _ = cremst("show one.cal --plots . --force")
    assert code == 0
    assert r"on $\x{$\x1b[2J," in out
    assert {path.stem for path in Path().glob("*.png")} == {"clusters", "povm-0"}


@pytest.mark.parametrize("name", ["ibmq_manila", "fake_manila", "aer_simulator_from(fake_manila)"])
def test_a_backend_finds_its_snapshot(name):
    assert snapshot_of(name).name == "fake_manila"


@pytest.mark.parametrize("name", [None, "manila", "ibm_unheard"])
def test_other_backends_have_none(name):
    assert snapshot_of(name) is None
