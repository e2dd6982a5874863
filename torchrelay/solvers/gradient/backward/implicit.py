"""The implicit backward mode: the envelope theorem for the optimal value, the KKT system for all else."""

from typing import Any

import torch
from torch import Tensor

from torchrelay.model.design import ScoredDesign
from torchrelay.model.objectives import spread_terms, sum_by_term
from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import to_design
from torchrelay.solvers.gradient.backward.kkt import Optimum, stationary
from torchrelay.solvers.gradient.factored_mse import FactoredMse, constants_of
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.packing import unpack_factors
from torchrelay.utils.tensors import energy


def implicit_design(problem: Problem, outcome: Outcome) -> ScoredDesign:
    """Return the design at a stationary `outcome`, differentiable in the double-precision `problem`."""
    topology, objective, weights = problem.topology, problem.objective, problem.weights
    with torch.no_grad():
        B, F = to_design(problem, unpack_factors(problem, outcome.x))
    # Only the relay's limit depends on the channels in unit form, and scaling F takes care of it.
    frozen = problem.mse(*problem.feasible(B, F))
    terms = objective.terms(weights * frozen, topology)
    tied = outcome.multipliers > 1 - terms.detach() / terms.detach().amax(-1, keepdim=True)
    # Every tied term follows the optimal value. What its own weights add to it is no change of an MSE.
    value = (outcome.multipliers * terms).sum(-1, keepdim=True)
    envelope = value - objective.terms(weights * frozen.detach(), topology)

    optimum = Optimum(outcome.x, outcome.multipliers, tied, outcome.scale)
    x = stationary(FactoredMse(problem), constants_of(problem)[0], optimum)
    design = problem.scored(*_WithoutGauge.apply(*to_design(problem, unpack_factors(problem, x))))
    return design._replace(
        mse=_Shortcut.apply(design.mse, envelope, tied, weights.detach(), objective.term_of(topology))
    )


class _Shortcut(torch.autograd.Function):
    """Sends the part of the MSE's cotangent that concerns only the optimal value to `envelope`, `(n, terms)`.

    That is, within each tied term, its component along the weights. If nothing else remains, no linear system is
    solved.
    """

    @staticmethod
    def forward(
        ctx: Any, mse: Tensor, envelope: Tensor, tied: Tensor, weights: Tensor, term_of: tuple[int, ...]
    ) -> Tensor:
        ctx.tied, ctx.weights, ctx.term_of = tied, weights, term_of
        ctx.set_materialize_grads(False)
        return mse.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return (None,) * 5
        weights, term_of = ctx.weights, ctx.term_of
        amounts = sum_by_term(cotangent * weights, term_of) / sum_by_term(weights.square(), term_of)
        amounts = torch.where(ctx.tied, amounts, 0)
        along = spread_terms(amounts, term_of) * weights
        rest = cotangent - along
        rest = torch.where(rest.norm(dim=-1, keepdim=True) > 1e-6 * along.norm(dim=-1, keepdim=True), rest, 0)
        return rest if rest.any() else None, amounts, None, None, None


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
