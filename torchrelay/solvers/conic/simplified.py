"""Table 2 of Khandaker and Wong: design the precoders for the first hop, then the relay matrix once.

The source stage comes first here, then the relay step as printed, then its repair.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import receive, side_by_side
from torchrelay.model.solution import Status
from torchrelay.model.spans import downlink_span
from torchrelay.model.topology import Topology
from torchrelay.solvers.base import Result
from torchrelay.solvers.conic.base import ConicSolver, Descent, Matrices, descend, keep_better
from torchrelay.solvers.conic.cones import ConeForm
from torchrelay.solvers.conic.least_squares import Form, Step
from torchrelay.solvers.conic.steps import (
    covariance_step,
    inverse_root,
    relay_shape,
    relay_step,
    second_hop_errors,
    source_step,
)
from torchrelay.solvers.starts import dominant_directions, informed_start
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.tensors import energy

_ROUNDS = 20
_TINY = 1e-100


@dataclass(frozen=True)
class Simplified(ConicSolver):
    """Table 2 of the paper: design the precoders for the first hop alone, then the relay matrix `F = T D^H` once.

    `iterations` counts those of the source stage. A new design exists only after the relay step, so `history` holds
    the start's objective until the last iteration.

    Args:
        relay_step: `"covariance"` is the paper's SDP over `Q = T T^H`, which ignores interference on the second
            hop; what it promises is in `Solution.predicted_mse`. `"joint"` repairs it, for one relay solve.
        form: `"socp"` or `"dual"`, as in `Alternating`. `"covariance"` takes only `"socp"`.
        max_iterations: The most iterations of the source stage.
        tolerance: When the source stage has converged: None for a relative test, or an absolute fall of its
            objective, as in `Alternating`.
        solver_args: Settings for SCS, such as `{"eps": 1e-6}`. Not for `"dual"`.
        threads: How many draws SCS solves at once. Not for `"dual"`.

    >>> import torchrelay as tr
    >>> one = torch.ones(1, 1, 1)
    >>> sol = tr.solve(tr.Network(one, one, source_power=1, relay_power=2), Simplified(relay_step="covariance"))
    >>> sol.mse, sol.predicted_mse
    (tensor([0.6667]), tensor([0.8333]))
    """

    relay_step: str = "joint"

    def __post_init__(self) -> None:
        check_choice("relay_step", self.relay_step, ("joint", "covariance"))
        check_choice("form", self.form, ("socp", "dual"))
        if self.form == "dual" and self.relay_step == "covariance":
            raise ValueError(
                "form='dual' cannot solve relay_step='covariance', which is a semidefinite program: "
                "use form='socp' or relay_step='joint'"
            )
        check_integer("max_iterations", self.max_iterations, 1)
        super().__post_init__()

    def _size(self, problem: Problem) -> int:
        outputs, _ = relay_shape(problem)
        covariance = 3 * outputs**4 * sum(rx**2 for rx in problem.topology.rx_antennas)
        return max(super()._size(problem), covariance if self.relay_step == "covariance" else 0)

    def _design(self, problem: Problem, form: Form) -> Result:
        start_B, start_F = problem.init or informed_start(problem)
        with torch.no_grad():
            before = problem.value(problem.mse(start_B, start_F))
        predicted = None
        if self.relay_step == "joint":
            stage = self._source_stage(problem, form, start_B)
            (B,) = stage.design
            B, F, solved = _joint_relay(form, problem, *problem.feasible(B, start_F))
        else:
            printed = without_cancellation(problem)
            stage = self._source_stage(printed, form, start_B if problem.init else _even_precoders(problem))
            (B,) = stage.design
            D, first = relay_filters(printed, B)
            assert isinstance(form, ConeForm)
            T, second, solved = _transmit_filter(form, problem)
            B, F = problem.feasible(B, T @ side_by_side(D).mH)
            predicted = first + second

        with torch.no_grad():
            after = problem.value(problem.mse(B, F))
        # The printed algorithm is reported as it is, even where it ends above its start.
        bar = before if self.relay_step == "joint" else torch.full_like(before, torch.inf)
        B, F = keep_better(start_B, B, bar, after), keep_better(start_F, F, bar, after)
        finished = torch.arange(stage.history.shape[1], device=B.device) >= stage.iterations.unsqueeze(1)
        history = torch.where(finished & (after <= bar).unsqueeze(1), after.unsqueeze(1), before.unsqueeze(1))
        solved = solved & after.isfinite()
        status = torch.where(solved, stage.status, int(Status.FAILED))
        reliable = solved & stage.accurate
        return Result(B, F, status, stage.iterations, history, reliable, predicted)

    def _source_stage(self, problem: Problem, form: Form, B: Tensor) -> Descent:
        advance = partial(first_hop_step, form)
        return descend(problem, (B,), relay_filters, advance, self.max_iterations, self.tolerance)


def _even_precoders(problem: Problem) -> Tensor:
    """Full power, split evenly over each uplink's dominant directions."""
    B = dominant_directions(problem.H, problem.topology.precoder_mask(problem.H.device))
    return B / energy(B).sqrt()[..., None, None]


def relay_filters(problem: Problem, B: Tensor) -> tuple[Tensor, Tensor]:
    """Return `D`, the relay's MMSE filter for what each receiver wants, and its MSE `(n, J)`.

    The signal that a receiver cancels does not count against its filter. No relay matrix gives it a lower MSE.
    """
    topology = problem.topology
    S = side_by_side(problem.H @ B).unsqueeze(1) * topology.heard(B.device)
    target = topology.target(B.device).to(B.dtype)
    # `(S S^H + I)^-1 S = S (S^H S + I)^-1`, whose size does not grow with the relay.
    eye = torch.eye(S.shape[-1], dtype=S.dtype, device=S.device)
    error = torch.linalg.solve_ex(S.mH @ S + eye, target.mT.expand(len(S), -1, -1, -1)).result
    D = S @ error
    return D, energy(error) + energy(D)


def first_hop_step(
    form: Form, problem: Problem, D: Tensor, B: Tensor, last: Step | None = None
) -> tuple[Matrices, list[Step]]:
    """The best precoders for the relay's filters `D`."""
    step = source_step(form, problem, B, D.mH, energy(D), last=last)
    return (step.X,), [step]


def without_cancellation(problem: Problem) -> Problem:
    """The first hop as the paper sees it: each sender is decoded against all others, its partner included."""
    return replace(problem, topology=_NothingCancelled(*problem.topology.sizes))


class _NothingCancelled(Topology):
    """The same nodes and partners, but a receiver hears its own signal too."""

    def heard(self, device: torch.device) -> Tensor:
        return torch.ones_like(super().heard(device))


def _transmit_filter(form: ConeForm, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Return `T`, with a block of columns for each receiver, the SDP's second-hop errors, and whether it was solved.

    The paper leaves the factor of `Q` open. `T = Q V (V^H Q V)^(-1/2)` is the one closest to the receivers'
    dominant directions `V = [G_k^H U_k]`.
    """
    U = downlink_span(problem).basis
    G = problem.G @ U.unsqueeze(1)
    Q, solved = covariance_step(form, problem, G)
    V = side_by_side(G.mH @ dominant_directions(problem.G.mH, problem.topology.receiver_mask(G.device)))
    return U @ Q @ V @ inverse_root(V.mH @ Q @ V), second_hop_errors(problem, G, Q), solved


def _joint_relay(form: Form, problem: Problem, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Closed-form rounds, then one exact relay step. Return `B` with new powers, `F`, and whether it was solved."""
    B, F = _closed_form_rounds(problem, B, F)
    W, mse = receive(problem.H, problem.G, B, F, problem.topology)
    exact, solved, *_ = relay_step(form, problem, B, F, W)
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
        best_B, best_F = (keep_better(*pair, least, value, exact=True) for pair in ((best_B, B), (best_F, F)))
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
    derivatives = (links.conj() * (links - target)).real.unflatten(-1, (topology.nodes, -1)).sum((-3, -1))
    derivatives = multipliers.unsqueeze(-1) * derivatives
    wanted = torch.eye(topology.nodes, dtype=torch.bool, device=B.device)[list(topology.wanted)]
    benefit = -(derivatives * wanted).sum(1)
    cost = (derivatives * ~wanted).sum(1) + _power_price(W, multipliers).unsqueeze(-1) * energy(forwarded)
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
