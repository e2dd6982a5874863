"""Who sends what to whom: all that tells one-way from two-way relaying."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps

import torch
from torch import Tensor


def _once_for_each_device(make: Callable[["Topology", torch.device], Tensor]) -> Callable[..., Tensor]:
    """Keep a mask, so that no iteration of a search copies it to the device again."""

    @wraps(make)
    def kept(topology: "Topology", device: torch.device) -> Tensor:
        key = make.__name__, device
        if key not in topology.masks:
            with torch.inference_mode(False):
                topology.masks[key] = make(topology, device)
        return topology.masks[key]

    return kept


@dataclass(frozen=True)
class Topology:
    """The sizes of the J senders and J receivers. Tensors are zero-padded to the largest of each.

    `streams[j]` is the number that sender j transmits, and also the number that receiver j decodes, since
    partners share a stream count.
    """

    tx_antennas: tuple[int, ...]
    rx_antennas: tuple[int, ...]
    streams: tuple[int, ...]
    two_way: bool
    masks: dict[tuple[str, torch.device], Tensor] = field(default_factory=dict, init=False, compare=False, repr=False)

    @property
    def sizes(self) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...], bool]:
        """The arguments that make this topology."""
        return self.tx_antennas, self.rx_antennas, self.streams, self.two_way

    @property
    def nodes(self) -> int:
        return len(self.streams)

    @property
    def wanted(self) -> tuple[int, ...]:
        """The sender that each receiver decodes. The map is its own inverse."""
        shift = self.nodes // 2 if self.two_way else 0
        return tuple((k + shift) % self.nodes for k in range(self.nodes))

    @_once_for_each_device
    def heard(self, device: torch.device) -> Tensor:
        """`(J, 1, J * streams)`: false at the streams that a receiver cancels, its own in two-way."""
        own = torch.eye(self.nodes, dtype=torch.bool, device=device) & self.two_way
        return ~own.repeat_interleave(max(self.streams), -1).unsqueeze(-2)

    @_once_for_each_device
    def target(self, device: torch.device) -> Tensor:
        """`(J, streams, J * streams)`: true where a receiver's output should equal a sent stream."""
        width = max(self.streams)
        select = torch.eye(self.nodes * width, dtype=torch.bool, device=device).unflatten(0, (self.nodes, width))
        return select.roll(self.wanted[0], 0) & _below(self.streams, device).unsqueeze(-1)

    @_once_for_each_device
    def precoder_mask(self, device: torch.device) -> Tensor:
        """`(J, tx antennas, streams)`: false on the padding of `B`."""
        return _below(self.tx_antennas, device).unsqueeze(-1) & _below(self.streams, device).unsqueeze(-2)

    @_once_for_each_device
    def receiver_mask(self, device: torch.device) -> Tensor:
        """`(J, rx antennas, streams)`: false on the padding of `W`."""
        return _below(self.rx_antennas, device).unsqueeze(-1) & _below(self.streams, device).unsqueeze(-2)


def _below(counts: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.arange(max(counts), device=device) < torch.tensor(counts, device=device).unsqueeze(-1)
