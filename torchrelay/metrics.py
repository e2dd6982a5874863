"""Scoring a design on a network."""

from typing import Any

import torch
from torch import Tensor

from torchrelay.model import design_scales, receive, unit_channels
from torchrelay.network import Network
from torchrelay.tensors import as_tensor, broadcast_batches


def mse(network: Network, B: Any, F: Any, W: Any = None) -> Tensor:
    """Return each receiver's mean squared error `E_k = E |W_k^H y_k - s|^2`, summed over its streams.

    The design may have been made for another network of the same sizes, and it is scored as it is, within the
    power limits or not. The result is differentiable in the design and in the network.

    Args:
        network: The channels and noise to score on.
        B: `(..., J, tx antennas, streams)`, the precoders. Padding is ignored.
        F: `(..., Nr, Nr)`, the relay matrix.
        W: `(..., J, rx antennas, streams)`, the receivers; the MMSE ones for `network` when omitted.

    Returns:
        `(..., J)`, in the precision and on the device of the network.

    >>> one = torch.ones(1, 1, 1)
    >>> mse(Network(one, one, source_power=1, relay_power=2), one, one[0])
    tensor([0.6667])
    """
    check_network(network)
    design = checked_design(network, B=B, F=F, **({} if W is None else {"W": W}))
    unit = [x / scale for x, scale in zip(design, design_scales(network), strict=False)]
    H, G = unit_channels(network)
    _, errors = receive(H, G, unit[0], unit[1], network._topology, None if W is None else unit[2])
    return errors.to(H.dtype.to_real())


def check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise TypeError(f"network must be a torchrelay.Network, got {type(network).__name__}")


def checked_design(network: Network, **matrices: Any) -> list[Tensor]:
    """Return the named matrices (`B`, `F`, `W`) in the network's type, with their padding cleared."""
    device, relay = network.H.device, network.H.shape[-2]
    masks = {"B": network._topology.precoder_mask(device), "W": network._topology.receiver_mask(device)}
    axes = {"B": "J, tx antennas, streams", "F": "Nr, Nr", "W": "J, rx antennas, streams"}
    design, batches = [], {"network": network.batch_shape}
    for name, value in matrices.items():
        x = as_tensor(name, value).to(device, network.H.dtype)
        shape = tuple(masks[name].shape) if name in masks else (relay, relay)
        if x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have shape (..., {axes[name]}) = (..., {str(shape)[1:-1]}), got {tuple(x.shape)}"
            )
        batches[name] = x.shape[: -len(shape)]
        design.append(torch.where(masks[name], x, 0) if name in masks else x)
    broadcast_batches(dict(batches))
    return design
