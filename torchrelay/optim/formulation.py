"""What the optimizer needs to know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrelay.optim.feasible import FeasibleSet

Gradient = Callable[[Tensor], Tensor]
"""From a weight for each output of a function to the gradient of their weighted sum."""

RESOLVED = 1024
"""In rounding units: how close to its ceiling a term is still told from it. That keeps its level finite."""


class LogitLevels(NamedTuple):
    """For terms below a ceiling: `log((slope * term + floor) / (top - term))`, with all three `(n, 1)`.

    Differences count in proportion near the ceiling, and with a slope of 1 also near 0.
    """

    slope: Tensor
    floor: Tensor
    top: Tensor

    @classmethod
    def below(cls, ceiling: Tensor) -> "LogitLevels":
        """For terms between 0 and `ceiling`."""
        limits = torch.finfo(ceiling.dtype)
        return cls(torch.ones_like(ceiling), limits.tiny**0.25 * ceiling, (1 + RESOLVED * limits.eps) * ceiling)

    @classmethod
    def negative(cls, unit: Tensor) -> "LogitLevels":
        """For terms below 0, whose rounding errors are those of `unit`."""
        return cls(torch.zeros_like(unit), unit, RESOLVED * torch.finfo(unit.dtype).eps * unit)

    def __call__(self, terms: Tensor) -> tuple[Tensor, Gradient]:
        low, high = self.floor.addcmul(self.slope, terms), self.top - terms
        return (low / high).log(), lambda weights: (weights / high).addcdiv(weights * self.slope, low)


class AsinhLevels(NamedTuple):
    """For any terms. Levels count units near the origin, and grow as a logarithm far from it. Both are `(n, 1)`."""

    origin: Tensor
    unit: Tensor

    def __call__(self, terms: Tensor) -> tuple[Tensor, Gradient]:
        level = ((terms - self.origin) / self.unit).asinh()
        return level, lambda weights: weights / (self.unit * level.cosh())


Levels = LogitLevels | AsinhLevels


class Formulation(ABC):
    """A batch of n problems, the *draws*. Each is to minimize the largest of its terms over `x`, real and `(n, size)`.

    While autograd records, the terms, their gradient and the limits must be differentiable in `x` and in the draws'
    data. That is all that `momentum.py` and `implicit.py` need to differentiate a solution.
    """

    @property
    @abstractmethod
    def feasible_set(self) -> FeasibleSet:
        """The layout of `x`, and its limits."""

    @abstractmethod
    def take(self, draws: Tensor) -> Self:
        """The same for the draws with these indices, which may repeat."""

    @abstractmethod
    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        """The terms `(n, terms)` and their gradient in `x`, for instance `by_autograd`."""

    def levels(self, x: Tensor) -> Levels:
        """The scale on which a search from `x` compares terms, and to which its tolerance refers."""
        origin = self.terms(x)[0].amax(1, keepdim=True)
        return AsinhLevels(origin, origin.abs().where(origin != 0, 1))

    def quick_gradient(self) -> Callable[[Tensor, Tensor], Tensor] | None:
        """`gradient(x, weights)`, if there is one so fast that its differences beat autograd's Hessian products."""
        return None


def by_autograd(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Gradient]:
    """`function(x)` and its gradient. Both have a graph of their own only if autograd is recording."""
    recording = torch.is_grad_enabled()
    x = x if recording and x.requires_grad else x.detach().requires_grad_()
    with torch.enable_grad():
        values = function(x)

    def gradient(weights: Tensor) -> Tensor:
        return torch.autograd.grad(values, x, weights, retain_graph=True, create_graph=recording)[0]

    return values if recording else values.detach(), gradient
