"""`lower_bound`: from a network in physical units to its links, and the bound back in the network's precision."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.design import checked_weights
from torchrelay.model.network import Network, check_network
from torchrelay.model.objectives import as_objective
from torchrelay.model.unit_form import unit_channels, unit_extras
from torchrelay.scoring.bound.groups import Links, best_bound
from torchrelay.utils.batches import broadcast_batches, finite_draws, flatten_batch, for_draws
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import energy
from torchrelay.utils.transforms import caller_level, uncompiled

# Past these, products of gains and weights would overflow. Such a link is left out, which only lowers the bound.
_MOST_GAIN, _LEAST_WEIGHT = 1e60, 1e-30
# The bound is lowered by this part of itself: more than its own rounding, and that of an MSE in the same precision.
_MARGIN = {torch.float32: 1e-5, torch.float64: 1e-10}
_SLAB_ENTRIES = {"cpu": 2**17, "accelerator": 2**22}


@uncompiled
@torch.no_grad()
def lower_bound(network: Network, *, objective: str = "max", weights: Any = None) -> Tensor:
    """Return a value that the objective of no feasible design falls below, so a limit on what any solver can gain.

    It is within a few percent of the optimum for similar users in one-way relaying, and looser for users at different
    distances, two-way relaying, antenna limits and channel errors. Direct links and other objectives are refused.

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
        warnings.warn(message, RuntimeWarning, stacklevel=caller_level())
    return bound.view(batch)


def _check_covered(network: Network, objective: Any) -> None:
    if not isinstance(objective, str) or objective not in ("max", "sum"):
        raise ValueError(f"lower_bound has a proof only for the objectives 'max' and 'sum', got {objective!r}")
    if network.direct is not None:
        raise ValueError("lower_bound has no proof for a network with direct links: `direct` must be None")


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
    if extras.relay_antenna_power is not None:
        down_loss = down_loss / extras.relay_antenna_power.sum(-1, keepdim=True).clamp_max(1)
    if extras.uplink_error is not None:
        up_loss = up_loss + extras.uplink_error
    # Two-way, a node cancels its own part of what the relay sends, so its error does not grow with the whole power.
    if extras.downlink_error is not None and not network.two_way:
        down_loss = down_loss + extras.downlink_error
    return up * up_loss.rsqrt()[..., None, None], down * down_loss.rsqrt()[..., None, None]
