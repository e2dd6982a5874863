"""Channels that follow from where the nodes stand: path loss by distance, and a line of sight along the bearing."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrelay.channels.fading import Channel, Matrices, Part, direct_links, per_pair, rayleigh
from torchrelay.utils.checks import check_choice, check_nonnegative
from torchrelay.utils.seeded import Purpose, Stream
from torchrelay.utils.tensors import as_tensor

_DEFAULTS: Mapping[str, Any] = MappingProxyType({})


@dataclass
class Place:
    """In metres. Each is one number, or a list with one for each node. A `radius` drops the node anew in each draw."""

    x: Any = 0
    y: Any = 0
    z: Any = 0
    radius: Any = 0


@dataclass
class Link:
    """Over d metres it loses `loss_db + 10 exponent log10(max(d, 1))` dB. `k_factor` is as in `rician`."""

    loss_db: float = 0
    exponent: float = 2
    k_factor: float = 0


class _Node(NamedTuple):
    position: Matrices  # (n, 3)
    antennas: slice  # Its own, among the rows or columns of a channel.


def geometry(
    realizations: int,
    *,
    pairs: int,
    source_antennas: int | Sequence[int],
    relay_antennas: int,
    destination_antennas: int | Sequence[int],
    sources: Mapping[str, Any] = _DEFAULTS,
    relay: Mapping[str, Any] = _DEFAULTS,
    destinations: Mapping[str, Any] = _DEFAULTS,
    first_hop: Mapping[str, float] = _DEFAULTS,
    second_hop: Mapping[str, float] = _DEFAULTS,
    direct: Mapping[str, float] | None = None,
    seed: int = 0,
    first: int = 0,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
) -> tuple[Channel, ...]:
    """Return `(H, G)` or `(H, G, direct)` as in `rayleigh`, given the fields of three `Place`s and of the `Link`s.

    The mean power of an entry is its link's path gain. Every node is a linear array along the x-axis, at
    half-wavelength spacing. Several places of the relay divide its antennas evenly among them.
    """
    sizes: dict[str, Any] = {"source_antennas": source_antennas, "destination_antennas": destination_antennas}
    H, G = rayleigh(
        realizations, pairs=pairs, relay_antennas=relay_antennas, **sizes, normalize=False, seed=seed, first=first,
        dtype=torch.complex128, device="cpu",
    )  # fmt: skip
    draws, (tx, rx) = range(first, first + realizations), (per_pair(*size, pairs) for size in sizes.items())

    def nodes(name: str, given: Mapping[str, Any], antennas: list[slice], part: Part) -> list[_Node]:
        streams = [Stream(seed, Purpose.H_DIRECTION, i, part) for i in range(len(antennas))]
        return list(map(_Node, _drop(name, _read(Place, name, given), streams, draws), antennas))

    sites = max([1, *map(np.size, vars(_read(Place, "relay", relay)).values())])
    size, rest = divmod(relay_antennas, sites)
    if rest:
        raise ValueError(f"relay has {sites} places, which cannot share {relay_antennas} antennas evenly")
    relays = nodes("relay", relay, [slice(i * size, (i + 1) * size) for i in range(sites)], Part.RELAY_PLACE)
    senders = nodes("sources", sources, list(map(slice, tx)), Part.SOURCE_PLACE)
    receivers = nodes("destinations", destinations, list(map(slice, rx)), Part.DESTINATION_PLACE)

    def propagate(X: Tensor, link: Link, ends: tuple[_Node, _Node], purpose: Purpose, user: int, other: int) -> None:
        entries = X.numpy()[:, ends[0].antennas, ends[1].antennas]
        turns = Stream(seed, purpose, user, Part.PHASE + other).uniform(draws, 1)
        entries[:] = _faded(entries, link, ends[1].position - ends[0].position, turns)

    up, down = _read_link("first_hop", first_hop), _read_link("second_hop", second_hop)
    for k, r in np.ndindex(pairs, sites):
        propagate(H[k] if isinstance(H, list) else H[:, k], up, (relays[r], senders[k]), Purpose.H, k, r)
        propagate(G[k] if isinstance(G, list) else G[:, k], down, (receivers[k], relays[r]), Purpose.G, k, r)
    found = [H, G]
    if direct is not None:
        link = _read_link("direct", direct)
        found.append(direct_links(draws, tx, rx, 0, seed, torch.complex128, normalize=False))
        for k, j in np.ndindex(pairs, pairs):
            propagate(found[2][:, k, j], link, (receivers[k], senders[j]), Purpose.DIRECT, k, j)
    return tuple([x.to(device, dtype) for x in X] if isinstance(X, list) else X.to(device, dtype) for X in found)


def _faded(X: Matrices, link: Link, way: Matrices, turns: Matrices) -> Matrices:
    """The channel with the scattered part `X`. `way` leads from the receiver to the sender, and `turns` is a phase."""
    distance = np.linalg.norm(way, axis=-1)[:, None, None]
    cosine = way[:, :1, None] / np.where(distance > 0, distance, 1)
    shorter = cosine * (np.arange(X.shape[-2])[:, None] - np.arange(X.shape[-1]))  # In half wavelengths.
    sight = np.exp(1j * (math.tau * turns[..., None] + math.pi * shorter))
    gain = 10 ** (-link.loss_db / 10) * np.maximum(distance, 1) ** -link.exponent
    return np.sqrt(gain / (link.k_factor + 1)) * (math.sqrt(link.k_factor) * sight + X)


def _drop(name: str, place: Place, streams: Sequence[Stream], draws: range) -> list[Matrices]:
    """Each node's position in each draw, uniform over its level disc."""
    fields = []
    for key, value in vars(place).items():
        numbers = as_tensor(f"{name}.{key}", value).numpy()
        if numbers.shape not in ((), (len(streams),)) or np.iscomplexobj(numbers) or not (abs(numbers) < 1e12).all():
            raise ValueError(f"{name}.{key} must be metres, as one number or a list of {len(streams)}, got {value!r}")
        fields.append(np.broadcast_to(numbers, len(streams)).astype(float))
    positions = []
    for stream, x, y, z, radius in zip(streams, *fields, strict=True):
        check_nonnegative(f"{name}.radius", radius)
        area, turn = stream.uniform(draws, 2).T
        offset = radius * np.sqrt(area) * np.exp(1j * math.tau * turn)
        positions.append(np.stack([x + offset.real, y + offset.imag, np.full(len(draws), z)], -1))
    return positions


_Fields = TypeVar("_Fields", Place, Link)


def _read(kind: type[_Fields], name: str, given: Mapping[str, Any]) -> _Fields:
    for key in given:
        check_choice(f"a key of {name}", key, [field.name for field in dataclasses.fields(kind)])
    return kind(**given)


def _read_link(name: str, given: Mapping[str, float]) -> Link:
    link = _read(Link, name, given)
    for key, value in vars(link).items():
        check_nonnegative(f"{name}.{key}", value)
    return link
