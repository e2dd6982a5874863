"""Starting designs: directions for each user, and powers for them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import row_energies
from torchrelay.model.topology import Topology
from torchrelay.solvers.factors import Factors, by_sender, stream_identity, to_design
from torchrelay.utils.linalg import gram_schmidt, identity, inverse
from torchrelay.utils.tensors import energy, normalized

_SWEEPS = 4
_LEAD = 3.0
# With the relay matrix held fixed at full power, a convex step can lower a source's power but hardly raise it.
_LEAD_FOR_CONVEX_STEPS = 10.0
# 0 shares power evenly and 1 inverts the gains: the relay's among the users, and a user's among its streams.
_EQUALIZE_USERS, _EQUALIZE_STREAMS = 0.4, 0.3
_NO_GAIN = 1e-18


class Recipes(NamedTuple):
    """Ways to make a start from any draw's channels, recipe first. They lie on the host."""

    B: Tensor
    """`(recipes, J, tx antennas, streams)`: a guess at each sender's directions, zero on the padding."""
    U: Tensor
    """The same for the receiver that decodes it."""
    focus: Tensor
    """At 1 the guesses turn to each link's strongest directions, and at 0 they stay."""
    shared: Tensor
    """1 where two-way partners share their directions at the relay, and otherwise 0."""
    leads: Tensor
    """`(recipes, 2)`: on each hop, no user starts at more than this many times the weakest user's gain."""

    def to(self, dtype: torch.dtype) -> "Recipes":
        return Recipes._make(x.to(dtype if x.is_complex() else dtype.to_real()) for x in self)


def informed_start(problem: Problem) -> tuple[Tensor, Tensor]:
    """The conic solvers' start: a feasible `(B, F)` that is differentiable in the channels."""
    recipe = informed_recipe(problem.topology, problem.H.shape[-2], _LEAD_FOR_CONVEX_STEPS)
    return to_design(problem, recipe_factors(problem, recipe.to(problem.H.dtype)))


def informed_recipe(topology: Topology, relay: int, lead: float = _LEAD) -> Recipes:
    """The strongest directions of each link, or shared ones where the relay cannot separate all two-way streams."""
    shared = can_share(topology, relay) and relay < sum(topology.streams)
    B, U = (_guess(mask, torch.complex128)[None] for mask in direction_masks(topology))
    return Recipes(B, U, *(torch.tensor([x], dtype=torch.float64, device="cpu") for x in (1, shared, [lead, lead])))


def direction_masks(topology: Topology) -> tuple[Tensor, Tensor]:
    """Those of `Recipes.B` and `Recipes.U`, on the host."""
    host = torch.device("cpu")
    return topology.precoder_mask(host), topology.receiver_mask(host).roll(topology.wanted[0], 0)


def can_share(topology: Topology, relay: int) -> bool:
    return topology.two_way and max(topology.streams) <= relay


def recipe_factors(problem: Problem, recipes: Recipes) -> Factors:
    """The factors of every draw, recipe by recipe."""
    tasks = torch.arange(len(recipes.B) * len(problem), device=problem.H.device)
    (guess, U, focus, shared, leads), problem = (
        (x.to(tasks.device)[tasks // len(problem)] for x in recipes),
        problem[tasks % len(problem)],
    )
    focus, shared, Gh = focus.view(-1, 1, 1, 1), shared.view(-1, 1, 1, 1), by_sender(problem.G, problem).mH
    B, U = _leading(problem.H.mH @ problem.H, guess, focus), _leading(Gh.mH @ Gh, U, focus)
    if problem.topology.two_way:
        aimed = _shared_directions(problem, guess, focus)
        B, U = aimed.where(shared > 0, B), by_sender(aimed, problem).conj().where(shared > 0, U)
    return _loaded(problem, B, U, shared, leads.unsqueeze(-1))


def _shared_directions(problem: Problem, guess: Tensor, focus: Tensor) -> Tensor:
    """Partners aim at the directions at the relay that both reach best, with all uplinks as weak as the weakest.

    Each can take its own signal out of the sum, so a pair needs half the room.
    """
    pairs, served = problem.topology.nodes // 2, by_sender(problem.weights, problem) > 0
    H = problem.H * _caps(energy(problem.H), served, 1).sqrt()[..., None, None]
    cost = inverse(H @ H.mH + identity(H.shape[-2], H))
    shared = _leading(inverse(cost[:, :pairs] + cost[:, pairs:]), problem.H[:, :pairs] @ guess[:, :pairs], focus)
    return H.mH @ (cost @ shared.repeat(1, 2, 1, 1))


def _loaded(problem: Problem, B: Tensor, U: Tensor, shared: Tensor, leads: Tensor) -> Factors:
    """Give the directions their powers.

    A strong user at full power would fill the relay, and a stream that the search then switches off never comes back.
    So strong users back off, and weak streams get more than their share. A user without weight stays silent.
    """
    B, U = normalized(B), normalized(U)
    served = by_sender(problem.weights, problem) > 0
    up, down = row_energies((problem.H @ B).mT), row_energies((by_sender(problem.G, problem).mH @ U).mT)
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


def dominant_directions(A: Tensor, mask: Tensor) -> Tensor:
    """Orthonormal columns close to the leading right singular vectors of `A`, shaped and padded like `mask`."""
    return _leading(A.mH @ A, _guess(mask, A.dtype), 1)


def _guess(mask: Tensor, dtype: torch.dtype) -> Tensor:
    """Fixed columns, to which no regular channel is orthogonal."""
    index = torch.arange(mask.shape[-2], device=mask.device)
    angles = (index[:, None] + 1) * (index[: mask.shape[-1]] + 0.5).to(dtype) * 2.4
    return (torch.exp(1j * angles) + 2 * identity(mask.shape[-2], angles)[:, : mask.shape[-1]]) * mask


def _leading(gram: Tensor, guess: Tensor, focus: Tensor | float) -> Tensor:
    """Orthogonal iteration. It stands in for `eigh`, whose gradient is NaN at repeated eigenvalues."""
    size = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    gram, Q = gram / torch.where(size > 0, size, 1), normalized(guess)
    gram = focus * (gram @ gram) + 1e-2 * identity(gram.shape[-1], gram) / gram.shape[-1] ** 2
    for _ in range(_SWEEPS):
        Q = gram_schmidt(gram @ Q)
    return Q
