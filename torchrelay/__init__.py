"""Batched, differentiable min-max MSE design for one- and two-way MIMO relay networks."""

from torchrelay import sets
from torchrelay.channels.fading import kronecker, rayleigh, rician
from torchrelay.files.load import load_channels
from torchrelay.layer import RelayLayer
from torchrelay.model.network import Network
from torchrelay.model.problem import Problem
from torchrelay.model.solution import Solution, Status
from torchrelay.scoring.ber import ber
from torchrelay.scoring.bound import lower_bound
from torchrelay.scoring.canonical import canonical
from torchrelay.scoring.metrics import error_covariance, mse, power, project, rate
from torchrelay.solvers.base import Result, Solver
from torchrelay.solvers.conic.alternating import Alternating
from torchrelay.solvers.conic.simplified import Simplified
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.minimize import minimize
from torchrelay.solvers.naive import Naive
from torchrelay.solvers.solve import solve
from torchrelay.utils.decibels import from_db, to_db
from torchrelay.utils.warnings import ChannelFileWarning, DesignWarning, GradientWarning

__version__ = "0.3.0"

__all__ = [
    "Alternating",
    "ChannelFileWarning",
    "DesignWarning",
    "GradientWarning",
    "Naive",
    "Network",
    "Problem",
    "ProjectedGradient",
    "RelayLayer",
    "Result",
    "Simplified",
    "Solution",
    "Solver",
    "Status",
    "ber",
    "canonical",
    "error_covariance",
    "from_db",
    "kronecker",
    "load_channels",
    "lower_bound",
    "minimize",
    "mse",
    "power",
    "project",
    "rate",
    "rayleigh",
    "rician",
    "sets",
    "solve",
    "to_db",
]
