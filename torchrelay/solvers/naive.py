"""The naive amplify-and-forward (NAF) baseline."""

from dataclasses import dataclass

import torch

from torchrelay.model.objectives import OBJECTIVES
from torchrelay.model.problem import Problem
from torchrelay.solvers.base import Result, Solver
from torchrelay.utils.tensors import energy


@dataclass(frozen=True)
class Naive(Solver):
    """The paper's NAF baseline: `B_j = sqrt(Ps / streams) I` and `F = sqrt(Pr / tr(Psi)) I`.

    With fewer streams than antennas, a source uses its first antennas. The objective, the weights and `init` do not
    change the design.
    """

    objectives = OBJECTIVES

    def design(self, problem: Problem) -> Result:
        draws, _, relay, _ = problem.H.shape
        mask = problem.topology.precoder_mask(problem.H.device)
        B = mask * torch.eye(*mask.shape[-2:], dtype=problem.H.dtype, device=mask.device)
        B = B / energy(B).sqrt()[..., None, None]
        gain = (energy(problem.H @ B).sum(-1) + relay).rsqrt()
        F = gain[:, None, None] * torch.eye(relay, dtype=B.dtype, device=B.device)
        return Result(B.repeat(draws, 1, 1, 1), F)
