"""Table 1 of Khandaker and Wong: optimize the receivers, the relay matrix and the precoders in turn."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import receive, side_by_side
from torchrelay.solvers.base import Result
from torchrelay.solvers.conic.base import ConicSolver, Matrices, descend, keep_better
from torchrelay.solvers.conic.least_squares import Form, Step
from torchrelay.solvers.conic.steps import relay_step, source_step
from torchrelay.solvers.starts import informed_start
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.tensors import energy


@dataclass(frozen=True)
class Alternating(ConicSolver):
    """Table 1 of the paper: MMSE receivers, the best relay matrix for them, then the best precoders, in turn.

    Each convex step is checked against the exact model, so `history` never rises.

    Args:
        form: `"sdp"` states both steps as Schur-complement LMIs, as the paper does. `"socp"` states the same
            problems as second-order cones, which is faster. Both are cvxpylayers, solved draw by draw on the CPU.
            `"dual"` solves those problems through their duals, for all draws at once and on their own device.
        start: `"informed"`, from the channels' dominant directions, or `"random"`, as in the paper. `init`
            overrides both.
        seed: Of the random start, which is the same for every draw.
        max_iterations: The most iterations of any draw.
        tolerance: With None, a draw has converged when an iteration lowers its objective by no more than 0.1% of
            its distance from 0 or from its ceiling, whichever is nearer. A number is an absolute fall instead, with
            the largest weight scaled to 1. The paper's rule is 1e-3.
        solver_args: Settings for SCS, such as `{"eps": 1e-6}`. Not for `"dual"`.
        threads: How many draws SCS solves at once. Not for `"dual"`.

    >>> import torchrelay as tr
    >>> one = torch.ones(1, 1, 1)
    >>> tr.solve(tr.Network(one, one, source_power=1, relay_power=2), Alternating(form="sdp")).mse
    tensor([0.6667])
    """

    form: str = "socp"
    start: str = field(default="informed", kw_only=True)
    seed: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("form", self.form, ("socp", "sdp", "dual"))
        check_choice("start", self.start, ("informed", "random"))
        check_integer("seed", self.seed, 0)
        super().__post_init__()

    def _design(self, problem: Problem, form: Form) -> Result:
        start = problem.init or (
            informed_start(problem) if self.start == "informed" else _random_start(problem, self.seed)
        )
        end = descend(problem, start, _receivers, partial(_iterate, form), self.max_iterations, self.tolerance)
        B, F = end.design
        return Result(B, F, end.status, end.iterations, end.history, end.accurate)


def _receivers(problem: Problem, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    return receive(problem.H, problem.G, B, F, problem.topology)


def _iterate(
    form: Form,
    problem: Problem,
    W: Tensor,
    B: Tensor,
    F: Tensor,
    last_relay: Step | None = None,
    last_source: Step | None = None,
) -> tuple[Matrices, list[Step]]:
    """The relay step and the source step for the receivers `W`. Each is dropped where it raises the objective."""
    topology, H = problem.topology, problem.H
    combined, noise = (W.mH @ problem.G).flatten(1, 2), energy(W)
    heard, target = topology.heard(B.device), topology.target(B.device).to(B.dtype)

    def through(F: Tensor) -> tuple[Tensor, Tensor]:
        """Each `W_k^H G_k F`, and the noise in receiver k's estimates."""
        A = (combined @ F).unflatten(1, (topology.nodes, -1))
        return A, energy(A) + noise

    @torch.no_grad()
    def value(B: Tensor, A: Tensor, floor: Tensor) -> Tensor:
        links = (A.flatten(1, 2) @ side_by_side(H @ B)).unflatten(1, A.shape[1:3])
        return problem.value(energy(links * heard - target) + floor)

    relay = relay_step(form, problem, B, F, W, last_relay)
    before, after = value(B, *through(F)), value(B, *through(relay.X))
    F = keep_better(F, relay.X, before, after)
    A, floor = through(F)
    source = source_step(form, problem, B, A, floor, F, last_source)
    B = keep_better(B, source.X, before.fmin(after), value(source.X, A, floor))
    return problem.feasible(B, F), [relay, source]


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
