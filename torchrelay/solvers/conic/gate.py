"""Keeping one draw's bad gradient away from the others and from shared parameters."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrelay.solvers.interface import Problem

# A relative change of the inputs that moves the outputs this many times more is a breakdown, not a gradient.
_MAX_AMPLIFICATION = 1e8


class Gate:
    """Stands in the way of a problem's gradients, and stops those of the draws that are not `reliable`.

    The backward pass clears `reliable` where a gradient is huge, or is NaN, which is how a conic step reports that it
    has none.
    """

    def __init__(self, problem: Problem) -> None:
        self.reliable = torch.ones(len(problem), dtype=torch.bool, device=problem.H.device)
        self._incoming = torch.zeros_like(self.reliable, dtype=torch.float64)

    def enter(self, problem: Problem) -> Problem:
        if not problem.needs_gradient:
            return problem
        H, G, weights, *init = _Pass.apply(self, problem.H, problem.G, problem.weights, *(problem.init or ()))
        return replace(problem, H=H, G=G, weights=weights, init=(init[0], init[1]) if init else None)

    def watch(self, *outputs: Tensor | None) -> None:
        """Measure the gradients that will arrive at `outputs`."""
        for x in outputs:
            if x is not None and x.requires_grad:
                x.register_hook(partial(self._arrive, _size(x)))

    def _arrive(self, size: Tensor, gradient: Tensor | None) -> None:
        if gradient is not None:
            self._incoming += size.clamp_min(1) * _size(gradient)

    def _judge(self, outgoing: Tensor) -> Tensor:
        self.reliable &= outgoing.isfinite() & (outgoing <= _MAX_AMPLIFICATION * self._incoming)
        self._incoming.zero_()
        if not self.reliable.all():
            warnings.warn(
                f"{int((~self.reliable).sum())} of {len(self.reliable)} draws have no reliable gradient, because a "
                "conic step was degenerate or inaccurate. They pass on no gradient: see Solution.gradient_reliable",
                RuntimeWarning,
                stacklevel=1,
            )
        return self.reliable


class _Pass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gate: Gate, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.gate, ctx.sizes = gate, [_size(x) for x in inputs]
        return tuple(x.clone() for x in inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        keep = ctx.gate._judge(sum(size * _size(x) for size, x in zip(ctx.sizes, gradients, strict=True)))
        return None, *(torch.where(keep.view(-1, *[1] * (x.ndim - 1)), x, 0) for x in gradients)


def _size(x: Tensor) -> Tensor:
    return x.detach().abs().flatten(1).amax(1).double()
