"""The relay step of the simplified algorithm as printed: an SDP over the transmit covariance `Q = T T^H`."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import side_by_side
from torchrelay.model.spans import downlink_span
from torchrelay.solvers.conic.cvx.embedding import as_rows, pack_hermitian, unpack_hermitian
from torchrelay.solvers.conic.cvx.runner import StepRunner
from torchrelay.solvers.conic.steps.factorizations import inverse_root
from torchrelay.solvers.conic.steps.scaling import Rows, lifted_weights, term_units
from torchrelay.solvers.starts import dominant_directions


def transmit_filter(runner: StepRunner, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Return `T`, with a block of columns for each receiver, the SDP's second-hop errors, and whether it was solved.

    The paper leaves the factor of `Q` open. `T = Q V (V^H Q V)^(-1/2)` is the one closest to the receivers'
    dominant directions `V = [G_k^H U_k]`.
    """
    U = downlink_span(problem).basis
    G = problem.G @ U.unsqueeze(1)
    Q, solved = best_covariance(runner, problem, G)
    V = side_by_side(G.mH @ dominant_directions(problem.G.mH, problem.topology.receiver_mask(G.device)))
    return U @ Q @ V @ inverse_root(V.mH @ Q @ V), _second_hop_errors(problem, G, Q), solved


def best_covariance(runner: StepRunner, problem: Problem, G: Tensor) -> tuple[Tensor, Tensor]:
    """Minimize the objective of `_second_hop_errors` over `Q >= 0` with `tr(Q) <= 1`.

    The program is stated around the even `Q0`, so that its numbers are of order one at any SNR. With
    `N = (I + G Q0 G^H)^(-1/2)` and `D = N G (Q - Q0) G^H N`, exactly

        tr (I + G Q G^H)^-1 = tr(N N) - tr(N D N) + tr(N D (I + D)^-1 D N)

    Where the solver breaks down, `Q0` is returned.
    """
    topology, objective, outputs = problem.topology, problem.objective, G.shape[-1]
    eye = torch.eye(outputs, dtype=torch.float64, device=G.device)
    even = unpack_hermitian(eye / outputs).expand(len(G), -1, -1)
    N = inverse_root(_received(G, even.unsqueeze(1)), tolerance=0)
    weights = lifted_weights(problem.weights)
    value = weights * _second_hop_errors(problem, G, even)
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
    rows = Rows(gradient / unit[..., None], (value - top) / unit, slope)
    (z,), solved = runner.run("covariance_layer", shape, *factors, *rows)
    return even + unpack_hermitian(z.nan_to_num(0).view(-1, outputs, outputs)), solved


def _second_hop_errors(problem: Problem, G: Tensor, Q: Tensor) -> Tensor:
    """`tr (I + G_k Q G_k^H)^-1 + streams - antennas`. A padded antenna adds 1 to both the trace and the count."""
    trace = torch.linalg.inv_ex(_received(G, Q.unsqueeze(1))).inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return trace + trace.new_tensor(problem.topology.streams) - G.shape[-2]


def _received(G: Tensor, Q: Tensor) -> Tensor:
    return G @ Q @ G.mH + torch.eye(G.shape[-2], dtype=G.dtype, device=G.device)
