"""An iteration whose every point is a smooth function of the problem and the start, so that it can be unrolled.

The quasi-Newton search is not: it accepts or rejects each step, and its curvature pairs amplify any small change. This
one descends on the same merit with momentum, and never branches. Its steps stay in the stable range, which two probes
beside the point measure from time to time:

- a random one gives each row's curvature, whose inverse scales the row;
- the other, a power iteration, gives the largest curvature that is then left, whose inverse is the step length.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.step import Terms
from torchrelay.solvers.gradient.lbfgs.tuning import TUNING

_BOLDNESS = 1.2  # the step length times the largest curvature
_MOMENTUM, _LOOKAHEAD = 0.75, 0.6  # the share of the last step that is repeated, and of the gradient's last change
_RAMP = 1  # the iterations until half the momentum
_STRIDE = 0.4  # the longest step, as the root sum of squares of each block's change relative to its length
_SHARPNESS = 3.0
_MULTIPLIER_RATE, _MOST_MULTIPLIER_STEP = 0.3, 0.35
_PROBE_LENGTH, _PROBE_PERIOD, _PROBE_MEMORY = 1e-2, 3, 0.7
# Over a block's energy. Longer steps in flat directions converge sooner, but make the design swing with
# the channels, so that more draws are flagged.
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
    """`(n, blocks, rows, 1)`, the square of each row's."""
    scale: Tensor
    stiffest: Tensor
    """The scaled Hessian times a unit vector, which tends to its leading eigenvector."""


def steady_search(terms: Terms, limited: slice, x: Tensor, multipliers: Tensor, iterations: int) -> Outcome:
    """Take exactly `iterations` steps from `x`, and end on the last. The `limited` blocks stay within length 1."""
    signs, bounded = _signs(x), x.new_zeros(x.shape[1], 1, 1)
    bounded[limited] = 1
    log_multipliers = multipliers.log()
    merit = _merit(terms, log_multipliers, x)
    history, before, last_gradient = [merit.value], x, merit.gradient
    curvature = _Curvature(x.new_zeros(()), _sizes(x), next(signs).expand_as(x))
    progress = torch.full_like(merit.value, TUNING.first_progress)

    for done in range(iterations):
        if done < _PROBE_PERIOD or done % _PROBE_PERIOD == 0:
            bend = partial(_bend, partial(_merit, terms, log_multipliers), x, merit.gradient)
            curvature = _measured(curvature, bend, x, signs, first=not done)
        steps = _BOLDNESS * curvature.scale * (_total(curvature.stiffest.square()) + 1).rsqrt()
        ramp = done / (done + _RAMP)
        gradient = merit.gradient.lerp(last_gradient, -_LOOKAHEAD * ramp)
        move = _projected(x.lerp(before, -_MOMENTUM * ramp) - steps * gradient, steps, bounded) - x
        move = move * (1 + _reach(move, x) / _STRIDE**2).rsqrt()
        rise = _MOST_MULTIPLIER_STEP * (merit.lead * (_MULTIPLIER_RATE / _MOST_MULTIPLIER_STEP)).tanh()
        progress = _total(move * merit.gradient).detach().flatten().abs().lerp(progress, _MOMENTUM)

        before, last_gradient, x, log_multipliers = x, merit.gradient, x + move, (log_multipliers + rise).log_softmax(1)
        merit = _merit(terms, log_multipliers, x)
        history.append(merit.value)

    residual = progress / (1 - _MOMENTUM) + TUNING.gap_weight * merit.lead.detach().amax(1)
    counts = torch.full_like(residual, iterations, dtype=torch.int64)
    scale = curvature.scale.detach().squeeze(-1).expand(x.shape[:3])
    return Outcome(x, merit.value, counts, residual, merit.shares, scale, torch.stack(history, 1).cummin(1).values)


def _merit(terms: Terms, log_multipliers: Tensor, x: Tensor) -> _Merit:
    """The merit of `lbfgs/step.py`, at a fixed sharpness."""
    values, slope = terms(x)
    low, high = values + torch.finfo(x.dtype).tiny ** 0.25, TUNING.headroom - values
    level = (low / high).log()
    shares = log_multipliers.add(level, alpha=_SHARPNESS).softmax(1)
    lead = level - (shares * level).sum(1, keepdim=True)
    return _Merit(values.detach().amax(1), lead, shares, slope(shares * TUNING.headroom / (low * high)))


def _bend(merit_at: Callable[[Tensor], _Merit], x: Tensor, gradient: Tensor, direction: Tensor) -> Tensor:
    """The Hessian times `direction`, from the gradient a little way along it."""
    length = _PROBE_LENGTH * _reach(direction, x).rsqrt()
    return (merit_at(x + length * direction).gradient - gradient) / length


def _measured(
    known: _Curvature, bend: Callable[[Tensor], Tensor], x: Tensor, signs: Iterator[Tensor], *, first: bool
) -> _Curvature:
    """Probe once more, or twice at the start."""
    (rows, scale, stiffest), most = known, _MOST_SCALE * _sizes(x)
    for again in range(1 + first):
        seen = bend(scale.sqrt() * next(signs)).square().mean(3, keepdim=True) / scale
        rows = seen if first and not again else seen.lerp(rows, _PROBE_MEMORY)
        scale = most * (1 + rows * most.square()).rsqrt()
    for _ in range(1 + first):
        # A little noise lets in a direction that has only now become the stiffest.
        probe = stiffest + 1e-2 * next(signs)
        stiffest = scale.sqrt() * bend(scale.sqrt() * probe * _total(probe.square()).rsqrt())
    return _Curvature(rows, scale, stiffest)


def _projected(y: Tensor, steps: Tensor, bounded: Tensor) -> Tensor:
    """The nearest point to `y`, in the metric of the rows' `steps`, whose `bounded` blocks are at most of length 1.

    That is `y / (1 + price * steps)`. Newton's method on the inverse length finds each block's price.
    """
    energies = y.square().sum(3, keepdim=True) + 1e-12
    shrink = torch.ones_like(energies)
    price = shrink[:, :, :1] * 0
    for _ in range(3):
        parts = energies * shrink.square()
        size, fall = parts.sum(2, keepdim=True), (parts * steps * shrink).sum(2, keepdim=True)
        price = (price + (size.sqrt() - 1).where(bounded > 0, 0) * (size / fall.clamp_min(1e-15))).clamp_min(0)
        shrink = 1 / (1 + price * steps)
    size = (energies * shrink.square()).sum(2, keepdim=True)
    return y * (shrink * (size * bounded).clamp_min(1).rsqrt())


def _signs(x: Tensor) -> Iterator[Tensor]:
    """Random signs, the same for every draw and every call."""
    generator = torch.Generator().manual_seed(0)
    while True:
        yield from (2 * torch.randint(2, (16, *x.shape[1:]), generator=generator, device="cpu") - 1).to(x)


def _sizes(x: Tensor) -> Tensor:
    return x.square().sum((2, 3), keepdim=True) + 1e-10


def _reach(move: Tensor, x: Tensor) -> Tensor:
    """The sum of squares of each block's `move` relative to its length."""
    return _total(move.square().sum((2, 3), keepdim=True) / _sizes(x))


def _total(like_x: Tensor) -> Tensor:
    return like_x.sum((1, 2, 3), keepdim=True)
