import pytest

from qiskit_cremst.designs.search import local_search, trimming


@pytest.fixture
def short_searches(monkeypatch):
    """Cheap searches for tests of validity. Avoid seed 0, whose cached sizes other tests check."""
    monkeypatch.setattr(local_search, "_MAX_STEPS", 40)
    monkeypatch.setattr(trimming, "_REPAIR_STEPS", 20)
