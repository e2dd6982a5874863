"""What a peer is given and what it returns, as NumPy arrays in unit form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchrelay as tr
from torchrelay.model.objectives import as_objective
from torchrelay.model.problem import design_scales, unit_problem
from torchrelay.solvers.gradient.factored import Factored


class Task(NamedTuple):
    """The channels and a start, in coordinates that suit a search: `B = scale V` and `F = X whitener`.

    Each sender's `V` has length 1, however far the start backs it off, and `X` acts on the relay's whitened input.
    The first axis of each array is the draw.
    """

    H: NDArray
    G: NDArray
    V: NDArray
    scale: NDArray
    X: NDArray
    whitener: NDArray


class Design(NamedTuple):
    B: NDArray
    F: NDArray
    cost: NDArray
    """By the peer's own formula. The benchmarks score `B` and `F` anew."""


def our_start(problem: tr.Problem) -> tuple[Tensor, Tensor]:
    """The first start of `ProjectedGradient`."""
    return (formulation := Factored(problem)).design(formulation.smooth_start())


def textbook_start(problem: tr.Problem) -> tuple[Tensor, Tensor]:
    """One-way: each link's singular vectors at equal power, and MMSE filters for both hops at the relay."""
    H, G, streams = problem.H, problem.G, max(problem.topology.streams)
    B = torch.linalg.svd(H).Vh.mH[..., :streams] / streams**0.5
    U = torch.linalg.svd(G).U[..., :streams] / (streams * H.shape[1]) ** 0.5
    signals = ((link @ directions).transpose(1, 2).flatten(2) for link, directions in ((H, B), (G.mH, U)))
    D, T = (torch.linalg.solve(S @ S.mH + torch.eye(S.shape[1], device=S.device), S) for S in signals)
    return problem.feasible(B, T @ D.mH)


def task_for(network: tr.Network, start: Callable[[tr.Problem], tuple[Tensor, Tensor]]) -> Task:
    problem = _unit_problem(network)
    B, F = start(problem)
    S = (problem.H @ B).transpose(1, 2).flatten(2)
    root = torch.linalg.cholesky(S @ S.mH + torch.eye(S.shape[1], device=S.device))
    scale = torch.linalg.matrix_norm(B, keepdim=True)
    parts = problem.H, problem.G, B / scale, scale, F @ root, torch.linalg.inv(root)
    return Task(*(np.ascontiguousarray(x.numpy(force=True)) for x in parts))


def in_single(task: Task) -> Task:
    return Task(*(x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in task))


def within_limits(network: tr.Network, design: Design) -> tuple[Tensor, Tensor]:
    """`B` and `F` in physical units, once the library has scaled them into the limits."""
    B, F = _unit_problem(network).feasible(*(torch.tensor(x).to(network.H) for x in (design.B, design.F)))
    scales = design_scales(network)
    return B * scales[0], F * scales[1]


def _unit_problem(network: tr.Network) -> tr.Problem:
    return unit_problem(network, torch.ones_like(network.source_power), as_objective("max"), "unroll")
