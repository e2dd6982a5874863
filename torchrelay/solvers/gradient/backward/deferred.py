"""Giving a finished design a gradient that is worked out only if a backward pass asks for it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.solvers.base import Result


class Cotangents(NamedTuple):
    """A loss's gradient in each part of a design, or None where the loss does not use that part."""

    B: Tensor | None
    F: Tensor | None
    W: Tensor | None
    mse: Tensor | None

    def take(self, draws: Tensor) -> "Cotangents":
        return Cotangents._make(None if part is None else part[draws] for part in self)

    def in_use(self) -> Tensor:
        """`(n,)`: whether any is not zero."""
        return torch.stack([part.flatten(1).any(1) for part in self if part is not None]).any(0)

    def times(self, design: ScoredDesign) -> Tensor:
        """`(n,)`: the loss at `design`, to first order and up to a constant."""
        pairs = zip(self, design, strict=True)
        return reduce(torch.add, [inner(given, part) for given, part in pairs if given is not None])

    def size(self, design: ScoredDesign) -> Tensor:
        """`(n,)`: the most that the loss changes, to first order, if each part of `design` moves by its own length."""
        pairs = zip(self, design, strict=True)
        return reduce(torch.add, [length(given) * length(part) for given, part in pairs if given is not None])


def length(x: Tensor) -> Tensor:
    """`(n,)`: the norm of each draw's entries, without gradient."""
    return x.detach().flatten(1).norm(dim=1)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """`(n,)`: the real inner product of each draw's entries."""
    return (a.conj() * b).real.flatten(1).sum(1)


Surrogate = Callable[[Problem, Cotangents], Tensor]
"""Returns `(n,)` numbers whose gradient in the problem's tensors is that of the loss, and NaN where it has none."""


def with_gradient(problem: Problem, result: Result, surrogate: Surrogate) -> Result:
    """Make the design of `result`, which has no graph, depend on the tensors of `problem`."""
    if not problem.needs_gradient:
        return result
    design = ScoredDesign(*_Deferred.apply(problem, surrogate, design_of(result), *inputs_of(problem)))
    return replace(result, **design._asdict())


def design_of(result: Result) -> ScoredDesign:
    return ScoredDesign._make(getattr(result, name) for name in ScoredDesign._fields)


def inputs_of(problem: Problem) -> list[Tensor]:
    """The tensors of a problem that may require a gradient."""
    return [problem.H, problem.G, problem.weights, *problem.extras.tensors(), *(problem.init or ())]


def with_inputs(problem: Problem, inputs: list[Tensor]) -> Problem:
    H, G, weights, *others = inputs
    extras = problem.extras.map(lambda _: others.pop(0))
    return replace(problem, H=H, G=G, weights=weights, extras=extras, init=(others[0], others[1]) if others else None)


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, surrogate: Surrogate, design: ScoredDesign, *inputs: Tensor) -> Any:
        ctx.problem, ctx.surrogate = problem, surrogate
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(part.clone() for part in design)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[3:]
        inputs = [x.detach().requires_grad_(need) for x, need in zip(ctx.saved_tensors, needs, strict=True)]
        wanted = [x for x in inputs if x.requires_grad]
        found: Iterator[Tensor] = map(torch.zeros_like, wanted)
        if any(part is not None for part in cotangents):
            with torch.enable_grad():
                total = ctx.surrogate(with_inputs(ctx.problem, inputs), Cotangents(*cotangents)).sum()
            if total.requires_grad:
                found = iter(torch.autograd.grad(total, wanted, materialize_grads=True))
        return None, None, None, *(next(found) if need else None for need in needs)
