"""Starting designs: directions for each user, and powers for them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import Factors, by_sender, stream_identity, to_design
from torchrelay.utils.linalg import identity, inverse
from torchrelay.utils.tensors import energy, normalized

_SWEEPS = 4
_LEAD = 3.0  # on each hop, no user starts at more than this many times the weakest user's gain
# With the relay matrix held fixed at full power, a convex step can lower a source's power but hardly raise it.
_LEAD_FOR_CONVEX_STEPS = 10.0
# 0 shares power evenly and 1 inverts the gains: the relay's among the users, and a user's among its streams.
_EQUALIZE_USERS, _EQUALIZE_STREAMS = 0.4, 0.3
_NO_GAIN = 1e-18


class Directions(NamedTuple):
    """`B` by sender and `U` by receiver, at any scale, and whether partners share their directions at the relay."""

    B: Tensor
    U: Tensor
    shared: bool


def informed_start(problem: Problem) -> tuple[Tensor, Tensor]:
    """The conic solvers' start: a feasible `(B, F)` that is differentiable in the channels."""
    return to_design(problem, informed_factors(problem, _LEAD_FOR_CONVEX_STEPS))


def informed_factors(problem: Problem, lead: float = _LEAD) -> Factors:
    """Start from the strongest directions of each link, or from shared ones where the relay has no room for those."""
    B, U, shared = shared_directions(problem) if needs_alignment(problem) else strongest_directions(problem)
    return loaded(problem, B, U, float(shared), problem.weights.new_full((1, 2, 1), lead))


def needs_alignment(problem: Problem) -> bool:
    """Whether this is a two-way relay with fewer antennas than streams, which it thus cannot separate."""
    return can_align(problem) and problem.H.shape[-2] < sum(problem.topology.streams)


def can_align(problem: Problem) -> bool:
    return problem.topology.two_way and max(problem.topology.streams) <= problem.H.shape[-2]


def strongest_directions(problem: Problem) -> Directions:
    topology, device = problem.topology, problem.H.device
    B = dominant_directions(problem.H, topology.precoder_mask(device))
    return Directions(B, dominant_directions(problem.G.mH, topology.receiver_mask(device)), False)


def shared_directions(problem: Problem) -> Directions:
    """Two-way partners aim at the directions at the relay that both reach best.

    Each can take its own signal out of the sum, so a pair needs half the room.
    """
    (H, reach), pairs = _levelled(problem), problem.topology.nodes // 2
    mask = problem.topology.precoder_mask(H.device)[:pairs, :1].expand(-1, H.shape[-2], -1)
    shared = _leading(inverse(reach[:, :pairs] + reach[:, pairs:]), mask)
    B = H.mH @ (reach @ shared.repeat(1, 2, 1, 1))
    return Directions(B, B.conj(), True)


def aligned(problem: Problem, B: Tensor) -> Directions:
    """Two-way partners aim halfway between the directions at the relay that the precoders `B` give them."""
    H, reach = _levelled(problem)
    arriving = normalized(H @ B)
    B = H.mH @ (reach @ (arriving + by_sender(arriving, problem)))
    return Directions(B, B.conj(), True)


def loaded(problem: Problem, B: Tensor, U: Tensor, shared: Tensor | float, leads: Tensor) -> Factors:
    """Give `Directions` their powers. `leads`, `(n, 2, 1)`, caps each user's gain on each hop, over the weakest's.

    A strong user at full power would fill the relay, and a stream that the search then switches off never comes back.
    So strong users back off, and weak streams get more than their share. A user without weight stays silent.
    """
    B, U = normalized(B), normalized(by_sender(U, problem))
    served = by_sender(problem.weights, problem) > 0
    up, down = _column_energies(problem.H @ B), _column_energies(by_sender(problem.G, problem).mH @ U)
    up_cap, down_cap = _caps(up.sum(-1), served, leads[:, 0]), _caps(down.sum(-1), served, leads[:, 1])
    share = (down.sum(-1) * down_cap + 1) ** -_EQUALIZE_USERS
    share = share / (share * served).sum(-1, keepdim=True)

    def powered(directions: Tensor, gains: Tensor, power: Tensor) -> Tensor:
        equalized = directions * ((1 + gains * power.unsqueeze(-1)) ** -_EQUALIZE_STREAMS).unsqueeze(-2)
        return normalized(equalized) * (power.sqrt() * served)[..., None, None]

    M = (share.sqrt() * served)[..., None, None] * stream_identity(problem)
    return Factors(powered(B, up, up_cap), powered(U, down, down_cap * share), M, by_sender(M, problem) * shared)


def _caps(gains: Tensor, served: Tensor, lead: Tensor | float) -> Tensor:
    """`(n, J)`: the factors, at most 1, that bring each gain down to `lead` times that of the weakest served user."""
    weakest = gains.masked_fill(~served, torch.inf).amin(-1, keepdim=True)
    return ((lead * weakest + _NO_GAIN) / (gains + _NO_GAIN)).clamp_max(1)


def _column_energies(A: Tensor) -> Tensor:
    return energy(A.mT.unsqueeze(-1))


def _levelled(problem: Problem) -> tuple[Tensor, Tensor]:
    """The uplinks, all as weak as the weakest, and for each `(H H^H + I)^-1`: the cost of reaching a direction."""
    H = problem.H
    H = H * _caps(energy(H), by_sender(problem.weights, problem) > 0, 1).sqrt()[..., None, None]
    return H, inverse(H @ H.mH + identity(H.shape[-2], H))


def dominant_directions(A: Tensor, mask: Tensor) -> Tensor:
    """Orthonormal columns close to the leading right singular vectors of `A`, shaped and padded like `mask`."""
    return _leading(A.mH @ A, mask)


def _leading(gram: Tensor, mask: Tensor) -> Tensor:
    """Orthogonal iteration. It stands in for `eigh`, whose gradient is NaN at repeated eigenvalues."""
    size = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    gram = gram / torch.where(size > 0, size, 1)
    gram = gram @ gram + 1e-2 * identity(gram.shape[-1], gram) / gram.shape[-1] ** 2
    index = torch.arange(mask.shape[-2], device=gram.device)
    angles = (index[:, None] + 1) * (index[: mask.shape[-1]] + 0.5).to(gram.dtype) * 2.4
    Q = (torch.exp(1j * angles) + 2 * identity(mask.shape[-2], gram)[:, : mask.shape[-1]]) * mask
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
