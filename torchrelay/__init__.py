"""Batched, differentiable min-max MSE design for one- and two-way MIMO relay networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrelay.channels import kronecker as kronecker
    from torchrelay.channels import rayleigh as rayleigh
    from torchrelay.channels import rician as rician
    from torchrelay.files.load import load_channels as load_channels
    from torchrelay.layer import RelayLayer as RelayLayer
    from torchrelay.link import ber as ber
    from torchrelay.metrics import mse as mse
    from torchrelay.network import Network as Network
    from torchrelay.solvers.conic.alternating import Alternating as Alternating
    from torchrelay.solvers.conic.simplified import Simplified as Simplified
    from torchrelay.solvers.gradient.solver import ProjectedGradient as ProjectedGradient
    from torchrelay.solvers.interface import Problem as Problem
    from torchrelay.solvers.interface import Result as Result
    from torchrelay.solvers.interface import Solver as Solver
    from torchrelay.solvers.naive import Naive as Naive
    from torchrelay.solvers.solution import Solution as Solution
    from torchrelay.solvers.solution import Status as Status
    from torchrelay.solvers.solve import solve as solve
    from torchrelay.units import from_db as from_db
    from torchrelay.units import to_db as to_db

__version__ = "0.1.0"

# Names load on first use, so that `torchrelay --help` does not wait for torch.
_HOMES = {
    "Alternating": "solvers.conic.alternating",
    "Naive": "solvers.naive",
    "Network": "network",
    "Problem": "solvers.interface",
    "ProjectedGradient": "solvers.gradient.solver",
    "RelayLayer": "layer",
    "Result": "solvers.interface",
    "Simplified": "solvers.conic.simplified",
    "Solution": "solvers.solution",
    "Solver": "solvers.interface",
    "Status": "solvers.solution",
    "ber": "link",
    "from_db": "units",
    "kronecker": "channels",
    "load_channels": "files.load",
    "mse": "metrics",
    "rayleigh": "channels",
    "rician": "channels",
    "solve": "solvers.solve",
    "to_db": "units",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchrelay' has no attribute {name!r}")
    return getattr(import_module(f"torchrelay.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
