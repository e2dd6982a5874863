"""Keeping one draw's bad gradient away from the other draws and from shared parameters."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchrelay.network import Network
from torchrelay.solvers.solution import Solution, Status
from torchrelay.tensors import finite_draws, for_draws


class Gate:
    """Stands between the inputs of one `solve` and its solver, where each draw still has its own copy of them.

    A draw passes on no gradient if its solver flagged it, or if its gradient is not finite, which is how a solver
    reports from the backward pass that it has none. The gate then warns and clears `Solution.gradient_reliable`.
    """

    reliable: Tensor
    trusted: Tensor
    """The solver's own flags, so that one loss without a gradient does not spoil the next."""
    valid: Tensor

    def guard(self, network: Network, others: list[Tensor]) -> tuple[Network, list[Tensor]]:
        """Route the gradients of a flat network, and of other per-draw inputs, through the gate."""
        inputs = [*network._tensors(), *others]
        if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
            return network, others
        passed = iter(_Pass.apply(self, *[x for x in inputs if x.requires_grad]))
        guarded = network._map(lambda x, _: next(passed) if x.requires_grad else x)
        return guarded, [next(passed) if x.requires_grad else x for x in others]

    def watch(self, solution: Solution) -> None:
        self.reliable = solution.gradient_reliable.view(-1)
        self.trusted = self.reliable.clone()
        self.valid = solution.status.flatten() != Status.INVALID_INPUT


class _Pass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gate: Gate, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.gate = gate
        return tuple(x.clone() for x in inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        gate = ctx.gate
        keep = gate.trusted & finite_draws(*gradients)
        gate.reliable &= keep
        dropped = int((gate.valid & ~keep).sum())
        if dropped:
            warnings.warn(
                f"{dropped} of {len(keep)} draws have no reliable gradient and pass on none, because the solver did "
                "not converge (raise max_iterations) or the loss depends on a part of the design that is not unique. "
                "Solution.gradient_reliable marks them",
                RuntimeWarning,
                stacklevel=1,
            )
        return None, *(torch.where(for_draws(keep, x), x, 0) for x in gradients)
