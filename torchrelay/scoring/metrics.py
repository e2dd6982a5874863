"""What any design achieves and uses on a network: errors, rates and powers."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.limits import made_lossless, relay_factors, relay_load, source_factors
from torchrelay.model.network import Network, check_network
from torchrelay.model.problem import (
    checked_design,
    design_scales,
    physical_channels,
    physical_extras,
    unit_channels,
    unit_extras,
)
from torchrelay.model.signal import (
    Arrival,
    Extras,
    Noise,
    arrival,
    rates,
    rates_of_sinrs,
    receive,
    relay_antenna_powers,
)
from torchrelay.model.solution import Solution, Status
from torchrelay.utils.devices import exact_products, to_device, to_double
from torchrelay.utils.tensors import energy, unrepeated


def mse(network: Network, B: Any, F: Any, W: Any = None) -> Tensor:
    """Return each receiver's mean squared error `E_k = E |W_k^H y_k - s|^2`, summed over its streams.

    The design may have been made for another network of the same sizes, and it is scored as it is, within the
    power limits or not. The result is differentiable in the design and in the network.

    Args:
        network: The channels and noise to score on.
        B: `(..., J, tx antennas, streams)`, the precoders. Padding is ignored.
        F: `(..., Nr, Nr)`, the relay matrix; with blocks, `(..., blocks, size, size)`.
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
    arrived = _arrival(network, B, F)
    if W is None and (sinrs := arrived.sinrs()) is not None:
        return (1 + sinrs).reciprocal()
    heard = arrived.reception().in_double()
    return _like(heard.mse(to_double(receivers[0]) if receivers else heard.mmse_receivers()), network.source_power)


def error_covariance(network: Network, B: Any, F: Any) -> Tensor:
    """Return `(..., J, streams, streams)`, the covariance of `W_k^H y_k - s` at each MMSE receiver.

    A stream that is only padding has 1 on the diagonal and 0 off it. The arguments are those of `mse`, and the result
    is differentiable in all of them.

    >>> import torch
    >>> one = torch.ones(1, 1, 1)
    >>> error_covariance(Network(one, one, source_power=1, relay_power=2), one, one[0]).real
    tensor([[[0.6667]]])
    """
    check_network(network)
    return _like(_exact_covariance(_arrival(network, *checked_design(network, B=B, F=F))), network.H)


def rate(network: Network, B: Any, F: Any) -> Tensor:
    """Return `(..., J)`: `-log2(det(error_covariance)) / 2`, in bits for each channel use.

    The half is for the two slots, and full duplex has none. Where the channels are estimates, it is a lower bound on
    the mean rate. The arguments are those of `mse`, and the result is differentiable in all of them.

    >>> import torch
    >>> one = torch.ones(1, 1, 1)
    >>> rate(Network(one, one, source_power=1, relay_power=2), one, one[0])
    tensor([0.2925])
    """
    check_network(network)
    arrived = _arrival(network, *checked_design(network, B=B, F=F))
    if (sinrs := arrived.sinrs()) is not None:
        return rates_of_sinrs(sinrs, network.topology)
    return _like(rates(_exact_covariance(arrived), network.topology), network.source_power)


def _arrival(network: Network, B: Tensor, F: Tensor) -> Arrival:
    (H, G), extras = physical_channels(network), physical_extras(network)
    if extras.direct is not None:
        extras = extras._replace(direct=unrepeated(extras.direct, -3))
    noise = Noise(network.relay_noise, _tied_to_limits(network.destination_noise, network))
    with _unrounded(H):
        return arrival(unrepeated(H, -3), G, B, F, network.topology, extras, noise)


def _exact_covariance(arrived: Arrival) -> Tensor:
    heard = arrived.reception().in_double()
    return heard.error_covariance(heard.mmse_receivers())


# A load this many rounding units past 1 counts as within its limit.
_ROUNDING = 32


def power(network: Network, B: Any, F: Any) -> tuple[Tensor, Tensor]:
    """Return the power that each sender uses, `(..., J)`, and the relay's mean power, `(...)`.

    A base station's power is the sum over its pairs. A passive surface's is what it reflects.
    The arguments are those of `mse`, and the results are differentiable in all of them.

    >>> one = torch.ones(1, 1, 1)
    >>> power(Network(one, one, source_power=1, relay_power=2), 2 * one, one[0])
    (tensor([4.]), tensor(5.))
    """
    check_network(network)
    B, F = checked_design(network, B=B, F=F)
    source, relay = energy(B), _relay_powers(network, B, F, physical_extras(network)).sum(-1)
    if source.shape[:-1] != relay.shape:
        source = source.expand(*relay.shape, -1)
    return _tied_to_limits(source, network), _tied_to_limits(relay, network)


def project(network: Network, B: Any, F: Any) -> tuple[Tensor, Tensor]:
    """Return `(B, F)` within every power limit. A design that is within them comes back unchanged.

    Each antenna that is past its own limit is scaled down, and then each block and each node: first the sources,
    then the relay for what they now send. A passive surface becomes the nearest that is lossless. The arguments are
    those of `mse`, and the results are differentiable in all of them.

    >>> one = torch.ones(1, 1, 1)
    >>> [x.abs().item() for x in project(Network(one, one, source_power=1, relay_power=2), 2 * one, 0.5 * one[0])]
    [1.0, 0.5]
    """
    check_network(network)
    B, F = checked_design(network, B=B, F=F)
    topology, extras, slack = network.topology, physical_extras(network), _ROUNDING * torch.finfo(B.dtype).eps
    B = B * source_factors(B, topology, extras, slack, network.source_power)
    if network.relay_power is None:
        return B, made_lossless(F, topology, slack)
    powers = _relay_powers(network, B, F, extras)
    return B, F * relay_factors(powers, F, topology, extras, slack, network.relay_power)


def _relay_powers(network: Network, B: Tensor, F: Tensor, extras: Extras) -> Tensor:
    H = unrepeated(physical_channels(network)[0], -3)
    with _unrounded(H):
        return relay_antenna_powers(H, B, F, network.topology, extras, Noise(network.relay_noise))


def _unrounded(H: Tensor) -> AbstractContextManager[None]:
    """A CPU never rounds complex products to fewer digits."""
    return nullcontext() if H.is_cpu else exact_products(H.device)


def _tied_to_limits(x: Tensor, network: Network) -> Tensor:
    """No score depends on the power limits. This makes their gradient 0, where autograd would find none and raise."""
    for limit in network.source_power, network.relay_power:
        if limit is not None and limit.requires_grad:
            x = x + limit.flatten()[:0].sum()
    return x


def _like(x: Tensor, like: Tensor) -> Tensor:
    return to_device(x.to(like.dtype), like.device)


def rescored(network: Network, solution: Solution) -> Solution:
    """The solution as it fares on `network`: receivers adapt, and a relay past its limit turns its gain down."""
    (H, G), extras = unit_channels(network), unit_extras(network)
    B_scale, F_scale, W_scale = design_scales(network)
    B, F = solution.B / B_scale, solution.F / F_scale
    F = F / relay_load(H, B, F, network.topology, extras).clamp_min(1).sqrt()
    W, errors = receive(H, G, B, F, network.topology, extras=extras)
    errors = torch.where((solution.status == Status.INVALID_INPUT).unsqueeze(-1), torch.nan, errors).to(solution.mse)
    nmse = errors / errors.new_tensor(network.topology.streams)
    return replace(solution, F=F * F_scale, W=W.to(H.dtype) * W_scale, mse=errors, nmse=nmse, worst_nmse=nmse.amax(-1))
