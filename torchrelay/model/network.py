"""The network: channels, power limits and noise, checked and broadcast to one batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchrelay.model.arguments import (
    check_combination,
    check_one_transmitter,
    checked_blocks,
    checked_channels,
    checked_direct,
    checked_streams,
    checked_values,
    per_node,
)
from torchrelay.model.saving import TensorGroup, known_to_torch
from torchrelay.model.topology import Topology
from torchrelay.utils.tensors import as_real, broadcast_batches, flatten_batch, select, unrepeated

# Each tensor of a network, with the number of axes that follow its batch axes.
_ALWAYS = {"H": 3, "G": 3, "source_power": 1, "destination_noise": 1, "relay_power": 0, "relay_noise": 0}
OPTIONAL = {
    "source_antenna_power": 2,
    "relay_antenna_power": 1,
    "relay_block_power": 1,
    "direct": 4,
    "h_error_variance": 1,
    "g_error_variance": 1,
}
_OWN_AXES = _ALWAYS | OPTIONAL
STRUCTURE = "passive", "full_duplex", "relay_block_size", "base_station"
OPTIONS = *STRUCTURE, *OPTIONAL
"""The keywords beyond the paper's model."""


class Network(TensorGroup):
    """A batch of relay networks, each with K pairs of users and amplify-and-forward relays or a surface between.

    The relay receives `y = sum_j H_j B_j s_j + n` and receiver k gets `G_k F y + n_k`. One-way, there are J = K
    senders and receiver k decodes source k. Two-way, J = 2K: node K + k has the uplink `G[k].mT`, each downlink is
    the transpose of the uplink, and a node cancels its own signal and decodes its partner's.

    Args:
        H: `(..., K, Nr, Ns)`, source k to relay; or a list of K matrices `(..., Nr, Ns_k)`.
        G: `(..., K, Nd, Nr)`, relay to destination k; or a list of K matrices `(..., Nd_k, Nr)`. In `H`, `G`
            and `direct`, a pair axis of length 1 is shared by all pairs.
        source_power: The limit on `|B_j|^2`, in linear units; broadcasts to `(..., J)`.
        relay_power: The limit on the relay's mean transmit power; broadcasts to `(...)`. It may be left out where
            each block has a limit.
        relay_noise: The noise variance at each relay antenna; broadcasts to `(...)`.
        destination_noise: The noise variance at each receiving antenna; broadcasts to `(..., J)`.
        streams: One count, or one for each pair. The default is `min(Ns, Nd)` of each pair.
        two_way: Whether both users of a pair transmit.
        source_antenna_power: A limit on each row of `B_j`, besides `source_power`; broadcasts to
            `(..., J, tx antennas)`.
        relay_antenna_power: A limit on each relay antenna, besides `relay_power`; broadcasts to `(..., Nr)`.
        direct: `(..., K, K, Nd, Ns)`, or K lists of K matrices: `[k, j]` is the first slot's channel from source j to
            destination k, which then combines both slots. One-way only.
        h_error_variance: Makes `H` an estimate, from which each true entry differs by circular Gaussian noise of this
            variance; broadcasts to `(..., K)`. Errors and the relay's power are then means over that noise.
        g_error_variance: The same for `G`.
        relay_block_size: Makes `F` block diagonal, so that each block is a separate relay: one size for all, or sizes
            that add up to Nr. `F` is then `(..., blocks, size, size)`, zero-padded to the largest block.
        relay_block_power: A limit on each block, besides `relay_power`; broadcasts to `(..., blocks)`.
        full_duplex: There is one slot, in which any direct signals add to the relayed ones. One-way only.
        passive: A lossless, reciprocal surface: each block is unitary and symmetric. It adds no noise, whatever
            `relay_noise` is, and takes no limits. It implies `full_duplex`, and blocks of size 1 by default.
        base_station: The K sources are one transmitter, so their limits hold for the sum of their signals. One-way
            only.

    The arguments are kept as attributes, broadcast to `batch_shape`, with `H` and `G` zero-padded to the largest
    user. Indexing selects along the batch axes, and `to`, `detach` and `len` work as on a tensor.

    >>> H, G = torch.ones(5, 2, 4, 2), torch.ones(5, 2, 3, 4)
    >>> sweep = Network(H, G, source_power=torch.tensor([1.0, 10.0, 100.0]).view(3, 1, 1), relay_power=100)
    >>> sweep.batch_shape, sweep[0, :2].batch_shape
    (torch.Size([3, 5]), torch.Size([2]))
    """

    H: Tensor
    G: Tensor
    source_power: Tensor
    destination_noise: Tensor
    relay_power: Tensor | None = None
    relay_noise: Tensor
    source_antenna_power: Tensor | None = None
    relay_antenna_power: Tensor | None = None
    relay_block_power: Tensor | None = None
    direct: Tensor | None = None
    h_error_variance: Tensor | None = None
    g_error_variance: Tensor | None = None

    def __init__(
        self,
        H: Any,
        G: Any,
        *,
        source_power: Any,
        relay_power: Any = None,
        relay_noise: Any = 1,
        destination_noise: Any = 1,
        streams: int | Sequence[int] | None = None,
        two_way: bool = False,
        source_antenna_power: Any = None,
        relay_antenna_power: Any = None,
        direct: Any = None,
        h_error_variance: Any = None,
        g_error_variance: Any = None,
        relay_block_size: int | Sequence[int] | None = None,
        relay_block_power: Any = None,
        full_duplex: bool = False,
        passive: bool = False,
        base_station: bool = False,
    ) -> None:
        limits = {"relay_power": relay_power, "relay_antenna_power": relay_antenna_power}
        flags = {"two_way": two_way, "full_duplex": full_duplex, "passive": passive, "base_station": base_station}
        check_combination(**limits, **flags, relay_block_size=relay_block_size, relay_block_power=relay_block_power)
        H, G, sources, destinations = checked_channels(H, G)
        self.two_way, self.streams = bool(two_way), checked_streams(streams, sources, destinations)
        users = (sources + destinations,) * 2 if two_way else (sources, destinations)
        blocks = checked_blocks(1 if passive and relay_block_size is None else relay_block_size, H.shape[-2])
        kind = bool(full_duplex or passive), bool(passive), bool(base_station)
        self.topology = Topology(users[0], users[1], self.streams * (1 + self.two_way), self.two_way, blocks, *kind)

        tensors = {"H": H, "G": G, "relay_noise": as_real("relay_noise", relay_noise, H)}
        for name, value in ("source_power", source_power), ("destination_noise", destination_noise):
            tensors[name] = per_node(name, value, self.topology, H)
        nodes, antennas = self.topology.nodes, max(self.topology.tx_antennas)
        for name, value, shape, axes in (
            ("relay_power", relay_power, (), ""),
            ("source_antenna_power", source_antenna_power, (nodes, antennas), "J, tx antennas"),
            ("relay_antenna_power", relay_antenna_power, (H.shape[-2],), "Nr"),
            ("relay_block_power", relay_block_power, (len(blocks or ()),), "blocks"),
            ("h_error_variance", h_error_variance, (len(sources),), "K"),
            ("g_error_variance", g_error_variance, (len(sources),), "K"),
        ):
            if value is not None:
                tensors[name] = checked_values(name, value, shape, axes, H)
        if relay_power is None and not passive:
            tensors["relay_power"] = tensors["relay_block_power"].sum(-1)
        if direct is not None:
            tensors["direct"] = checked_direct(direct, self.topology, H)
        if base_station:
            check_one_transmitter(tensors, sources)
        batch = broadcast_batches({name: x.shape[: x.ndim - _OWN_AXES[name]] for name, x in tensors.items()})
        for name, x in tensors.items():
            setattr(self, name, x.expand(batch + x.shape[x.ndim - _OWN_AXES[name] :]))

    @property
    def batch_shape(self) -> torch.Size:
        return self.relay_noise.shape

    @property
    def relay_block_size(self) -> tuple[int, ...] | None:
        """The size of each block, or None for a whole relay."""
        return self.topology.blocks

    @property
    def full_duplex(self) -> bool:
        return self.topology.full_duplex

    @property
    def passive(self) -> bool:
        return self.topology.passive

    @property
    def base_station(self) -> bool:
        return self.topology.base_station

    @property
    def options(self) -> tuple[str, ...]:
        """The keywords beyond the paper's model that were given or implied."""
        return *filter(partial(getattr, self), STRUCTURE), *filter(vars(self).__contains__, OPTIONAL)

    def parts(self) -> tuple[dict[str, Tensor], tuple[Any, ...]]:
        return {name: x for name in _OWN_AXES if (x := getattr(self, name)) is not None}, self.topology.sizes

    @classmethod
    def assembled(cls, tensors: dict[str, Tensor], sizes: tuple[Any, ...]) -> Self:
        return cls._of(tensors, Topology(*sizes))

    @classmethod
    def _of(cls, tensors: dict[str, Tensor], topology: Topology) -> Self:
        network = cls.__new__(cls)
        network.topology, network.two_way = topology, topology.two_way
        network.streams = topology.streams[: topology.nodes // (1 + topology.two_way)]
        vars(network).update((name, tensors[name]) for name in _OWN_AXES if name in tensors)
        return network

    def __getitem__(self, index: Any) -> "Network":
        return self.map_tensors(_keeping_shared(lambda x, own: select(x, own, index)))

    def __repr__(self) -> str:
        pairs, relay = self.H.shape[-3:-1]
        return (
            f"Network(batch_shape={tuple(self.batch_shape)}, pairs={pairs}, relay_antennas={relay}, "
            f"streams={self.streams}, two_way={self.two_way}, dtype={self.H.dtype}, device={self.H.device}"
            f"{''.join(f', {name}=...' for name in self.options)})"
        )

    def tensors(self) -> list[Tensor]:
        return list(self.parts()[0].values())

    def map_tensors(self, change: Callable[[Tensor, int], Tensor]) -> Self:
        """Apply `change(tensor, number of axes after the batch)` to every tensor."""
        return self._of({name: change(x, _OWN_AXES[name]) for name, x in self.parts()[0].items()}, self.topology)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return self.map_tensors(_keeping_shared(lambda x, _: change(x)))

    def flattened(self, batch: torch.Size) -> "Network":
        """The network broadcast to `batch`, with one batch axis."""
        return self.map_tensors(_keeping_shared(lambda x, own: flatten_batch(x, own, batch)))


def _keeping_shared(change: Callable[[Tensor, int], Tensor]) -> Callable[[Tensor, int], Tensor]:
    """For a `change` that treats all pairs alike: a channel that they share is changed once, and stays shared."""

    def changed(x: Tensor, own: int) -> Tensor:
        if own < 3 or (one := unrepeated(x, -3)) is x:
            return change(x, own)
        one = change(one, own)
        return one.expand(*one.shape[:-3], *x.shape[-3:])

    return changed


known_to_torch(Network)


def check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise TypeError(f"network must be a torchrelay.Network, got {type(network).__name__}")
