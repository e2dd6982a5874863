"""The starts besides the first. They vary the directions, how far strong users back off, and whom to favour."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.lbfgs.state import Starts
from torchrelay.solvers.gradient.packing import pack_factors
from torchrelay.solvers.starts import Directions, aligned, can_align, loaded, shared_directions, strongest_directions

# A strong user starts between these many decibels above the weakest.
_LEAST_LEAD_DB, _MOST_LEAD_DB = -5.0, 20.0
_FAVOUR = 1.5  # the standard deviation of the first log multipliers
_CAUTIOUS_STRIDE = 0.1  # long first steps would carry most starts to the same optimum


def extra_starts(problem: Problem, count: int, seed: int) -> Starts:
    """`count` starts for each draw, start by start. A larger `count` adds to those of a smaller one.

    Every draw gets the same random numbers. Users take them in the order of their gains, so that renumbering the
    users renumbers the result.
    """
    topology, like = problem.topology, problem.weights
    generator = torch.Generator().manual_seed(seed)
    shape = topology.nodes, max(topology.tx_antennas) + max(topology.rx_antennas), max(topology.streams), 2
    samples = [(_normal(generator, *shape), _normal(generator, shape[0]), _normal(generator, 2)) for _ in range(count)]
    entries, favours, leads = (
        torch.stack(group).to(like.dtype).to(like.device) for group in zip(*samples, strict=True)
    )
    # With both hops counting alike, two-way partners would tie, and rounding would order them.
    up, down = problem.gains.log().unbind(1)
    rank = (2 * up + down).argsort(dim=-1, stable=True).argsort(dim=-1)

    B, U, shared = zip(*_directions(problem, torch.view_as_complex(entries), rank), strict=True)
    draws = torch.arange(len(problem), device=like.device).repeat(count)
    leads = 10 ** ((_LEAST_LEAD_DB + (_MOST_LEAD_DB - _LEAST_LEAD_DB) * torch.special.ndtr(leads)) / 10)
    leads, sharing = (x.repeat_interleave(len(problem), 0) for x in (leads, like.new_tensor(shared)))
    factors = loaded(problem[draws], torch.cat(B), torch.cat(U), sharing[:, None, None, None], leads.unsqueeze(-1))

    favours = problem.objective.terms((_FAVOUR * favours[:, rank].flatten(0, 1)).softmax(1), topology)
    stride = like.new_full(draws.shape, _CAUTIOUS_STRIDE)
    return Starts(draws, pack_factors(problem, factors), favours, stride, torch.zeros_like(draws))


def _directions(problem: Problem, entries: Tensor, rank: Tensor) -> list[Directions]:
    """Every third start has random directions. Two-way, every second has partners share theirs at the relay."""
    masks = problem.topology.precoder_mask(rank.device), problem.topology.receiver_mask(rank.device)
    informed: dict[bool, Directions] = {}
    found = []
    for index, drawn in enumerate(entries):
        shared = index % 2 == 0 and can_align(problem)
        if index % 3 == 0:
            B, U = drawn[rank].split([mask.shape[1] for mask in masks], 2)
            found.append(aligned(problem, B * masks[0]) if shared else Directions(B * masks[0], U * masks[1], False))
            continue
        if shared not in informed:
            informed[shared] = shared_directions(problem) if shared else strongest_directions(problem)
        found.append(informed[shared])
    return found


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
