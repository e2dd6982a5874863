"""Which draws get random starts besides the first, and those starts."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import Factors
from torchrelay.solvers.starts import needs_alignment, random_factors
from torchrelay.utils.tensors import energy

AUTOMATIC_RESTARTS = 3
_UNEVEN_GAINS = 4.0
_UNEVEN_DEMANDS = 1.2


def has_poor_optima(problem: Problem) -> Tensor:
    """`(n,)`: whether a draw is of a kind in which one start often ends more than 1% above the best of many.

    Local optima differ in which streams a user gives up and in which directions it keeps. The first choice is hard
    when users are uneven or outnumber the relay's antennas in streams, the second when they have spare antennas.
    """
    topology = problem.topology
    spare = any(
        streams < min(tx, topology.rx_antennas[receiver])
        for streams, tx, receiver in zip(topology.streams, topology.tx_antennas, topology.wanted, strict=True)
    )
    demands = problem.weights * problem.weights.new_tensor(topology.streams)
    uneven = _spread(energy(problem.H), _UNEVEN_GAINS) | _spread(energy(problem.G), _UNEVEN_GAINS)
    crowded = topology.nodes > 1 and (spare or problem.H.shape[-2] < sum(topology.streams))
    return uneven | _spread(demands, _UNEVEN_DEMANDS) | crowded


def random_starts(problem: Problem, count: int, seed: int) -> list[Factors]:
    """`count` starts for each draw. A larger `count` adds to those of a smaller one."""
    generator = torch.Generator().manual_seed(seed)
    return [random_factors(problem, generator, align=needs_alignment(problem) and i % 3 != 2) for i in range(count)]


def _spread(values: Tensor, ratio: float) -> Tensor:
    return values.amax(-1) > ratio * values.amin(-1)
