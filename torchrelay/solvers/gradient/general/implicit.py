"""The implicit gradient of a general optimum.

Scaling `x` onto the limits that it presses against leaves a problem without limits, in which they are constants like
any other. `backward/kkt.py` then needs to keep only the ties between terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.backward.deferred import Cotangents
from torchrelay.solvers.gradient.backward.envelope import split_cotangent
from torchrelay.solvers.gradient.backward.implicit import design_surrogate
from torchrelay.solvers.gradient.backward.model import Model, Optimum
from torchrelay.solvers.gradient.backward.polish import STATIONARY
from torchrelay.solvers.gradient.general.limits import node_limits
from torchrelay.solvers.gradient.general.model import constants_of, squeezed_terms, terms_at
from torchrelay.solvers.gradient.general.variables import to_matrices
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome


class _Held(NamedTuple):
    problem: Problem
    pressed: Tensor
    unit: Tensor

    def point(self, x: Tensor) -> Tensor:
        return node_limits(self.problem).held(x, self.pressed)

    def terms(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The terms in units, and the map from their weights to a gradient that autograd can go through."""
        x = x if x.requires_grad else x.detach().requires_grad_()
        with torch.enable_grad():
            terms = terms_at(self.problem, self.point(x), first_order=False) / self.unit

        def slope(shares: Tensor) -> Tensor:
            return torch.autograd.grad(terms, x, shares, retain_graph=True, create_graph=torch.is_grad_enabled())[0]

        return terms, slope

    def model(self) -> Model:
        return Model(
            terms=lambda _: _Held.terms,
            constants=lambda _: (self, self.unit.squeeze(1)),
            design=lambda problem, x: to_matrices(self.point(x), problem.H, problem.extras),
            limited=slice(0),
        )


def general_surrogate(outcome: Outcome, problem: Problem, cotangents: Cotangents) -> Tensor:
    """A `Surrogate` for the stationary `outcome`. An optimal MSE needs no linear solve."""
    problem, x, multipliers = problem.in_double(), outcome.x, outcome.multipliers
    fixed = problem.detach()
    constants, limits = constants_of(fixed, x), node_limits(fixed)
    gradient = squeezed_terms(fixed, constants, x)[1](multipliers)
    _, pressed = limits.tangent(x, gradient, limits.project(x, limits.no_flags(x))[1])
    held = _Held(problem, pressed, constants.unit)
    terms, mse = terms_at(problem, held.point(x)), fixed.mse(*to_matrices(x, fixed.H, fixed.extras))
    # Of a term's multiplier and its distance from the maximum, one tends to zero.
    tied = multipliers > (constants.origin - terms.detach()) / constants.unit

    total = torch.zeros_like(outcome.value)
    if cotangents.mse is not None and not isinstance(problem.objective, CovarianceObjective):
        amounts, rest = split_cotangent(problem, tied, cotangents.mse)
        own = problem.objective.terms(problem.weights * mse, problem.topology)
        if problem.backward == "envelope":
            amounts, rest = amounts.masked_fill(rest.any(1, keepdim=True), torch.nan), 0 * rest
        total = (amounts * ((multipliers * terms).sum(1, keepdim=True) - own)).sum(1)
        cotangents = cotangents._replace(mse=rest)
    draws = (cotangents.in_use() & (outcome.residual < STATIONARY)).nonzero().flatten()
    if not len(draws):
        return total
    optimum = Optimum(x, mse, multipliers, tied, outcome.scale, outcome.residual, tied.any(1)).take(draws)
    some = _Held(problem[draws], pressed[draws], constants.unit[draws])
    return total.index_add(0, draws, design_surrogate(some.model(), optimum, some.problem, cotangents.take(draws)))
