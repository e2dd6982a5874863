"""The unrolled backward mode: autograd through a few steady iterations, checked against finite differences.

The derivative is exact, but it may hold only for a tiny step: the path can pass a saddle, or the worst user can be
about to change. So the backward pass also runs the iterations a training step away, in a few random directions, and
gives up a draw whose loss does not change as its gradient says.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchrelay.model.design import ScoredDesign
from torchrelay.model.problem import Problem
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.backward.deferred import Cotangents, design_of, inner, inputs_of, with_inputs
from torchrelay.solvers.gradient.backward.model import FACTORED, Model
from torchrelay.solvers.gradient.backward.steady import steady_search
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts
from torchrelay.utils.tensors import energy

_MOST_UNROLLED = 200
_STEP, _DIRECTIONS = 1e-2, 3
# The most that the differences may miss by: over the usual change that the gradient gives, and over the loss's size.
_MOST_MISS, _NOISE = 0.25, 1e-4 * _STEP


def is_unrolled(problem: Problem, iterations: int) -> bool:
    """A large budget stands for the optimum, where the derivative of the iterations is the implicit one."""
    return problem.backward == "unroll" and iterations <= _MOST_UNROLLED


@dataclass(frozen=True)
class SteadyKernel(Kernel):
    model: Model = FACTORED

    def search(self, problem: Problem, starts: Starts, settings: Settings) -> Outcome:
        constants, ceiling = self.model.constants(problem)
        terms = partial(self.model.terms(problem), constants._make(values[starts.draws] for values in constants))
        outcome = steady_search(terms, self.model.limited, starts.x, starts.multipliers, settings.iterations)
        ceiling = ceiling.detach()[starts.draws]
        return outcome._replace(value=outcome.value * ceiling, history=outcome.history * ceiling.unsqueeze(1))


def unrolled_surrogate(run: Callable[[Problem], Result], problem: Problem, cotangents: Cotangents) -> Tensor:
    """Run the iterations again with a graph, which the forward pass thus need not keep."""
    design, inputs = design_of(run(problem)), inputs_of(problem)
    learned = [x for x in inputs if x.requires_grad]
    gradients = torch.autograd.grad(cotangents.times(design).sum(), learned, materialize_grads=True)
    with torch.no_grad():
        n, generator = len(problem), torch.Generator().manual_seed(0)
        spreads = [_spread(x) for x in learned]
        moves = [spread * _noise(spread, x.dtype, generator) for spread, x in zip(spreads, learned, strict=True)]
        draws, each = torch.arange(n, device=problem.H.device).repeat(2 * _DIRECTIONS), iter(moves)
        moved = [x[draws] + _both_ways(next(each)) if x.requires_grad else x[draws] for x in inputs]
        there = design_of(run(with_inputs(problem, moved)))
        losses = cotangents.take(draws).times(there._replace(mse=_as_the_worst(problem, cotangents, design, there)))
        up, down = losses.view(2, _DIRECTIONS, n)

        expected = sum((g.conj() * move).real.flatten(2).sum(2) for g, move in zip(gradients, moves, strict=True))
        usual = torch.stack([_length(g * spread) for g, spread in zip(gradients, spreads, strict=True)]).norm(dim=0)
        pairs = zip(cotangents, design, strict=True)
        size = sum(_length(given) * _length(part) for given, part in pairs if given is not None)
        miss = ((up - down) / 2 - expected).square().mean(0).sqrt()
        sound = torch.where(miss <= _MOST_MISS * usual + _NOISE * size, 1, torch.nan)
    return sound * sum(inner(g, x) for g, x in zip(gradients, learned, strict=True))


def _as_the_worst(problem: Problem, cotangents: Cotangents, here: ScoredDesign, there: ScoredDesign) -> Tensor:
    """The errors `there`. A loss on the worst user alone is taken to be a maximum, so it moves to whoever is worst."""
    if cotangents.mse is None:
        return there.mse
    found = errors = there.mse.unflatten(0, (-1, len(problem)))
    for weights in problem.weights, 1 / here.mse.new_tensor(problem.topology.streams):
        weighted = weights * here.mse
        worst = weighted == weighted.amax(1, keepdim=True)
        alone = ((cotangents.mse != 0) == worst).all(1, keepdim=True)
        found = torch.where(alone & worst, (weights * errors).amax(2, keepdim=True) / weights, found)
    return found.flatten(0, 1)


def _spread(x: Tensor) -> Tensor:
    """The step's deviation in each real number of `x`: relative to its matrix, or to itself. Padding stays zero."""
    if not x.is_complex():
        return _STEP * x
    used = x != 0
    return _STEP * used * (energy(x) / (2 * used.sum((-2, -1)).clamp_min(1))).sqrt()[..., None, None]


def _noise(like: Tensor, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    """`(directions, 1, ...)`, with a variance of 1 in each real number."""
    noise = torch.randn(_DIRECTIONS, 1, *like.shape[1:], generator=generator, dtype=dtype, device="cpu")
    return noise.to(like.device) * (2**0.5 if dtype.is_complex else 1)


def _both_ways(moves: Tensor) -> Tensor:
    return torch.cat([moves, -moves]).flatten(0, 1)


def _length(x: Tensor) -> Tensor:
    return inner(x, x).sqrt()
