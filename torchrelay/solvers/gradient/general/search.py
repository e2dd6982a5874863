"""The general search: the twin of `gradient/kernel.py` for the variables of `variables.py`."""

from functools import partial

import torch
from torch import Tensor

from torchrelay.model.limits import relay_factors, source_factors
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.solvers.gradient.general.limits import node_limits
from torchrelay.solvers.gradient.general.model import constants_of, squeezed_terms
from torchrelay.solvers.gradient.general.variables import to_matrices
from torchrelay.solvers.gradient.lbfgs.loop import Landscape, search
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts
from torchrelay.solvers.gradient.lbfgs.step import Stepper


def general_search(problem: Problem, starts: Starts, settings: Settings) -> Outcome:
    """Search from each start. The value and the history are in the units of the objective."""
    constants = constants_of(problem[starts.draws], starts.x)
    if not settings.iterations:  # Only a step needs the gradient.
        value, scale = constants.origin.nan_to_num(torch.inf), torch.ones_like(starts.x[..., 0])
        unknown = torch.full_like(starts.stride, torch.inf)
        return Outcome(starts.x, value.squeeze(1), starts.spent, unknown, starts.multipliers, scale, value)
    own = starts._replace(draws=torch.arange(len(starts.x), device=starts.x.device))
    outcome = search(
        Stepper(), Landscape(partial(squeezed_terms, problem), constants, node_limits(problem)), own, settings
    )
    value, history = constants.stretched(outcome.value.unsqueeze(1)), constants.stretched(outcome.history)
    return outcome._replace(value=value.squeeze(1).nan_to_num(torch.inf), history=history)


def design_at(problem: Problem, x: Tensor) -> ScoredDesign:
    """The design that `x` stands for, cleared of any rounding past its limits."""
    B, F = to_matrices(x, problem.H, problem.extras)
    B = B * source_factors(B, problem.extras).detach()
    return problem.scored(B, F * relay_factors(problem.H, B, F, problem.extras).detach())
