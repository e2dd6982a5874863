"""Keeping one draw's bad gradient away from the others and from shared parameters."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrelay.solvers.interface import Problem


def gated(problem: Problem, reliable: Tensor) -> Problem:
    """Return `problem` with a gate in the way of its gradients.

    A draw passes on no gradient if `reliable` is false for it by the time of the backward pass, or if its gradient
    is not finite, which is how a conic step reports that it has none. The gate then clears its entry in `reliable`.
    """
    H, G, weights, *init = _Gate.apply([reliable], problem.H, problem.G, problem.weights, *(problem.init or ()))
    return replace(problem, H=H, G=G, weights=weights, init=(init[0], init[1]) if init else None)


class _Gate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, flags: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        (ctx.reliable,) = flags
        return tuple(x.clone() for x in inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        keep = ctx.reliable
        keep &= torch.stack([x.isfinite().flatten(1).all(1) for x in gradients]).all(0)
        if not keep.all():
            warnings.warn(
                f"{int((~keep).sum())} of {len(keep)} draws have no reliable gradient, because a conic step failed or "
                "its solution is not unique. They pass on no gradient: see Solution.gradient_reliable",
                RuntimeWarning,
                stacklevel=1,
            )
        return None, *(torch.where(keep.view(-1, *[1] * (x.ndim - 1)), x, 0) for x in gradients)
