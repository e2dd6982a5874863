"""Seeded families of networks whose users are not alike. A family fixes the sizes, and each draw chooses the rest."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchrelay as tr
from benchmarks.scenarios import places

SPREADS_DB = 0, 3, 6, 10, 20, 30, 40, 60
_HOPS = (1, 0), (0, 1), (1, 1)
_SOURCE_DB, _RELAY_DB = (-5, 5, 10, 20, 30), (10, 20, 30)
_UNEQUAL = 1 / 3  # the share of draws with unequal powers; likewise, and independently, noises and weights
_POWER_DB, _NOISE_DB, _WEIGHT_DB = 5, 5, 3  # a user lies up to this far to either side


class Draws(NamedTuple):
    network: tr.Network
    weights: Tensor
    spread_db: Tensor
    """Of each draw: the strongest user's mean gain over the weakest's, on the first hop, the second or each."""


class Family(NamedTuple):
    pairs: int
    source_antennas: int | tuple[int, ...]
    relay_antennas: int
    destination_antennas: int | tuple[int, ...]
    two_way: bool = False
    streams: int | tuple[int, ...] | None = None

    def draws(self, count: int, seed: int, dtype: torch.dtype, device: torch.device) -> Draws:
        """Rayleigh fading. Both precisions get the same draws."""
        generator, nodes = np.random.default_rng(seed), self.pairs * (1 + self.two_way)

        def linear(decibels: NDArray) -> Tensor:
            return torch.from_numpy(10 ** (decibels / 10)).to(device, dtype.to_real())

        def scatter(decibels: float) -> NDArray:
            return generator.uniform(-decibels, decibels, (count, nodes)) * (generator.random((count, 1)) < _UNEQUAL)

        def hop(fading: Tensor | list[Tensor], spread_db: NDArray) -> list[Tensor]:
            amplitudes = linear(spread_db[:, None] * places(generator, count, self.pairs)).sqrt()
            users = fading.unbind(1) if isinstance(fading, Tensor) else fading
            return [user.to(device, dtype) * amplitudes[:, k, None, None] for k, user in enumerate(users)]

        spread_db = np.resize(SPREADS_DB, count) * (self.pairs > 1)
        on_H, on_G = generator.choice(_HOPS, count).T
        sizes = {name: getattr(self, name) for name in self._fields[:4]}
        H, G = tr.rayleigh(count, **sizes, seed=seed, dtype=torch.complex128)
        network = tr.Network(
            hop(H, spread_db * on_H),
            hop(G, spread_db * on_G),
            source_power=linear(generator.choice(_SOURCE_DB, (count, 1)) + scatter(_POWER_DB)),
            relay_power=linear(generator.choice(_RELAY_DB, count)),
            destination_noise=linear(scatter(_NOISE_DB)),
            streams=self.streams,
            two_way=self.two_way,
        )
        return Draws(network, linear(scatter(_WEIGHT_DB)), torch.from_numpy(spread_db))


FAMILIES = (
    Family(3, 3, 9, 3),
    Family(2, 2, 4, 2),
    Family(4, 2, 8, 2),
    Family(2, 4, 12, 4),
    Family(3, 3, 6, 3, streams=1),
    Family(3, (1, 3, 2), 5, (2, 3, 2), streams=(1, 2, 2)),
    Family(3, 2, 4, 2),
    Family(4, 3, 9, 3),
    Family(5, 1, 4, 1),
    Family(2, 2, 8, 2, two_way=True),
    Family(2, (1, 2), 6, (2, 3), two_way=True),
    Family(2, 2, 6, 6, two_way=True),
    Family(2, 3, 6, 3, two_way=True),
    Family(3, 1, 4, 2, two_way=True),
    Family(1, 3, 4, 3, two_way=True),
)
