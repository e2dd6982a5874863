"""What a peer is given and what it returns, as NumPy arrays in unit form."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
    The first axis of each array is the draw. With several relays, the second of `X` and `whitener` is the relay.
    """

    H: NDArray
    G: NDArray
    V: NDArray
    scale: NDArray
    X: NDArray
    whitener: NDArray


class SurfaceTask(NamedTuple):
    """A base station's single-antenna users receive `(direct + G diag(exp(j phases)) H) W`."""

    H: NDArray
    G: NDArray
    direct: NDArray
    W: NDArray
    phases: NDArray


AnyTask = TypeVar("AnyTask", Task, SurfaceTask)


class Design(NamedTuple):
    B: NDArray
    F: NDArray
    cost: NDArray
    """By the peer's own formula. The benchmarks score `B` and `F` anew."""


def task_for(network: tr.Network, starts: int = 1) -> Task | SurfaceTask:
    """Start by start, a row for each draw. The paper's problem has one: the first start of `ProjectedGradient`."""
    problem = _unit_problem(network)
    start = _surface_start if network.passive else _relays_start if network.relay_block_size else _our_start
    tasks = [start(problem, number) for number in range(starts)]
    parts = (np.ascontiguousarray(torch.cat(x).numpy(force=True)) for x in zip(*tasks, strict=True))
    return type(tasks[0])(*parts)


def _our_start(problem: tr.Problem, number: int) -> Task:
    B, F = (formulation := Factored(problem)).design(formulation.smooth_start())
    root, scale = _root(_side_by_side(problem.H @ B)), torch.linalg.matrix_norm(B, keepdim=True)
    return Task(problem.H, problem.G, B / scale, scale, F @ root, torch.linalg.inv(root))


def _relays_start(problem: tr.Problem, number: int) -> Task:
    """Each link's singular vectors at equal power, and at each relay the MMSE filters for both of its hops.

    Later starts turn each sender's streams at random, which pairs them with other directions at the receiver.
    """
    H, G, streams, blocks = problem.H, problem.G, max(problem.topology.streams), len(problem.topology.blocks)
    B = torch.linalg.svd(H).Vh.mH[..., :streams] / streams**0.5
    U = torch.linalg.svd(G).U[..., :streams] / (streams * H.shape[1]) ** 0.5
    if number:
        turn = torch.randn(H.shape[1], streams, streams, dtype=H.dtype, generator=torch.Generator().manual_seed(number))
        B = B @ torch.linalg.qr(turn).Q.to(H.device)
    S, T = (_side_by_side(x).unflatten(1, (blocks, -1)) for x in (H @ B, G.mH @ U))
    whitener = torch.linalg.inv(_root(S))
    X = torch.cholesky_solve(T, _root(T)) @ (whitener @ S).mH
    X = X / torch.linalg.matrix_norm(X, keepdim=True)
    return Task(H, G, B, torch.ones_like(B[..., :1, :1].real), X, whitener)


def _surface_start(problem: tr.Problem, number: int) -> SurfaceTask:
    """Phases that raise one user's gain, from the strongest user on, and regularized zero-forcing precoders.

    Once each user has had a start, the next ones weigh them at random.
    """
    H, G, direct = problem.H[:, 0], problem.G[:, :, 0], problem.extras.direct[:, :, 0, 0]
    users, theta = G.shape[1], torch.ones_like(G[:, :1])
    ranks = G.abs().sum(2).argsort(descending=True).argsort()[..., None]
    random = torch.rand(users, 1, generator=torch.Generator().manual_seed(number)).to(G.device)
    weights = ranks == number if number < users else random**4
    for _ in range(5):
        theta = (G.conj() * ((weights * (direct + (G * theta) @ H)) @ H.mH)).sum(1, keepdim=True).sgn()
    A = direct + (G * theta) @ H
    W = torch.cholesky_solve(A.mH, _root(A.mH / users**0.5))
    return SurfaceTask(H, G, direct, W / torch.linalg.matrix_norm(W, keepdim=True), theta[:, 0].angle())


def _side_by_side(signals: Tensor) -> Tensor:
    return signals.transpose(1, 2).flatten(2)


def _root(S: Tensor) -> Tensor:
    return torch.linalg.cholesky(S @ S.mH + torch.eye(S.shape[-2], device=S.device))


def in_single(task: AnyTask) -> AnyTask:
    return type(task)(*(x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in task))


def in_groups(design: Callable[[AnyTask], Design], task: AnyTask, size: int) -> Design:
    groups = [type(task)(*(x[first : first + size] for x in task)) for first in range(0, len(task.H), size)]
    return Design(*map(np.concatenate, zip(*[design(group) for group in groups], strict=True)))


def within_limits(network: tr.Network, design: Design) -> tuple[Tensor, Tensor]:
    """Each draw's best start in physical units, once the library has scaled it into the limits."""
    draws = np.arange(len(network))
    rows = np.nan_to_num(design.cost, nan=np.inf).reshape(-1, len(draws)).argmin(0) * len(draws) + draws
    B, F = _unit_problem(network).feasible(*(torch.tensor(x[rows]).to(network.H) for x in (design.B, design.F)))
    scales = design_scales(network)
    return B * scales[0], F * scales[1]


def _unit_problem(network: tr.Network) -> tr.Problem:
    return unit_problem(network, torch.ones_like(network.source_power), as_objective("max"), "unroll")
