"""What the backward modes need to know of the function that a search minimized, and of its optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import to_design
from torchrelay.solvers.gradient.factored_mse import FactoredMse, constants_of
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.packing import BLOCKS_PER_SENDER, unpack_factors
from torchrelay.utils.devices import to_double

Terms = Callable[[Any, Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]
"""From the constants and `x` to the terms `(n, terms)`, and to the map from their weights to the gradient."""


class Model(NamedTuple):
    """The objective and the design as functions of a search's variables `x`. Autograd can go through all of them."""

    terms: Callable[[Problem], Terms]
    """For problems of this size and precision."""
    constants: Callable[[Problem], tuple[Any, Tensor]]
    """A named tuple of tensors, batch first, and the factor `(n,)` that takes the terms to the objective's units."""
    design: Callable[[Problem, Tensor], tuple[Tensor, Tensor]]
    """The `(B, F)` that `x` stands for."""
    limited: slice
    """The blocks of `x` whose length may not exceed 1."""
    quick_slope: Callable[[Problem, Tensor, Tensor], Tensor] | None = None
    """A `Kernel.slope` so fast that its differences are cheaper than autograd's product with the Hessian."""


FACTORED = Model(
    terms=lambda problem: FactoredMse(problem).terms,
    constants=constants_of,
    design=lambda problem, x: to_design(problem, unpack_factors(problem, x)),
    limited=slice(None, None, BLOCKS_PER_SENDER),
)


class Optimum(NamedTuple):
    """Where a search ended, batch first."""

    x: Tensor
    mse: Tensor
    multipliers: Tensor
    """`(n, terms)`, summing to 1."""
    tied: Tensor
    """`(n, terms)`: whether a term attains the maximum."""
    scale: Tensor
    """`(n, blocks, rows)`, the inverse curvature of each row."""
    residual: Tensor
    near: Tensor
    """`(n,)`: whether it is close enough to the optimum for the gradient of the optimal value."""

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome, mse: Tensor, near: Tensor) -> "Optimum":
        terms = problem.objective.terms(problem.weights.detach() * mse, problem.topology)
        # Of a term's multiplier and its distance from the maximum, one tends to zero.
        tied = outcome.multipliers > 1 - terms / terms.amax(-1, keepdim=True)
        return cls(outcome.x, mse, outcome.multipliers, tied, outcome.scale, outcome.residual, near)

    def take(self, draws: Tensor) -> "Optimum":
        """Some draws in double precision, where `Problem.in_double` puts them."""
        device = to_double(self.residual[:0]).device
        return Optimum._make(to_double(x[draws]) if x.is_floating_point() else x[draws].to(device) for x in self)
