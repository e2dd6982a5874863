"""The powers that any design uses, and scaling it into its limits."""

from typing import Any

import torch
from torch import Tensor

from torchrelay.model.design import checked_design
from torchrelay.model.limits import relay_factors, source_factors
from torchrelay.model.network import Network, check_network
from torchrelay.model.signal import relay_antenna_powers, row_energies
from torchrelay.model.unit_form import design_scales, unit_channels, unit_extras
from torchrelay.utils.devices import to_device, to_double

# A load this many rounding units past 1 counts as within its limit.
_ROUNDING = 32


def power(network: Network, B: Any, F: Any) -> tuple[Tensor, Tensor]:
    """Return the power that each sender uses, `(..., J)`, and the relay's mean power, `(...)`.

    The arguments are those of `mse`, and the results are differentiable in all of them.

    >>> one = torch.ones(1, 1, 1)
    >>> power(Network(one, one, source_power=1, relay_power=2), 2 * one, one[0])
    (tensor([4.]), tensor(5.))
    """
    H, B, F, network = _in_unit_form(given := network, B, F)
    relay = relay_antenna_powers(H, B, F, unit_extras(network)).sum(-1) * network.relay_power
    source = (row_energies(B).sum(-1) * network.source_power).expand(*relay.shape, -1)
    return _like(source, given.relay_power), _like(relay, given.relay_power)


def project(network: Network, B: Any, F: Any) -> tuple[Tensor, Tensor]:
    """Return `(B, F)` within every power limit. A design that is within them comes back unchanged.

    Each antenna that is past its own limit is scaled down, and then each node that is past its total: first the
    sources, then the relay for what they now send. The arguments are those of `mse`, and the results are
    differentiable in all of them.

    >>> one = torch.ones(1, 1, 1)
    >>> [x.abs().item() for x in project(Network(one, one, source_power=1, relay_power=2), 2 * one, 0.5 * one[0])]
    [1.0, 0.5]
    """
    check_network(network)
    given_B, given_F = checked_design(network, B=B, F=F)
    slack = _ROUNDING * torch.finfo(given_B.dtype).eps
    H, B, F, network = _in_unit_form(network, given_B, given_F)
    extras = unit_extras(network)
    sources = source_factors(B, extras, slack)
    relay = relay_factors(H, B * sources, F, extras, slack)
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
