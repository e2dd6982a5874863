"""The naive amplify-and-forward (NAF) baseline."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrelay.model.network import OPTIONAL
from torchrelay.model.objectives import KnownObjectives
from torchrelay.model.problem import Problem
from torchrelay.solvers.base import Result, Solver
from torchrelay.utils.linalg import identity
from torchrelay.utils.tensors import energy


@dataclass(frozen=True)
class Naive(Solver):
    """The paper's NAF baseline: `B_j = sqrt(Ps / streams) I` and `F = sqrt(Pr / tr(Psi)) I`.

    With fewer streams than antennas, a source uses its first antennas. The objective, the weights and `init` do not
    change the design. A source antenna past its own limit is turned down, and the relay meets its tightest limit.
    """

    objectives = KnownObjectives(mse_only=False)
    honours = tuple(OPTIONAL)

    def design(self, problem: Problem) -> Result:
        return Result(*naive_design(problem))


def naive_design(problem: Problem) -> tuple[Tensor, Tensor]:
    draws, _, relay, _ = problem.H.shape
    mask = problem.topology.precoder_mask(problem.H.device)
    B = mask * torch.eye(*mask.shape[-2:], dtype=problem.H.dtype, device=mask.device)
    B = (B / energy(B).sqrt()[..., None, None]).expand(draws, -1, -1, -1)
    return problem.feasible(B, identity(relay, B).expand(draws, -1, -1))
