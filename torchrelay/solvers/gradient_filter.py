"""Keeping one draw's bad gradient away from the other draws and from shared parameters."""

import warnings
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchrelay.model.network import Network
from torchrelay.solvers.one_operation import refuse_second_derivative
from torchrelay.utils.tensors import for_draws
from torchrelay.utils.warnings import GradientWarning

# A relative change of the inputs that moves the outputs this many times as much is a breakdown, not a gradient.
_MOST_AMPLIFICATION = 1e4
_MOST_LISTED = 8


class GradientFilter:
    """Stands between the inputs of one `solve` and its solver, where each draw still has its own copy of them.

    A draw passes on no gradient if its solver flagged it, if the gradient is huge, or if it is NaN, which is how a
    solver reports from the backward pass that it has none. The filter then warns, and names the draws.
    """

    def guard(self, network: Network, others: list[Tensor]) -> tuple[Network, list[Tensor]]:
        """Route the gradients of a flat network, and of other inputs `(n, ...)`, through the filter."""
        inputs = [x for x in (*network.tensors(), *others) if x.requires_grad]
        self._in_use = torch.is_grad_enabled() and bool(inputs) and len(network) > 0
        if not self._in_use:
            return network, others
        passed = iter(_Pass.apply(self, *inputs))
        guarded = network.map_tensors(lambda x, _: next(passed) if x.requires_grad else x)
        return guarded, [next(passed) if x.requires_grad else x for x in others]

    def watch(self, outputs: list[Tensor], reliable: Tensor, valid: Tensor) -> None:
        """Take the solver's flags, and measure the gradients that will arrive at `outputs`, each `(n, ...)`."""
        if not self._in_use:
            return
        self._trusted, self._valid = reliable.clone(), valid
        self._incoming = torch.zeros_like(valid, dtype=outputs[0].dtype.to_real())
        for x in outputs:
            if x.requires_grad:
                x.register_hook(partial(self._arrive, _sizes(x)))

    def _arrive(self, sizes: Tensor, gradient: Tensor | None) -> None:
        if gradient is not None:
            self._incoming += sizes.amax(1) * _sizes(gradient).sum(1)

    def trusted_draws(self, outgoing: Tensor) -> Tensor:
        """`(n,)`: which draws may pass on their gradient, given its size. Warns of the others."""
        keep = self._trusted & outgoing.isfinite() & (outgoing <= _MOST_AMPLIFICATION * self._incoming)
        self._incoming.zero_()
        dropped = (self._valid & ~keep).nonzero().flatten().tolist()
        if dropped:
            listed = ", ".join(map(str, dropped[:_MOST_LISTED])) + ", ..." * (len(dropped) > _MOST_LISTED)
            warnings.warn(
                f"{len(dropped)} of {len(keep)} draws have no reliable gradient and pass on none (index {listed}): "
                "Solution.gradient_reliable is false for them, or the backward mode cannot serve this loss there, as "
                "when it depends on a part of the design that is not unique or not found precisely enough",
                GradientWarning,
                stacklevel=1,
            )
        return keep


class _Pass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, judge: GradientFilter, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.judge, ctx.sizes = judge, [_sizes(x) for x in inputs]
        ctx.save_for_backward(*inputs)
        return tuple(x.clone() for x in inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        keep = ctx.judge.trusted_draws(
            sum((size * _sizes(x)).sum(1) for size, x in zip(ctx.sizes, gradients, strict=True))
        )
        kept = [torch.where(for_draws(keep, x), x, 0) for x in gradients]
        return None, *(_Final.apply(x, *ctx.saved_tensors) if torch.is_grad_enabled() else x for x in kept)


class _Final(torch.autograd.Function):
    """A gradient that raises if it is differentiated again, by itself or by the inputs that it belongs to."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        refuse_second_derivative()


def _sizes(x: Tensor) -> Tensor:
    """`(n, parts)`: the largest entry of each matrix, or each real number by itself."""
    sizes = x.detach().abs().amax((-2, -1)) if x.is_complex() else x.detach().abs()
    return sizes.reshape(len(x), -1)
