import pytest

pytest.register_assert_rewrite("tests.experiments.workplace")

from tests.experiments.workplace import cli, plotting  # noqa: E402

__all__ = ["cli", "plotting"]
