"""`lower_bound`: from a network in physical units to its links, and the bound back in the network's precision."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.network import Network, check_network, per_node
from torchrelay.model.unit_form import unit_channels
from torchrelay.scoring.bound.groups import Links, best_bound
from torchrelay.utils.batches import broadcast_batches, finite_draws, flatten_batch, for_draws
from torchrelay.utils.tensors import as_real, energy

# Past these, products of gains and weights would overflow. Such a link is left out, which only lowers the bound.
_MOST_GAIN, _LEAST_WEIGHT = 1e60, 1e-30
# The bound is lowered by this part of itself: more than its own rounding, and that of an MSE in the same precision.
_MARGIN = {torch.float32: 1e-5, torch.float64: 1e-10}
_SLAB_ENTRIES, _MOST_MATRICES = {"cpu": 2**17, "accelerator": 2**22}, 2**14


@torch.no_grad()
def lower_bound(network: Network, *, objective: str = "max", weights: Any = None) -> Tensor:
    """Return a value that the objective of no feasible design falls below, so a limit on what any solver can gain.

    It is within a few percent of the optimum for similar users in one-way relaying, and looser for users at different
    distances and in two-way relaying. Networks with direct links, and other objectives, are refused.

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
    weights = _weights(network, weights)
    batch = broadcast_batches({"network": network.batch_shape, "weights": weights.shape[:-1]})
    flat, weights = network.flattened(batch), flatten_batch(weights, 1, batch)
    size = _slab_size(network)
    bound = weights.new_empty(len(flat))
    for first in range(0, len(flat), size):
        draws = slice(first, first + size)
        bound[draws] = _slab_bound(flat[draws], weights[draws], objective == "max") * (1 - _MARGIN[bound.dtype])

    if invalid := int(bound.isnan().sum()):
        message = f"{invalid} of {len(flat)} draws hold NaN or infinity: their lower bound is NaN"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return bound.view(batch)


def _check_covered(network: Network, objective: Any) -> None:
    if not isinstance(objective, str) or objective not in ("max", "sum"):
        raise ValueError(f"lower_bound has a proof only for the objectives 'max' and 'sum', got {objective!r}")
    if getattr(network, "direct", None) is not None:
        raise ValueError("lower_bound has no proof for a network with direct links: `direct` must be None")


def _weights(network: Network, weights: Any) -> Tensor:
    values = as_real("weights", 1 if weights is None else weights, network.H, zero_allowed=True)
    values = per_node("weights", values, network.topology)
    if not (values > 0).any(-1).all():
        raise ValueError("weights must have a positive entry in every draw, got all 0")
    return values


def _slab_size(network: Network) -> int:
    topology = network.topology
    side = topology.nodes * max(topology.tx_antennas + topology.rx_antennas)
    entries = _SLAB_ENTRIES["cpu" if network.H.is_cpu else "accelerator"]
    return max(1, min(entries // (side * max(side, network.H.shape[-2])), _MOST_MATRICES // topology.nodes))


def _slab_bound(network: Network, weights: Tensor, worst: bool) -> Tensor:
    valid = finite_draws(network.H, network.G)
    network = network.map_tensors(lambda x, _: x.to(torch.promote_types(x.dtype, torch.float64)))
    scale = weights.amax(-1).double()
    links = _links(network, weights / scale.unsqueeze(-1) * for_draws(valid, weights))
    return torch.where(valid, best_bound(links, worst) * scale, torch.nan)


def _links(network: Network, weights: Tensor) -> Links:
    topology = network.topology
    up, down = unit_channels(network)
    # Put each receiver in the place of the sender that it decodes.
    down, weights = down.mH.roll(topology.wanted[0], 1), weights.roll(topology.wanted[0], 1)
    kept = ((weights > _LEAST_WEIGHT) & (energy(up) < _MOST_GAIN) & (energy(down) < _MOST_GAIN)).unsqueeze(-1)
    up, down = (torch.where(kept.unsqueeze(-1), x, 0) for x in (up, down))
    weights = weights.unsqueeze(-1) * (kept & topology.precoder_mask(up.device)[:, 0])
    return Links(*(x.unflatten(1, (-1, len(network.streams))) for x in (up, down, weights)))
