"""The starts besides the first, and how many a draw gets."""

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem
from torchrelay.optim.race import Effort
from torchrelay.solvers.factors import Factors
from torchrelay.solvers.starts import Directions, aligned, can_align, loaded, shared_directions, strongest_directions

# For similar users with room at the relay, for those that differ a little or are crowded, for users far apart,
# and for those of them among whom a design may give up whole users in many ways.
EFFORTS = Effort(1, 1), Effort(3, 1), Effort(10, 2), Effort(64, 3, 7e-3)
# The least for a problem beyond the paper's. A rate has an optimum for each choice of streams to give up.
_GENERAL, _RATES = Effort(4, 1), Effort(16, 2)
_MOST_GENERAL = Effort(32, 3)
_UNEVEN_GAINS = 4.0, 10.0
_UNEVEN_DEMANDS = 1.2, 1.9


def general_effort(problem: Problem, proxy: Effort) -> Effort:
    """For a problem beyond the paper's, given that of the proxy which gives it its first start."""
    least = _RATES if isinstance(problem.objective, CovarianceObjective) else _GENERAL
    return min(max(proxy, least), _MOST_GENERAL) if proxy.automatic else proxy


def effort_levels(problem: Problem) -> Tensor:
    """`(n,)`, indices into `EFFORTS`: how prone each draw is to poor local optima.

    Local optima differ in which streams a user gives up and in which directions it keeps. The first choice is hard
    when users are uneven or outnumber the relay's antennas in streams, the second when they have spare antennas.
    """
    topology, weights = problem.topology, problem.weights.detach()
    if topology.nodes == 1:
        return torch.zeros_like(weights[:, 0], dtype=torch.int64)
    receiving = [topology.rx_antennas[receiver] for receiver in topology.wanted]
    spare = any(s < min(tx, rx) for s, tx, rx in zip(topology.streams, topology.tx_antennas, receiving, strict=True))
    relay, one_term = problem.H.shape[-2], problem.term_count < topology.nodes
    overloaded = relay < sum(topology.streams)
    # Two-way partners make room by sharing directions at the relay, unless their channels' spans do not meet.
    apart = topology.two_way and any(
        tx + rx - relay < s for s, tx, rx in zip(topology.streams, topology.tx_antennas, receiving, strict=True)
    )

    # For each receiver: the gain for each antenna on both hops, and what is demanded of it.
    sizes = [[1 / topology.tx_antennas[j] for j in topology.wanted], [1 / rx for rx in topology.rx_antennas]]
    traits = torch.cat([problem.gains, weights.unsqueeze(1)], 1) * weights.new_tensor([*sizes, topology.streams])
    idle = (weights == 0).unsqueeze(1)
    spreads = traits.masked_fill(idle, 0).amax(2) / traits.masked_fill(idle, torch.inf).amin(2)
    bounds = weights.new_tensor([_UNEVEN_GAINS, _UNEVEN_GAINS, _UNEVEN_DEMANDS])
    levels = (spreads.unsqueeze(2) > bounds).any(1).sum(1).clamp_min(int(spare or overloaded))
    if overloaded and (apart or one_term):
        return levels + 1
    return levels + (levels == 2) if topology.two_way and one_term else levels


# A strong user starts between these many decibels above the weakest.
_LEAST_LEAD_DB, _MOST_LEAD_DB = -5.0, 20.0
_FAVOUR = 1.5  # the standard deviation of the first log multipliers
_DROP_CHANCE, _DROPPED = 0.35, 0.05
CAUTIOUS_STRIDE = 0.1  # long first steps would carry most starts to the same optimum


def varied_factors(problem: Problem, count: int, seed: int) -> tuple[Tensor, Factors, Tensor]:
    """The draws, factors and multipliers of `count` starts for each draw. A larger `count` adds to a smaller one's.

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
    return draws, factors, favours


def drop_streams(problem: Problem, x: Tensor, seed: int) -> Tensor:
    """Nearly switch off some users' last streams, which are the weakest, differently in each factored start.

    A rate often gains by giving up a stream, and a search seldom finds out which.
    """
    topology, starts, streams = problem.topology, len(x) // len(problem), max(problem.topology.streams)
    generator = torch.Generator().manual_seed(seed)
    chances = torch.stack([torch.rand(topology.nodes, 1, generator=generator, device="cpu") for _ in range(starts)])
    from_last = torch.tensor(topology.streams, device="cpu").unsqueeze(1) - torch.arange(streams, device="cpu")
    factors = torch.where(chances < _DROP_CHANCE**from_last, _DROPPED, 1.0).to(x.dtype).to(x.device)
    return (x.view(starts, len(problem), topology.nodes, 3, streams, -1) * factors[:, None, :, None, :, None]).view_as(
        x
    )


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
