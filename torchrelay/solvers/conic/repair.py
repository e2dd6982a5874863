"""The repaired relay step of the simplified algorithm: closed-form updates of `F = T D^H`, then one exact step."""

import torch
from torch import Tensor

from torchrelay import model
from torchrelay.solvers.conic.descent import keep_better
from torchrelay.solvers.conic.engine import Engine
from torchrelay.solvers.conic.steps import relay_step
from torchrelay.solvers.interface import Problem
from torchrelay.tensors import energy

_ROUNDS = 12
_ETA = 1.0


def joint_relay(problem: Problem, engine: Engine, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    """Return a relay matrix for the precoders `B`, starting from `F`, and whether the exact step was solved."""
    H, G, topology = problem.H, problem.G, problem.topology
    W, mse = model.receive(H, G, B, F, topology)
    priority = torch.ones_like(mse)
    for _ in range(_ROUNDS):
        if problem.objective == "max":
            # Receivers that lag gain priority, so the weighted sum moves toward the maximum.
            priority = priority * (problem.weights * mse) ** _ETA
            priority = priority / priority.sum(-1, keepdim=True)
        F = problem.feasible(B, weighted_relay(problem, B, W, priority * problem.weights))[1]
        W, mse = model.receive(H, G, B, F, topology)
    exact, solved = relay_step(engine, problem, B, F, W)
    exact = problem.feasible(B, exact)[1]
    with torch.no_grad():
        before, after = problem.value(mse), problem.value(problem.mse(B, exact))
    return keep_better(F, exact, before, after), solved


def weighted_relay(problem: Problem, B: Tensor, W: Tensor, multipliers: Tensor) -> Tensor:
    """Up to scale, the `F` with the least `sum_k multipliers_k E_k`, for receivers `W` with a free common gain.

    One-way, this is the paper's Theorem 1, `F = T D^H`, with `sum_k multipliers_k |W_k|^2` as the multiplier of the
    power. Two-way, receiver k also lets its own signal through as `C_k = W_k^H G_k F H_k B_k`, and the optimality
    condition is a small linear system in these blocks.
    """
    topology, width = problem.topology, B.shape[-1]
    nodes = topology.nodes
    A, S = (W.mH @ problem.G).flatten(1, 2), model.side_by_side(problem.H @ B)
    eye = torch.eye(nodes * width, dtype=S.dtype, device=S.device)
    power = (multipliers * energy(W)).sum(-1).clamp_min(1e-100)[:, None, None]
    share = torch.diag_embed(multipliers.repeat_interleave(width, -1)) + 0 * eye
    T = A.mH @ torch.linalg.solve_ex(share @ A @ A.mH + power * eye, share).result
    Dh = torch.linalg.solve_ex(S.mH @ S + eye, S.mH).result
    route = topology.target(S.device).flatten(0, 1).to(S.dtype)
    if topology.two_way:
        # `C = diagonal blocks of P (route + C) Gamma`
        P, Gamma = A @ T, Dh @ S
        blocks = (-1, nodes, width, nodes, width)
        coupling = torch.einsum("nkajc,njdkb->nkabjcd", P.view(blocks), Gamma.view(blocks)).flatten(1, 3).flatten(2)
        direct = torch.einsum("nkakb->nkab", (P @ route @ Gamma).view(blocks)).flatten(1)
        system = torch.eye(direct.shape[1], dtype=S.dtype, device=S.device) - coupling
        C = torch.linalg.solve_ex(system, direct.unsqueeze(-1)).result.view(-1, nodes * width, width)
        route = route + C.repeat(1, 1, nodes) * ~topology.heard(S.device)[:, 0].repeat_interleave(width, 0)
    return T @ route @ Dh
