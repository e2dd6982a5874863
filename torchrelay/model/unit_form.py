"""Scaling a network so that every power limit and every noise variance is 1: its unit form.

`unit_channels` folds the physical units into the channels, so that nothing after it depends on their scale:

    H_j sqrt(Ps_j) / sigma_r     G_k sqrt(Pr) / sigma_k     B_j / sqrt(Ps_j)     F sigma_r / sqrt(Pr)     W_k sigma_k

Here `H` is `(..., J, Nr, tx)`, the uplinks of all senders, and `G` is `(..., J, rx, Nr)`, the downlinks of all
receivers, in one-way and two-way alike.
"""

import torch
from torch import Tensor

from torchrelay.model.extras import Extras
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


def unit_extras(network: Network) -> Extras:
    source, relay, direct = network.source_antenna_power, network.relay_antenna_power, network.direct
    up, down = network.h_error_variance, network.g_error_variance
    if network.two_way and (up is not None or down is not None):
        zero = torch.zeros_like(network.source_power[..., : len(network.streams)])
        up = down = torch.cat([zero if x is None else x for x in (up, down)], -1)
    if direct is not None:
        gains = network.source_power.sqrt().unsqueeze(-2) / network.destination_noise.sqrt().unsqueeze(-1)
        direct = direct * gains[..., None, None]
    return Extras(
        source if source is None else source / network.source_power.unsqueeze(-1),
        relay if relay is None else relay / network.relay_power.unsqueeze(-1),
        direct,
        up if up is None else up / network.relay_noise.unsqueeze(-1) * network.source_power,
        down if down is None else down / network.destination_noise * network.relay_power.unsqueeze(-1),
    )


def design_scales(network: Network) -> tuple[Tensor, Tensor, Tensor]:
    """Return the factors that take `B`, `F` and `W` from unit form to physical units."""
    relay = network.relay_power.sqrt() / network.relay_noise.sqrt()
    scales = network.source_power.sqrt(), relay, 1 / network.destination_noise.sqrt()
    B, F, W = (scale[..., None, None] for scale in scales)
    return B, F, W
