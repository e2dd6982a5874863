"""Who sends what to whom: all that tells one-way from two-way relaying."""

from dataclasses import dataclass

import torch
from torch import Tensor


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

    @property
    def nodes(self) -> int:
        return len(self.streams)

    @property
    def wanted(self) -> tuple[int, ...]:
        """The sender that each receiver decodes. The map is its own inverse."""
        shift = self.nodes // 2 if self.two_way else 0
        return tuple((k + shift) % self.nodes for k in range(self.nodes))

    def heard(self, device: torch.device) -> Tensor:
        """`(J, 1, J * streams)`: false at the streams that a receiver cancels, its own in two-way."""
        own = torch.eye(self.nodes, dtype=torch.bool, device=device) & self.two_way
        return ~own.repeat_interleave(max(self.streams), -1).unsqueeze(-2)

    def target(self, device: torch.device) -> Tensor:
        """`(J, streams, J * streams)`: true where a receiver's output should equal a sent stream."""
        width = max(self.streams)
        select = torch.eye(self.nodes * width, dtype=torch.bool, device=device).unflatten(0, (self.nodes, width))
        return select.roll(self.wanted[0], 0) & _below(self.streams, device).unsqueeze(-1)

    def precoder_mask(self, device: torch.device) -> Tensor:
        """`(J, tx antennas, streams)`: false on the padding of `B`."""
        return _below(self.tx_antennas, device).unsqueeze(-1) & _below(self.streams, device).unsqueeze(-2)

    def receiver_mask(self, device: torch.device) -> Tensor:
        """`(J, rx antennas, streams)`: false on the padding of `W`."""
        return _below(self.rx_antennas, device).unsqueeze(-1) & _below(self.streams, device).unsqueeze(-2)


def _below(counts: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.arange(max(counts), device=device) < torch.tensor(counts, device=device).unsqueeze(-1)
