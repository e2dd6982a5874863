"""The naive amplify-and-forward (NAF) baseline."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrelay.model.limits import relay_limits, relay_load, source_factors
from torchrelay.model.network import OPTIONS
from torchrelay.model.objectives import KnownObjectives
from torchrelay.model.problem import Problem
from torchrelay.model.signal import relay_antenna_powers
from torchrelay.optim.feasible import group_sums
from torchrelay.solvers.base import Result, Solver, built_in
from torchrelay.utils.linalg import identity
from torchrelay.utils.tensors import energy


@dataclass(frozen=True)
class Naive(Solver):
    """The paper's NAF baseline: `B_j = sqrt(Ps / streams) I` and `F = sqrt(Pr / tr(Psi)) I`.

    With fewer streams than antennas, a source uses its first antennas. The objective, the weights and `init` do not
    change the design. A source antenna past its own limit is turned down, and the relay meets its tightest limit.
    Blocks with limits of their own each meet theirs, a base station shares its power evenly among the pairs, and a
    passive surface has `F = I`.
    """

    objectives = KnownObjectives(mse_only=False)
    honours = OPTIONS

    @built_in
    def design(self, problem: Problem) -> Result:
        return Result(*naive_design(problem))


def naive_design(problem: Problem) -> tuple[Tensor, Tensor]:
    H, topology, extras = problem.H, problem.topology, problem.extras
    mask, size = topology.precoder_mask(H.device), topology.block_size or H.shape[-2]
    B = mask * torch.eye(*mask.shape[-2:], dtype=H.dtype, device=H.device)
    B = B / (energy(B) * (topology.nodes if topology.base_station else 1)).sqrt()[..., None, None]
    B = (B * source_factors(B, topology, extras)).expand(len(H), -1, -1, -1)
    F = topology.as_relay(identity(size, H).expand(len(H), len(topology.blocks or (size,)), -1, -1))
    F = topology.without_padding(F)
    if topology.passive:
        return B, F
    if extras.relay_block_power is not None:
        powers = relay_antenna_powers(H, B, F, topology, extras)
        loads = [group_sums(powers, limit) / limit for limit in relay_limits(topology, extras, powers)[:-1]]
        tightest = torch.cat([load.unflatten(1, (F.shape[1], -1)) for load in loads], -1).amax(-1)
        F = F * tightest.rsqrt()[..., None, None]
    return B, F * relay_load(H, B, F, topology, extras).rsqrt()
