"""What the optimizer needs to know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrelay.optim.feasible import FeasibleSet
from torchrelay.optim.levels import Gradient, Levels, measured_levels


class Adjoint(NamedTuple):
    """The linear system behind an implicit gradient, batch first: `P root H root u = right`.

    `H` is the Hessian of the Lagrangian on the active limits, from differences of its gradient. `P` takes out the parts
    along the `normals` of the ties, whose amounts are the products with the `duals`. `gmres` says how a solve stops.
    """

    x: Tensor
    multipliers: Tensor
    root: Tensor
    normals: Tensor
    duals: Tensor
    right: Tensor
    goal: Tensor
    tolerance: Tensor
    step: float
    central: bool


class Formulation(ABC):
    """A batch of n problems, the *draws*. Each is to minimize the largest of its terms over `x`, real and `(n, size)`,
    within a feasible set and with each of its constraints at most 0.

    While autograd records, the terms, their gradient and the limits must be differentiable in `x` and in the draws'
    data. That is all that `momentum.py` and `implicit.py` need to differentiate a solution.
    """

    @property
    @abstractmethod
    def feasible_set(self) -> FeasibleSet:
        """The layout of `x`, and its limits."""

    @property
    def constraints(self) -> int:
        """How many there are."""
        return 0

    @abstractmethod
    def take(self, draws: Tensor) -> Self:
        """The same for the draws with these indices, which may repeat."""

    @abstractmethod
    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        """The terms and then the constraints, `(n, columns)`, and their gradient in `x`, for instance `by_autograd`."""

    @property
    def fixed_levels(self) -> Levels | None:
        """Levels that suit every point, if the range of the terms is known."""
        return None

    def levels(self, x: Tensor) -> Levels:
        """The scale on which a search from `x` compares terms, and to which its tolerance refers."""
        return self.fixed_levels or measured_levels(self.terms, self.feasible_set, self.constraints, x)

    def plain(self, x: Tensor) -> Tensor:
        """An `x` that stands for the same and suits a polish, if some variables only speed up the way to it."""
        return x

    def solved_adjoint(self, system: Adjoint) -> tuple[Tensor, Tensor] | None:
        """What `gmres` would return, if there is a faster way to it."""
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
