"""Going on from a search's outcome until it is stationary, which the implicit gradient needs."""

import torch

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, fresh_starts
from torchrelay.solvers.gradient.packing import precoder_blocks

STATIONARY = 1e-6
"""The residual below which a point counts as stationary."""
# An objective of one term has no gap between terms, which is the slower part of the residual, so its goal is lower.
_GOAL, _GOAL_FOR_ONE_TERM = 1e-8, 1e-11
_ITERATIONS = 600
_MEMORY = 12


def polished(kernel: Kernel, problem: Problem, rough: Outcome, settings: Settings) -> Outcome:
    """Go on from `rough` on the double-precision `problem`."""
    goal = min(settings.tolerance or 1, _GOAL if problem.term_count > 1 else _GOAL_FOR_ONE_TERM)
    # Single precision leaves a source that is on its limit just inside it.
    x = rough.x.to(torch.float64, copy=True)
    B = precoder_blocks(x)
    lengths = B.norm(dim=(2, 3), keepdim=True)
    B /= torch.where(lengths > 1 - 8 * torch.finfo(rough.x.dtype).eps, lengths, 1)
    starts = fresh_starts(x, rough.multipliers.double().clamp_min(1e-16))
    fine = kernel.search(problem, starts, Settings(min(settings.iterations, _ITERATIONS), goal, _MEMORY))
    # The history stays that of the search which the user asked for.
    return fine._replace(iterations=rough.iterations, history=rough.history)
