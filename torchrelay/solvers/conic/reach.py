"""Find the terms of the objective whose receivers no design can serve.

Such a term stays at its ceiling. Left in, it would hold the steps still, or have them give up all other users for a
gain in its last digits.
"""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.utils.tensors import energy

# A link is lost if its gain lies 80 dB below the strongest of its hop, and its SNR below -30 dB. That SNR also bounds
# how far any design could lower the receiver's error.
_LEAST_SHARE = 1e-8
_LEAST_SNR = 1e-3


def out_of_reach(problem: Problem) -> Tensor:
    """`(n, J)`: the receivers of the terms in which nobody can be served, unless no other term is left."""
    objective, topology = problem.objective, problem.topology
    lost = _lost(problem.H)[:, list(topology.wanted)] | _lost(problem.G)
    movable = objective.terms(~lost & (problem.weights > 0), topology) > 0
    return ~objective.for_receivers(movable, topology) & movable.any(1, keepdim=True)


def _lost(links: Tensor) -> Tensor:
    gains = energy(links.detach())
    return gains <= torch.clamp(_LEAST_SHARE * gains.amax(1, keepdim=True), max=_LEAST_SNR)
