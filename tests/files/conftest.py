import pytest


@pytest.fixture(autouse=True)
def trust_any_torch(monkeypatch):
    """Warnings are errors in these tests, and an older torch would add one for each `.pt`."""
    monkeypatch.setattr("torchrelay.files.formats.SAFE_TORCH", "0")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "channels.data"


@pytest.fixture
def paths(tmp_path):
    return tmp_path / "up.data", tmp_path / "down.data"
