"""Going on from a search's outcome until it is stationary, which the implicit gradient needs."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.spans import within_spans
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, fresh_starts
from torchrelay.solvers.gradient.packing import precoder_blocks

STATIONARY = 1e-6
"""The residual below which a point counts as stationary."""
# An objective of one term has no gap between terms, which is the slower part of the residual, so its goal is lower.
_GOAL, _GOAL_FOR_ONE_TERM = 1e-11, 1e-14
_MOST_ITERATIONS = 10_000
# At a high SNR the optimum is flat in many directions, and a short memory keeps forgetting them.
_MEMORY = 40


@torch.no_grad()
def polished(kernel: Kernel, settings: Settings, problem: Problem, rough: Tensor, multipliers: Tensor) -> Outcome:
    """Go on from the point `rough`, on the double-precision `problem`."""
    # Single precision leaves a source that is on its limit just inside it.
    x = rough.to(torch.float64, copy=True)
    B = precoder_blocks(x)
    lengths = B.norm(dim=(2, 3), keepdim=True)
    B /= torch.where(lengths > 1 - 8 * torch.finfo(rough.dtype).eps, lengths, 1)
    starts = fresh_starts(x, multipliers.double().clamp_min(1e-16))
    return kernel.search(within_spans(problem)[0], starts, polish_settings(settings, problem.term_count))


def polish_settings(settings: Settings, terms: int) -> Settings:
    goal = min(settings.tolerance or 1, _GOAL if terms > 1 else _GOAL_FOR_ONE_TERM)
    return Settings(min(settings.iterations, _MOST_ITERATIONS), goal, _MEMORY)
