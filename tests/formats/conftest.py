import pytest

from qiskit_cremst import read_counts


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a counts file."""

    def read(content, **options):
        path = tmp_path / "counts"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_counts(path, **options)

    return read
