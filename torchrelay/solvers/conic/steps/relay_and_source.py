"""The relay step and the source step: each is the convex problem that is left when all else is held fixed.

Each returns its minimizer, which is NaN where the solver broke down, and `(n,)`, whether it is accurate.
"""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import side_by_side
from torchrelay.model.spans import downlink_span, uplink_span
from torchrelay.solvers.conic.cvx.runner import StepRunner
from torchrelay.solvers.conic.steps.factorizations import triangularize
from torchrelay.solvers.conic.steps.least_squares import LeastSquares, minimize
from torchrelay.solvers.conic.steps.scaling import lifted_weights
from torchrelay.utils.tensors import energy, pad_to


def relay_step(runner: StepRunner, problem: Problem, B: Tensor, F: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """The best relay matrix for the precoders `B` and the receivers `W`; among equals, the nearest to `F`.

    The best one maps the span `V` of the uplinks into the span `U` of the downlinks. Let `L L^H` be the covariance
    of the relay's input, and `L_k L_k^H` the same without the signal that receiver k cancels. With
    `F = U X L^-1 V^H` and `C_k = (L_k^-1 H_wanted B_wanted)^H`, the power is `|X|^2` and

        E_k = |W_k^H G_k U X L^-1 L_k - C_k|^2 + streams_k - |C_k|^2 + |W_k|^2
    """
    topology = problem.topology
    U, V = downlink_span(problem).basis, uplink_span(problem).basis
    sent = V.mH.unsqueeze(1) @ problem.H @ B
    S = side_by_side(sent).unsqueeze(1)
    L = _covariance_factor(S)
    Lk = _covariance_factor(S * topology.heard(S.device)) if topology.two_way else L
    C = torch.linalg.solve_triangular(Lk, sent[:, list(topology.wanted)], upper=False).mH
    floor = problem.weights.new_tensor(topology.streams) - energy(C) + energy(W)

    # Turning U makes the stacked left factors triangular.
    A = (W.mH @ problem.G).flatten(1, 2) @ U
    turn, upper = triangularize(pad_to(A, max(A.shape[1:]), A.shape[2]).mH)
    A, U = upper.mH[:, : A.shape[1]].unflatten(1, (topology.nodes, 1, -1)), U @ turn

    right = torch.linalg.solve_triangular(L, Lk, upper=False) if topology.two_way else None
    X = (U.mH @ F @ V).unsqueeze(1) @ L
    task = _weighted_task(problem, ((U.shape[2], V.shape[2]),), A, C.unsqueeze(2), floor)
    X, accurate = minimize(runner, task._replace(R=right), X)
    return U @ torch.linalg.solve_triangular(L, X, upper=False, left=False)[:, 0] @ V.mH, accurate


def source_step(
    runner: StepRunner, problem: Problem, B: Tensor, A: Tensor, floor: Tensor, F: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The best precoders for `E_k = |A_k [H_j B_j] - target_k|^2 + floor_k`; among equals, the nearest to `B`.

    A receiver does not hear the signal that it cancels. With `F`, the relay's power limit holds too.
    """
    topology, H, width = problem.topology, problem.H, B.shape[-1]
    links = A.unsqueeze(2) @ H.unsqueeze(1) * topology.heard(B.device)[:, 0, ::width, None, None]
    target = topology.target(B.device).unflatten(-1, (-1, width)).transpose(1, 2).to(B.dtype)
    blocks = tuple(zip(topology.tx_antennas, topology.streams, strict=True))
    task = _weighted_task(problem, blocks, links, target, floor)
    if F is not None:
        _, M = triangularize(F.unsqueeze(1) @ H)
        task = task._replace(M=pad_to(M, H.shape[-1], H.shape[-1]), room=1 - energy(F))
    return minimize(runner, task, B)


def _weighted_task(
    problem: Problem, blocks: tuple[tuple[int, int], ...], A: Tensor, C: Tensor, floor: Tensor
) -> LeastSquares:
    """The least-squares errors with the problem's weights and objective."""
    topology, weights = problem.topology, lifted_weights(problem.weights)
    root = weights.sqrt()[..., None, None, None]
    term_of = problem.objective.term_of(topology)
    return LeastSquares(blocks, topology.streams, term_of, root * A, root * C, weights * floor)


def _covariance_factor(S: Tensor) -> Tensor:
    """The Cholesky factor of `S S^H + I`."""
    return torch.linalg.cholesky_ex(S @ S.mH + torch.eye(S.shape[-2], dtype=S.dtype, device=S.device)).L
