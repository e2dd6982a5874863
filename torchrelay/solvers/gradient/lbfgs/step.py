"""One iteration of the search, for every draw at once and without a branch on any of them.

The merit function is `logsumexp(log(multiplier_j) + sharpness * level_j) / sharpness`, where `level_j` rises with
user j's weighted MSE. Moving the multipliers towards the softmax weights every few iterations (the exponential
method of multipliers) makes its minimum that of the true maximum.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrelay.model.objectives import spread_terms, sum_by_term
from torchrelay.solvers.gradient.factored_mse import Constants, evaluate
from torchrelay.solvers.gradient.lbfgs.state import FIRST_SHARPNESS, MULTIPLIER_PERIOD, Form, Pair, State

_MOST_SHARPNESS = 50.0
_SHARPEN = 1.5
_DAMPING = 0.8  # the full update overshoots, as the search has not yet settled
_MULTIPLIER_DROP = 3.0  # the most that a log multiplier falls in one update
_LONGEST_STEP = 0.35  # a precoder at full power has length 1
_SCALE_MEMORY = 0.5
_PROGRESS_MEMORY = 0.7
_QUICK_SEARCH = 50
_SLACK = 0.03  # a rise of this share of the tolerance is accepted, or rounding could stall the search
_HEADROOM = 1.001  # keeps the level of a user who receives nothing finite


def levels(form: Form, constants: Constants, x: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Return the terms of the objective `(tiles, terms, 1, lanes)`, their levels, and the levels' gradient map.

    The level is the logit of a term, so that differences count in proportion both when the MSE is near zero and
    when it is near its ceiling.
    """
    mse, gradient = evaluate(form.algebra, constants, x.view(-1, *form.shape, x.shape[-1]))
    terms = sum_by_term(constants.weights * mse, form.term_of).unsqueeze(2)
    low, high = terms + torch.finfo(x.dtype).tiny ** 0.5, _HEADROOM - terms

    def slope(shares: Tensor) -> Tensor:
        return gradient(
            spread_terms((shares * _HEADROOM / (low * high)).squeeze(2), form.term_of) * constants.weights
        ).view_as(x)

    return terms, (low / high).log(), slope


def step(form: Form, constants: Constants, tolerance: Tensor, state: State, pairs: list[Pair]) -> tuple[State, Pair]:
    """Try one point in each draw, and return the new state and curvature pair."""
    eps = torch.finfo(state.x.dtype).eps
    is_source = (torch.arange(state.x.shape[1], device=state.x.device) < form.shape[1]).view(-1, 1, 1)

    # The trial point. A precoder that presses against its limit moves along it; any other is projected if it leaves.
    direction = _direction(state.gradient, state.scale, pairs)
    promised = dot(direction, state.gradient)
    length = state.length * _LONGEST_STEP * dot(direction, direction).clamp_min(_LONGEST_STEP**2).rsqrt()
    x = state.x - length * direction
    power = _block_dot(x, x)
    on_limit = is_source & ((state.pressed > 0) | (power > 1 - 8 * eps))
    x = x * torch.where(on_limit, power, 1).rsqrt()

    terms, level, slope = levels(form, constants, x)
    top = level.amax(1, keepdim=True)
    tilt = state.sharpness * (level - top)
    merit = top + _log_sum_exp(state.log_multipliers + tilt) / state.sharpness
    accepted = merit <= state.merit + 4 * eps * (1 + top.abs()) + _SLACK * tolerance.clamp_min(0)

    # New multipliers change the merit function, so the pair that spans the change is ignored.
    renew = accepted & (state.age >= MULTIPLIER_PERIOD - 1) & any(form.term_of)
    renewed = state.log_multipliers + (_DAMPING * tilt).clamp_min(-_MULTIPLIER_DROP)
    renewed = (renewed - _log_sum_exp(renewed)).clamp_min(math.log(eps))
    log_multipliers = torch.where(renew, renewed, state.log_multipliers)
    # Where the search has caught up with the multipliers and the users still differ, make the merit sharper.
    lagging = renew & (FIRST_SHARPNESS * state.sharpness * state.gap.square() > state.progress)
    sharpness = torch.where(lagging, (_SHARPEN * state.sharpness).clamp_max(_MOST_SHARPNESS), state.sharpness)
    tilted = log_multipliers + sharpness * (level - top)
    total = _log_sum_exp(tilted)
    shares = (tilted - total).exp()

    gradient = slope(shares)
    outward = _block_dot(x, gradient)
    pressed = on_limit & (outward < 0)
    gradient = gradient - torch.where(pressed, outward, 0) * x
    finite = dot(gradient, gradient) < torch.inf
    accepted, renew = accepted & finite, renew & finite

    # Each block's inverse curvature is the ratio of its recent steps to its gradient's changes, up to a common factor.
    s, y = x - state.x, torch.where(finite & ~renew, gradient - state.gradient, 0)
    s_blocks, y_blocks, sy = _block_dot(s, s), _block_dot(y, y), dot(s, y)
    ss, yy = s_blocks.sum(1, keepdim=True), y_blocks.sum(1, keepdim=True)
    curved = (ss > (4 * eps) ** 2) & (sy > eps**2) & (sy * sy > 1e-10 * ss * yy)
    safe_ss, safe_sy = torch.where(curved, ss, 1), torch.where(curved, sy, 1)
    moved = torch.where(curved, _SCALE_MEMORY * state.moved + s_blocks / safe_ss, state.moved)
    turned = torch.where(curved, _SCALE_MEMORY * state.turned + y_blocks / safe_ss, state.turned)
    floor = 1e-10
    scale = ((moved + floor) / (turned + floor * (floor + turned.sum(1, keepdim=True)))).sqrt()
    scale = scale * safe_sy / torch.where(curved, (scale * y_blocks).sum(1, keepdim=True), 1)

    value = terms.amax(1, keepdim=True)
    running = state.running > 0
    better = running & (value < state.best) & (merit < torch.inf)
    best = torch.where(better, value, state.best)
    gained = torch.where(accepted & (state.iterations >= 0), state.merit - merit, 0)
    progress = _PROGRESS_MEMORY * state.progress + torch.maximum(promised, gained)
    gap = torch.where(accepted, (shares * (top - level)).sum(1, keepdim=True), state.gap)
    # A search that has been slow so far has more left to gain at the same rate of progress.
    remaining = progress * (state.iterations / _QUICK_SEARCH).clamp_min(1) + gap
    closer = running & (remaining < state.residual) & (state.iterations >= MULTIPLIER_PERIOD)
    residual = torch.where(closer, remaining, state.residual)

    new = State(
        x=torch.where(accepted, x, state.x),
        gradient=torch.where(accepted, gradient, state.gradient),
        merit=torch.where(accepted, top + total / sharpness, state.merit),
        pressed=torch.where(accepted, pressed.to(x.dtype), state.pressed),
        log_multipliers=torch.where(renew, log_multipliers, state.log_multipliers),
        sharpness=torch.where(renew, sharpness, state.sharpness),
        age=torch.where(renew, 0, state.age + 1),
        length=torch.where(accepted, (2 * state.length).clamp_max(1), state.length / 2),
        scale=torch.where(running & curved, scale, state.scale),
        moved=moved,
        turned=turned,
        progress=progress,
        gap=gap,
        best_x=torch.where(better, x, state.best_x),
        best=best,
        residual=residual,
        shares=torch.where(closer & accepted, shares, state.shares),
        iterations=state.iterations + state.running,
        running=(running & ~(residual < tolerance) & (best < torch.inf)).to(x.dtype),
    )
    return new, Pair(s, y, curved / safe_sy)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def _block_dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(2, keepdim=True)


def _log_sum_exp(a: Tensor) -> Tensor:
    """For entries of which the largest lies between `log(eps)` and 0, so that no shift is needed."""
    return a.exp().sum(1, keepdim=True).log()


def _direction(gradient: Tensor, scale: Tensor, pairs: list[Pair]) -> Tensor:
    """The two-loop recursion of L-BFGS; `pairs` is newest first."""
    q, amounts = gradient, []
    for s, y, weight in pairs:
        amounts.append(weight * dot(s, q))
        q = torch.addcmul(q, amounts[-1], y, value=-1)
    q = scale * q
    for (s, y, weight), amount in zip(pairs[::-1], amounts[::-1], strict=True):
        q = torch.addcmul(q, amount - weight * dot(y, q), s)
    return q
