"""Table 1 of Khandaker and Wong: optimize the receivers, the relay matrix and the precoders in turn."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import receive
from torchrelay.solvers.base import Result
from torchrelay.solvers.conic.base import ConicSolver, Matrices, descend, keep_better
from torchrelay.solvers.conic.cones import ConeForm
from torchrelay.solvers.conic.steps import relay_step, source_step
from torchrelay.solvers.starts import informed_start
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.tensors import energy


@dataclass(frozen=True)
class Alternating(ConicSolver):
    """Table 1 of the paper: MMSE receivers, the best relay matrix for them, then the best precoders, in turn.

    Each convex step is a cvxpylayer, checked against the exact model, so `history` never rises.

    Args:
        form: `"sdp"` states both steps as Schur-complement LMIs, as the paper does. `"socp"` states the same
            problems as second-order cones, which is faster.
        start: `"informed"`, from the channels' dominant directions, or `"random"`, as in the paper. `init`
            overrides both.
        seed: Of the random start, which is the same for every draw.
        max_iterations: The most iterations of any draw.
        tolerance: With None, a draw has converged when an iteration lowers its objective by no more than 0.1% of
            its distance from 0 or from its ceiling, whichever is nearer. A number is an absolute fall instead, with
            the largest weight scaled to 1. The paper's rule is 1e-3.
        solver_args: Settings for SCS, such as `{"eps": 1e-6}`.
        threads: How many draws SCS solves at once.

    >>> import torchrelay as tr
    >>> one = torch.ones(1, 1, 1)
    >>> tr.solve(tr.Network(one, one, source_power=1, relay_power=2), Alternating(form="sdp")).mse
    tensor([0.6667])
    """

    form: str = "socp"
    start: str = field(default="informed", kw_only=True)
    seed: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("form", self.form, ("socp", "sdp"))
        check_choice("start", self.start, ("informed", "random"))
        check_integer("seed", self.seed, 0)
        super().__post_init__()

    def _form(self) -> str:
        return self.form

    def _design(self, problem: Problem, form: ConeForm) -> Result:
        start = problem.init or (
            informed_start(problem) if self.start == "informed" else _random_start(problem, self.seed)
        )
        end = descend(problem, start, Problem.mse, partial(_iterate, form), self.max_iterations, self.tolerance)
        B, F = end.design
        return Result(B, F, end.status, end.iterations, end.history, end.accurate)


def _iterate(form: ConeForm, problem: Problem, B: Tensor, F: Tensor) -> tuple[Matrices, Tensor]:
    H, G, topology = problem.H, problem.G, problem.topology
    W, _ = receive(H, G, B, F, topology)

    @torch.no_grad()
    def value(B: Tensor, F: Tensor) -> Tensor:
        _, mse = receive(H, G, B, F, topology, W)
        return problem.value(mse)

    new_F, relay_solved = relay_step(form, problem, B, F, W)
    F = keep_better(F, new_F, value(B, F), value(B, new_F))
    A = W.mH @ G @ F.unsqueeze(1)
    new_B, source_solved = source_step(form, problem, B, A, energy(A) + energy(W), F)
    B = keep_better(B, new_B, value(B, F), value(new_B, F))
    return problem.feasible(B, F), relay_solved & source_solved


def _random_start(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Gaussian matrices at full power. All draws share them, so a draw's place in the batch does not matter."""
    draws, _, relay, _ = problem.H.shape
    mask, generator = problem.topology.precoder_mask(problem.H.device), np.random.default_rng(seed)
    B, F = (
        torch.view_as_complex(torch.from_numpy(generator.standard_normal((*shape, 2)))).to(mask.device)
        for shape in (mask.shape, (relay, relay))
    )
    B = B / energy(B * mask).sqrt()[..., None, None]
    return problem.feasible(B.expand(draws, -1, -1, -1), F.expand(draws, -1, -1))
