"""The checks of a network's arguments. Shapes come before values, so that a huge view is refused at no cost."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.topology import Topology
from torchrelay.utils.checks import MAX_PAIRS, check_flag, check_integer, check_sizes
from torchrelay.utils.devices import to_device
from torchrelay.utils.tensors import as_real, as_tensor, broadcast_batches, complex_dtype, pad_to
from torchrelay.utils.transforms import check_values


def check_combination(**given: Any) -> None:
    """Refuse keywords of `Network` that have no meaning together."""
    for name in "two_way", "passive", "full_duplex", "base_station":
        check_flag(name, given[name])
        if given["two_way"] and given[name] and name != "two_way":
            raise ValueError(f"{name} is for one-way networks, so it cannot go with two_way")
    limits = [name for name in ("relay_power", "relay_block_power", "relay_antenna_power") if given[name] is not None]
    if given["passive"] and limits:
        raise ValueError(f"a passive surface has no amplifier to limit: leave out {' and '.join(limits)}")
    if "relay_block_power" in limits and given["relay_block_size"] is None:
        raise ValueError("relay_block_power limits each block: give relay_block_size too")
    if not (given["passive"] or {"relay_power", "relay_block_power"} & {*limits}):
        raise TypeError("relay_power is required, unless there is a relay_block_power or the surface is passive")


def checked_blocks(sizes: Any, relay: int) -> tuple[int, ...] | None:
    if sizes is None:
        return None
    sizes = sizes.tolist() if hasattr(sizes, "tolist") else sizes
    if not isinstance(sizes, list | tuple | range):
        check_integer("relay_block_size", sizes, 1)
        if relay % sizes:
            raise ValueError(f"relay_block_size must divide the {relay} relay antennas or be a list, got {sizes}")
        return (int(sizes),) * (relay // sizes)
    for size in sizes:
        check_integer("relay_block_size", size, 1)
    if sum(sizes) != relay:
        raise ValueError(f"relay_block_size must add up to the {relay} relay antennas, got {sum(sizes)}")
    return tuple(map(int, sizes))


def check_one_transmitter(tensors: dict[str, Tensor], antennas: tuple[int, ...]) -> None:
    if len(set(antennas)) > 1:
        raise ValueError(f"a base_station has one set of antennas for all pairs, got {antennas} in H")
    for name, axis in ("source_power", -1), ("source_antenna_power", -2):

        def check(differences: Tensor, name: str = name) -> None:
            if differences.any():
                raise ValueError(f"{name} limits the whole base_station, so it must not differ between the pairs")

        if name in tensors:
            check_values(check, tensors[name].diff(dim=axis))


def per_node(name: str, value: Any, topology: Topology, like: Tensor, *, zero_allowed: bool = False) -> Tensor:
    """Positive numbers whose last axis is broadcast to the J nodes."""
    shape = () if isinstance(value, int | float) else as_tensor(name, value).shape
    if shape and shape[-1] not in (1, topology.nodes):
        raise ValueError(
            f"{name} must broadcast to (..., {topology.nodes}), one value for each "
            f"{'of the 2K nodes' if topology.two_way else 'pair'}, got shape {tuple(shape)}; "
            "to vary it over the batch, give it a last axis of length 1"
        )
    return as_real(name, value, like, zero_allowed=zero_allowed).expand(*shape[:-1], topology.nodes)


def checked_values(name: str, value: Any, shape: tuple[int, ...], axes: str, like: Tensor) -> Tensor:
    """Positive numbers, or variances, whose last axes are broadcast to `shape`. `axes` names those."""
    whole = _broadcast_own(name, as_tensor(name, value), shape, axes).shape if shape else None
    values = as_real(name, value, like, zero_allowed=name.endswith("variance"))
    return values if whole is None else values.expand(whole)


_SHAPES = {"H": "(..., K, Nr, Ns)", "G": "(..., K, Nd, Nr)"}


def checked_channels(H: Any, G: Any) -> tuple[Tensor, Tensor, tuple[int, ...], tuple[int, ...]]:
    """Return padded complex `H` and `G`, and the antenna counts of the sources and of the destinations."""
    (Hs, H_shapes), (Gs, G_shapes) = _matrices("H", H), _matrices("G", G)
    pairs = max(len(H_shapes), len(G_shapes))
    if {len(H_shapes), len(G_shapes)} - {1, pairs}:
        raise ValueError(
            f"H {_SHAPES['H']} and G {_SHAPES['G']} must have the same number of pairs K, or 1 that all share, got "
            f"{len(H_shapes)} in H {_show(Hs)} and {len(G_shapes)} in G {_show(Gs)}"
        )
    relay = {rows for rows, _ in H_shapes} | {columns for _, columns in G_shapes}
    if len(relay) > 1:
        raise ValueError(
            f"H {_SHAPES['H']} and G {_SHAPES['G']} must agree on the relay antennas Nr, "
            f"got H {_show(Hs)} and G {_show(Gs)}"
        )
    sources, destinations = tuple(columns for _, columns in H_shapes), tuple(rows for rows, _ in G_shapes)
    sources, destinations = (counts * (pairs // len(counts)) for counts in (sources, destinations))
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
    H, G = (x if x.shape[-3] == pairs else x.expand(*x.shape[:-3], pairs, -1, -1) for x in (H, G))
    return H, G, sources, destinations


def checked_direct(direct: Any, topology: Topology, like: Tensor) -> Tensor:
    """Return `(..., K, K, Nd, Ns)` in the type of `like`, with the padding cleared."""
    if topology.two_way:
        raise ValueError("direct is for one-way networks: two-way, every node sends while the direct signals arrive")
    pairs, rows, columns = topology.nodes, max(topology.rx_antennas), max(topology.tx_antennas)
    if isinstance(direct, list | tuple):
        width = len(direct[0]) if direct and isinstance(direct[0], list | tuple) else 0
        if {len(direct), width} - {1, pairs} or any(
            not isinstance(row, list | tuple) or len(row) != width for row in direct
        ):
            raise ValueError(f"a list direct must hold {pairs} lists of {pairs} matrices, from source j to k at [k][j]")
        links = [as_tensor("direct", direct[k % len(direct)][j % width]) for k in range(pairs) for j in range(pairs)]
        sizes = [(rx, tx) for rx in topology.rx_antennas for tx in topology.tx_antennas]
        if [tuple(x.shape[-2:]) for x in links] != sizes:
            raise ValueError(f"the matrices of direct must have the sizes {sizes}, got {_show(links)}")
        links = [to_device(x.to(like.dtype), like.device) for x in links]
        direct = _join("direct", links).unflatten(-3, (pairs, pairs))
    direct = as_tensor("direct", direct)
    shape = _broadcast_own("direct", direct, (pairs, pairs, rows, columns), "K, K, Nd, Ns").shape
    direct = to_device(direct.to(like.dtype), like.device).expand(shape)
    if len(set(topology.rx_antennas)) == len(set(topology.tx_antennas)) == 1:
        return direct
    receiving, sending = topology.receiver_mask(like.device)[..., 0], topology.precoder_mask(like.device)[..., 0]
    return direct.where(receiving[:, None, :, None] & sending[:, None], 0)


def _broadcast_own(name: str, values: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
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
        _check_pairs(name, len(value))
        matrices = [as_tensor(f"{name}[{k}]", item) for k, item in enumerate(value)]
        if not matrices or any(x.ndim < 2 for x in matrices):
            raise ValueError(f"a list {name} must hold one matrix for each pair, got shapes {_show(matrices)}")
        return matrices, [(x.shape[-2], x.shape[-1]) for x in matrices]
    x = as_tensor(name, value)
    if x.ndim < 3 or x.shape[-3] == 0:
        raise ValueError(f"{name} must have shape {_SHAPES[name]} with K at least 1, got {tuple(x.shape)}")
    _check_pairs(f"{name} {tuple(x.shape)}", x.shape[-3])
    return [x], [(x.shape[-2], x.shape[-1])] * x.shape[-3]


def _check_pairs(source: str, pairs: int) -> None:
    if pairs > MAX_PAIRS:
        raise ValueError(f"pairs must be at most {MAX_PAIRS}, got {pairs}, from {source}")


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
