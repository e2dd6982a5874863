"""The convex steps of Khandaker and Wong: each is the problem that is left when all else is held fixed.

The relay step and the source step are stated once, for any `Form` to solve; their minimizer is NaN where that broke
down. `last` is the last step of the same kind, from which a solver may start.
"""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import side_by_side
from torchrelay.model.spans import downlink_span, uplink_span
from torchrelay.solvers.conic.cones import ConeForm, as_rows, pack_hermitian, unpack_hermitian
from torchrelay.solvers.conic.least_squares import (
    RANK_TOLERANCE,
    Form,
    LeastSquares,
    Step,
    minimize,
    term_units,
)
from torchrelay.utils.tensors import energy


def relay_step(form: Form, problem: Problem, B: Tensor, F: Tensor, W: Tensor, last: Step | None = None) -> Step:
    """The best relay matrix for the precoders `B` and the receivers `W`; among equals, the nearest to `F`.

    The best one maps the span `V` of the uplinks into the span `U` of the downlinks. Let `L L^H` be the covariance
    of the relay's input, and `L_k L_k^H` the same without the signal that receiver k cancels. With
    `F = U X L^-1 V^H` and `C_k = (L_k^-1 H_wanted B_wanted)^H`, the power is `|X|^2` and

        E_k = |W_k^H G_k U X L^-1 L_k - C_k|^2 + streams_k - |C_k|^2 + |W_k|^2
    """
    topology, H, G = problem.topology, problem.H, problem.G
    shape = relay_shape(problem)
    if reduced := shape != F.shape[1:]:
        U, V = downlink_span(problem).basis, uplink_span(problem).basis
        H, G, F = V.mH.unsqueeze(1) @ H, G @ U.unsqueeze(1), U.mH @ F @ V
    sent = H @ B
    S = side_by_side(sent).unsqueeze(1)
    L = _covariance_factor(S)
    Lk = _covariance_factor(S * topology.heard(S.device)) if topology.two_way else L
    C = torch.linalg.solve_triangular(Lk, sent[:, list(topology.wanted)], upper=False).mH
    floor = problem.weights.new_tensor(topology.streams) - energy(C) + energy(W)
    task = _weighted_task(problem, (shape,), (W.mH @ G).unsqueeze(2), C.unsqueeze(2), floor)
    if topology.two_way:
        heard, cancelled = (torch.linalg.solve_triangular(L, x, upper=False) for x in (Lk, sent))
        task = task._replace(R=heard, U=cancelled)
    step = minimize(form, task, F.unsqueeze(1) @ L, last)
    F = torch.linalg.solve_triangular(L, step.X, upper=False, left=False)[:, 0]
    return step._replace(X=U @ F @ V.mH if reduced else F)


def relay_shape(problem: Problem) -> tuple[int, int]:
    """The size of `F` between the span of the uplinks and that of the downlinks."""
    relay, topology = problem.H.shape[-2], problem.topology
    return min(relay, sum(topology.rx_antennas)), min(relay, sum(topology.tx_antennas))


def source_step(
    form: Form,
    problem: Problem,
    B: Tensor,
    A: Tensor,
    floor: Tensor,
    F: Tensor | None = None,
    last: Step | None = None,
) -> Step:
    """The best precoders for `E_k = |A_k [H_j B_j] - target_k|^2 + floor_k`; among equals, the nearest to `B`.

    A receiver does not hear the signal that it cancels. With `F`, the relay's power limit holds too.
    """
    topology, H, width = problem.topology, problem.H, B.shape[-1]
    links = (A.flatten(1, 2).unsqueeze(1) @ H).unflatten(2, A.shape[1:3]).transpose(1, 2)
    links = links * topology.heard(B.device)[:, 0, ::width, None, None]
    target = topology.target(B.device).unflatten(-1, (-1, width)).transpose(1, 2).to(B.dtype)
    blocks = tuple(zip(topology.tx_antennas, topology.streams, strict=True))
    task = _weighted_task(problem, blocks, links, target, floor)
    if F is not None:
        task = task._replace(M=F.unsqueeze(1) @ H, room=1 - energy(F))
    return minimize(form, task, B, last)


def _weighted_task(
    problem: Problem, blocks: tuple[tuple[int, int], ...], A: Tensor, C: Tensor, floor: Tensor
) -> LeastSquares:
    """The least-squares errors with the problem's weights and objective."""
    topology, weights = problem.topology, _lift_zero_weights(problem.weights)
    root = weights.sqrt()[..., None, None, None]
    term_of = problem.objective.term_of(topology)
    return LeastSquares(blocks, topology.streams, term_of, root * A, root * C, weights * floor)


def _covariance_factor(S: Tensor) -> Tensor:
    """The Cholesky factor of `S S^H + I`."""
    return torch.linalg.cholesky_ex(S @ S.mH + torch.eye(S.shape[-2], dtype=S.dtype, device=S.device)).L


def _lift_zero_weights(weights: Tensor) -> Tensor:
    """Lift zero weights by a negligible amount, so that their square roots have a gradient."""
    return weights + 1e-10 * (weights == 0)


def covariance_step(form: ConeForm, problem: Problem, G: Tensor) -> tuple[Tensor, Tensor]:
    """Minimize the objective of `second_hop_errors` over `Q >= 0` with `tr(Q) <= 1`.

    The program is stated around the even `Q0`, so that its numbers are of order one at any SNR. With
    `N = (I + G Q0 G^H)^(-1/2)` and `D = N G (Q - Q0) G^H N`, exactly

        tr (I + G Q G^H)^-1 = tr(N N) - tr(N D N) + tr(N D (I + D)^-1 D N)

    Where the solver breaks down, `Q0` is returned.
    """
    topology, objective, outputs = problem.topology, problem.objective, G.shape[-1]
    eye = torch.eye(outputs, dtype=torch.float64, device=G.device)
    even = unpack_hermitian(eye / outputs).expand(len(G), -1, -1)
    N = inverse_root(_received_covariance(G, even.unsqueeze(1)), tolerance=0)
    weights = _lift_zero_weights(problem.weights)
    value = weights * second_hop_errors(problem, G, even)
    gradient = -weights[..., None] * pack_hermitian((N @ N @ G).mH @ (N @ N @ G)).flatten(2)
    value, gradient = objective.terms(value, topology), objective.terms(gradient, topology)
    top, unit, slope = term_units(value, gradient.norm(dim=-1) / outputs)
    gains = (weights / objective.for_receivers(unit, topology)).sqrt()

    factors = []
    for k, rx in enumerate(topology.rx_antennas):
        link = (N @ G)[:, k, :rx]
        outer = torch.einsum("nai,nbj->nijab", link, link.conj())
        D = ((1 + 1j) * outer + (1 - 1j) * outer.transpose(1, 2)).flatten(1, 2) / 2  # For each packed entry of Q.
        R = D @ (N * gains[..., None, None])[:, k, None, :rx, :rx]
        factors += [pack_hermitian(D).flatten(2).mT, as_rows(R).flatten(2).mT]
    shape = topology.rx_antennas, outputs, objective.term_of(topology)
    rows = gradient / unit[..., None], (value - top) / unit, slope
    (z,), solved = form.run("covariance_layer", shape, *factors, *rows)
    return even + unpack_hermitian(z.nan_to_num(0).view(-1, outputs, outputs)), solved


def second_hop_errors(problem: Problem, G: Tensor, Q: Tensor) -> Tensor:
    """`tr (I + G_k Q G_k^H)^-1 + streams - antennas`. A padded antenna adds 1 to both the trace and the count."""
    trace = torch.linalg.inv_ex(_received_covariance(G, Q.unsqueeze(1))).inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return trace + trace.new_tensor(problem.topology.streams) - G.shape[-2]


def _received_covariance(G: Tensor, Q: Tensor) -> Tensor:
    return G @ Q @ G.mH + torch.eye(G.shape[-2], dtype=G.dtype, device=G.device)


def inverse_root(M: Tensor, tolerance: float = RANK_TOLERANCE) -> Tensor:
    """`M^(-1/2)` on the range of a positive semidefinite `M`, with its derivative at constant rank.

    Unlike that of `eigh`, the derivative is finite at repeated eigenvalues.
    """
    values, U = torch.linalg.eigh(M.detach().nan_to_num(0, 0, 0))
    kept = values > tolerance * values[..., -1:].clamp_min(0)
    root = torch.where(kept, values, 1).sqrt()
    inverse = kept / root
    # The divided differences of Daleckii and Krein, in forms that hold at equal eigenvalues.
    a, b = inverse.unsqueeze(-1), inverse.unsqueeze(-2)
    both = kept.unsqueeze(-1) & kept.unsqueeze(-2)
    differences = torch.where(both, -a * b / (root.unsqueeze(-1) + root.unsqueeze(-2)), a**3 + b**3)
    return U @ (torch.diag_embed(inverse) + differences * (U.mH @ (M - M.detach()) @ U)) @ U.mH
