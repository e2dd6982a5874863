"""What the search carries from one iteration to the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.algebra import Matrix

FIRST_SHARPNESS = 2.5
MULTIPLIER_PERIOD = 6


class State(NamedTuple):
    """Real tensors `(tiles, ..., lanes)`. A block is one factor of one user; flags are 0 or 1."""

    x: Tensor
    """`(tiles, blocks, entries, lanes)`, the last accepted point. The first J blocks are the precoders."""
    gradient: Tensor
    """Of the merit, without what points out of a limit that binds."""
    merit: Tensor
    pressed: Tensor
    """For each block: whether it is a precoder that presses against its power limit."""
    log_multipliers: Tensor
    sharpness: Tensor
    age: Tensor
    """Iterations since the multipliers moved."""
    length: Tensor
    """The share of the quasi-Newton step to try next."""
    scale: Tensor
    """For each block: the inverse curvature, estimated from `moved` and `turned`."""
    moved: Tensor
    turned: Tensor
    progress: Tensor
    """The recent falls of the merit, achieved or promised, the older ones discounted."""
    gap: Tensor
    """How far the worst user's level lies above the users' weighted mean."""
    best_x: Tensor
    best: Tensor
    residual: Tensor
    """The least estimate so far of what is left to gain, which the stopping test compares with the tolerance."""
    shares: Tensor
    """The users' weights in the gradient, which tend to the multipliers of the maximum."""
    iterations: Tensor
    running: Tensor


class Pair(NamedTuple):
    """A step `s`, the change `y` of the gradient, and `1 / s.y`, or zero where the pair is to be ignored."""

    s: Tensor
    y: Tensor
    weight: Tensor


class Form(NamedTuple):
    """What is the same for all draws."""

    algebra: type[Matrix]
    shape: tuple[int, ...]
    """`(kinds, J, streams, antennas, 2)`: how `evaluate` reads `x`."""
    term_of: tuple[int, ...]
    """For each sender, the term of the objective that its receiver's error adds to."""


def initial_state(x: Tensor, multipliers: Tensor) -> State:
    """A state whose first `step` has length zero and evaluates `x`."""

    def each(value: float, blocks: int = 1) -> Tensor:
        return x.new_full((len(x), blocks, 1, x.shape[-1]), value)

    blocks = x.shape[1]
    return State(
        x=x,
        gradient=torch.zeros_like(x),
        merit=each(torch.inf),
        pressed=each(0, blocks),
        log_multipliers=multipliers.log().unsqueeze(2),
        sharpness=each(FIRST_SHARPNESS),
        age=each(MULTIPLIER_PERIOD // 2 - 1),
        length=each(1),
        scale=each(blocks / 3, blocks),
        moved=each(0, blocks),
        turned=each(0, blocks),
        progress=each(0),
        gap=each(1),
        best_x=x.clone(),
        best=each(torch.inf),
        residual=each(torch.inf),
        shares=multipliers.unsqueeze(2).clone(),
        iterations=each(-1),
        running=each(1),
    )
