"""Whether an exact derivative still holds over a step that training would take.

It may hold only for a tiny one: the iterations can pass a saddle, or the worst user can be about to change. So they
are run again a step away, in random directions, to see if the loss changes as its gradient says. A few directions
settle most draws. The doubtful ones get many more, since a jump may lie in only some of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.backward.deferred import Cotangents, design_of, inputs_of, length, with_inputs
from torchrelay.utils.tensors import energy

_STEP, _FIRST_DIRECTIONS, _DIRECTIONS = 1e-2, 3, 16
# The most that the differences may miss by: over the usual change that the gradient gives, and over the loss's size.
_MOST_MISS, _NOISE = 0.3, 1e-4 * _STEP
_CLEAR = 1 / 6  # the share of that within which the first directions are enough


@torch.no_grad()
def holds_over_a_step(
    run: Callable[[Problem], Result],
    problem: Problem,
    cotangents: Cotangents,
    design: ScoredDesign,
    gradients: Sequence[Tensor],
) -> Tensor:
    """`(n,)`: whether the loss of `run`'s `design` follows its `gradients` in the inputs that require one."""
    spreads = [_spread(x) for x in inputs_of(problem) if x.requires_grad]
    usual = torch.stack([length(g * spread) for g, spread in zip(gradients, spreads, strict=True)]).norm(dim=0)
    noise = _NOISE * cotangents.size(design)
    clear = _FIRST_DIRECTIONS * (_CLEAR * _MOST_MISS * usual + noise).square()
    most = _DIRECTIONS * (_MOST_MISS * usual + noise).square()

    trial = _Trial(run, problem, cotangents, design.mse, gradients, spreads, torch.Generator().manual_seed(0))
    misses = trial.misses(torch.arange(len(problem), device=problem.H.device), _FIRST_DIRECTIONS)
    doubtful = ((misses > clear) & (misses <= most)).nonzero().squeeze(1)
    if len(doubtful):
        misses[doubtful] += trial.misses(doubtful, _DIRECTIONS - _FIRST_DIRECTIONS)
    return misses <= most


@dataclass(frozen=True)
class _Trial:
    run: Callable[[Problem], Result]
    problem: Problem
    cotangents: Cotangents
    mse: Tensor
    gradients: Sequence[Tensor]
    spreads: Sequence[Tensor]
    generator: torch.Generator

    def misses(self, draws: Tensor, directions: int) -> Tensor:
        """For each of `draws`, the sum of squares of what its gradient misses central differences by."""
        pairs = zip(self.gradients, self.spreads, strict=True)
        moves = [spread[draws] * _noise(directions, spread, g.dtype, self.generator) for g, spread in pairs]
        rows, each = draws.repeat(2 * directions), iter(moves)
        inputs = [x[rows] + _both_ways(next(each)) if x.requires_grad else x[rows] for x in inputs_of(self.problem)]
        there, cotangents = design_of(self.run(with_inputs(self.problem, inputs))), self.cotangents.take(rows)
        if cotangents.mse is not None:
            there = there._replace(mse=self._as_the_worst(rows, cotangents.mse != 0, there.mse))
        up, down = cotangents.times(there).view(2, directions, len(draws))
        changes = (g[draws].conj() * move for g, move in zip(self.gradients, moves, strict=True))
        return ((up - down) / 2 - sum(change.real.flatten(2).sum(2) for change in changes)).square().sum(0)

    def _as_the_worst(self, rows: Tensor, in_loss: Tensor, errors: Tensor) -> Tensor:
        """The moved `errors`. A loss on the worst user alone is taken to be a maximum, so it goes to the new worst."""
        found = errors
        for weights in self.problem.weights[rows], 1 / errors.new_tensor(self.problem.topology.streams):
            weighted = weights * self.mse[rows]
            worst = weighted == weighted.amax(1, keepdim=True)
            alone = (in_loss == worst).all(1, keepdim=True)
            found = torch.where(alone & worst, (weights * errors).amax(1, keepdim=True) / weights, found)
        return found


def _spread(x: Tensor) -> Tensor:
    """The step's deviation in each real number of `x`: relative to its matrix, or to itself. Padding stays zero."""
    if not x.is_complex():
        return _STEP * x
    used = x != 0
    return _STEP * used * (energy(x) / (2 * used.sum((-2, -1)).clamp_min(1))).sqrt()[..., None, None]


def _noise(directions: int, like: Tensor, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    """`(directions, 1, ...)`, with a variance of 1 in each real number."""
    noise = torch.randn(directions, 1, *like.shape[1:], generator=generator, dtype=dtype, device="cpu")
    return noise.to(like.device) * (2**0.5 if dtype.is_complex else 1)


def _both_ways(moves: Tensor) -> Tensor:
    return torch.cat([moves, -moves]).flatten(0, 1)
