"""Between `Factors` and the real tensor `x` that the search works on.

`x` is `(n, 3 J, streams, 2 * columns)`. Each sender has three blocks, `B^H`, `U^H` and the mix `[M^H, C^H]`,
zero-padded to the same number of columns, with real and imaginary parts in turn. A row belongs to one stream.
"""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import Factors
from torchrelay.utils.tensors import pad_to

BLOCKS_PER_SENDER = 3


def factor_shape(problem: Problem) -> tuple[int, int, int, int, int]:
    """`(J, 3, streams, columns, 2)`: the axes of one draw's `x`, taken apart."""
    topology = problem.topology
    streams = max(topology.streams)
    columns = max(*topology.tx_antennas, *topology.rx_antennas, streams * (1 + topology.two_way))
    return topology.nodes, BLOCKS_PER_SENDER, streams, columns, 2


def pack_factors(problem: Problem, factors: Factors) -> Tensor:
    _, _, streams, columns, _ = factor_shape(problem)
    mix = torch.cat([factors.M, factors.C], -2) if problem.topology.two_way else factors.M
    blocks = torch.stack([pad_to(factor.mH, streams, columns) for factor in (factors.B, factors.U, mix)], 2)
    return torch.view_as_real(blocks.resolve_conj()).flatten(-2).flatten(1, 2)


def unpack_factors(problem: Problem, x: Tensor) -> Factors:
    real = x.reshape(len(x), *factor_shape(problem))
    B, U, mix = torch.complex(real[..., 0], -real[..., 1]).mT.unbind(2)
    streams = B.shape[-1]
    M = mix[..., :streams, :]
    C = mix[..., streams : 2 * streams, :] if problem.topology.two_way else torch.zeros_like(M)
    return Factors(B[..., : problem.H.shape[-1], :], U[..., : problem.G.shape[-2], :], M, C)


def precoder_blocks(x: Tensor) -> Tensor:
    """A view of the blocks `B^H` of `x`."""
    return x[:, ::BLOCKS_PER_SENDER]
