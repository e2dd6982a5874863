"""The errors of any design on a network: mean squared error (MSE), error covariance and rate."""

from typing import Any

from torch import Tensor

from torchrelay.model.design import checked_design
from torchrelay.model.network import Network, check_network
from torchrelay.model.signal import exact_reception, rates, receive
from torchrelay.model.unit_form import design_scales, unit_channels, unit_extras
from torchrelay.utils.devices import to_device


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
    W = receivers[0] / W_scale if receivers else None
    _, errors = receive(H, G, B / B_scale, F / F_scale, network.topology, W, unit_extras(network))
    return errors.to(H.dtype.to_real())


def error_covariance(network: Network, B: Any, F: Any) -> Tensor:
    """Return `(..., J, streams, streams)`, the covariance of `W_k^H y_k - s` at each MMSE receiver.

    A stream that is only padding has 1 on the diagonal and 0 off it. The arguments are those of `mse`, and the result
    is differentiable in all of them.

    >>> import torch
    >>> one = torch.ones(1, 1, 1)
    >>> error_covariance(Network(one, one, source_power=1, relay_power=2), one, one[0]).real
    tensor([[[0.6667]]])
    """
    return to_device(_exact_covariance(network, B, F).to(network.H.dtype), network.H.device)


def rate(network: Network, B: Any, F: Any) -> Tensor:
    """Return `(..., J)`: `-log2(det(error_covariance)) / 2`, in bits for each channel use.

    The half is for the two slots. Where the channels are estimates, it is a lower bound on the mean rate. The
    arguments are those of `mse`, and the result is differentiable in all of them.

    >>> import torch
    >>> one = torch.ones(1, 1, 1)
    >>> rate(Network(one, one, source_power=1, relay_power=2), one, one[0])
    tensor([0.2925])
    """
    return to_device(rates(_exact_covariance(network, B, F)).to(network.H.dtype.to_real()), network.H.device)


def _exact_covariance(network: Network, B: Any, F: Any) -> Tensor:
    check_network(network)
    B, F = checked_design(network, B=B, F=F)
    B_scale, F_scale, _ = design_scales(network)
    heard = exact_reception(*unit_channels(network), B / B_scale, F / F_scale, network.topology, unit_extras(network))
    return heard.error_covariance(heard.mmse_receivers())
