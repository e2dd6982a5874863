"""Batched, differentiable min-max MSE design for one- and two-way MIMO relay networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchrelay.model.saving import allow_loading as _allow_loading

if TYPE_CHECKING:
    from torchrelay.channels.fading import kronecker as kronecker
    from torchrelay.channels.fading import rayleigh as rayleigh
    from torchrelay.channels.fading import rician as rician
    from torchrelay.files.load import load_channels as load_channels
    from torchrelay.layer import RelayLayer as RelayLayer
    from torchrelay.model.network import Network as Network
    from torchrelay.model.problem import Problem as Problem
    from torchrelay.model.solution import Solution as Solution
    from torchrelay.model.status import Status as Status
    from torchrelay.scoring.ber import ber as ber
    from torchrelay.scoring.bound.lower_bound import lower_bound as lower_bound
    from torchrelay.scoring.canonical.canonical import canonical as canonical
    from torchrelay.scoring.mse import error_covariance as error_covariance
    from torchrelay.scoring.mse import mse as mse
    from torchrelay.scoring.mse import rate as rate
    from torchrelay.scoring.powers import power as power
    from torchrelay.scoring.powers import project as project
    from torchrelay.solvers.base import Result as Result
    from torchrelay.solvers.base import Solver as Solver
    from torchrelay.solvers.conic.alternating import Alternating as Alternating
    from torchrelay.solvers.conic.simplified.solver import Simplified as Simplified
    from torchrelay.solvers.gradient.solver import ProjectedGradient as ProjectedGradient
    from torchrelay.solvers.naive import Naive as Naive
    from torchrelay.solvers.solve import solve as solve
    from torchrelay.utils.decibels import from_db as from_db
    from torchrelay.utils.decibels import to_db as to_db

__version__ = "0.3.0"

# Names load on first use, so that `torchrelay --help` does not wait for torch.
_HOMES = {
    "Alternating": "solvers.conic.alternating",
    "Naive": "solvers.naive",
    "Network": "model.network",
    "Problem": "model.problem",
    "ProjectedGradient": "solvers.gradient.solver",
    "RelayLayer": "layer",
    "Result": "solvers.base",
    "Simplified": "solvers.conic.simplified.solver",
    "Solution": "model.solution",
    "Solver": "solvers.base",
    "Status": "model.status",
    "ber": "scoring.ber",
    "canonical": "scoring.canonical.canonical",
    "error_covariance": "scoring.mse",
    "from_db": "utils.decibels",
    "kronecker": "channels.fading",
    "load_channels": "files.load",
    "lower_bound": "scoring.bound.lower_bound",
    "mse": "scoring.mse",
    "power": "scoring.powers",
    "project": "scoring.powers",
    "rate": "scoring.mse",
    "rayleigh": "channels.fading",
    "rician": "channels.fading",
    "solve": "solvers.solve",
    "to_db": "utils.decibels",
}
__all__ = list(_HOMES)
_allow_loading()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchrelay' has no attribute {name!r}")
    return getattr(import_module(f"torchrelay.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
