"""The networks that are measured. Only the released interface is used, so that a baseline can build them too."""

from typing import NamedTuple

import numpy as np
import torch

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

    def network(
        self, draws: int, dtype: torch.dtype = torch.complex64, device: torch.device | str = "cpu"
    ) -> tr.Network:
        """Draw i is the same for any number of draws."""
        sizes = {name: getattr(self, name) for name in self._fields[1:5]}
        H, G = tr.rayleigh(draws, **sizes, seed=0, dtype=dtype, device=device)
        if self.spread_db:
            H, G = (hop * self._amplitudes(draws, seed).to(hop) for seed, hop in enumerate((H, G)))
        return tr.Network(H, G, source_power=tr.from_db(self.source_db), relay_power=RELAY_POWER, two_way=self.two_way)

    def _amplitudes(self, draws: int, seed: int) -> torch.Tensor:
        """`(draws, K, 1, 1)`: gains at random in dB, stretched so that they run from 0 dB to the spread."""
        places = np.random.default_rng(seed).random((draws, self.pairs, 1, 1))
        places = (places - places.min(1, keepdims=True)) / np.ptp(places, axis=1, keepdims=True)
        return torch.from_numpy(10 ** (self.spread_db * places / 20))


ONE_WAY = Scenario("one-way, 10 dB"), Scenario("one-way, 25 dB", source_db=25)
TWO_WAY = Scenario("two-way, 25 dB", 3, 2, 6, 6, source_db=25, two_way=True)
NEAR_FAR = Scenario("near-far, 40 dB", spread_db=40)
SCENARIOS = *ONE_WAY, TWO_WAY, NEAR_FAR
