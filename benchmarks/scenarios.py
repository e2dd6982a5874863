"""The networks that are measured. Those of the paper use only the released interface, so a baseline can build them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

import torchrelay as tr

RELAY_POWER = tr.from_db(20)


class Scenario(NamedTuple):
    """Rayleigh fading, by default at the size of the paper's Fig. 2."""

    name: str
    pairs: int = 3
    source_antennas: int = 3
    relay_antennas: int = 9
    destination_antennas: int = 3
    source_db: float = 10
    two_way: bool = False
    spread_db: float = 0
    """On each hop, the strongest user's mean gain over the weakest's."""
    objective: str = "max"
    per_antenna: bool = False
    """Whether each antenna has an equal share of its node's limit. One-way only."""

    def network(
        self, draws: int, dtype: torch.dtype = torch.complex64, device: torch.device | str = "cpu"
    ) -> tr.Network:
        """Draw i is the same for any number of draws."""
        sizes = {name: getattr(self, name) for name in self._fields[1:5]}
        H, G = tr.rayleigh(draws, **sizes, seed=0, dtype=dtype, device=device)
        if self.spread_db:
            H, G = (hop * self._amplitudes(draws, seed).to(hop) for seed, hop in enumerate((H, G)))
        limits = {"source_power": tr.from_db(self.source_db), "relay_power": RELAY_POWER}
        if self.per_antenna:
            limits["source_antenna_power"] = limits["source_power"] / self.source_antennas
            limits["relay_antenna_power"] = RELAY_POWER / self.relay_antennas
        return tr.Network(H, G, **limits, two_way=self.two_way)

    def _amplitudes(self, draws: int, seed: int) -> torch.Tensor:
        decibels = self.spread_db * places(np.random.default_rng(seed), draws, self.pairs)
        return torch.from_numpy(10 ** (decibels / 20))[..., None, None]


def places(generator: np.random.Generator, draws: int, pairs: int) -> NDArray:
    """`(draws, K)`: random numbers, stretched so that those of a draw run from 0 to 1. A lone pair is at 0."""
    numbers = generator.random((draws, pairs))
    return (numbers - numbers.min(1, keepdims=True)) / (np.ptp(numbers, axis=1, keepdims=True) if pairs > 1 else 1)


ONE_WAY = Scenario("one-way, 10 dB"), Scenario("one-way, 25 dB", source_db=25)
TWO_WAY = Scenario("two-way, 25 dB", 3, 2, 6, 6, source_db=25, two_way=True)
NEAR_FAR = Scenario("near-far, 40 dB", spread_db=40)
SCENARIOS = *ONE_WAY, TWO_WAY, NEAR_FAR
GENERAL = Scenario("sum rate", objective="sum_rate"), Scenario("per-antenna limits", per_antenna=True)
