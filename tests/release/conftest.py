import pytest

from tests.experiments.conftest import cli, plotting

pytest.register_assert_rewrite("tests.release.checks")

__all__ = ["cli", "plotting"]
