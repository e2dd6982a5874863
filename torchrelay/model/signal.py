"""What each receiver gets, and its mean squared error (MSE). All is in the unit form of `unit_form.py`."""

import torch
from torch import Tensor

from torchrelay.model.topology import Topology
from torchrelay.utils.tensors import energy, pad_to


def side_by_side(blocks: Tensor) -> Tensor:
    """`(..., J, rows, columns)` to the block row `(..., rows, J * columns)`."""
    return blocks.movedim(-3, -2).flatten(-2)


def receive(
    H: Tensor, G: Tensor, B: Tensor, F: Tensor, topology: Topology, W: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the receivers (MMSE unless `W` is given) and their MSE `(..., J)`, in double precision.

    With `Z_k = G_k F [S, I]`, less the columns that receiver k cancels,

        W_k = (Z_k Z_k^H + I)^-1 G_k F H_wanted B_wanted        E_k = |W_k^H Z_k - [target_k, 0]|^2 + |W_k|^2

    A sum of squares keeps its digits at high SNR, where `streams - tr(...)` cancels.
    """
    H, G, B, F = (x.to(torch.complex128) for x in (H, G, B, F))
    S = side_by_side(H @ B)
    path = G.flatten(-3, -2) @ F
    signals = path @ S
    Z = torch.cat([signals, path.expand(*signals.shape[:-1], -1)], -1).unflatten(-2, G.shape[-3:-1])
    if topology.two_way:
        Z = Z * torch.nn.functional.pad(topology.heard(Z.device), (0, F.shape[-1]), value=True)
    target = pad_to(topology.target(Z.device), B.shape[-1], Z.shape[-1]).to(Z.dtype)
    if W is None:
        covariance = Z @ Z.mH + torch.eye(Z.shape[-2], dtype=Z.dtype, device=Z.device)
        W = torch.linalg.solve_ex(covariance, Z @ target.mT).result
    W = W.to(Z.dtype)
    return W, energy(W.mH @ Z - target) + energy(W)
