import os
import tempfile
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def measured_data():
    """The folder of other people's measurements, which cannot be shipped with the package."""
    folder = os.environ.get("CREMST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the measured data: set CREMST_DATA to their folder")
    return Path(folder)


@pytest.fixture
def temporary_root(tmp_path, monkeypatch):
    """The folder in which rescue folders appear."""
    root = tmp_path / "temporary"
    root.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(root))
    return root
