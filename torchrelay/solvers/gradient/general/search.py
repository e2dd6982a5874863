"""The general search, from a problem to the outcome of each draw's best start."""

from functools import partial

import torch
from torch import Tensor

from torchrelay.model.design import ScoredDesign
from torchrelay.model.limits import relay_factors, source_factors
from torchrelay.model.problem import Problem
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.effort import Efforts
from torchrelay.solvers.gradient.finish import finished
from torchrelay.solvers.gradient.general.limits import NodeLimits
from torchrelay.solvers.gradient.general.model import Constants, GeneralModel, unserved_terms
from torchrelay.solvers.gradient.general.starts import general_starts
from torchrelay.solvers.gradient.general.variables import to_matrices
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.loop import Landscape, search
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts, fresh_starts
from torchrelay.solvers.gradient.lbfgs.step import Stepper
from torchrelay.solvers.gradient.multistart import race

# Autograd makes an iteration dear, and plain `T` is worse conditioned than the paper's factors.
_MEMORY_FACTOR, _TOLERANCE_FACTOR = 2, 0.5


def general_design(kernel: Kernel, problem: Problem, settings: Settings, efforts: Efforts, seed: int) -> Result:
    """Design a problem beyond the paper's. `kernel` serves its proxy."""
    finer = Settings(settings.iterations, _TOLERANCE_FACTOR * settings.tolerance, _MEMORY_FACTOR * settings.memory)
    # The search needs autograd whatever mode the caller is in.
    with torch.inference_mode(False), torch.no_grad():
        fixed = problem.map_tensors(torch.clone)
        x = general_starts(kernel, fixed, settings, efforts, seed)
        terms = unserved_terms(fixed[:1]).shape[1]
        starts = fresh_starts(x, x.new_full((len(x), terms), 1 / terms))
        starts = starts._replace(draws=starts.draws % len(problem))
        outcome = race(partial(general_search, fixed), starts, finer, efforts.own)
    converged = outcome.residual < finer.goal(outcome.x.dtype)
    design = design_at(problem, outcome.x)
    reliable = outcome.value.isfinite() & (not problem.needs_gradient)
    return finished(problem, outcome, design, converged, reliable)


def general_search(problem: Problem, starts: Starts, settings: Settings) -> Outcome:
    """Search from each start. The value and the history are in the units of the objective."""
    model = GeneralModel(problem.topology, problem.objective)
    constants = model.constants(problem[starts.draws], starts.x)
    own = starts._replace(draws=torch.arange(len(starts.x), device=starts.x.device))
    outcome = search(Stepper(), Landscape(model.terms, constants, node_limits(constants)), own, settings)
    value, history = constants.stretched(outcome.value.unsqueeze(1)), constants.stretched(outcome.history)
    return outcome._replace(value=value.squeeze(1).nan_to_num(torch.inf), history=history)


def node_limits(constants: Constants) -> NodeLimits:
    senders = constants.weights.shape[1]
    return NodeLimits(constants.limits, constants.weights.new_tensor([1] * senders + [senders**0.5] * senders), senders)


def design_at(problem: Problem, x: Tensor) -> ScoredDesign:
    """The design that `x` stands for, cleared of any rounding past its limits."""
    B, F = to_matrices(x, problem.H, problem.extras)
    B = B * source_factors(B, problem.extras).detach()
    return problem.scored(B, F * relay_factors(problem.H, B, F, problem.extras).detach())
