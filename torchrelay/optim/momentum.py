"""Descent with momentum, whose every point is a smooth function of the data and the start, so that it can be unrolled.

L-BFGS is not: it accepts or rejects each step, and its curvature pairs amplify any small change. This iteration
descends on the merit of `step.py`, and never branches. Its steps stay in the stable range, which two probes beside
the point measure from time to time:

- a random one gives each row's curvature, whose inverse scales the row;
- the other, a power iteration, gives the largest curvature that is then left, whose inverse is the step length.

Source: B. T. Polyak, "Some methods of speeding up the convergence of iteration methods", USSR Computational
Mathematics and Mathematical Physics 4, 1964.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.optim.feasible import FeasibleSet
from torchrelay.optim.formulation import Formulation
from torchrelay.optim.levels import Levels
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.optim.step import TUNING

_BOLDNESS = 1.2  # the step length times the largest curvature
_MOMENTUM, _LOOKAHEAD = 0.75, 0.6  # the share of the last step that is repeated, and of the gradient's last change
_RAMP = 1  # the iterations until half the momentum
_STRIDE = 0.4  # the longest step, as the root sum of squares of each block's change relative to its length
_SHARPNESS = 3.0
_MULTIPLIER_RATE, _MOST_MULTIPLIER_STEP = 0.3, 0.35
_PROBE_LENGTH, _PROBE_PERIOD, _PROBE_MEMORY = 1e-2, 3, 0.7
# Over a block's energy. Longer steps in flat directions converge sooner, but make the result swing with the data.
_MOST_SCALE = 0.2


class _Merit(NamedTuple):
    value: Tensor
    """`(n,)`, the largest term."""
    lead: Tensor
    """`(n, terms)`: each term's level over their mean under `shares`."""
    shares: Tensor
    gradient: Tensor


class _Curvature(NamedTuple):
    rows: Tensor
    """`(n, all rows)`, the square of each row's."""
    scale: Tensor
    stiffest: Tensor
    """The scaled Hessian times a unit vector, which tends to its leading eigenvector."""


def momentum(formulation: Formulation, starts: Starts, settings: Settings) -> Outcome:
    """Take exactly `settings.iterations` steps from each start, and end on the last."""
    formulation, x, log_multipliers = formulation.take(starts.draws), starts.x, starts.multipliers.log()
    feasible, signs = formulation.feasible_set, _signs(x)
    merit_at = partial(_merit, formulation, formulation.levels(x))
    merit = merit_at(log_multipliers, x)
    history, before, last_gradient = [merit.value], x, merit.gradient
    curvature = _Curvature(x.new_zeros(()), feasible.for_rows(_sizes(feasible, x)), next(signs).expand_as(x))
    progress = torch.full_like(merit.value, TUNING.first_progress)

    for done in range(settings.iterations):
        if done < _PROBE_PERIOD or done % _PROBE_PERIOD == 0:
            bend = partial(_hessian_product, feasible, partial(merit_at, log_multipliers), x, merit.gradient)
            curvature = _probe(feasible, curvature, bend, x, signs, first=not done)
        steps = _BOLDNESS * curvature.scale * (_total(curvature.stiffest.square()) + 1).rsqrt()
        ramp = done / (done + _RAMP)
        gradient = merit.gradient.lerp(last_gradient, -_LOOKAHEAD * ramp)
        move = feasible.nearest(x.lerp(before, -_MOMENTUM * ramp) - feasible.scaled(gradient, steps), steps) - x
        move = move * (1 + _reach(feasible, move, x) / _STRIDE**2).rsqrt()
        rise = _MOST_MULTIPLIER_STEP * (merit.lead * (_MULTIPLIER_RATE / _MOST_MULTIPLIER_STEP)).tanh()
        progress = (move * merit.gradient).detach().sum(1).abs().lerp(progress, _MOMENTUM)

        before, last_gradient, x, log_multipliers = x, merit.gradient, x + move, (log_multipliers + rise).log_softmax(1)
        merit = merit_at(log_multipliers, x)
        history.append(merit.value)

    residual = progress / (1 - _MOMENTUM) + merit.lead.detach().amax(1)
    counts, best = torch.full_like(starts.spent, settings.iterations), torch.stack(history, 1).cummin(1).values
    return Outcome.without_constraints(x, merit.value, counts, residual, merit.shares, curvature.scale.detach(), best)


def _merit(formulation: Formulation, levels: Levels, log_multipliers: Tensor, x: Tensor) -> _Merit:
    terms, gradient = formulation.terms(x)
    level, to_terms = levels(terms)
    shares = log_multipliers.add(level, alpha=_SHARPNESS).softmax(1)
    return _Merit(terms.detach().amax(1), level - _total(shares * level), shares, gradient(to_terms(shares)))


def _hessian_product(
    feasible: FeasibleSet, merit_at: Callable[[Tensor], _Merit], x: Tensor, gradient: Tensor, direction: Tensor
) -> Tensor:
    """From the gradient a little way along `direction`."""
    length = _PROBE_LENGTH * _reach(feasible, direction, x).rsqrt()
    return (merit_at(x + length * direction).gradient - gradient) / length


def _probe(
    feasible: FeasibleSet,
    known: _Curvature,
    bend: Callable[[Tensor], Tensor],
    x: Tensor,
    signs: Iterator[Tensor],
    *,
    first: bool,
) -> _Curvature:
    """Measure the curvature once more, or twice at the start."""
    (rows, scale, stiffest), most = known, _MOST_SCALE * feasible.for_rows(_sizes(feasible, x))
    widths = feasible.row_sums(torch.ones_like(x[:1]))
    for again in range(1 + first):
        seen = feasible.row_sums(bend(feasible.scaled(next(signs), scale.sqrt())).square()) / (widths * scale)
        rows = seen if first and not again else seen.lerp(rows, _PROBE_MEMORY)
        scale = most * (1 + rows * most.square()).rsqrt()
    for _ in range(1 + first):
        # A little noise lets in a direction that has only now become the stiffest.
        probe, root = stiffest + 1e-2 * next(signs), scale.sqrt()
        stiffest = feasible.scaled(bend(feasible.scaled(probe * _total(probe.square()).rsqrt(), root)), root)
    return _Curvature(rows, scale, stiffest)


def _signs(x: Tensor) -> Iterator[Tensor]:
    """Random signs, the same for every draw and every call."""
    generator = torch.Generator().manual_seed(0)
    while True:
        yield from (2 * torch.randint(2, (16, 1, x.shape[1]), generator=generator, device="cpu") - 1).to(x)


def _sizes(feasible: FeasibleSet, x: Tensor) -> Tensor:
    return feasible.extents(x).square() + 1e-10


def _reach(feasible: FeasibleSet, move: Tensor, x: Tensor) -> Tensor:
    """The sum of squares of each block's `move` relative to its length."""
    return _total(feasible.block_sums(move.square()) / _sizes(feasible, x))


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)
