import pytest

pytest.register_assert_rewrite("tests.experiments.workplace")

from tests.experiments.workplace import cli, figures, plotting  # noqa: E402

__all__ = ["cli", "figures", "plotting"]
