"""The mean squared error (MSE) of any design on a network."""

from typing import Any

from torch import Tensor

from torchrelay.model.design import checked_design
from torchrelay.model.network import Network, check_network
from torchrelay.model.signal import receive
from torchrelay.model.unit_form import design_scales, unit_channels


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

    >>> import torch
    >>> one = torch.ones(1, 1, 1)
    >>> mse(Network(one, one, source_power=1, relay_power=2), one, one[0])
    tensor([0.6667])
    """
    check_network(network)
    B, F, *receivers = checked_design(network, B=B, F=F, **({} if W is None else {"W": W}))
    B_scale, F_scale, W_scale = design_scales(network)
    H, G = unit_channels(network)
    _, errors = receive(H, G, B / B_scale, F / F_scale, network.topology, *(W / W_scale for W in receivers))
    return errors.to(H.dtype.to_real())
