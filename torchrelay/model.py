"""The signal model in unit form, where every power limit and every noise variance is 1.

`unit_channels` folds the physical units into the channels, so that nothing after it depends on their scale:

    H_j sqrt(Ps_j) / sigma_r     G_k sqrt(Pr) / sigma_k     B_j / sqrt(Ps_j)     F sigma_r / sqrt(Pr)     W_k sigma_k

Here `H` is `(..., J, Nr, tx)`, the uplinks of all senders, and `G` is `(..., J, rx, Nr)`, the downlinks of all
receivers, in one-way and two-way alike.
"""

import torch
from torch import Tensor

from torchrelay.network import Network
from torchrelay.tensors import energy, pad_to
from torchrelay.topology import Topology


def unit_channels(network: Network) -> tuple[Tensor, Tensor]:
    """Return the uplinks and the downlinks in unit form."""
    H, G = network.H, network.G
    if network.two_way:
        relay, antennas = H.shape[-2], max(network._topology.tx_antennas)
        H = torch.cat([pad_to(H, relay, antennas), pad_to(G.mT, relay, antennas)], -3)
        G = H.mT
    up = network.source_power.sqrt() / network.relay_noise.sqrt().unsqueeze(-1)
    down = network.relay_power.sqrt().unsqueeze(-1) / network.destination_noise.sqrt()
    return H * up[..., None, None], G * down[..., None, None]


def design_scales(network: Network) -> tuple[Tensor, Tensor, Tensor]:
    """Return the factors that take `B`, `F` and `W` from unit form to physical units."""
    relay = network.relay_power.sqrt() / network.relay_noise.sqrt()
    scales = network.source_power.sqrt(), relay, 1 / network.destination_noise.sqrt()
    B, F, W = (scale[..., None, None] for scale in scales)
    return B, F, W


def side_by_side(blocks: Tensor) -> Tensor:
    """`(..., J, rows, columns)` to the block row `(..., rows, J * columns)`."""
    return blocks.movedim(-3, -2).flatten(-2)


def relay_load(H: Tensor, B: Tensor, F: Tensor) -> Tensor:
    """The relay's transmit power `|F S|^2 + |F|^2`, with `S = [H_j B_j]`."""
    return energy(F @ side_by_side(H @ B)) + energy(F)


def make_feasible(H: Tensor, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    """Scale down each source that is past its limit, then scale `F` to full power, which is always best."""
    B = B / energy(B).clamp_min(1).sqrt()[..., None, None]
    load = relay_load(H, B, F)
    return B, F / torch.where(load > 0, load, 1).sqrt()[..., None, None]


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
