"""Scaling a network so that every power limit and every noise variance is 1: its unit form.

`unit_channels` folds the physical units into the channels, so that nothing after it depends on their scale:

    H_j sqrt(Ps_j) / sigma_r     G_k sqrt(Pr) / sigma_k     B_j / sqrt(Ps_j)     F sigma_r / sqrt(Pr)     W_k sigma_k

Here `H` is `(..., J, Nr, tx)`, the uplinks of all senders, and `G` is `(..., J, rx, Nr)`, the downlinks of all
receivers, in one-way and two-way alike.
"""

import torch
from torch import Tensor

from torchrelay.model.network import Network
from torchrelay.utils.tensors import pad_to


def unit_channels(network: Network) -> tuple[Tensor, Tensor]:
    """Return the uplinks and the downlinks in unit form."""
    H, G = network.H, network.G
    if network.two_way:
        relay, antennas = H.shape[-2], max(network.topology.tx_antennas)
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
