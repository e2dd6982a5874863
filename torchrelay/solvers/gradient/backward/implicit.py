"""The implicit backward mode: the envelope theorem for the optimal value, the KKT system for all else."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.backward.deferred import Cotangents
from torchrelay.solvers.gradient.backward.envelope import split_cotangent, value_surrogate
from torchrelay.solvers.gradient.backward.gauge import WithoutGauge
from torchrelay.solvers.gradient.backward.kkt import following
from torchrelay.solvers.gradient.backward.model import Model, Optimum
from torchrelay.solvers.gradient.backward.polish import STATIONARY

_GOAL = 1e-4  # the relative residual at which the linear solve stops
_ENOUGH = 1e-3  # and the most that counts as reliable if it runs out of steps
_MOST_DRIFT = 3e-2


def implicit_surrogate(model: Model, optimum: Optimum, problem: Problem, cotangents: Cotangents) -> Tensor:
    """Only a draw whose loss holds more than tied terms needs a linear solve, and for that a stationary point."""
    problem = problem.in_double()
    mse = torch.zeros_like(optimum.mse) if cotangents.mse is None else cotangents.mse
    amounts, rest = split_cotangent(problem, optimum.tied, mse)
    cotangents = cotangents._replace(mse=rest)
    beyond, stationary = cotangents.in_use(), optimum.residual < STATIONARY
    amounts = amounts.masked_fill((beyond & ~stationary).unsqueeze(1), torch.nan)
    total = value_surrogate(model, problem, optimum, amounts)
    draws = (beyond & stationary).nonzero().flatten()
    if not len(draws):
        return total
    return total.index_add(
        0, draws, _design_surrogate(model, optimum.take(draws), problem[draws], cotangents.take(draws))
    )


def _design_surrogate(model: Model, optimum: Optimum, problem: Problem, cotangents: Cotangents) -> Tensor:
    x = optimum.x.detach().requires_grad_()
    at_fixed_x = cotangents.times(problem.scored(*WithoutGauge.apply(*model.design(problem, x))))
    (v,) = torch.autograd.grad(at_fixed_x.sum(), x, retain_graph=True)
    found = following(model, problem, optimum, v, _GOAL)
    sound = (found.residual <= _ENOUGH) & (found.drift <= _MOST_DRIFT)
    return (at_fixed_x + found.surrogate) * torch.where(sound, 1, torch.nan)
