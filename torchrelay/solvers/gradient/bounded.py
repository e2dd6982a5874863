"""Noticing when the backward pass through the search blows a gradient up."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrelay.tensors import for_draws

# A change of the inputs by one part in this many may move the factors by their own size, and no more.
_MOST_GAIN = 1e4


def with_bounded_gradient(*inputs: Tensor) -> tuple[list[Tensor], Callable[[Tensor], Tensor]]:
    """Return stand-ins for a computation's inputs, and a function to pass its output through; all are batch first.

    The gradient of a draw becomes NaN, for the gate in `solve` to catch, where it is out of all proportion to the
    output's cotangent.
    """
    incoming: list[Tensor] = []

    def measure(cotangent: Tensor | None) -> None:
        incoming[:] = [] if cotangent is None else [_sizes(cotangent)]

    def watched(output: Tensor) -> Tensor:
        if output.requires_grad:
            output.register_hook(measure)
        return output

    def bounded(x: Tensor) -> Tensor:
        if not x.requires_grad:
            return x
        size, stand_in = _sizes(x.detach()), x.clone()

        def check(gradient: Tensor | None) -> Tensor | None:
            if gradient is None or not incoming:
                return gradient
            fine = _sizes(gradient) * size <= _MOST_GAIN * incoming[0]
            return torch.where(for_draws(fine, gradient), gradient, torch.nan)

        stand_in.register_hook(check)
        return stand_in

    return [bounded(x) for x in inputs], watched


def _sizes(x: Tensor) -> Tensor:
    return x.double().flatten(1).norm(dim=1)
