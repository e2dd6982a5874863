"""What a search is given, and what it carries from one iteration to the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.lbfgs.feasible_set import FeasibleSet
from torchrelay.solvers.gradient.lbfgs.tuning import TUNING


class Settings(NamedTuple):
    iterations: int
    tolerance: float
    memory: int
    stragglers: int = 0
    """The loop ends early once no more than this many searches are still running."""

    def goal(self, dtype: torch.dtype) -> float:
        """The residual below which a search stops: no finer than rounding allows, and negative for never."""
        return max(self.tolerance, 16 * torch.finfo(dtype).eps) if self.tolerance else -1.0

    def first_progress(self) -> float:
        return TUNING.first_progress * max(self.tolerance, 1e-6)


class Starts(NamedTuple):
    """Where each search begins. Several searches may share a draw."""

    draws: Tensor
    """`(searches,)`, the draw of the problem that each belongs to."""
    x: Tensor
    """`(searches, blocks, rows, entries)`."""
    multipliers: Tensor
    """`(searches, terms)`, positive and summing to 1."""
    stride: Tensor
    """`(searches,)`, the longest first step; see `Tuning.stride`."""
    spent: Tensor
    """`(searches,)`, the iterations that led to `x`. They count towards the limit."""


def fresh_starts(x: Tensor, multipliers: Tensor) -> Starts:
    """One search for each draw."""
    draws = torch.arange(len(x), device=x.device)
    return Starts(draws, x, multipliers, x.new_full((len(x),), TUNING.stride), torch.zeros_like(draws))


def joined_starts(*groups: Starts) -> Starts:
    return Starts._make(map(torch.cat, zip(*groups, strict=True)))


class State(NamedTuple):
    """Real tensors, batch first. Those without a stated shape are `(n, 1)`."""

    point: Tensor
    """`(n, 2, blocks, rows, entries)`: the last accepted `x`, and the merit's gradient there, less what points out
    of a limit that binds."""
    pressed: Tensor
    """The `FeasibleSet`'s flags of the limits that the point presses against."""
    merit: Tensor
    value: Tensor
    gap: Tensor
    """How far the worst term's level lies above the terms' weighted mean. It is NaN until a point is accepted."""
    shares: Tensor
    """`(n, terms)`: the terms' weights in the gradient, which tend to the multipliers of the maximum."""
    log_multipliers: Tensor
    """`(n, terms)`."""
    sharpness: Tensor
    length: Tensor
    """The share of the quasi-Newton step to try next."""
    stride: Tensor
    pairs: Tensor
    """`(n, memory, 2, all entries)`: recent steps `s` and changes `y` of the gradient, newest first, scaled so that
    `s.y = 1`. A pair that shows no curvature is zero."""
    spread: Tensor
    """`(n, 2, blocks, rows)`: each row's energy in the recent `s` and `y`, the older ones discounted."""
    scale: Tensor
    """`(n, blocks, rows)`: each row's inverse curvature."""
    progress: Tensor
    """The recent falls of the merit that the steps promised, the older ones discounted."""


def initial_state(blocks: FeasibleSet, starts: Starts, settings: Settings) -> State:
    """A state whose first `step` has length zero and evaluates `starts.x`."""
    x = starts.x

    def each(value: float) -> Tensor:
        return x.new_full((len(x), 1), value)

    size = x.square().sum((2, 3)) * blocks.weight.square() + torch.finfo(x.dtype).tiny ** 0.25
    scale = (TUNING.first_scale * blocks.senders * size).unsqueeze(-1).expand(x.shape[:3])
    return State(
        point=torch.stack([x, torch.zeros_like(x)], 1),
        pressed=blocks.no_flags(x),
        merit=each(torch.inf),
        value=each(torch.inf),
        gap=each(torch.nan),
        shares=starts.multipliers,
        log_multipliers=starts.multipliers.log(),
        sharpness=each(TUNING.first_sharpness),
        length=each(1),
        stride=starts.stride.unsqueeze(1),
        pairs=x.new_zeros(len(x), settings.memory, 2, x[0].numel()),
        spread=TUNING.scale_prior * torch.stack([scale, 1 / scale], 1),
        scale=scale.contiguous(),
        progress=each(settings.first_progress()),
    )
