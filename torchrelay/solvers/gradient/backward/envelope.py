"""The gradient of the optimal value. By the envelope theorem it is that of the Lagrangian at fixed variables.

Short of the optimum, the Lagrangian still has a slope in the variables, and the gradient is off by a few times as
much. That matters at a high SNR, where signals must line up far more exactly than the value shows. Such a draw is
polished, and if it is still steep then, its variables follow the channels until the slope is accounted for.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.backward.deferred import Cotangents, inner
from torchrelay.solvers.gradient.backward.kkt import following, prices
from torchrelay.solvers.gradient.backward.model import Model, Optimum
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.utils.tensors import energy

_LOOSEST_TOLERANCE = 1e-2
# A search that did not stop by itself has settled if its residual, and its gain over the last iterations, are small.
_SETTLED, _LAST_ITERATIONS = 2e-3, 10
# Slopes in the variables over that in the channels, both for relative changes.
_MOST_SLOPE, _SLOPE_GOAL = 0.04, 0.004
_ROUNDING = 1e-6

Polish = Callable[[Problem, Tensor, Tensor], Outcome]
"""Goes on from `x` and the multipliers."""


def near_optimal(outcome: Outcome, converged: Tensor) -> Tensor:
    """`(n,)`: whether a search came close enough for the gradient of the optimal value."""
    earlier = outcome.iterations - _LAST_ITERATIONS
    before = outcome.history.gather(1, earlier.clamp_min(0).unsqueeze(1)).squeeze(1)
    settled = (earlier >= 0) & (before <= (1 + _SETTLED) * outcome.value) & (outcome.residual < _SETTLED)
    return settled | (converged & (outcome.residual < _LOOSEST_TOLERANCE))


def envelope_surrogate(
    model: Model, polish: Polish, optimum: Optimum, problem: Problem, cotangents: Cotangents
) -> Tensor:
    """The envelope mode: a draw whose loss holds more than tied terms has no gradient."""
    assert cotangents.mse is not None
    amounts, rest = split_cotangent(problem, optimum.tied, cotangents.mse)
    amounts = amounts.masked_fill(rest.any(1, keepdim=True), torch.nan)
    return value_surrogate(model, problem, optimum, amounts, polish)


def split_cotangent(problem: Problem, tied: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor]:
    """Take a cotangent of the MSE apart: the amounts `(n, terms)` of the tied terms in it, and the rest `(n, J)`."""
    objective, topology, weights = problem.objective, problem.topology, problem.weights.detach().to(cotangent.dtype)
    amounts = objective.terms(cotangent * weights, topology) / objective.terms(weights.square(), topology)
    amounts = amounts.where(tied, 0)
    along = objective.for_receivers(amounts, topology) * weights
    rest = cotangent - along
    negligible = rest.abs().amax(-1, keepdim=True) <= _ROUNDING * along.abs().amax(-1, keepdim=True)
    return amounts, rest.masked_fill(negligible, 0)


def value_surrogate(
    model: Model, problem: Problem, optimum: Optimum, amounts: Tensor, polish: Polish | None = None
) -> Tensor:
    """`(n,)`, with the gradient of a loss that holds these `amounts` of the tied terms."""
    wanted = optimum.near & (amounts.abs().sum(1) > 0)
    value = _optimal_value(model, problem, optimum, wanted, polish)
    # Every tied term follows the optimal value. What its own weights add to it is no change of an MSE.
    own = problem.objective.terms(problem.weights * optimum.mse, problem.topology)
    return (amounts * (value.unsqueeze(1) - own)).sum(1)


def _optimal_value(model: Model, problem: Problem, optimum: Optimum, wanted: Tensor, polish: Polish | None) -> Tensor:
    """`(n,)`, with its gradient. Only the `wanted` draws are worth further work."""
    constants, ceiling = model.constants(problem)
    x, fixed = optimum.x.detach().requires_grad_(), constants._make(c.detach().requires_grad_() for c in constants)
    lagrangian = (optimum.multipliers * model.terms(problem)(fixed, x)[0]).sum(1)
    slope, *gradients = torch.autograd.grad(lagrangian.sum(), (x, *fixed))
    value = lagrangian.detach() + sum(inner(g, c - c.detach()) for g, c in zip(gradients, constants, strict=True))

    with torch.no_grad():
        sizes = x.square().sum((2, 3), keepdim=True)
        slope = slope.addcmul(prices(x, slope, model.limited), x)
        in_channels = sum(_relative(g, c) for g, c in zip(gradients, constants, strict=True) if c.is_complex())
        share = (inner(slope, sizes * slope) / in_channels).sqrt()
        draws = (wanted & (share > _MOST_SLOPE)).nonzero().flatten()
    if not len(draws):
        return ceiling * value

    steep, problem = optimum.take(draws), problem[draws].in_double()
    if polish is not None:
        fine = polish(problem, optimum.x[draws].to(steep.x.device), steep.multipliers)
        closer = _optimal_value(model, problem, Optimum.of(problem, fine, steep.mse, steep.near), steep.near, None)
        return (ceiling * value).index_copy(0, draws, closer.to(value.dtype).to(value.device))
    steep = steep._replace(scale=sizes[draws].squeeze(-1).expand_as(steep.scale))
    found = following(model, problem, steep, slope[draws], _SLOPE_GOAL / share[draws])
    sound = torch.where(found.residual * share[draws] <= _MOST_SLOPE, 1, torch.nan)
    return ceiling * value.index_add(0, draws, sound * (found.surrogate - found.surrogate.detach()))


def _relative(gradient: Tensor, matrices: Tensor) -> Tensor:
    """`(n,)`: the squared length of the gradient, for changes relative to each matrix."""
    return (energy(gradient) * energy(matrices)).sum(1)
