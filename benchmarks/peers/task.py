"""What a peer is given and what it returns, as NumPy arrays in unit form."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchrelay as tr
from torchrelay.model.unit_form import design_scales, unit_channels
from torchrelay.solvers.factors import to_design
from torchrelay.solvers.starts import informed_factors


class Task(NamedTuple):
    """The channels and our start, in coordinates that suit a search: `B = scale V` and `F = X whitener`.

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
    worst_mse: NDArray
    """By the peer's own formula. The benchmarks score `B` and `F` anew."""


def task_for(network: tr.Network) -> Task:
    """With the first start of `ProjectedGradient`."""
    problem = _unit_problem(network)
    B, F = to_design(problem, informed_factors(problem))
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
    weights = torch.ones_like(network.source_power)
    return tr.Problem(*unit_channels(network), weights, network.topology, "max", None, "unroll")
