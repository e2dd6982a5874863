"""The gradients of an optimal design, for any formulation. They are worked out only if a backward pass asks.

A loss that holds only MSEs which tie for the worst follows the optimal value, and the envelope theorem gives its
gradient. Any other needs the implicit gradient, and for that a stationary point. `optim/implicit.py` has both methods.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.optim.implicit import STATIONARY, Optimum, lagrangian, polish_from, solve_adjoint
from torchrelay.optim.search import Outcome, Settings
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.utils.devices import to_double
from torchrelay.utils.tensors import energy, inner, map_tensors

_LOOSEST_TOLERANCE = 1e-2
# A search that did not stop by itself has settled if its residual, and its gain over the last iterations, are small.
_SETTLED, _LAST_ITERATIONS = 2e-3, 10
# Slopes in the variables over that in the channels, both for relative changes.
_MOST_SLOPE, _SLOPE_GOAL = 0.04, 0.004
_ROUNDING = 1e-6

_GOAL = 1e-4  # the relative residual at which the adjoint solve stops
_ENOUGH = 1e-3  # and the most that counts as reliable if it runs out of steps
_MOST_DRIFT = 3e-2
_STATIONARY_LOSS = 0.1  # Below this slope, relative to the loss's size, those three limits widen in proportion.


class Cotangents(NamedTuple):
    """A loss's gradient in each part of a design, or None where the loss does not use that part."""

    B: Tensor | None
    F: Tensor | None
    W: Tensor | None
    mse: Tensor | None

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
        return reduce(torch.add, [_length(given) * _length(part) for given, part in pairs if given is not None])


class Found(NamedTuple):
    """What a backward pass needs of the forward pass."""

    formulation: RelayFormulation
    outcome: Outcome
    near: Tensor
    """`(n,)`: whether a search came close enough to the optimum for the gradient of its value."""
    polish: Settings | None
    """The settings under which a draw may still be polished, or None if all have been."""


@torch.no_grad()
def polish(formulation: RelayFormulation, outcome: Outcome, settings: Settings) -> Outcome:
    """Go on until the point is stationary. `formulation` is in double precision."""
    return formulation.search(*polish_from(formulation, outcome, settings))


def is_near_optimal(outcome: Outcome, converged: Tensor) -> Tensor:
    earlier = outcome.iterations - _LAST_ITERATIONS
    gain = outcome.history.gather(1, earlier.clamp_min(0).unsqueeze(1)).squeeze(1) - outcome.value
    settled = (earlier >= 0) & (gain <= _SETTLED * outcome.value.abs()) & (outcome.residual < _SETTLED)
    return settled | (converged & (outcome.residual < _LOOSEST_TOLERANCE))


def attach_gradient(problem: Problem, result: Result, found: Found) -> Result:
    """Make the design of `result`, which has no graph, depend on the tensors of `problem`.

    Without a polish, only its MSE does.
    """
    design = ScoredDesign._make(getattr(result, name) for name in ScoredDesign._fields)

    def surrogate(recorded: Problem, cotangents: Cotangents) -> Tensor:
        exact = recorded.in_double() if found.polish is None else recorded
        return _surrogate(found._replace(formulation=found.formulation.on(exact)), design.mse, cotangents)

    attached = ScoredDesign(*_Deferred.apply(problem, surrogate, design, *problem.tensors()))
    return replace(result, **attached._asdict()) if found.polish is None else replace(result, mse=attached.mse)


def _surrogate(found: Found, mse: Tensor, cotangents: Cotangents) -> Tensor:
    """`(n,)` numbers whose gradient in the problem's tensors is that of the loss, and NaN where it has none."""
    formulation, outcome, near, polish_settings = found
    problem, optimum = formulation.problem, Optimum.of(_fixed(formulation), outcome)
    total = torch.zeros_like(outcome.value)
    if cotangents.mse is not None and not isinstance(problem.objective, CovarianceObjective):
        amounts, rest = _split_by_terms(problem, optimum.tied, cotangents.mse)
        value = _optimal_value(formulation, outcome, optimum, near & amounts.any(1), polish_settings)
        # Every tied term follows the optimal value. What its own weights add to it is no change of an MSE.
        own = problem.objective.terms(problem.weights * mse, problem.topology)
        total, cotangents = (amounts * (value.unsqueeze(1) - own)).sum(1), cotangents._replace(mse=rest)

    beyond = cotangents.in_use()
    served = beyond & (outcome.residual < STATIONARY) & (polish_settings is None)
    # A gradient of NaN tells the filter in `solve` that a draw has none.
    total = total + torch.where(beyond & ~served, torch.nan, 0) * sum(inner(x, x) for x in _learned(problem))
    draws = served.nonzero().flatten()
    if not len(draws):
        return total
    some = map_tensors(lambda values: values[draws], cotangents)
    return total.index_add(0, draws, _design_surrogate(formulation.take(draws), optimum.take(draws), some))


def _split_by_terms(problem: Problem, tied: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor]:
    """Take a cotangent of the MSE apart: the amounts `(n, terms)` of the tied terms in it, and the rest `(n, J)`."""
    objective, topology, weights = problem.objective, problem.topology, problem.weights.detach().to(cotangent.dtype)
    amounts = objective.terms(cotangent * weights, topology) / objective.terms(weights.square(), topology)
    amounts = amounts.where(tied, 0)
    along = objective.for_receivers(amounts, topology) * weights
    rest = cotangent - along
    negligible = rest.abs().amax(-1, keepdim=True) <= _ROUNDING * along.abs().amax(-1, keepdim=True)
    return amounts, rest.masked_fill(negligible, 0)


def _optimal_value(
    formulation: RelayFormulation, outcome: Outcome, optimum: Optimum, wanted: Tensor, settings: Settings | None
) -> Tensor:
    """`(n,)`, with its gradient. Only the `wanted` draws are worth further work.

    Short of the optimum, the Lagrangian still has a slope in the variables, and the gradient is off by a few times as
    much. That matters at a high SNR, where signals must line up far more exactly than the value shows. Such a draw is
    polished, and if it is still steep then, its variables follow the channels until the slope is accounted for.
    """
    problem = replace(formulation.problem, init=None)
    x, leaves = optimum.x.detach().requires_grad_(), problem.map_tensors(lambda x: x.detach().requires_grad_())
    value = lagrangian(formulation.on(leaves), optimum._replace(x=x))
    slope, *gradients = torch.autograd.grad(value.sum(), (x, *leaves.tensors()), materialize_grads=True)
    pairs = list(zip(gradients, problem.tensors(), strict=True))
    value = value.detach() + sum(inner(gradient, data - data.detach()) for gradient, data in pairs)

    with torch.no_grad():
        feasible = _fixed(formulation).feasible_set
        sizes = feasible.for_rows(feasible.block_sums(x.square()))
        in_channels = sum((energy(g) * energy(data)).flatten(1).sum(1) for g, data in pairs if data.is_complex())
        share = (inner(slope, feasible.scaled(slope, sizes)) / in_channels).sqrt()
        most = _MOST_SLOPE if settings is None else formulation.steepest_unpolished
        draws = (wanted & (share > most)).nonzero().flatten()
    if not len(draws):
        return value

    steep = formulation.on(problem[draws].in_double())
    if settings is not None:
        fine = polish(_fixed(steep), outcome.take(draws), settings)
        closer = _optimal_value(steep, fine, Optimum.of(_fixed(steep), fine), fine.value.isfinite(), None)
        return value.index_copy(0, draws, closer.to(value.dtype).to(value.device))
    point = optimum._replace(scale=sizes).take(draws)
    adjoint = solve_adjoint(steep, point, to_double(slope[draws]), _SLOPE_GOAL / share[draws])
    sound = torch.where(adjoint.residual * share[draws] <= _MOST_SLOPE, 1, torch.nan)
    return value.index_add(0, draws, sound * (adjoint.surrogate - adjoint.surrogate.detach()))


def _design_surrogate(formulation: RelayFormulation, optimum: Optimum, cotangents: Cotangents) -> Tensor:
    x = optimum.x.detach().requires_grad_()
    B, F = formulation.design(formulation.feasible_set.hold(x, optimum.active))
    design = formulation.problem.scored(*_WithoutGauge.apply(B, F))
    at_fixed_x = cotangents.times(design)
    (v,) = torch.autograd.grad(at_fixed_x.sum(), x, retain_graph=True)
    # A loss that computes the objective again from the design is stationary, and its `v` is only the polish's error.
    share = (_length(v) * _length(x) / (_STATIONARY_LOSS * cotangents.size(design))).nan_to_num(0).clamp(1e-12, 1)
    adjoint = solve_adjoint(formulation, optimum, v, _GOAL / share)
    sound = (adjoint.residual * share <= _ENOUGH) & (adjoint.drift * share <= _MOST_DRIFT)
    return (at_fixed_x + adjoint.surrogate) * torch.where(sound, 1, torch.nan)


def _fixed(formulation: RelayFormulation) -> RelayFormulation:
    """A copy for use without a gradient, since a formulation keeps what it has worked out."""
    return formulation.on(formulation.problem.detach())


def _learned(problem: Problem) -> list[Tensor]:
    return [x for x in problem.tensors() if x.requires_grad]


def _length(x: Tensor) -> Tensor:
    return x.detach().flatten(1).norm(dim=1)


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, problem: Problem, surrogate: Callable[..., Tensor], design: ScoredDesign, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.problem, ctx.surrogate = problem, surrogate
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(part.clone() for part in design)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[3:]
        inputs = (x.detach().requires_grad_(need) for x, need in zip(ctx.saved_tensors, needs, strict=True))
        problem = ctx.problem.map_tensors(lambda _: next(inputs))
        found: Iterator[Tensor] = map(torch.zeros_like, _learned(problem))
        if any(part is not None for part in cotangents):
            with torch.enable_grad():
                total = ctx.surrogate(problem, Cotangents(*cotangents)).sum()
            found = iter(torch.autograd.grad(total, _learned(problem), materialize_grads=True))
        return None, None, None, *(next(found) if need else None for need in needs)


class _WithoutGauge(torch.autograd.Function):
    """Takes out of the cotangents what they have along `B_j -> B_j U_j` (unitary) and along the phase of `F`.

    The optimum is free in those directions. Of all the derivatives that it could have, this picks the smallest.
    """

    @staticmethod
    def forward(ctx: Any, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(B, F)
        ctx.set_materialize_grads(False)
        return B.clone(), F.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dB: Tensor | None, dF: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        B, F = ctx.saved_tensors
        if dB is not None:
            # The nearest B A with skew-Hermitian A solves a Lyapunov equation in B^H B.
            powers, V = torch.linalg.eigh(B.mH @ B)
            twist = V.mH @ (B.mH @ dB - dB.mH @ B) @ V
            dB = dB - B @ V @ (twist / (powers.unsqueeze(-1) + powers.unsqueeze(-2) + 1e-14)) @ V.mH
        if dF is not None:
            turn = (F.conj() * dF).imag.sum((-2, -1)) / energy(F).clamp_min(1e-300)
            dF = dF - 1j * turn[..., None, None] * F
        return dB, dF
