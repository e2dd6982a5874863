import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "channels.data"


@pytest.fixture
def paths(tmp_path):
    return tmp_path / "up.data", tmp_path / "down.data"
