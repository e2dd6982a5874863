"""What all draws of a network share: who sends what to whom, in how many slots, and through what kind of relay."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, wraps
from typing import Any

import torch
from torch import Tensor

from torchrelay.utils.transforms import is_transformed


def _once_for_each_device(make: Callable[["Topology", torch.device], Tensor]) -> Callable[..., Tensor]:
    """Keep a mask, so that no iteration of a search copies it to the device again."""

    @wraps(make)
    def kept(topology: "Topology", device: torch.device) -> Tensor:
        key = make.__name__, device
        if (mask := topology.masks.get(key)) is None:
            with torch.inference_mode(False):
                mask = make(topology, device)
            if not (torch.compiler.is_compiling() or is_transformed(mask)):
                topology.masks[key] = mask
        return mask

    return kept


@dataclass(frozen=True)
class Topology:
    """The sizes of the J senders and J receivers. Tensors are zero-padded to the largest of each.

    `streams[j]` is the number that sender j transmits, and also the number that receiver j decodes, since
    partners share a stream count. `blocks` has the sizes of a block-diagonal `F`, or is None. The flags are those of
    `Network`.
    """

    tx_antennas: tuple[int, ...]
    rx_antennas: tuple[int, ...]
    streams: tuple[int, ...]
    two_way: bool
    blocks: tuple[int, ...] | None = None
    full_duplex: bool = False
    passive: bool = False
    base_station: bool = False

    @cached_property
    def masks(self) -> dict[tuple[str, torch.device], Tensor]:
        """Equal topologies share them, so that a new network or a copy of one need not make them again."""
        return _masks_of(self.sizes)

    @property
    def sizes(self) -> tuple[Any, ...]:
        """The arguments that make this topology."""
        users = self.tx_antennas, self.rx_antennas, self.streams, self.two_way
        return *users, self.blocks, self.full_duplex, self.passive, self.base_station

    @property
    def slots(self) -> int:
        return 1 if self.full_duplex else 2

    @cached_property
    def block_size(self) -> int | None:
        """That of the largest block, to which all are padded."""
        return max(self.blocks) if self.blocks else None

    @cached_property
    def padded_users(self) -> bool:
        """Whether the nodes differ in antennas or streams."""
        return any(len(set(counts)) > 1 for counts in (self.tx_antennas, self.rx_antennas, self.streams))

    @cached_property
    def padded_blocks(self) -> bool:
        return len(set(self.blocks or ())) > 1

    @property
    def relay_axes(self) -> int:
        """The number of axes of one draw's `F`."""
        return 3 if self.blocks else 2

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
        return select.roll(self.wanted[0], 0) & self.precoder_mask(device)[:, 0].unsqueeze(-1)

    @_once_for_each_device
    def interferers(self, device: torch.device) -> Tensor:
        """`(J, J * streams)`: true at the streams that a receiver neither cancels nor wants."""
        return self.heard(device)[:, 0] & ~self.target(device).any(1)

    @_once_for_each_device
    def precoder_mask(self, device: torch.device) -> Tensor:
        """`(J, tx antennas, streams)`: false on the padding of `B`."""
        return _below(self.tx_antennas, device).unsqueeze(-1) & _below(self.streams, device).unsqueeze(-2)

    @_once_for_each_device
    def receiver_mask(self, device: torch.device) -> Tensor:
        """`(J, rx antennas, streams)`: false on the padding of `W`."""
        return _below(self.rx_antennas, device).unsqueeze(-1) & _below(self.streams, device).unsqueeze(-2)

    @_once_for_each_device
    def stream_counts(self, device: torch.device) -> Tensor:
        return torch.tensor(self.streams, device=device)

    @_once_for_each_device
    def block_mask(self, device: torch.device) -> Tensor:
        """`(blocks, size)`: false on the padding of the blocks."""
        assert self.blocks
        return _below(self.blocks, device)

    @_once_for_each_device
    def _antenna_places(self, device: torch.device) -> Tensor:
        """`(blocks, size)`: the antenna at each place in the blocks. The padding repeats the one before it."""
        return self.block_mask(device).flatten().cumsum(0).view(-1, self.block_size or 1) - 1

    def in_blocks(self, rows: Tensor) -> Tensor:
        """`(..., Nr, columns)` to `(..., blocks, size, columns)`, zero-padded. A whole relay is one block."""
        if not self.padded_blocks:
            return rows.unflatten(-2, (-1, self.block_size or rows.shape[-2]))
        return rows[..., self._antenna_places(rows.device), :].masked_fill(
            ~self.block_mask(rows.device).unsqueeze(-1), 0
        )

    def as_blocks(self, F: Tensor) -> Tensor:
        """`(..., blocks, size, size)` for any relay."""
        return F if self.blocks else F.unsqueeze(-3)

    def as_relay(self, blocks: Tensor) -> Tensor:
        """The inverse of `as_blocks`."""
        return blocks if self.blocks else blocks.squeeze(-3)

    def for_relay(self, factors: Tensor) -> Tensor:
        """Give `(...)` the axes to broadcast against `F`."""
        return self.as_relay(factors[..., None, None, None])

    def without_padding(self, F: Tensor) -> Tensor:
        if not self.padded_blocks:
            return F
        mask = self.block_mask(F.device)
        return F.where(mask.unsqueeze(-1) & mask.unsqueeze(-2), 0)


@lru_cache(32)
def _masks_of(sizes: tuple[Any, ...]) -> dict[tuple[str, torch.device], Tensor]:
    return {}


def _below(counts: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.arange(max(counts), device=device) < torch.tensor(counts, device=device).unsqueeze(-1)
