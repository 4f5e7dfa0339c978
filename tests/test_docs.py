"""The code of the README and of the manual runs, page by page."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import qiskit_cremst
from qiskit_cremst.mitigation.methods.table import METHODS
from qiskit_cremst.simulation import BlockSampler

from .reference import SCATTERED, calibration_of, ghz

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGES[page], re.MULTILINE | re.DOTALL)


def run(page):
    namespace = {}
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), namespace)
    pyplot.close("all")
    return namespace


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != "README.md" and blocks(page, "python")]
)
def test_a_page_runs(page):
    assert len(run(page)) > 1


def test_the_readme_gets_its_values():
    found = run("README.md")
    parity = found["result"].data
    assert 0.95 < parity.evs < 1 + 3 * parity.stds
    assert 0.97 < found["population"] < 1 + 3 * found["std"] < 1.02
    assert found["counts"]["00000"] + found["counts"]["11111"] > 9700


@pytest.mark.parametrize(
    "path", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"]\(([\w./-]*)(?:#([\w-]+))?\)", path.read_text("utf-8")):
        other = path.parent / target if target else path
        assert other.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", other.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_method_that_the_architecture_adds_works(monkeypatch):
    monkeypatch.setitem(METHODS, "classical", run("architecture.md")["Classical"])
    calibration = calibration_of(SCATTERED.classical(), 10**5, alphabet="01")
    sampler = BlockSampler(SCATTERED.classical(), seed=1)
    estimator = qiskit_cremst.MitigatedEstimator(sampler, calibration, method="classical")
    result = estimator.run([(ghz([4, 0], 5), "XIIIX")], precision=0.02).result()[0]
    assert abs(result.data.evs - 1) < 4 * result.data.stds < 0.1
    assert result.metadata["method"] == "classical"


def test_the_reference_lists_every_exported_name():
    listed = re.findall(r"\.\. auto(?:class|function):: (\w+)", PAGES["api.md"])
    assert sorted([*listed, "__version__"]) == sorted(qiskit_cremst.__all__)
