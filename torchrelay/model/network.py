"""The network: channels, power limits and noise, checked and broadcast to one batch."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrelay.model.saving import TensorGroup, known_to_torch
from torchrelay.model.topology import Topology
from torchrelay.utils.checks import check_flag, check_integer, check_sizes
from torchrelay.utils.devices import to_device
from torchrelay.utils.tensors import as_real, as_tensor, broadcast_batches, complex_dtype, flatten_batch, pad_to, select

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
        return {name: getattr(self, name) for name in (*_ALWAYS, *self.options)}, self.topology.sizes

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


_SHAPES = {"H": "(..., K, Nr, Ns)", "G": "(..., K, Nd, Nr)"}


def checked_channels(H: Any, G: Any) -> tuple[Tensor, Tensor, tuple[int, ...], tuple[int, ...]]:
    """Return padded complex `H` and `G`, and the antenna counts of the sources and of the destinations."""
    (Hs, H_shapes), (Gs, G_shapes) = _matrices("H", H), _matrices("G", G)
    if len(H_shapes) != len(G_shapes):
        raise ValueError(
            f"H {_SHAPES['H']} and G {_SHAPES['G']} must have the same number of pairs K, got "
            f"{len(H_shapes)} in H {_show(Hs)} and {len(G_shapes)} in G {_show(Gs)}"
        )
    relay = {rows for rows, _ in H_shapes} | {columns for _, columns in G_shapes}
    if len(relay) > 1:
        raise ValueError(
            f"H {_SHAPES['H']} and G {_SHAPES['G']} must agree on the relay antennas Nr, "
            f"got H {_show(Hs)} and G {_show(Gs)}"
        )
    sources, destinations = tuple(columns for _, columns in H_shapes), tuple(rows for rows, _ in G_shapes)
    for pick in (min, max):
        try:
            check_sizes(len(sources), pick(sources), pick(relay), pick(destinations))
        except ValueError as error:
            raise ValueError(f"{error}, from H {_show(Hs)} and G {_show(Gs)}") from None

    given = [x for value in (H, G) for x in (value if isinstance(value, list | tuple) else [value])]
    devices = {x.device for x in given if isinstance(x, Tensor)} or {torch.device("cpu")}
    if len(devices) > 1:
        raise ValueError(f"H and G must be on one device, got {sorted(map(str, devices))}")
    device, dtype = devices.pop(), complex_dtype(Hs + Gs)
    Hs, Gs = ([to_device(x.to(dtype), device) for x in parts] for parts in (Hs, Gs))
    H = _join("H", Hs) if isinstance(H, list | tuple) else Hs[0]
    G = _join("G", Gs) if isinstance(G, list | tuple) else Gs[0]
    return H, G, sources, destinations


def checked_direct(direct: Any, topology: Topology, like: Tensor) -> Tensor:
    """Return `(..., K, K, Nd, Ns)` in the type of `like`, with the padding cleared."""
    if topology.two_way:
        raise ValueError("direct is for one-way networks: two-way, every node sends while the direct signals arrive")
    pairs, rows, columns = topology.nodes, max(topology.rx_antennas), max(topology.tx_antennas)
    if isinstance(direct, list | tuple):
        if len(direct) != pairs or any(not isinstance(row, list | tuple) or len(row) != pairs for row in direct):
            raise ValueError(f"a list direct must hold {pairs} lists of {pairs} matrices, from source j to k at [k][j]")
        links = [as_tensor("direct", link) for row in direct for link in row]
        sizes = [(rx, tx) for rx in topology.rx_antennas for tx in topology.tx_antennas]
        if [tuple(x.shape[-2:]) for x in links] != sizes:
            raise ValueError(f"the matrices of direct must have the sizes {sizes}, got {_show(links)}")
        direct = _join("direct", [to_device(x.to(like.dtype), like.device) for x in links]).unflatten(
            -3, (pairs, pairs)
        )
    direct = broadcast_own("direct", as_tensor("direct", direct), (pairs, pairs, rows, columns), "K, K, Nd, Ns")
    receiving, sending = topology.receiver_mask(like.device)[..., 0], topology.precoder_mask(like.device)[..., 0]
    return to_device(direct.to(like.dtype), like.device).where(receiving[:, None, :, None] & sending[:, None], 0)


def broadcast_own(name: str, values: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    """Broadcast the last axes of `values` to `shape`, whose names are `axes`."""
    if any(size not in (1, wanted) for size, wanted in zip(reversed(values.shape), reversed(shape), strict=False)):
        raise ValueError(
            f"{name} must broadcast to (..., {axes}) = (..., {', '.join(map(str, shape))}), got shape "
            f"{tuple(values.shape)}"
        )
    return values.expand(*values.shape[: max(values.ndim - len(shape), 0)], *shape)


def _matrices(name: str, value: Any) -> tuple[list[Tensor], list[tuple[int, int]]]:
    """Return `value` as one tensor or one for each user, and the matrix shape of each user."""
    if isinstance(value, list | tuple):
        matrices = [as_tensor(f"{name}[{k}]", item) for k, item in enumerate(value)]
        if not matrices or any(x.ndim < 2 for x in matrices):
            raise ValueError(f"a list {name} must hold one matrix for each pair, got shapes {_show(matrices)}")
        return matrices, [(x.shape[-2], x.shape[-1]) for x in matrices]
    x = as_tensor(name, value)
    if x.ndim < 3 or x.shape[-3] == 0:
        raise ValueError(f"{name} must have shape {_SHAPES[name]} with K at least 1, got {tuple(x.shape)}")
    return [x], [(x.shape[-2], x.shape[-1])] * x.shape[-3]


def _join(name: str, parts: list[Tensor]) -> Tensor:
    batch = broadcast_batches({f"{name}[{k}]": x.shape[:-2] for k, x in enumerate(parts)})
    rows, columns = (max(x.shape[axis] for x in parts) for axis in (-2, -1))
    return torch.stack([pad_to(x, rows, columns).expand(*batch, rows, columns) for x in parts], -3)


def _show(parts: list[Tensor]) -> str:
    return ", ".join(str(tuple(x.shape)) for x in parts) or "()"


def checked_streams(streams: Any, sources: tuple[int, ...], destinations: tuple[int, ...]) -> tuple[int, ...]:
    most = tuple(map(min, sources, destinations))
    if streams is None:
        return most
    counts = streams.tolist() if hasattr(streams, "tolist") else streams
    if isinstance(counts, str) or not isinstance(counts, Sequence):
        counts = [counts] * len(most)
    if len(counts) != len(most):
        raise ValueError(f"streams must be one count or one for each of the {len(most)} pairs, got {streams!r}")
    for k, count in enumerate(counts):
        check_integer("streams", count, 1)
        if count > most[k]:
            raise ValueError(
                f"streams must not exceed a pair's antennas, got {count} for pair {k}, "
                f"which has {sources[k]} source and {destinations[k]} destination antennas"
            )
    return tuple(map(int, counts))
