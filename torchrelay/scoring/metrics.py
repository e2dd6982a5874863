"""What any design achieves and uses on a network: errors, rates and powers."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.limits import nearest_lossless, relay_factors, relay_load, source_factors
from torchrelay.model.network import Network, check_network
from torchrelay.model.problem import checked_design, design_scales, relay_units, unit_channels, unit_extras
from torchrelay.model.signal import exact_reception, rates, receive, relay_antenna_powers, row_energies
from torchrelay.model.solution import Solution, Status
from torchrelay.utils.devices import to_device, to_double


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

    The half is for the two slots, and full duplex has none. Where the channels are estimates, it is a lower bound on
    the mean rate. The arguments are those of `mse`, and the result is differentiable in all of them.

    >>> import torch
    >>> one = torch.ones(1, 1, 1)
    >>> rate(Network(one, one, source_power=1, relay_power=2), one, one[0])
    tensor([0.2925])
    """
    bits = rates(_exact_covariance(network, B, F), network.topology)
    return to_device(bits.to(network.H.dtype.to_real()), network.H.device)


def _exact_covariance(network: Network, B: Any, F: Any) -> Tensor:
    check_network(network)
    B, F = checked_design(network, B=B, F=F)
    B_scale, F_scale, _ = design_scales(network)
    heard = exact_reception(*unit_channels(network), B / B_scale, F / F_scale, network.topology, unit_extras(network))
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
    H, B, F, network = _in_unit_form(given := network, B, F)
    relay = relay_antenna_powers(H, B, F, network.topology, unit_extras(network)).sum(-1) * relay_units(network)[0]
    source = (row_energies(B).sum(-1) * network.source_power).expand(*relay.shape, -1)
    return _like(source, given.source_power), _like(relay, given.source_power)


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
    given_B, given_F = checked_design(network, B=B, F=F)
    slack = _ROUNDING * torch.finfo(given_B.dtype).eps
    H, B, F, network = _in_unit_form(network, given_B, given_F)
    topology, extras = network.topology, unit_extras(network)
    sources = source_factors(B, topology, extras, slack)
    if topology.passive:
        nearest = nearest_lossless(given_F, topology)
        same = ((nearest - given_F).abs() <= slack).all(-1, keepdim=True).all(-2, keepdim=True)
        kept = given_F.detach() + (nearest - nearest.detach())
        return given_B * _like(sources, given_B.real), kept.where(same, nearest)
    relay = relay_factors(H, B * sources, F, topology, extras, slack)
    return given_B * _like(sources, given_B.real), given_F * _like(relay, given_F.real)


def _in_unit_form(network: Network, B: Any, F: Any) -> tuple[Tensor, Tensor, Tensor, Network]:
    """Return `H`, `B` and `F`, and the network, all in double precision."""
    check_network(network)
    B, F = map(to_double, checked_design(network, B=B, F=F))
    network = network.map_tensors(lambda x, _: to_double(x))
    B_scale, F_scale, _ = design_scales(network)
    return unit_channels(network)[0], B / B_scale, F / F_scale, network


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
