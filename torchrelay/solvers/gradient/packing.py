"""Between a `Problem` with its `Factors` and the flat real tensors that the search works on."""

import torch
from torch import Tensor

from torchrelay.solvers.factors import Factors, by_sender
from torchrelay.solvers.gradient.algebra import Matrix
from torchrelay.solvers.gradient.objective import Links
from torchrelay.solvers.gradient.state import Form
from torchrelay.solvers.interface import Problem
from torchrelay.tensors import pad_to


def pack_links(problem: Problem) -> tuple[Links, Tensor]:
    """Return the links, batch first, and the objective `(n,)` when nothing gets through."""
    streams = problem.topology.precoder_mask(problem.H.device)[:, 0].to(problem.weights.dtype)
    ceiling = problem.value(streams.sum(-1))
    links = Links(
        Hh=_real(problem.H.mH),
        G=_real(by_sender(problem.G, problem)),
        weights=by_sender(problem.weights, problem) / ceiling.unsqueeze(-1),
        streams=streams.expand(len(problem), -1, -1),
    )
    return links, ceiling


def factor_shape(problem: Problem) -> tuple[int, ...]:
    topology = problem.topology
    antennas = max(topology.tx_antennas + topology.rx_antennas)
    return 4 if topology.two_way else 3, topology.nodes, max(topology.streams), antennas, 2


def problem_form(problem: Problem, algebra: type[Matrix]) -> Form:
    return Form(algebra, factor_shape(problem), problem.objective == "max")


def pack_factors(problem: Problem, factors: Factors) -> Tensor:
    """Return `(n, blocks, entries)`."""
    kinds, _, streams, antennas, _ = factor_shape(problem)
    rows = torch.cat([pad_to(factor.mH, streams, antennas) for factor in factors[:kinds]], 1)
    return _real(rows).flatten(2)


def unpack_factors(problem: Problem, x: Tensor) -> Factors:
    real = x.reshape(len(x), *factor_shape(problem))
    B, U, M, *C = torch.complex(real[..., 0], -real[..., 1]).mT.unbind(1)
    streams = B.shape[-1]
    M = M[..., :streams, :]
    return Factors(
        B[..., : problem.H.shape[-1], :],
        U[..., : problem.G.shape[-2], :],
        M,
        C[0][..., :streams, :] if C else torch.zeros_like(M),
    )


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj())
