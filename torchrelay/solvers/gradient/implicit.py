"""The implicit backward mode: the envelope theorem for the optimal value, the KKT system for all else."""

from typing import Any

import torch
from torch import Tensor

from torchrelay import model
from torchrelay.solvers.factors import by_sender, to_design
from torchrelay.solvers.gradient.algebra import Dense
from torchrelay.solvers.gradient.kkt import Optimum, stationary
from torchrelay.solvers.gradient.packing import pack_links, problem_form, unpack_factors
from torchrelay.solvers.gradient.search import Outcome
from torchrelay.solvers.interface import Problem
from torchrelay.tensors import energy


def implicit_design(problem: Problem, outcome: Outcome) -> tuple[Tensor, ...]:
    """Return `B`, `F`, `W` and the MSE at a stationary `outcome`, differentiable in the double-precision `problem`."""
    topology, worst = problem.topology, problem.objective == "max"
    with torch.no_grad():
        B, F = to_design(problem, unpack_factors(problem, outcome.x))
    # Only the relay's limit depends on the channels in unit form, and scaling F takes care of it.
    _, frozen = model.receive(problem.H, problem.G, *model.make_feasible(problem.H, B, F), topology)

    if worst:
        multipliers, terms = by_sender(outcome.multipliers, problem), problem.weights * frozen
        slack = 1 - terms.detach() / terms.detach().amax(-1, keepdim=True)
        tied = multipliers > slack
        value = (multipliers * terms).sum(-1, keepdim=True)
        envelope = value / torch.where(tied, problem.weights, 1)
        optimum = Optimum(outcome.x, outcome.multipliers, by_sender(tied, problem), outcome.scale)
    else:
        tied, envelope = None, frozen
        optimum = Optimum(outcome.x, outcome.multipliers, outcome.multipliers > 0, outcome.scale)

    x = stationary(problem_form(problem, Dense), pack_links(problem)[0], optimum)
    B, F = _WithoutGauge.apply(*to_design(problem, unpack_factors(problem, x)))
    W, mse = model.receive(problem.H, problem.G, B, F, topology)
    return B, F, W, _Shortcut.apply(mse, envelope, tied, problem.weights.detach())


class _Shortcut(torch.autograd.Function):
    """Sends the part of the MSE's cotangent that concerns only the optimal value to `envelope`.

    For the maximum that is every tied user, whose MSE is the value over its weight. For the sum it is the component
    along the weights. If nothing else remains, no linear system is solved.
    """

    @staticmethod
    def forward(ctx: Any, mse: Tensor, envelope: Tensor, tied: Tensor | None, weights: Tensor) -> Tensor:
        ctx.tied, ctx.weights = tied, weights
        ctx.set_materialize_grads(False)
        return mse.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return None, None, None, None
        if ctx.tied is None:
            unit = ctx.weights / ctx.weights.norm(dim=-1, keepdim=True)
            along = unit * (cotangent * unit).sum(-1, keepdim=True)
        else:
            along = torch.where(ctx.tied, cotangent, 0)
        rest = cotangent - along
        rest = torch.where(rest.norm(dim=-1, keepdim=True) > 1e-6 * along.norm(dim=-1, keepdim=True), rest, 0)
        return rest if rest.any() else None, along, None, None


class _WithoutGauge(torch.autograd.Function):
    """Takes out of the cotangents what they have along `B_j -> B_j U_j` (unitary) and along the phase of `F`.

    The optimum is free in those directions. Of all the derivatives that it could have, this picks the smallest.
    """

    @staticmethod
    def forward(ctx: Any, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(B, F)
        ctx.set_materialize_grads(False)
        return B.clone(), F.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dB: Tensor | None, dF: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        B, F = ctx.saved_tensors
        if dB is not None:
            # The nearest B A with skew-Hermitian A solves a Lyapunov equation in B^H B.
            powers, V = torch.linalg.eigh(B.mH @ B)
            twist = V.mH @ (B.mH @ dB - dB.mH @ B) @ V
            dB = dB - B @ V @ (twist / (powers.unsqueeze(-1) + powers.unsqueeze(-2) + 1e-14)) @ V.mH
        if dF is not None:
            turn = (F.conj() * dF).imag.sum((-2, -1)) / energy(F).clamp_min(1e-300)
            dF = dF - 1j * turn[..., None, None] * F
        return dB, dF
