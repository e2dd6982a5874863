"""Designs in the factored form that every optimum has.

For fixed precoders and receivers, the best relay matrix (Theorem 1 of the paper, with a term for the signals that
two-way nodes cancel) is

    F = sum_j (T_j M_j + T_partner(j) C_j) D_j^H

    D = (S S^H + I)^-1 S,   S = [H_j B_j]        the MMSE filters of the first hop
    T = (V V^H + I)^-1 V,   V = [G_j^H U_j]      those of the second hop, run backwards

Searching over the small factors instead of `F` lets the relay follow each change of a precoder at once. That removes
the narrow valleys which make a search over `F` crawl at high SNR.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import receive, side_by_side
from torchrelay.utils.devices import to_double
from torchrelay.utils.linalg import identity, inverse, solution
from torchrelay.utils.tensors import energy, normalized


class Factors(NamedTuple):
    """All are `(n, J, ..., streams)`, and entry j belongs to sender j and to the receiver that decodes it."""

    B: Tensor
    """The precoders."""
    U: Tensor
    """The receivers' directions; at an optimum, the MMSE receivers scaled by their multipliers."""
    M: Tensor
    """The mix of sender j's streams towards its receiver."""
    C: Tensor
    """The mix of sender j's streams back towards itself, where they are cancelled; zero in one-way."""


def by_sender(x: Tensor, problem: Problem) -> Tensor:
    """Reorder `(n, J, ...)` so that entry j is that of the receiver which decodes sender j, or back again."""
    return x.roll(problem.topology.wanted[0], 1) if problem.topology.two_way else x


def to_design(problem: Problem, factors: Factors) -> tuple[Tensor, Tensor]:
    """Return `(B, F)`, with `F` at full power."""
    H, G, (B, U, M, C) = problem.H, by_sender(problem.G, problem), factors
    S = side_by_side(H @ B)
    D, T = mmse_filters(S), mmse_filters((U.mH @ G).flatten(1, 2).mH)
    mix = _block_diagonal(M)
    if problem.topology.two_way:
        mix = mix + by_sender(_block_diagonal(C), problem)
    F = T @ mix.flatten(1, 2) @ D.mH
    load = energy(F @ S) + energy(F)
    return B, F * torch.where(load > 0, load, 1).rsqrt()[..., None, None]


def from_design(problem: Problem, B: Tensor, F: Tensor) -> tuple[Factors, Tensor]:
    """Return the factors of the best relay matrix for the receivers of `(B, F)`, and the terms' multipliers.

    The multipliers `(n, terms)` sum to 1. They are those under which `F` is nearest to stationary, so an optimal
    design comes back unchanged.
    """
    topology, objective = problem.topology, problem.objective
    W, mse = receive(problem.H, problem.G, B, F, topology)
    W, mse = W.to(B.dtype), mse.to(problem.weights.dtype)
    S = side_by_side(problem.H @ B)
    Q, FS = problem.G.mH @ W, (F @ S).unsqueeze(1)
    gains = Q.mH @ FS
    cancelled = gains * ~topology.heard(B.device)
    goal = (cancelled + topology.target(B.device)) @ (mmse_filters(S).mH @ S).unsqueeze(1)
    slopes = Q @ (gains - goal) + energy(W)[..., None, None] * FS
    # Within a term, the receivers count by their weights.
    within = problem.weights + 1e-6 * problem.weights.amax(-1, keepdim=True)
    within = within / objective.for_receivers(objective.terms(within, topology), topology)
    balanced = _balance(objective.terms(within[..., None, None] * slopes, topology), energy(FS))
    importance = within * objective.for_receivers(balanced, topology)
    shares = objective.terms(importance * mse, topology)
    return for_receivers(problem, B, F, W, importance), shares / shares.sum(-1, keepdim=True)


def for_receivers(problem: Problem, B: Tensor, F: Tensor, W: Tensor, importance: Tensor) -> Factors:
    """The factors of the relay matrix that minimizes the errors of `W`, weighted by `importance`, `(n, J)`."""
    root = (importance / importance.sum(-1, keepdim=True)).sqrt()[..., None, None]
    U, M = normalized((root * W).flatten(1, 2)).view_as(W), root * stream_identity(problem)
    C = (
        root * (W.mH @ (problem.G.flatten(1, 2) @ F).view_as(problem.G) @ (problem.H @ B))
        if problem.topology.two_way
        else torch.zeros_like(M)
    )
    return Factors(B, by_sender(U, problem), by_sender(M, problem), C)


def stream_identity(problem: Problem) -> Tensor:
    """`(J, streams, streams)`: the identity on each sender's streams, zero on the padding."""
    return torch.diag_embed(problem.topology.precoder_mask(problem.H.device)[:, 0]).to(problem.H.dtype)


def _balance(slopes: Tensor, scale: Tensor) -> Tensor:
    """The positive weights `(n, terms)` under which the terms' `slopes` come nearest to cancelling."""
    slopes = to_double(slopes.flatten(2))
    sizes = energy(slopes.unsqueeze(-1))
    sizes = (sizes + 1e-12 * sizes.amax(-1, keepdim=True) + 1e-24 * to_double(scale) + 1e-60).sqrt()
    slopes = slopes / sizes.unsqueeze(-1)
    gram = (slopes @ slopes.mH).real + 1e-9 * identity(sizes.shape[-1], sizes)
    pull = solution(gram, 1 / sizes.unsqueeze(-1)).squeeze(-1)
    weights = torch.maximum(pull, 0.02 * pull.amax(-1, keepdim=True)) / sizes
    return (weights / weights.amax(-1, keepdim=True)).to(scale.dtype).to(scale.device)


def mmse_filters(S: Tensor) -> Tensor:
    """`(S S^H + I)^-1 S`, through the smaller of the two Gram matrices, which is the better conditioned."""
    eye = identity(min(S.shape[-2:]), S)
    return S @ inverse(S.mH @ S + eye) if S.shape[-2] > S.shape[-1] else inverse(S @ S.mH + eye) @ S


def _block_diagonal(blocks: Tensor) -> Tensor:
    """`(n, J, streams, streams)` to the block rows `(n, J, streams, J * streams)`."""
    return torch.diag_embed(blocks.movedim(1, -1), dim1=1, dim2=3).flatten(3)
