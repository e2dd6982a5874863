"""Starts for the general search: designs for the nearest problem of the paper's kind, which is far cheaper to solve."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrelay.model.extras import NO_EXTRAS
from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem
from torchrelay.model.spans import within_spans
from torchrelay.solvers.gradient.effort import Efforts
from torchrelay.solvers.gradient.extra_starts import extra_starts
from torchrelay.solvers.gradient.general.variables import from_matrices
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.state import Settings
from torchrelay.solvers.gradient.multistart import best_of_starts
from torchrelay.solvers.gradient.packing import BLOCKS_PER_SENDER
from torchrelay.utils.batches import finite_draws, for_draws
from torchrelay.utils.tensors import energy

_ROUGH = 1e-2
_DROP_CHANCE, _DROPPED = 0.35, 0.05


def proxy_problem(problem: Problem) -> Problem:
    """The paper's problem with an objective of the MSEs, and with the noise that channel errors add at full power."""
    H, G, extras = problem.H, problem.G, problem.extras
    if extras.uplink_error is not None:
        H = H * (1 + extras.uplink_error.sum(-1)).rsqrt()[:, None, None, None]
    if extras.downlink_error is not None:
        G = G * (1 + extras.downlink_error).rsqrt()[..., None, None]
    objective, weights = problem.objective.proxy(problem.weights, problem.topology)
    return replace(problem, H=H, G=G, weights=weights, objective=objective, init=None, extras=NO_EXTRAS)


def general_starts(kernel: Kernel, problem: Problem, settings: Settings, efforts: Efforts, seed: int) -> Tensor:
    """`x` for each start of each draw, start by start."""
    proxy, count = proxy_problem(problem), efforts.own.starts
    small, lift = within_spans(proxy)

    def converted(x: Tensor) -> Tensor:
        B, F, _, _ = kernel.design(small, x)
        B, F = problem.feasible(B, lift(F))
        return from_matrices(B, F, problem.H, problem.extras)

    def solved() -> Tensor:
        rough = Settings(settings.iterations, max(settings.tolerance, _ROUGH), settings.memory)
        return converted(best_of_starts(kernel, proxy, small, rough, efforts.proxy, seed).x)

    if problem.init is None:
        first = solved()
    else:
        first = from_matrices(*problem.init, problem.H, problem.extras)
        # A design that delivers nothing is stationary, so it cannot serve as a start.
        usable = finite_draws(first) & (energy(problem.scored(*problem.init).W).sum(-1) > 0)
        first = first if usable.all() else first.where(for_draws(usable, first), solved())
    if count == 1:
        return first
    # Solving the proxy from these too would carry most of them to its optimum, which need not be near the problem's.
    others = extra_starts(small, count - 1, seed).x
    if isinstance(problem.objective, CovarianceObjective):
        others = _thinned(small, others, seed)
    return torch.cat([first, *map(converted, others.split(len(problem)))])


def _thinned(problem: Problem, x: Tensor, seed: int) -> Tensor:
    """Nearly switch off some users' last streams, which are the weakest, differently in each start.

    A rate often gains by giving up a stream, and a search seldom finds out which.
    """
    topology, starts = problem.topology, len(x) // len(problem)
    generator = torch.Generator().manual_seed(seed)
    chances = torch.stack([torch.rand(topology.nodes, 1, generator=generator, device="cpu") for _ in range(starts)])
    from_last = torch.tensor(topology.streams, device="cpu").unsqueeze(1) - torch.arange(x.shape[2], device="cpu")
    factors = torch.where(chances < _DROP_CHANCE**from_last, _DROPPED, 1.0).to(x.dtype).to(x.device)
    return x * factors.repeat_interleave(BLOCKS_PER_SENDER, 1).repeat_interleave(len(problem), 0).unsqueeze(-1)
