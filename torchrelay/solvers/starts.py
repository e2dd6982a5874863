"""Starting designs."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import Factors, by_sender, stream_identity, to_design
from torchrelay.utils.tensors import energy, normalized

_SWEEPS = 4
_EQUALIZING = 0.3  # 0 shares the relay's power evenly, 1 inverts the downlinks' gains


def informed_start(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return a feasible `(B, F)` that is differentiable in the channels; see `informed_factors`."""
    return to_design(problem, informed_factors(problem))


def informed_factors(problem: Problem) -> Factors:
    """Start from the strongest directions of each link.

    A two-way relay with fewer antennas than streams cannot separate them. There, partners aim at the same
    directions at the relay instead: each can take its own signal out of the sum, so a pair needs half the room.
    """
    H, G, topology = problem.H, problem.G, problem.topology
    mask = topology.precoder_mask(H.device)
    if needs_alignment(problem) and max(topology.streams) <= H.shape[-2]:
        pairs, reach = topology.nodes // 2, _inverse(H @ H.mH + _eye(H.shape[-2], H))
        both = _inverse(reach[:, :pairs] + reach[:, pairs:])
        shared = _leading(both, mask[:pairs, :1].expand(-1, H.shape[-2], -1))
        B = H.mH @ (reach @ shared.repeat(1, 2, 1, 1))
        return _loaded(problem, B, B.conj(), aligned=True)
    B, U = dominant_directions(H, mask), dominant_directions(G.mH, topology.receiver_mask(H.device))
    return _loaded(problem, B, U, aligned=False)


def random_factors(problem: Problem, generator: torch.Generator, *, align: bool) -> Factors:
    """Start from random directions, the same for every draw; with `align`, partners share theirs at the relay.

    Users take them in the order of their channel gains, so that renumbering the users renumbers the result.
    """
    H, G, topology = problem.H, problem.G, problem.topology
    rank = (energy(H) + energy(G)).argsort(dim=-1, stable=True).argsort(dim=-1)

    def directions(mask: Tensor) -> Tensor:
        drawn = torch.randn(mask.shape, generator=generator, dtype=torch.complex128, device="cpu")
        return drawn.to(H.device, H.dtype)[rank] * mask

    B, U = directions(topology.precoder_mask(H.device)), directions(topology.receiver_mask(H.device))
    if align:
        shared = normalized(H @ B)
        B = H.mH @ (_inverse(H @ H.mH + _eye(H.shape[-2], H)) @ (shared + by_sender(shared, problem)))
        U = B.conj()
    return _loaded(problem, B, U, aligned=align)


def dominant_directions(A: Tensor, mask: Tensor) -> Tensor:
    """Orthonormal columns close to the leading right singular vectors of `A`, shaped and padded like `mask`."""
    return _leading(A.mH @ A, mask)


def _leading(gram: Tensor, mask: Tensor) -> Tensor:
    """Orthogonal iteration. It stands in for `eigh`, whose gradient is NaN at repeated eigenvalues."""
    size = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    gram = gram / torch.where(size > 0, size, 1)
    gram = gram @ gram + 1e-2 * _eye(gram.shape[-1], gram) / gram.shape[-1] ** 2
    index = torch.arange(mask.shape[-2], device=gram.device)
    angles = (index[:, None] + 1) * (index[: mask.shape[-1]] + 0.5).to(gram.dtype) * 2.4
    Q = (torch.exp(1j * angles) + 2 * _eye(mask.shape[-2], gram)[:, : mask.shape[-1]]) * mask
    for _ in range(_SWEEPS):
        Q = _orthonormal(gram @ Q)
    return Q


def _orthonormal(A: Tensor) -> Tensor:
    """Gram-Schmidt on the columns; a zero column stays zero. The batch goes last, where it vectorizes."""
    rest, columns = A.flatten(0, -3).permute(2, 1, 0).contiguous(), []
    while len(rest):
        size = (rest[0].real.square() + rest[0].imag.square()).sum(0)
        columns.append(rest[0] * torch.where(size > 0, size, 1).rsqrt())
        rest = rest[1:] - columns[-1] * (columns[-1].conj() * rest[1:]).sum(1, keepdim=True)
    return torch.stack(columns).permute(2, 1, 0).reshape(A.shape).contiguous()


def _loaded(problem: Problem, B: Tensor, U: Tensor, *, aligned: bool) -> Factors:
    """Give the directions their powers: full at the sources, and at the relay more for the weaker downlinks."""
    U = normalized(U)
    share = (energy(problem.G.mH @ U) + 1) ** -_EQUALIZING
    root = (share / share.sum(-1, keepdim=True)).sqrt()[..., None, None]
    M = root * stream_identity(problem)
    return Factors(normalized(B), by_sender(root * U, problem), by_sender(M, problem), M * aligned)


def needs_alignment(problem: Problem) -> bool:
    """Whether this is a two-way relay with fewer antennas than streams."""
    topology = problem.topology
    return topology.two_way and problem.H.shape[-2] < sum(topology.streams)


def _inverse(A: Tensor) -> Tensor:
    return torch.linalg.inv_ex(A).inverse


def _eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
