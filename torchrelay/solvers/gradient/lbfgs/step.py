"""One iteration of the search, for every draw at once and without a branch on any of them.

The merit function is `logsumexp(log(multiplier_j) + sharpness * level_j) / sharpness`. The level is the logit of term
j of the objective, so that differences count in proportion both when the MSE is near zero and when it is near its
ceiling. Moving the multipliers towards the softmax weights with every accepted step (the exponential method of
multipliers) makes the merit's minimum that of the true maximum.

An iteration has three stages of real arithmetic, with the objective and its gradient between them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchrelay.solvers.gradient.lbfgs.feasible_set import FeasibleSet
from torchrelay.solvers.gradient.lbfgs.state import State
from torchrelay.solvers.gradient.lbfgs.tuning import TUNING
from torchrelay.utils.tensors import for_draws

Terms = Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]
"""From `x` to the terms `(n, terms)` of the objective, between 0 and 1, and the map from weights to their gradient."""


class Trial(NamedTuple):
    x: Tensor
    on_limit: Tensor
    promised: Tensor
    blocks: FeasibleSet


def propose(blocks: FeasibleSet, state: State) -> Trial:
    """Step along the quasi-Newton direction. A block that presses against its limit moves along it; any other is
    projected if it leaves."""
    x, gradient = state.point.unbind(1)
    direction = _direction(gradient, state.scale, state.pairs)
    sizes = _lengths(x).clamp_min(torch.finfo(x.dtype).tiny ** 0.25) * blocks.weight
    reach = vector_norm(_lengths(direction) / sizes, dim=1, keepdim=True)
    length = state.length * state.stride / reach.maximum(state.stride)
    x, on_limit = blocks.project(x.addcmul(length[..., None, None], direction, value=-1), state.pressed)
    return Trial(x, on_limit, _dot(direction, gradient), blocks)


def weigh(state: State, terms: Tensor, slack: Tensor) -> tuple[State, Tensor, Tensor]:
    """Judge the trial point by its `terms`. Return the state with new multipliers where the point is accepted, that
    verdict, and the weights of the terms in the merit's gradient."""
    eps = torch.finfo(terms.dtype).eps
    low, high = terms + torch.finfo(terms.dtype).tiny ** 0.5, TUNING.headroom - terms
    level = (low / high).log()
    top = level.amax(1, keepdim=True)
    below = level - top

    def merit_with(log_multipliers: Tensor, sharpness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # The largest exponent lies between log(eps) and 0, so no shift is needed.
        parts = log_multipliers.addcmul(sharpness, below).exp()
        total = parts.sum(1, keepdim=True)
        return top.addcdiv(total.log(), sharpness), parts, total

    merit, _, _ = merit_with(state.log_multipliers, state.sharpness)
    accepted = merit <= (state.merit + slack).add(top.abs(), alpha=4 * eps)

    change = (state.sharpness * below).clamp_min(-TUNING.multiplier_drop / TUNING.multiplier_rate)
    renewed = state.log_multipliers.add(change, alpha=TUNING.multiplier_rate).log_softmax(1).clamp_min(math.log(eps))
    log_multipliers = renewed.where(accepted, state.log_multipliers)
    # Where the search has caught up with the multipliers and the users still differ, make the merit sharper.
    lagging = state.progress.addcmul(state.sharpness * state.gap, state.gap, value=-TUNING.lag) < 0
    sharpness = state.sharpness.addcmul(accepted & lagging, state.sharpness, value=TUNING.sharpen - 1)
    sharpness = sharpness.clamp_max(TUNING.most_sharpness)
    merit, parts, total = merit_with(log_multipliers, sharpness)
    shares = parts / total

    state = state._replace(
        merit=merit.where(accepted, state.merit),
        value=terms.amax(1, keepdim=True).where(accepted, state.value),
        gap=_dot(shares, below, -1).where(accepted, state.gap),
        shares=shares.where(accepted, state.shares),
        log_multipliers=log_multipliers,
        sharpness=sharpness,
    )
    return state, accepted, shares * TUNING.headroom / (low * high)


def learn(state: State, trial: Trial, accepted: Tensor, gradient: Tensor) -> State:
    """Move to the trial point where it is accepted, and take in the curvature that it shows in any case."""
    limits = torch.finfo(gradient.dtype)
    gradient, pressed = trial.blocks.tangent(trial.x, gradient, trial.on_limit)
    point = torch.stack([trial.x, gradient], 1)

    pair = point - state.point
    sy = _dot(pair[:, 0], pair[:, 1])
    flat = ~(sy.minimum(trial.promised) > limits.eps**2)
    pair = pair.masked_fill(flat[..., None, None, None], 0) * sy.masked_fill(flat, 1).rsqrt()[..., None, None, None]

    # A row's inverse curvature is the ratio of its recent steps to its gradient's changes, up to a common factor.
    # Rows differ by as much as the users' gains do, and a stream that fades would otherwise stall the rest.
    energies = pair.square().sum(4)
    spread = energies.add(state.spread, alpha=TUNING.scale_memory).clamp_min(limits.tiny**0.5)
    ratio = (spread[:, 0] / spread[:, 1]).sqrt()
    scale = ratio / _dot(ratio, energies[:, 1], 1 / TUNING.boldness).masked_fill(flat, 1).unsqueeze(-1)

    memory = state.pairs.shape[1]
    return state._replace(
        point=point.where(accepted[..., None, None, None], state.point),
        pressed=pressed.where(for_draws(accepted, pressed), state.pressed),
        length=(state.length / 2).masked_fill(accepted, 1),
        stride=(state.stride + TUNING.stride_growth).clamp_max(TUNING.stride),
        pairs=torch.cat([pair.flatten(2).unsqueeze(1), state.pairs[:, :-1]], 1) if memory else state.pairs,
        spread=spread,
        scale=state.scale.where(flat.unsqueeze(-1), scale),
        progress=trial.promised.add(state.progress, alpha=TUNING.progress_memory),
    )


class Stepper(NamedTuple):
    """The three stages, as written here or compiled."""

    propose: Callable[[FeasibleSet, State], Trial] = propose
    weigh: Callable[[State, Tensor, Tensor], tuple[State, Tensor, Tensor]] = weigh
    learn: Callable[[State, Trial, Tensor, Tensor], State] = learn

    def __call__(self, terms_at: Terms, blocks: FeasibleSet, slack: Tensor, state: State) -> State:
        """Try one point in each draw. The merit may rise by `slack`."""
        trial = self.propose(blocks, state)
        terms, gradient = terms_at(trial.x)
        state, accepted, weights = self.weigh(state, terms, slack)
        return self.learn(state, trial, accepted, gradient(weights))


def _direction(gradient: Tensor, scale: Tensor, pairs: Tensor) -> Tensor:
    """The two-loop recursion of L-BFGS, with each loop written as one triangular system."""
    if not pairs.shape[1]:
        return scale.unsqueeze(-1) * gradient
    (S, Y), q = pairs.unbind(2), gradient.flatten(1).unsqueeze(1)
    overlaps = Y.bmm(S.mT)
    first = solve_triangular(overlaps, q.bmm(S.mT), upper=True, left=False, unitriangular=True)
    q = (scale.unsqueeze(-1) * q.baddbmm(first, Y, alpha=-1).view_as(gradient)).view_as(q)
    second = solve_triangular(
        overlaps.mT, first.baddbmm(q, Y.mT, alpha=-1), upper=False, left=False, unitriangular=True
    )
    return q.baddbmm(second, S).view_as(gradient)


def _lengths(x: Tensor) -> Tensor:
    return vector_norm(x.flatten(2), dim=2)


def _dot(a: Tensor, b: Tensor, factor: float = 1) -> Tensor:
    """`(n, 1)`: `factor` times the inner product of each draw's entries."""
    row, column = a.flatten(1).unsqueeze(1), b.flatten(1).unsqueeze(2)
    return row[..., :1].baddbmm(row, column, beta=0, alpha=factor).squeeze(2)
