"""The repaired relay step of the simplified algorithm: closed-form rounds on `F = T D^H`, then one exact step."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import receive, side_by_side
from torchrelay.solvers.conic.cvx.runner import StepRunner
from torchrelay.solvers.conic.descent import keep_better
from torchrelay.solvers.conic.steps.relay_and_source import relay_step
from torchrelay.utils.tensors import energy

_ROUNDS = 20
_TINY = 1e-100


def joint_relay(runner: StepRunner, problem: Problem, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the precoders with new powers, a relay matrix for them, and whether its exact step was solved."""
    B, F = _closed_form_rounds(problem, B, F)
    W, mse = receive(problem.H, problem.G, B, F, problem.topology)
    exact, solved = relay_step(runner, problem, B, F, W)
    _, exact = problem.feasible(B, exact)
    with torch.no_grad():
        before, after = problem.value(mse), problem.value(problem.mse(B, exact))
    return B, keep_better(F, exact, before, after), solved


def _closed_form_rounds(problem: Problem, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    """Update `F` and the sources' powers for a weighted sum of the errors, and return the best round."""
    H, G, topology, objective = problem.H, problem.G, problem.topology, problem.objective
    W, mse = receive(H, G, B, F, topology)
    best_B, best_F, least = B, F, problem.value(mse).detach()
    priority = mse.new_ones(len(problem), problem.term_count)
    for _ in range(_ROUNDS):
        # Terms that lag gain priority, so the weighted sum moves toward the largest term.
        priority = priority * objective.terms(problem.weights * mse, topology)
        priority = priority / priority.sum(-1, keepdim=True) + 1e-9
        multipliers = objective.for_receivers(priority, topology) * problem.weights
        _, F = problem.feasible(B, weighted_relay(problem, B, W, multipliers))
        W, _ = receive(H, G, B, F, topology)
        B, F = problem.feasible(B * _source_gains(problem, B, F, W, multipliers), F)
        W, mse = receive(H, G, B, F, topology)
        value = problem.value(mse).detach()
        best_B, best_F = keep_better(best_B, B, least, value), keep_better(best_F, F, least, value)
        least = least.fmin(value)
    return best_B, best_F


def _source_gains(problem: Problem, B: Tensor, F: Tensor, W: Tensor, multipliers: Tensor) -> Tensor:
    """`(n, J, 1, 1)`: up for a source whose power helps its receiver more than it costs the others, else down.

    The cost is its interference and its share of the relay's power. At a stationary point the two are equal.
    """
    topology = problem.topology
    forwarded = F.unsqueeze(1) @ problem.H @ B
    links = W.mH @ problem.G @ side_by_side(forwarded).unsqueeze(1) * topology.heard(B.device)
    target = topology.target(B.device).to(B.dtype)
    # Half the derivative of each receiver's error in each source's log gain.
    slopes = (links.conj() * (links - target)).real.unflatten(-1, (topology.nodes, -1)).sum((-3, -1))
    slopes = multipliers.unsqueeze(-1) * slopes
    wanted = torch.eye(topology.nodes, dtype=torch.bool, device=B.device)[list(topology.wanted)]
    benefit = -(slopes * wanted).sum(1)
    cost = (slopes * ~wanted).sum(1) + _power_price(W, multipliers).unsqueeze(-1) * energy(forwarded)
    # Were the benefit to fall and the cost to rise in proportion to the power, the fourth root would equate them.
    return (benefit / cost.clamp_min(_TINY)).clamp(1 / 4, 4)[..., None, None] ** (1 / 4)


def _power_price(W: Tensor, multipliers: Tensor) -> Tensor:
    """The multiplier of the relay's power limit, when the receivers have a free common gain."""
    return (multipliers * energy(W)).sum(-1).clamp_min(_TINY)


def weighted_relay(problem: Problem, B: Tensor, W: Tensor, multipliers: Tensor) -> Tensor:
    """Up to scale, the `F` with the least `sum_k multipliers_k E_k`, for receivers `W` with a free common gain.

    One-way, this is the paper's Theorem 1, `F = T D^H`, with `sum_k multipliers_k |W_k|^2` as the multiplier of the
    power. Two-way, receiver k also lets its own signal through as `C_k = W_k^H G_k F H_k B_k`, and the optimality
    condition is a small linear system in these blocks.
    """
    topology, width = problem.topology, B.shape[-1]
    nodes = topology.nodes
    A, S = (W.mH @ problem.G).flatten(1, 2), side_by_side(problem.H @ B)
    eye = torch.eye(nodes * width, dtype=S.dtype, device=S.device)
    power = _power_price(W, multipliers)[:, None, None]
    share = torch.diag_embed(multipliers.repeat_interleave(width, -1)).to(S.dtype)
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
