"""What the backward pass of `optim/` must know of relays: which losses follow the value, and the designs' symmetry."""

from typing import Any

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.utils.tensors import for_draws, inner

_ROUNDING = 1e-6


def split_by_terms(problem: Problem, tied: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor]:
    """Take a cotangent of the MSE apart: the amounts `(n, terms)` of the tied terms in it, and the rest `(n, J)`."""
    objective, topology, weights = problem.objective, problem.topology, problem.weights.detach().to(cotangent.dtype)
    amounts = objective.terms(cotangent * weights, topology) / objective.terms(weights.square(), topology)
    amounts = amounts.where(tied, 0)
    along = objective.for_receivers(amounts, topology) * weights
    rest = cotangent - along
    negligible = rest.abs().amax(-1, keepdim=True) <= _ROUNDING * along.abs().amax(-1, keepdim=True)
    return amounts, rest.masked_fill(negligible, 0)


def without_gauge(problem: Problem, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    # A direct path in the same slot is a reference for the phase of F.
    return _WithoutGauge.apply(B, F, not problem.topology.full_duplex or problem.extras.direct is None)


class _WithoutGauge(torch.autograd.Function):
    """Takes out of the cotangents what they have along `B_j -> B_j U_j` (unitary) and along a free phase of `F`.

    The optimum is free in those directions. Of all the derivatives that it could have, this picks the smallest.
    """

    @staticmethod
    def forward(ctx: Any, B: Tensor, F: Tensor, free_phase: bool) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(B, F)
        ctx.free_phase = free_phase
        ctx.set_materialize_grads(False)
        return B.clone(), F.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dB: Tensor | None, dF: Tensor | None) -> tuple[Tensor | None, ...]:
        B, F = ctx.saved_tensors
        if dB is not None:
            # The nearest B A with skew-Hermitian A solves a Lyapunov equation in B^H B.
            powers, V = torch.linalg.eigh(B.mH @ B)
            twist = V.mH @ (B.mH @ dB - dB.mH @ B) @ V
            dB = dB - B @ V @ (twist / (powers.unsqueeze(-1) + powers.unsqueeze(-2) + 1e-14)) @ V.mH
        if dF is not None and ctx.free_phase:
            dF = dF - 1j * F * for_draws(inner(1j * F, dF) / inner(F, F).clamp_min(1e-300), F)
        return dB, dF, None
