"""A lower bound on the objective of every feasible design. The manual has the proof and numbers its steps."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.network import Network, check_network
from torchrelay.model.objectives import as_objective
from torchrelay.model.problem import checked_weights, unit_channels, unit_extras
from torchrelay.scoring.bound_prices import GainSearch, PriceSearch, own_gains
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import broadcast_batches, energy, finite_draws, flatten_batch, for_draws
from torchrelay.utils.transforms import uncompiled
from torchrelay.utils.warnings import InvalidDrawWarning, warn

# Past these, products of gains and weights would overflow. Such a link is left out, which only lowers the bound.
_MOST_GAIN, _LEAST_WEIGHT = 1e60, 1e-30
# The bound is lowered by this part of itself: more than its own rounding, and that of an MSE in the same precision.
_MARGIN = {torch.float32: 1e-5, torch.float64: 1e-10}
_SLAB_ENTRIES = {"cpu": 2**17, "accelerator": 2**22}

# Each of these only removes designs or adds noise. Without direct links, full duplex changes no error.
_COVERED = {
    "source_antenna_power",
    "relay_antenna_power",
    "h_error_variance",
    "g_error_variance",
    "relay_block_size",
    "relay_block_power",
    "base_station",
    "full_duplex",
}

_STEPS_FOR_ALL, _STEPS_FOR_SOME, _PRICE_STEPS = 24, 6, 24
_FIRST_LENGTH, _LAST_LENGTH = 0.2, 0.03


class Links(NamedTuple):
    """Each sender with the receiver that decodes it, in unit form and double precision.

    Attributes:
        up: `(n, directions, K, Nr, tx antennas)`, the sender's uplink; zero if the link has no weight.
        down: `(n, directions, K, Nr, rx antennas)`, the conjugate transpose of the receiver's downlink, likewise.
        weights: `(n, directions, K, streams)`, the receiver's weight, and 0 for a padded stream.
    """

    up: Tensor
    down: Tensor
    weights: Tensor


@uncompiled
@torch.no_grad()
def lower_bound(network: Network, *, objective: str = "max", weights: Any = None) -> Tensor:
    """Return a value that the objective of no feasible design falls below, so a limit on what any solver can gain.

    It is within a few percent of the optimum for similar users in one-way relaying, and looser for users at different
    distances, two-way relaying, antenna limits, channel errors, blocks and base stations. Direct links, passive
    surfaces and other objectives are refused.

    Args:
        network: The batch of networks.
        objective: `"max"` or `"sum"` of the weighted mean squared errors (MSEs), as in `solve`.
        weights: As in `solve`. With `1 / streams` for each receiver, `"max"` bounds `worst_nmse`.

    Returns:
        `(...)`, in the precision and on the device of the network, without a gradient. It is NaN for a draw that
        holds NaN or infinity.

    >>> one = torch.ones(1, 1, 1)
    >>> lower_bound(Network(one, one, source_power=1, relay_power=2))
    tensor(0.6667)
    """
    check_network(network)
    _check_covered(network, objective)
    weights = checked_weights(network, weights, as_objective(objective))
    batch = broadcast_batches({"network": network.batch_shape, "weights": weights.shape[:-1]})
    flat, weights = network.flattened(batch), flatten_batch(weights, 1, batch)
    size = _slab_size(network)
    bound = weights.new_empty(len(flat))
    for first in range(0, len(flat), size):
        draws = slice(first, first + size)
        exact = _slab_bound(flat[draws].map_tensors(lambda x, _: to_double(x)), weights[draws], objective == "max")
        bound[draws] = to_device(exact * (1 - _MARGIN[bound.dtype]), bound.device)

    if invalid := int(bound.isnan().sum()):
        message = f"{invalid} of {len(flat)} draws hold NaN or infinity: their lower bound is NaN"
        warn(InvalidDrawWarning(message))
    return bound.view(batch)


def _check_covered(network: Network, objective: Any) -> None:
    if not isinstance(objective, str) or objective not in ("max", "sum"):
        raise ValueError(f"lower_bound has a proof only for the objectives 'max' and 'sum', got {objective!r}")
    for name in network.options:
        if name not in _COVERED:
            raise ValueError(f"lower_bound has no proof for a network with `{name}`")


def _slab_size(network: Network) -> int:
    topology = network.topology
    side = topology.nodes * max(topology.tx_antennas + topology.rx_antennas)
    entries = _SLAB_ENTRIES["cpu" if network.H.is_cpu else "accelerator"]
    return max(1, min(entries // (side * max(side, network.H.shape[-2])), MOST_MATRICES // topology.nodes))


def _slab_bound(network: Network, weights: Tensor, worst: bool) -> Tensor:
    valid, weights = finite_draws(network.H, network.G), to_double(weights)
    scale = weights.amax(-1)
    links = _links(network, weights / scale.unsqueeze(-1) * for_draws(valid, weights))
    return torch.where(valid, best_bound(links, worst) * scale, torch.nan)


def _links(network: Network, weights: Tensor) -> Links:
    topology = network.topology
    up, down = _plain_channels(network)
    # Put each receiver in the place of the sender that it decodes.
    down, weights = down.mH.roll(topology.wanted[0], 1), weights.roll(topology.wanted[0], 1)
    kept = ((weights > _LEAST_WEIGHT) & (energy(up) < _MOST_GAIN) & (energy(down) < _MOST_GAIN)).unsqueeze(-1)
    up, down = (torch.where(kept.unsqueeze(-1), x, 0) for x in (up, down))
    weights = weights.unsqueeze(-1) * (kept & topology.precoder_mask(up.device)[:, 0])
    return Links(*(x.unflatten(1, (-1, len(network.streams))) for x in (up, down, weights)))


def _plain_channels(network: Network) -> tuple[Tensor, Tensor]:
    """Unit channels that, exactly known and with no limit on single antennas, are at least as good as the network."""
    (up, down), extras = unit_channels(network), unit_extras(network)
    up_loss, down_loss = torch.ones_like(network.source_power), torch.ones_like(network.destination_noise)
    if extras.source_antenna_power is not None:
        antennas = network.topology.precoder_mask(up.device)[..., 0]
        up_loss = up_loss / (extras.source_antenna_power * antennas).sum(-1).clamp_max(1)
    for parts in extras.relay_antenna_power, extras.relay_block_power:
        if parts is not None:
            down_loss = down_loss.maximum(1 / parts.sum(-1, keepdim=True))
    if extras.uplink_error is not None:
        up_loss = up_loss + extras.uplink_error
    # Two-way, a node cancels its own part of what the relay sends, so its error does not grow with the whole power.
    if extras.downlink_error is not None and not network.two_way:
        down_loss = down_loss + extras.downlink_error
    return up * up_loss.rsqrt()[..., None, None], down * down_loss.rsqrt()[..., None, None]


# The steps of the search for the price matrices, for all pairs and for fewer, and then for the scalar prices alone.
def best_bound(links: Links, worst: bool) -> Tensor:
    """`(n,)`, a bound on the largest weighted error if `worst`, and otherwise on their sum."""
    draws, directions, pairs, streams = links.weights.shape
    users = [x.flatten(1, 2) for x in (links.weights, own_gains(links.up, streams), own_gains(links.down, streams))]
    weights, h, g = (x.reshape(-1, 1, streams) for x in users)
    alone = PriceSearch(weights, h, g, worst).bound(_PRICE_STEPS).view(draws, directions, pairs)
    alone = alone.amax(1) if worst else alone.sum(1)
    bounds = [alone.amax(1) if worst else alone.sum(1)]
    if directions * pairs > 1:
        bounds.append(PriceSearch(users[0], users[1], users[2], worst).bound(_PRICE_STEPS))

    alone, order = alone.sort(dim=1, descending=True, stable=True)
    ranked = [x.take_along_dim(order.view(draws, 1, pairs, *[1] * (x.ndim - 3)), 2) for x in links]
    for size in _group_sizes(pairs):
        group = Links(*(x[:, :, :size] for x in ranked))
        bound = _together(group, worst, _STEPS_FOR_ALL if size == pairs else _STEPS_FOR_SOME)
        bounds.append(bound if worst else bound + alone[:, size:].sum(1))
    return torch.stack(bounds).amax(0)


def _group_sizes(pairs: int) -> list[int]:
    """All pairs, and two thirds of the size before, down to 2."""
    return [pairs, *_group_sizes(2 * pairs // 3)] if pairs > 1 else []


def _together(links: Links, worst: bool, steps: int) -> Tensor:
    """The bound with all links of a direction in one group."""
    weights = links.weights
    if worst:
        # The largest weighted error is at least this multiple of the group's total error.
        inverse = torch.where(weights[..., :1] > 0, 1 / weights[..., :1], 0).sum(-2, keepdim=True)
        weights = torch.where(weights > 0, 1 / inverse, 0)
    weights = weights.flatten(2).sort(descending=True).values
    up = GainSearch(links.up, weights.shape[-1], pooled=False)
    down = GainSearch(links.down, weights.shape[-1], pooled=True)
    prices = PriceSearch(weights, up.gains, down.gains, worst)
    for _ in range(3):
        prices.step()
    for step in range(steps):
        prices.step()
        _, power_up, power_down = prices.step()
        length = _FIRST_LENGTH + (_LAST_LENGTH - _FIRST_LENGTH) * step / steps
        up.step(power_up, length)
        down.step(power_down, length)
        prices.set_gains(up.gains, down.gains)
    prices.set_gains(up.proven_gains(), down.proven_gains())
    return prices.bound(_PRICE_STEPS)
