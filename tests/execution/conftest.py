import tempfile

import pytest


@pytest.fixture
def temporary_root(tmp_path, monkeypatch):
    """The folder in which rescue folders appear."""
    root = tmp_path / "temporary"
    root.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(root))
    return root
