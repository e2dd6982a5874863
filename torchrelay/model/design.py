"""Designs, which are the precoders `B` and the relay matrix `F`, and the check of a user's design or weights."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.network import Network, per_node
from torchrelay.model.objectives import FUNCTION, Objective
from torchrelay.utils.batches import broadcast_batches
from torchrelay.utils.devices import to_device
from torchrelay.utils.tensors import as_real, as_tensor
from torchrelay.utils.transforms import check_values


class ScoredDesign(NamedTuple):
    """A design with its MMSE receivers and their errors `(n, J)`."""

    B: Tensor
    F: Tensor
    W: Tensor
    mse: Tensor


def checked_design(network: Network, **matrices: Any) -> list[Tensor]:
    """Return the named matrices (`B`, `F`, `W`) in the network's type, with their padding cleared."""
    device, relay = network.H.device, network.H.shape[-2]
    masks = {"B": network.topology.precoder_mask(device), "W": network.topology.receiver_mask(device)}
    if network.direct is not None:
        masks["W"] = masks["W"].repeat(1, 2, 1)
    axes = {"B": "J, tx antennas, streams", "F": "Nr, Nr", "W": "J, rx antennas, streams"}
    design, batches = [], {"network": network.batch_shape}
    for name, value in matrices.items():
        x = to_device(as_tensor(name, value).to(network.H.dtype), device)
        shape = tuple(masks[name].shape) if name in masks else (relay, relay)
        if x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have shape (..., {axes[name]}) = (..., {str(shape)[1:-1]}), got {tuple(x.shape)}"
            )
        batches[name] = x.shape[: -len(shape)]
        design.append(torch.where(masks[name], x, 0) if name in masks else x)
    broadcast_batches(dict(batches))
    return design


def checked_weights(network: Network, weights: Any, objective: Objective) -> Tensor:
    """`(..., J)`, in the precision and on the device of the network."""
    if weights is None:
        return torch.ones(network.topology.nodes, dtype=network.source_power.dtype, device=network.H.device)

    def check(values: Tensor) -> None:
        if objective == FUNCTION and (values != 1).any():
            raise ValueError("weights have no meaning for an objective that is a function: apply them inside it")
        if not (values > 0).any(-1).all():
            raise ValueError("weights must have a positive entry in every draw, got all 0")

    values = per_node("weights", as_real("weights", weights, network.H, zero_allowed=True), network.topology)
    check_values(check, values)
    return values
