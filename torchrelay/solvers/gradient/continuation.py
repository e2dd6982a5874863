"""Easier problems, by way of which a start reaches the real one.

At a high SNR the interference must be nulled so exactly that a search finds it quicker to let streams go, and what it
lets go never comes back. So a start may climb from a lower SNR, and may first minimize an error that keeps all streams.
The method is known as continuation, or homotopy.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrelay.model.objectives import TotalError
from torchrelay.model.problem import Problem
from torchrelay.model.topology import Topology
from torchrelay.optim.levels import Gradient
from torchrelay.utils.linalg import identity, inverse
from torchrelay.utils.tensors import energy

DISCOUNT = 0.99
_STEP, _LOWEST_SNR, _MOST_STEPS = 100, 20, 5


class DiscountedError(TotalError):
    """The sum of the MSEs if a share `d` of all interference and noise were gone: `(1 - d) tr(E (I - d E)^-1)`.

    A stream's MSE levels off at 1 as the stream drowns. This one keeps the slope of `1 / SINR` for far longer.
    """

    def from_covariances(self, E: Tensor, weights: Tensor, topology: Topology) -> Tensor:
        return self.with_gradient(E, weights, topology)[0]

    def with_gradient(self, E: Tensor, weights: Tensor, topology: Topology) -> tuple[Tensor, Gradient]:
        inverted = inverse(identity(E.shape[-1], E) - DISCOUNT * E)
        total = super().from_covariances((1 - DISCOUNT) * E @ inverted, weights, topology)
        return total, lambda shares: ((1 - DISCOUNT) * shares * weights)[..., None, None] * (inverted @ inverted)


def easier_problems(problem: Problem, *, fair: bool, most_steps: int = _MOST_STEPS) -> Iterator[tuple[Tensor, Problem]]:
    """The steps of a climb, each with the draws that take it. A `fair` one ends at the real SNR, and keeps streams."""
    if sum(problem.topology.streams) == 1:
        return
    weakest = _snr(problem).masked_fill(problem.weights == 0, torch.inf).amin(1, keepdim=True)
    steps = (weakest >= _LOWEST_SNR * _STEP ** (1 + torch.arange(most_steps, device=weakest.device))).sum(1)
    if fair:
        problem = replace(problem, objective=DiscountedError("discounted"))
    for step in reversed(range(0 if fair else 1, int(steps.max()) + 1)):
        draws = (steps >= step).nonzero()[:, 0]
        some = problem if len(draws) == len(problem) else problem[draws]
        yield draws, some.quieter(_STEP ** (-step / 2)) if step else some


def is_loud(problem: Problem) -> Tensor:
    """`(n,)`: whether some receiver could take a step down, so that it may need exact nulls."""
    return (_snr(problem).amax(1) >= _LOWEST_SNR * _STEP) & (sum(problem.topology.streams) > 1)


def _snr(problem: Problem) -> Tensor:
    """`(n, J)`: about the most that each receiver could get of its signal, over its own noise."""
    (up, down), direct = problem.gains.unbind(1), problem.extras.direct
    relayed = down * (up if problem.topology.passive else up.clamp_max(1))
    return relayed if direct is None else relayed + energy(direct.diagonal(dim1=1, dim2=2).movedim(-1, 1))
