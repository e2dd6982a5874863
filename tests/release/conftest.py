from tests.experiments.conftest import cli, plotting

__all__ = ["cli", "plotting"]
