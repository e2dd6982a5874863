"""The relay step of the simplified algorithm as printed: an SDP over the transmit covariance `Q = T T^H`."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchrelay.model import side_by_side
from torchrelay.solvers.conic import programs
from torchrelay.solvers.conic.embedding import pack_hermitian, unpack_hermitian
from torchrelay.solvers.conic.subspaces import inverse_root, relay_spans
from torchrelay.solvers.interface import Problem
from torchrelay.solvers.start import dominant_directions

if TYPE_CHECKING:
    from torchrelay.solvers.conic.steps import Steps


def transmit_filter(problem: Problem, steps: "Steps") -> tuple[Tensor, Tensor, Tensor]:
    """Return `T`, with a block of columns for each receiver, the SDP's second-hop errors, and whether it was solved.

    The paper leaves the factor of `Q` open. `T = Q V (V^H Q V)^(-1/2)` is the one closest to the receivers'
    dominant directions `V = [G_k^H U_k]`.
    """
    U = relay_spans(problem)[0]
    G = problem.G @ U.unsqueeze(1)
    Q, solved = best_covariance(problem, G, steps)
    V = side_by_side(G.mH @ dominant_directions(problem.G.mH, problem.topology.receiver_mask(G.device)))
    return U @ Q @ V @ inverse_root(V.mH @ Q @ V), _second_hop_errors(problem, G, Q), solved


def best_covariance(problem: Problem, G: Tensor, steps: "Steps") -> tuple[Tensor, Tensor]:
    """Minimize the objective of `_second_hop_errors` over `Q >= 0` with `tr(Q) <= 1`.

    Each LMI is scaled by `N = (I + G Q G^H)^(-1/2)` at an even `Q`, so that its blocks are close to `I` at any SNR.
    Where the solver breaks down, the even `Q` is returned.
    """
    topology, outputs = problem.topology, G.shape[-1]
    eye = torch.eye(outputs**2, dtype=torch.float64, device=G.device)
    basis, even = unpack_hermitian(eye.view(-1, outputs, outputs)), unpack_hermitian(eye[:outputs, :outputs]) / outputs
    errors = problem.weights * _second_hop_errors(problem, G, even.expand(len(G), -1, -1))
    weights = problem.weights / errors.detach().abs().amax(-1, keepdim=True).clamp_min(1e-9)
    parameters = []
    for k, rx in enumerate(topology.rx_antennas):
        link = G[:, k, :rx]
        N = inverse_root(_received(link, even).detach())
        link, noise = (N @ link).unsqueeze(1), pack_hermitian(N @ N)
        parameters += [pack_hermitian(link @ basis @ link.mH).flatten(2).mT, noise, weights[:, k, None, None] * noise]
    offset = weights * (weights.new_tensor(topology.streams) - weights.new_tensor(topology.rx_antennas))
    Q, solved = steps.run(
        programs.covariance_layer, (topology.rx_antennas, outputs, problem.objective), *parameters, offset
    )
    return torch.where(Q.isfinite(), unpack_hermitian(Q), even), solved


def _second_hop_errors(problem: Problem, G: Tensor, Q: Tensor) -> Tensor:
    """`tr (I + G_k Q G_k^H)^-1 + streams - antennas`. A padded antenna adds 1 to both the trace and the count."""
    trace = torch.linalg.inv_ex(_received(G, Q.unsqueeze(1))).inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return trace + trace.new_tensor(problem.topology.streams) - G.shape[-2]


def _received(G: Tensor, Q: Tensor) -> Tensor:
    return G @ Q @ G.mH + torch.eye(G.shape[-2], dtype=G.dtype, device=G.device)
