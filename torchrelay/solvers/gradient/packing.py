"""Between a `Problem` with its `Factors` and the flat real tensors that the search works on."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import Factors, by_sender
from torchrelay.solvers.gradient.algebra import Matrix
from torchrelay.solvers.gradient.factored_mse import Constants
from torchrelay.solvers.gradient.lbfgs.state import Form
from torchrelay.utils.tensors import pad_to


def pack_constants(problem: Problem) -> tuple[Constants, Tensor]:
    """Return the constants, batch first, and the objective `(n,)` when nothing gets through."""
    streams = problem.topology.precoder_mask(problem.H.device)[:, 0].to(problem.weights.dtype)
    ceiling = problem.value(streams.sum(-1))
    constants = Constants(
        Hh=_real(problem.H.mH),
        G=_real(by_sender(problem.G, problem)),
        weights=by_sender(problem.weights, problem) / ceiling.unsqueeze(-1),
        streams=streams.expand(len(problem), -1, -1),
    )
    return constants, ceiling


def factor_shape(problem: Problem) -> tuple[int, ...]:
    topology = problem.topology
    antennas = max(topology.tx_antennas + topology.rx_antennas)
    return 4 if topology.two_way else 3, topology.nodes, max(topology.streams), antennas, 2


def problem_form(problem: Problem, algebra: type[Matrix]) -> Form:
    term_of = problem.objective.term_of(problem.topology)
    return Form(algebra, factor_shape(problem), tuple(term_of[k] for k in problem.topology.wanted))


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
