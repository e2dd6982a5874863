"""What a design may be, in unit form. A limit that is listed here is kept by `project` and the general formulation.

The limits are those of `optim/feasible.py`, on the powers of a row of antennas.
"""

import torch
from torch import Tensor

from torchrelay.model.signal import NO_EXTRAS, Extras, relay_antenna_powers, row_energies
from torchrelay.model.topology import Topology
from torchrelay.optim.feasible import highest_load, overload
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import identity, in_batches
from torchrelay.utils.tensors import energy, squared_moduli

_POLAR_STEPS = 14


def source_antenna_powers(B: Tensor, topology: Topology, unit: Tensor | None = None) -> Tensor:
    """`(..., transmitters * tx antennas)`. A base station is one transmitter, and otherwise each sender is."""
    powers = row_energies(B) if unit is None else row_energies(B) / unit.unsqueeze(-1)
    return powers.sum(-2) if topology.base_station else powers.flatten(-2)


def source_limits(topology: Topology, extras: Extras, like: Tensor) -> list[Tensor]:
    """On `source_antenna_powers`, from fine to coarse. `like` gives the precision and the device."""
    antennas, transmitters = extras.source_antenna_power, 1 if topology.base_station else topology.nodes
    total = like.new_ones(transmitters, dtype=like.dtype.to_real())
    return [total] if antennas is None else [antennas[..., :transmitters, :].flatten(-2), total]


def relay_limits(topology: Topology, extras: Extras, like: Tensor) -> list[Tensor]:
    """The same on `relay_antenna_powers`. A passive surface has none."""
    antennas = extras.relay_antenna_power
    if antennas is not None:
        antennas = topology.in_blocks(antennas.unsqueeze(-1)).flatten(-3)
        antennas = antennas.where(antennas > 0, torch.inf)
    total = None if topology.passive else like.new_ones(1)
    return [limit for limit in (antennas, extras.relay_block_power, total) if limit is not None]


def source_factors(
    B: Tensor, topology: Topology, extras: Extras, slack: float = 0, unit: Tensor | None = None
) -> Tensor:
    """The factors for the rows of `B` that scale down each antenna, and then each transmitter, past `1 + slack`.

    `unit`, `(..., J)`, is each sender's limit, if `B` is not in unit form.
    """
    limits = source_limits(topology, extras, B)
    if len(limits) > 1:
        powers = source_antenna_powers(B, topology, unit)
        return overload(powers, limits, slack).rsqrt().unflatten(-1, (-1, B.shape[-2], 1))
    loads = energy(B) / (limits[0] if unit is None else limits[0] * unit)
    loads = loads.sum(-1, keepdim=True) if topology.base_station else loads
    return _factors(loads, slack).view(*loads.shape, 1, 1)


def relay_factors(powers: Tensor, F: Tensor, topology: Topology, extras: Extras, slack: float, unit: Tensor) -> Tensor:
    """The same for the rows of `F`, from its `relay_antenna_powers`. `unit` is `(...)`."""
    limits, unit = relay_limits(topology, extras, powers), unit.unsqueeze(-1)
    if len(limits) > 1:
        return topology.as_relay(overload(powers / unit, limits, slack).rsqrt().unflatten(-1, (-1, F.shape[-2], 1)))
    loads = powers.sum(-1, keepdim=True) / (limits[0] * unit)
    return _factors(loads, slack).view(*loads.shape, *[1] * (topology.relay_axes - 1))


def _factors(loads: Tensor, slack: float) -> Tensor:
    """For a single limit, whose factors need not be spread over the rows."""
    return loads.where(loads > 1 + slack, 1).rsqrt()


def relay_load(H: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras = NO_EXTRAS) -> Tensor:
    """The power used over the power allowed, for the relay's tightest limit. It broadcasts against `F`."""
    powers = relay_antenna_powers(H, B, F, topology, extras)
    limits = relay_limits(topology, extras, powers)
    return topology.for_relay(highest_load(powers, limits) if limits else torch.zeros_like(powers[..., 0]))


def make_feasible(H: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras) -> tuple[Tensor, Tensor]:
    """Scale down what is past a limit at the sources, then scale `F` until it meets its tightest one.

    In full duplex more gain may be worse, so `F` is only scaled down. A passive one is made lossless.
    """
    B, F = B * topology.precoder_mask(B.device), topology.without_padding(F)
    B = B * source_factors(B, topology, extras)
    if topology.passive:
        return B, nearest_lossless(F, topology)
    load = relay_load(H, B, F, topology, extras)
    return B, F * torch.where(load > int(topology.full_duplex), load, 1).rsqrt()


def excess(H: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras) -> Tensor:
    """`(n,)`: the share by which a design is past its tightest limit, or a surface's entries are from lossless."""
    powers = source_antenna_powers(B, topology)
    relay = (F - nearest_lossless(F, topology)).abs() if topology.passive else relay_load(H, B, F, topology, extras) - 1
    return relay.flatten(1).amax(1).maximum(highest_load(powers, source_limits(topology, extras, powers)) - 1)


def made_lossless(F: Tensor, topology: Topology, slack: float) -> Tensor:
    """`nearest_lossless`, and its gradient. A block that lies within `slack` of it keeps its exact value."""
    nearest = nearest_lossless(F, topology)
    gap = F.detach() - nearest.detach()
    same = squared_moduli(gap) <= slack**2
    if F.shape[-1] == 1:
        # Both parts of an entry change by one factor close to 1, so its gap is exact.
        return nearest + gap.where(same, 0)
    return (F.detach() + (nearest - nearest.detach())).where(same.all((-2, -1), keepdim=True), nearest)


def nearest_lossless(F: Tensor, topology: Topology) -> Tensor:
    """Make each block symmetric and unitary: that is the polar factor of `F + F^T`.

    Newton's iteration finds it, since the gradient of a singular value decomposition is NaN at unitary matrices.
    """
    if F.shape[-1] == 1:
        return F.where(F != 0, 1).sgn()
    X = to_double(F)
    X, size = X + X.mT, energy(X)[..., None, None]
    size, padding = size.where(size > 0, 1).sqrt(), ~topology.block_mask(X.device)
    # A tiny shift makes a singular block regular, and the padding gets a block of its own.
    X = X / size + 1e-15 * identity(X.shape[-1], X) + torch.diag_embed(padding)
    for _ in range(_POLAR_STEPS):
        inverse = in_batches(lambda part: torch.linalg.inv_ex(part).inverse, X).mH
        balance = ((energy(inverse) / energy(X)).detach() ** 0.25)[..., None, None]
        X = X * balance + inverse / balance
        X = (X + X.mT) / 4
    return to_device(topology.without_padding(X).to(F.dtype), F.device)
