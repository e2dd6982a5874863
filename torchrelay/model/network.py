"""The network: channels, power limits and noise, checked and broadcast to one batch."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrelay.model.link_arguments import broadcast_own, checked_channels, checked_direct, checked_streams
from torchrelay.model.tensor_group import TensorGroup, known_to_torch
from torchrelay.model.topology import Topology
from torchrelay.utils.batches import broadcast_batches, flatten_batch, select
from torchrelay.utils.checks import check_flag
from torchrelay.utils.tensors import as_real

# Each tensor of a network, with the number of axes that follow its batch axes.
_ALWAYS = {"H": 3, "G": 3, "source_power": 1, "destination_noise": 1, "relay_power": 0, "relay_noise": 0}
OPTIONAL = {
    "source_antenna_power": 2,
    "relay_antenna_power": 1,
    "direct": 4,
    "h_error_variance": 1,
    "g_error_variance": 1,
}
_OWN_AXES = _ALWAYS | OPTIONAL


class Network(TensorGroup):
    """A batch of relay networks, each with K pairs of users and one amplify-and-forward relay.

    The relay receives `y = sum_j H_j B_j s_j + n` and receiver k gets `G_k F y + n_k`. One-way, there are J = K
    senders and receiver k decodes source k. Two-way, J = 2K: node K + k has the uplink `G[k].mT`, each downlink is
    the transpose of the uplink, and a node cancels its own signal and decodes its partner's.

    Args:
        H: `(..., K, Nr, Ns)`, source k to relay; or a list of K matrices `(..., Nr, Ns_k)`.
        G: `(..., K, Nd, Nr)`, relay to destination k; or a list of K matrices `(..., Nd_k, Nr)`.
        source_power: The limit on `|B_j|^2`, in linear units; broadcasts to `(..., J)`.
        relay_power: The limit on the relay's mean transmit power; broadcasts to `(...)`.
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
    relay_power: Tensor
    relay_noise: Tensor
    source_antenna_power: Tensor | None = None
    relay_antenna_power: Tensor | None = None
    direct: Tensor | None = None
    h_error_variance: Tensor | None = None
    g_error_variance: Tensor | None = None

    def __init__(
        self,
        H: Any,
        G: Any,
        *,
        source_power: Any,
        relay_power: Any,
        relay_noise: Any = 1,
        destination_noise: Any = 1,
        streams: int | Sequence[int] | None = None,
        two_way: bool = False,
        source_antenna_power: Any = None,
        relay_antenna_power: Any = None,
        direct: Any = None,
        h_error_variance: Any = None,
        g_error_variance: Any = None,
    ) -> None:
        check_flag("two_way", two_way)
        H, G, sources, destinations = checked_channels(H, G)
        self.two_way = bool(two_way)
        self.streams = checked_streams(streams, sources, destinations)
        if two_way:
            self.topology = Topology(sources + destinations, sources + destinations, self.streams * 2, True)
        else:
            self.topology = Topology(sources, destinations, self.streams, False)
        tensors = {
            "H": H,
            "G": G,
            "source_power": per_node("source_power", as_real("source_power", source_power, H), self.topology),
            "destination_noise": per_node(
                "destination_noise", as_real("destination_noise", destination_noise, H), self.topology
            ),
            "relay_power": as_real("relay_power", relay_power, H),
            "relay_noise": as_real("relay_noise", relay_noise, H),
        }
        nodes, antennas = self.topology.nodes, max(self.topology.tx_antennas)
        for name, value, shape, axes in (
            ("source_antenna_power", source_antenna_power, (nodes, antennas), "J, tx antennas"),
            ("relay_antenna_power", relay_antenna_power, (H.shape[-2],), "Nr"),
            ("h_error_variance", h_error_variance, (len(sources),), "K"),
            ("g_error_variance", g_error_variance, (len(sources),), "K"),
        ):
            if value is not None:
                values = as_real(name, value, H, zero_allowed=name.endswith("variance"))
                tensors[name] = broadcast_own(name, values, shape, axes)
        if direct is not None:
            tensors["direct"] = checked_direct(direct, self.topology, H)
        batch = broadcast_batches({name: x.shape[: x.ndim - _OWN_AXES[name]] for name, x in tensors.items()})
        for name, x in tensors.items():
            setattr(self, name, x.expand(batch + x.shape[x.ndim - _OWN_AXES[name] :]))

    @property
    def batch_shape(self) -> torch.Size:
        return self.relay_power.shape

    @property
    def options(self) -> tuple[str, ...]:
        """The keywords beyond the paper's model that were given."""
        return tuple(name for name in OPTIONAL if getattr(self, name) is not None)

    def parts(self) -> tuple[dict[str, Tensor], tuple[Any, ...]]:
        topology = self.topology
        sizes = topology.tx_antennas, topology.rx_antennas, topology.streams, topology.two_way
        return {name: getattr(self, name) for name in (*_ALWAYS, *self.options)}, sizes

    @classmethod
    def assembled(cls, tensors: dict[str, Tensor], sizes: tuple[Any, ...]) -> Self:
        network, topology = cls.__new__(cls), Topology(*sizes)
        network.topology, network.two_way = topology, topology.two_way
        network.streams = topology.streams[: topology.nodes // (1 + topology.two_way)]
        vars(network).update((name, tensors[name]) for name in _OWN_AXES if name in tensors)
        return network

    def __getitem__(self, index: Any) -> "Network":
        return self.map_tensors(lambda x, own: select(x, own, index))

    def __repr__(self) -> str:
        pairs, relay = self.H.shape[-3:-1]
        return (
            f"Network(batch_shape={tuple(self.batch_shape)}, pairs={pairs}, relay_antennas={relay}, "
            f"streams={self.streams}, two_way={self.two_way}, dtype={self.H.dtype}, device={self.H.device}"
            f"{''.join(f', {name}=...' for name in self.options)})"
        )

    def tensors(self) -> list[Tensor]:
        return list(self.parts()[0].values())

    def map_tensors(self, change: Callable[[Tensor, int], Tensor]) -> "Network":
        """Apply `change(tensor, number of axes after the batch)` to every tensor."""
        tensors, sizes = self.parts()
        return self.assembled({name: change(x, _OWN_AXES[name]) for name, x in tensors.items()}, sizes)

    def flattened(self, batch: torch.Size) -> "Network":
        """The network broadcast to `batch`, with one batch axis."""
        return self.map_tensors(lambda x, own: flatten_batch(x, own, batch))


known_to_torch(Network)


def check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise TypeError(f"network must be a torchrelay.Network, got {type(network).__name__}")


def per_node(name: str, values: Tensor, topology: Topology) -> Tensor:
    """Broadcast the last axis of `values` to the J nodes."""
    if values.ndim and values.shape[-1] not in (1, topology.nodes):
        raise ValueError(
            f"{name} must broadcast to (..., {topology.nodes}), one value for each "
            f"{'of the 2K nodes' if topology.two_way else 'pair'}, got shape {tuple(values.shape)}; "
            "to vary it over the batch, give it a last axis of length 1"
        )
    return values.expand(*values.shape[:-1], topology.nodes)
