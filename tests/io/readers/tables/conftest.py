import pytest

from geoda import open_observations


@pytest.fixture
def read(tmp_path):
    """Opens a text, or bytes, as a file of observations of `t`."""

    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_observations(path, **{"variable": "t", "error": 1} | options)

    return read
