"""The `scenario` keys: a network's size, streams, powers and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchrelay.channels.fading import Channel
from torchrelay.experiments.config import schema
from torchrelay.experiments.config.numbers import check_length
from torchrelay.experiments.config.resuming import Reading
from torchrelay.experiments.results.settings import Powers, Values, without
from torchrelay.model.network import Network
from torchrelay.utils.checks import check_sizes
from torchrelay.utils.decibels import from_db

_MOST_DECIBELS = 300


class Draws(NamedTuple):
    """The arguments of `Network` that differ from draw to draw, on the CPU."""

    H: Channel
    G: Channel
    direct: torch.Tensor | None = None
    h_error_variance: torch.Tensor | None = None
    g_error_variance: torch.Tensor | None = None


class Sizes(NamedTuple):
    """Antennas are one count, or one for each pair."""

    pairs: int
    source_antennas: int | Sequence[int]
    relay_antennas: int
    destination_antennas: int | Sequence[int]

    def check(self) -> None:
        for pick in (min, max):
            check_sizes(self.pairs, pick(self.sources), self.relay_antennas, pick(self.destinations))

    @property
    def sources(self) -> list[int]:
        return _listed(self.source_antennas)

    @property
    def destinations(self) -> list[int]:
        return _listed(self.destination_antennas)

    def each_user(self) -> tuple[list[int], list[int]]:
        """The antennas of the K sources, and those of the K destinations."""
        sources, destinations = (x if x[1:] else x * self.pairs for x in (self.sources, self.destinations))
        return sources, destinations

    @property
    def entries(self) -> int:
        """Those of `H`, `G` and `F` in one draw."""
        return self.relay_antennas * (self.pairs * (max(self.sources) + max(self.destinations)) + self.relay_antennas)


@dataclass(frozen=True)
class Scenario:
    """All that a network consists of, but for its channels and powers."""

    two_way: bool
    sizes: Sizes
    streams: int | Sequence[int] | None
    noise_db: float
    relay_noise_db: float
    per_antenna: bool

    def network(self, draws: Draws, powers: Powers, device: torch.device | str = "cpu") -> Network:
        H, G = ([x.to(device) for x in X] if isinstance(X, list) else X.to(device) for X in draws[:2])
        return Network(**draws._replace(H=H, G=G)._asdict(), **self.keywords(powers))

    def keywords(self, powers: Powers) -> dict[str, Any]:
        """Those of `Network`."""
        keywords: dict[str, Any] = {
            "source_power": from_db(powers.source_db),
            "relay_power": from_db(powers.relay_db),
            "relay_noise": from_db(self.relay_noise_db),
            "destination_noise": from_db(self.noise_db),
            "streams": self.streams,
            "two_way": self.two_way,
        }
        if self.per_antenna:
            sources, destinations = self.sizes.each_user()
            senders = sources + destinations if self.two_way else sources
            keywords["source_antenna_power"] = [[keywords["source_power"] / antennas] for antennas in senders]
            keywords["relay_antenna_power"] = keywords["relay_power"] / self.sizes.relay_antennas
        return keywords


def read_scenario(given: Values, file_sizes: Sizes | None) -> Reading[Scenario]:
    """`file_sizes` are those of a channel file, which take the place of the keys'."""
    fixed = {} if file_sizes is None else file_sizes._asdict()
    keys = schema.with_defaults({"scenario": given})["scenario"] | fixed
    for key in ("source_power_db", "relay_power_db"):
        keys[key] = _powers(f"scenario.{key}", keys[key])
    if keys["relay_noise_db"] is None:
        keys["relay_noise_db"] = keys["noise_db"]
    noise, relay_noise = (_decibels(f"scenario.{key}", keys[key]) for key in ("noise_db", "relay_noise_db"))
    sizes = Sizes(*(keys[name] for name in Sizes._fields))
    scenario = Scenario(keys["two_way"], sizes, keys["streams"], noise, relay_noise, keys["per_antenna"])
    # `two_way` is what a choice of scenario means, so no folder may overrule it.
    return Reading(scenario, keys, without(schema.with_defaults({})["scenario"], "two_way", *fixed), ("scenario",))


def _powers(name: str, value: Any) -> list[float]:
    powers = [_decibels(name, item) for item in _listed(value)]
    check_length(name, len(powers))
    if len(set(powers)) < len(powers):
        raise ValueError(f"{name} must not repeat a value, got {value}")
    return powers


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) and value else [value]


def _decibels(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
        raise TypeError(f"{name} must be in dB, as a number or for a power a list such as [0,10], got {value!r}")
    if abs(value) > _MOST_DECIBELS:
        raise ValueError(f"{name} is in dB and must lie within {_MOST_DECIBELS} of 0, got {value}")
    return float(value)
