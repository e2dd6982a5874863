"""Seeded families of varied networks. A family fixes the kind and the sizes, and each draw chooses the rest."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchrelay as tr

GEOMETRIES = "independent", "correlated", "line of sight", "few paths", "clustered", "one receiver", "one transmitter"
GAINS = "equal", "spread", "one weak"
OBJECTIVES = "max", "max", "sum", "sum", "sum_rate", "min_rate"
SURFACES = "surface", "groups", "surface downlink"
"""The last has a base station and single-antenna users, whatever the geometry."""
DEVICES = *["plain"] * 6, "direct", "errors", "antenna limits", "relays", "repeaters", *SURFACES
POWERS_DB = -30, 60
"""The range of the sources' power over the noise, and independently of the relay's."""
_UNEQUAL = 0.25  # the share of families with unequal sizes; likewise, and independently, weights and fewer streams
_RARE = 0.15  # the share of surfaces with channel errors; likewise with antenna limits, and without direct links
_NO_RATE = 1e-9  # Below this, in bits, a rate is mostly rounding.


class Family(NamedTuple):
    geometry: str
    gains: str
    device: str
    objective: str
    network: tr.Network
    """In complex128."""
    weights: Tensor

    def solved(self, solver: tr.Solver | None = None, dtype: torch.dtype = torch.complex128) -> tr.Solution:
        return tr.solve(self.network.to(dtype), solver, objective=self.objective, weights=self.weights)

    def climbed(self, solver: tr.Solver, steps_db: tuple[float, ...]) -> tr.Solution:
        """The default call with all noise raised by the first step, and `solver` from there through the rest."""
        (tensors, sizes), design = self.network.parts(), None
        for step in steps_db:
            noises = {name: tensors[name] * tr.from_db(step) for name in ("relay_noise", "destination_noise")}
            network, method = tr.Network.assembled(tensors | noises, sizes), None if design is None else solver
            design = tr.solve(network, method, objective=self.objective, weights=self.weights, init=design)
        assert design is not None
        return design

    def cost(self, design: tr.Solution) -> Tensor:
        """Of each draw's design: an error, or one over a rate."""
        if self.objective in ("max", "sum"):
            errors = self.weights * tr.mse(self.network, design.B, design.F)
            return errors.amax(-1) if self.objective == "max" else errors.sum(-1)
        rates = self.weights * tr.rate(self.network, design.B, design.F)
        return 1 / (rates.amin(-1) if self.objective == "min_rate" else rates.sum(-1)).clamp_min(_NO_RATE)

    def value(self, solver: tr.Solver | None = None, dtype: torch.dtype = torch.complex128) -> Tensor:
        """The cost that `solver` reaches in each draw."""
        return self.cost(self.solved(solver, dtype))


def family(seed: int, draws: int) -> Family:
    random = np.random.default_rng(seed)

    def choice(options: tuple[Any, ...]) -> Any:
        return options[random.integers(len(options))]

    def linear(least_db: float, most_db: float, *shape: int) -> NDArray:
        return 10 ** (random.uniform(least_db, most_db, shape) / 10)

    geometry, gains, device, objective = map(choice, (GEOMETRIES, GAINS, DEVICES, OBJECTIVES))
    one_slot, pairs = device in ("repeaters", *SURFACES), choice((1, 2, 2, 3, 3, 3, 4, 4, 5))
    two_way = random.random() < 0.3 and not one_slot and device != "direct"
    relay = (
        choice((8, 16, 32, 48))
        if one_slot
        else choice((6, 8, 12))
        if device == "relays"
        else choice((*range(2, 13), 20))
    )
    sources, destinations = (
        np.resize(random.integers(1, 5, pairs if random.random() < _UNEQUAL else 1), pairs) for _ in "HG"
    )
    if geometry == "one receiver":
        destinations[:] = random.integers(2, 9)
    if geometry == "one transmitter":
        sources[:] = random.integers(2, 9)
    if downlink := device == "surface downlink":
        sources[:], destinations[:] = choice((pairs, pairs, pairs + 1, max(pairs - 1, 1), 8)), 1

    H, G = (
        _hop(random, geometry, (draws, pairs, relay, users.max()), shared=geometry == name)
        for users, name in ((sources, "one transmitter"), (destinations, "one receiver"))
    )
    losses = {"equal": 1, "spread": linear(-30, 0, 2, draws, pairs), "one weak": np.ones((2, draws, pairs))}[gains]
    if gains == "one weak":
        losses[random.integers(2, size=draws), range(draws), 0] = linear(-50, -15, draws)
    up, down = np.sqrt(losses * np.ones((2, draws, pairs)))[..., None, None]
    if downlink:
        H, up, down = H[:, :1].repeat(pairs, 1), 1, up * down
    H, G = H * up / np.sqrt(sources.max()), (G * down).swapaxes(-1, -2) / np.sqrt(relay)

    source_power, relay_power, nodes = linear(*POWERS_DB, draws, 1), linear(*POWERS_DB, draws), pairs * (1 + two_way)
    direct = _gaussian(random, draws, pairs, pairs, destinations.max(), sources.max()) * linear(
        -15, -2, draws, 1, 1, 1, 1
    )
    if downlink:
        direct = direct[:, :, :1]
    size = choice((1, 2, relay // 2))
    errors = {"h_error_variance": linear(-30, -10, draws, 1), "g_error_variance": linear(-40, -20, draws, 1)}
    at_sources = {"source_antenna_power": source_power[..., None] / sources.max()}
    surface = {"passive": True, "relay_power": None, "direct": direct}
    for variation in errors, at_sources, {"direct": None}:
        surface |= variation if random.random() < _RARE else {}
    keywords = {
        "plain": {},
        "direct": {"direct": direct},
        "errors": errors,
        "antenna limits": at_sources
        | {"relay_antenna_power": relay_power[:, None] / relay * linear(0, 2, draws, relay)},
        "relays": {"relay_block_size": size, "relay_block_power": relay_power[:, None] * size / relay},
        "repeaters": {"relay_block_size": 1, "full_duplex": True, "direct": direct},
        "surface": surface,
        "groups": surface | {"relay_block_size": choice((2, 4))},
        "surface downlink": surface | {"relay_block_size": choice((1, 1, 4))},
    }[device]
    network = tr.Network(
        [H[:, k, :, :count] for k, count in enumerate(sources)],
        [G[:, k, :count] for k, count in enumerate(destinations)],
        **{"source_power": source_power, "relay_power": relay_power} | keywords,
        streams=random.integers(1, np.minimum(sources, destinations) + 1) if random.random() < _UNEQUAL else None,
        two_way=two_way,
        base_station=downlink or (geometry == "one transmitter" and not two_way and random.random() < 0.5),
    )
    weights = linear(-3, 3, draws, nodes) if random.random() < _UNEQUAL else np.ones((draws, nodes))
    return Family(geometry, gains, device, objective, network, torch.from_numpy(weights))


def _hop(random: np.random.Generator, geometry: str, shape: tuple[int, ...], *, shared: bool) -> NDArray:
    """`(draws, pairs, relay antennas, user antennas)`, with entries of a mean power near 1."""
    draws, pairs, relay, antennas = shape
    fading = _gaussian(random, *shape)

    def paths(count: int) -> NDArray:
        at_relay, at_user = (
            np.exp(1j * np.pi * np.sin(random.uniform(-1.2, 1.2, (draws, pairs, 1, count))) * np.arange(size)[:, None])
            for size in (relay, antennas)
        )
        return (
            at_relay
            * np.exp(2j * np.pi * random.random((draws, pairs, 1, count)))
            @ at_user.swapaxes(-1, -2)
            / count**0.5
        )

    if geometry == "correlated":
        return np.linalg.cholesky(random.uniform(0.6, 0.97) ** abs(np.subtract.outer(*[range(relay)] * 2))) @ fading
    if geometry == "line of sight":
        return paths(1) + fading * 10 ** random.uniform(-1, -0.2)
    if geometry == "few paths":
        return paths(random.integers(1, 3))
    if geometry == "clustered":
        return _gaussian(random, draws, 1, relay, antennas) + 0.3 * fading
    return fading[:, :1].repeat(pairs, 1) if shared else fading


def _gaussian(random: np.random.Generator, *shape: int) -> NDArray:
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)
