"""The implicit backward mode: the envelope theorem for the optimal value, the KKT system for all else."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.backward.deferred import Cotangents, length
from torchrelay.solvers.gradient.backward.envelope import split_cotangent, value_surrogate
from torchrelay.solvers.gradient.backward.gauge import WithoutGauge
from torchrelay.solvers.gradient.backward.kkt import following
from torchrelay.solvers.gradient.backward.model import Model, Optimum
from torchrelay.solvers.gradient.backward.polish import STATIONARY

_GOAL = 1e-4  # the relative residual at which the linear solve stops
_ENOUGH = 1e-3  # and the most that counts as reliable if it runs out of steps
_MOST_DRIFT = 3e-2
_STATIONARY_LOSS = 0.1  # Below this slope, relative to the loss's size, those three limits widen in proportion.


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
        0, draws, design_surrogate(model, optimum.take(draws), problem[draws], cotangents.take(draws))
    )


def design_surrogate(model: Model, optimum: Optimum, problem: Problem, cotangents: Cotangents) -> Tensor:
    x = optimum.x.detach().requires_grad_()
    design = problem.scored(*WithoutGauge.apply(*model.design(problem, x)))
    at_fixed_x = cotangents.times(design)
    (v,) = torch.autograd.grad(at_fixed_x.sum(), x, retain_graph=True)
    # A loss that computes the objective again from the design is stationary, and its `v` is only the polish's error.
    share = (length(v) * length(x) / (_STATIONARY_LOSS * cotangents.size(design))).nan_to_num(0).clamp(1e-12, 1)
    found = following(model, problem, optimum, v, _GOAL / share)
    sound = (found.residual * share <= _ENOUGH) & (found.drift * share <= _MOST_DRIFT)
    return (at_fixed_x + found.surrogate) * torch.where(sound, 1, torch.nan)
