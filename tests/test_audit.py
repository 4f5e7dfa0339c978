"""A slice of the audit, and its verdicts on made-up outcomes."""

import numpy as np
import pytest

from benchmarks.audit import devices, report
from benchmarks.audit.cases import draw
from benchmarks.audit.ways import Outcome, run


@pytest.fixture(autouse=True)
def no_recorded_devices(monkeypatch):
    """The slice is the same with the data folder as without."""
    monkeypatch.setattr(devices, "KINDS", [kind for kind in devices.KINDS if kind != "recorded"])


def test_error_bars_cover_the_truth_or_a_warning_names_the_cause():
    cases = [draw(0, number, quick=True) for number in range(600)]
    # A misread steering bit shows only beside many shots, and few cases have both.
    steered = [case for case in cases[110:] if case.form == "dynamic" and case.shots > 10_000]
    outcomes = [run(case) for case in cases[:110] + steered]
    assert not report.failures(outcomes)
    assert report.rows(outcomes)["All", ""].warned < 0.3


@pytest.mark.parametrize(
    ("width", "said", "verdict"),
    [(1, [], None), (0.7, [], "cover 8"), (2, [], "cover 100"), (1, ["a warning"], "ordinary")],
)
def test_the_audit_fails_in_both_directions(width, said, verdict):
    rng, cases = np.random.default_rng(0), [draw(0, number) for number in range(1000)]
    outcomes = [Outcome(case, rng.normal(size=2), np.full(2, width), said) for case in cases]
    failures = report.failures(outcomes)
    assert any(verdict in line for line in failures) if verdict else not failures
