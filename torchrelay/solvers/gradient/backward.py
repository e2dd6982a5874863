"""The gradients of an optimal design, for any formulation. They are worked out only if a backward pass asks.

A loss that holds only MSEs which tie for the worst follows the optimal value, and the envelope theorem gives its
gradient. Any other needs the implicit gradient, and for that a stationary point. `optim/implicit.py` has both methods.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.optim.implicit import (
    MOST_ERROR,
    STATIONARY,
    Optimum,
    implicit_gradient,
    is_stationary,
    polish_stages,
    response,
    restart,
)
from torchrelay.optim.search import Outcome, Settings
from torchrelay.solvers.autograd import Cause, Report, current_report
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.utils.tensors import energy, finite_draws, for_draws, inner, map_tensors

_LOOSEST_TOLERANCE = 1e-2
# A search that did not stop by itself has settled if its residual, and its gain over the last iterations, are small.
_SETTLED, _LAST_ITERATIONS = 2e-3, 10
_MOST_SLOPE = 0.04  # in the variables over that in the channels, both for relative changes
_ROUNDING = 1e-6
_STATIONARY_LOSS = 0.1  # Below this slope, relative to the loss's size, the implicit gradient's errors count less.


class Cotangents(NamedTuple):
    """A loss's gradient in each part of a design, or None where the loss does not use that part."""

    B: Tensor | None = None
    F: Tensor | None = None
    W: Tensor | None = None
    mse: Tensor | None = None

    def in_use(self) -> Tensor:
        """`(n,)`: whether any is not zero."""
        return torch.stack([part.flatten(1).any(1) for part in self if part is not None]).any(0)


class Found(NamedTuple):
    """What a backward pass needs of the forward pass."""

    formulation: RelayFormulation
    outcome: Outcome
    near: Tensor
    """`(n,)`: whether a search came close enough to the optimum for the gradient of its value."""
    settings: Settings
    polished: bool


def is_near_optimal(outcome: Outcome, converged: Tensor) -> Tensor:
    earlier = outcome.iterations - _LAST_ITERATIONS
    gain = outcome.history.gather(1, earlier.clamp_min(0).unsqueeze(1)).squeeze(1) - outcome.value
    settled = (earlier >= 0) & (gain <= _SETTLED * outcome.value.abs()) & (outcome.residual < _SETTLED)
    return settled | (converged & (outcome.residual < _LOOSEST_TOLERANCE))


def attach_gradient(problem: Problem, result: Result, found: Found) -> Result:
    """Make the design of `result`, which has no graph, depend on the tensors of `problem`.

    Without a polish, only its MSE does.
    """
    assert result.mse is not None
    names = ScoredDesign._fields if found.polished else ("mse",)
    pull_back = partial(_gradients, found, result.mse, current_report())
    tensors = (problem.in_double() if found.polished else problem).tensors()
    parts = _Deferred.apply(pull_back, {name: getattr(result, name) for name in names}, *tensors)
    return replace(result, **dict(zip(names, parts, strict=True)))


def _gradients(found: Found, mse: Tensor, report: Report, cotangents: Cotangents) -> list[Tensor]:
    """The loss's gradient in each of the problem's tensors. It is NaN for a draw that has none."""
    formulation, outcome, near, settings, polished = found
    problem, optimum = formulation.problem, Optimum.of(formulation, outcome)
    totals, causes = [torch.zeros_like(x) for x in problem.tensors()], {}
    if cotangents.mse is not None and not isinstance(problem.objective, CovarianceObjective):
        amounts, rest = _split_by_terms(problem, optimum.tied, cotangents.mse)
        cotangents, wanted = cotangents._replace(mse=rest), near & amounts.any(1)
        if wanted.any():
            most = _MOST_SLOPE if polished else formulation.steepest_unpolished
            stages = [stage for stage in polish_stages(outcome, settings) if stage.tolerance < STATIONARY][:3]
            gradients, causes[Cause.STEEP] = _of_the_value(formulation, outcome, optimum, wanted, most, stages)
            # Every tied term follows the optimal value. What its own weights add to it is no change of an MSE.
            own = problem.objective.for_receivers(amounts, problem.topology) * mse
            totals = [
                for_draws(amounts.sum(1), x) * gradient - (own if x is problem.weights else 0)
                for gradient, x in zip(gradients, problem.tensors(), strict=True)
            ]

    beyond = cotangents.in_use()
    served = beyond & (polished and is_stationary(formulation, outcome, optimum))
    causes[Cause.UNSETTLED if polished else Cause.BEYOND_THE_VALUE] = beyond & ~served
    if served.any():
        draws, some = served.nonzero().flatten(), map_tensors(lambda values: values[served], cotangents)
        gradients, error = _of_the_design(formulation.take(draws), optimum.take(draws), some)
        totals = [total.index_add(0, draws, gradient) for total, gradient in zip(totals, gradients, strict=True)]
        causes[Cause.NOT_UNIQUE] = served.index_copy(0, draws, ~(error <= MOST_ERROR))

    for cause, lost in causes.items():
        if lost.any():
            # The filter knows of the other causes itself.
            report(cause, int((lost & near & finite_draws(*(x for x in cotangents if x is not None))).sum()))
            totals = [total.masked_fill(for_draws(lost, total), torch.nan) for total in totals]
    return totals


def _split_by_terms(problem: Problem, tied: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor]:
    """Take a cotangent of the MSE apart: the amounts `(n, terms)` of the tied terms in it, and the rest `(n, J)`."""
    objective, topology, weights = problem.objective, problem.topology, problem.weights.detach().to(cotangent.dtype)
    amounts = objective.terms(cotangent * weights, topology) / objective.terms(weights.square(), topology)
    amounts = amounts.where(tied, 0)
    along = objective.for_receivers(amounts, topology) * weights
    rest = cotangent - along
    negligible = rest.abs().amax(-1, keepdim=True) <= _ROUNDING * along.abs().amax(-1, keepdim=True)
    return amounts, rest.masked_fill(negligible, 0)


def _of_the_value(
    formulation: RelayFormulation,
    outcome: Outcome,
    optimum: Optimum,
    wanted: Tensor,
    most_slope: float,
    stages: Sequence[Settings],
) -> tuple[list[Tensor], Tensor]:
    """The gradient of the optimal value, and `(n,)` the `wanted` draws for which it is not right.

    Short of the optimum, the Lagrangian still has a slope in the variables, and the gradient is off by a few times as
    much. That matters at a high SNR, where signals must line up far more exactly than the value shows. Such a draw
    goes through the `stages` of a polish until its slope is small.
    """
    feasible, data = formulation.feasible_set, formulation.problem.tensors()
    gradients = formulation.value_gradients(optimum)
    channels = [(gradient, x) for gradient, x in zip(gradients, data, strict=True) if x.is_complex()]
    in_channels = sum((energy(gradient) * energy(x)).reshape(len(x), -1).sum(1) for gradient, x in channels)
    in_variables = inner(feasible.block_sums(optimum.slope.square()), feasible.block_sums(optimum.x.square()))
    steep = wanted & (in_variables > most_slope**2 * in_channels)
    if not stages or not steep.any():
        return gradients, steep

    draws = steep.nonzero().flatten()
    exact = formulation.on(formulation.problem[draws].in_double())
    fine = exact.search(restart(exact, outcome.take(draws)), stages[0])
    closer, still = _of_the_value(exact, fine, Optimum.of(exact, fine), fine.value.isfinite(), _MOST_SLOPE, stages[1:])
    gradients = [g.index_copy(0, draws, new.to(g.dtype).to(g.device)) for g, new in zip(gradients, closer, strict=True)]
    return gradients, steep.index_copy(0, draws, still.to(steep.device))


@torch.enable_grad()
def _of_the_design(
    formulation: RelayFormulation, optimum: Optimum, cotangents: Cotangents
) -> tuple[list[Tensor], Tensor]:
    """The gradient of a loss on the design, and an estimate `(n,)` of its relative error."""
    x, recorded = optimum.x.detach().requires_grad_(), formulation.recorded()
    problem, data = recorded.problem, recorded.problem.tensors()
    # A direct path in the same slot is a reference for the phase of F.
    free_phase = not problem.topology.full_duplex or problem.extras.direct is None
    B, F = _WithoutGauge.apply(*recorded.design(recorded.feasible_set.hold(x, optimum.active)), free_phase)
    design = (B, F) if cotangents.W is None and cotangents.mse is None else problem.scored(B, F)
    parts = [part for part, given in zip(design, cotangents, strict=False) if given is not None]
    given = [given for given in cotangents if given is not None]
    v, *at_fixed_x = torch.autograd.grad(parts, (x, *data), given, materialize_grads=True)
    # A loss that computes the objective again from the design is stationary, and its `v` is only the polish's error.
    share = (response([v], [x]) / (_STATIONARY_LOSS * response(given, parts))).nan_to_num(0).clamp(1e-12, 1)
    through_x, error = implicit_gradient(recorded, optimum, v, data, share)
    return [a + b for a, b in zip(at_fixed_x, through_x, strict=True)], error


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pull_back: Callable[[Cotangents], list[Tensor]], parts: dict[str, Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.pull_back, ctx.names = pull_back, list(parts)
        ctx.set_materialize_grads(False)
        return tuple(part.clone() for part in parts.values())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(part is None for part in cotangents):
            return (None,) * len(ctx.needs_input_grad)
        return None, None, *ctx.pull_back(Cotangents(**dict(zip(ctx.names, cotangents, strict=True))))


class _WithoutGauge(torch.autograd.Function):
    """Takes out of the cotangents what they have along `B_j -> B_j U_j` (unitary) and along a free phase of `F`.

    The optimum is free in those directions. Of all the derivatives that it could have, this picks the smallest.
    """

    @staticmethod
    def forward(ctx: Any, B: Tensor, F: Tensor, free_phase: bool) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(B, F)
        ctx.free_phase = free_phase
        ctx.set_materialize_grads(False)
        return B.clone(), F.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dB: Tensor | None, dF: Tensor | None) -> tuple[Tensor | None, ...]:
        B, F = ctx.saved_tensors
        if dB is not None:
            # The nearest B A with skew-Hermitian A solves a Lyapunov equation in B^H B.
            powers, V = torch.linalg.eigh(B.mH @ B)
            twist = V.mH @ (B.mH @ dB - dB.mH @ B) @ V
            dB = dB - B @ V @ (twist / (powers.unsqueeze(-1) + powers.unsqueeze(-2) + 1e-14)) @ V.mH
        if dF is not None and ctx.free_phase:
            dF = dF - 1j * F * for_draws(inner(1j * F, dF) / inner(F, F).clamp_min(1e-300), F)
        return dB, dF, None
