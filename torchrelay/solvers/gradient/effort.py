"""How many starts a draw gets."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem


class Effort(NamedTuple):
    starts: int
    finalists: int
    """The number that run to the end. The others are dropped after a heat."""
    heat: float = 2e-2
    """The tolerance of that heat."""


# For similar users with room at the relay, for those that differ a little or are crowded, for users far apart,
# and for those of them among whom a design may give up whole users in many ways.
EFFORTS = Effort(1, 1), Effort(3, 1), Effort(10, 2), Effort(64, 3, 7e-3)
# The least for a problem beyond the paper's. A rate has an optimum for each choice of streams to give up.
_GENERAL, _RATES = Effort(4, 1), Effort(16, 2)
_MOST_GENERAL = Effort(32, 3)
_UNEVEN_GAINS = 4.0, 10.0
_UNEVEN_DEMANDS = 1.2, 1.9


class Efforts(NamedTuple):
    """For a problem beyond the paper's, and for the proxy that gives it its first start."""

    own: Effort
    proxy: Effort


def general_efforts(problem: Problem, proxy: Effort) -> Efforts:
    least = _RATES if isinstance(problem.objective, CovarianceObjective) else _GENERAL
    return Efforts(min(max(proxy, least), _MOST_GENERAL), proxy)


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
