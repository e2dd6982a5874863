"""The networks that are measured. Only the devices need more than the baseline's interface."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchrelay as tr

RELAY_POWER = tr.from_db(20)
_RELAYS, _DIRECT_DB, _ERROR_DB = 4, -10, -20
# That of Guo, Liang, Chen and Larsson, IEEE Trans. Wireless Commun., 2020.
_HOP, _NOISE_DBM = {"loss_db": 35.6, "exponent": 2.2, "k_factor": 10}, -117.4
_GEOMETRY = {
    "relay": {"x": 200},
    "destinations": {"x": 200, "y": 30, "radius": 10},
    "first_hop": _HOP,
    "second_hop": _HOP,
    "direct": {"loss_db": 32.6, "exponent": 3.67},
}


class Scenario(NamedTuple):
    """Rayleigh fading unless it is a surface, by default at the size of the paper's Fig. 2."""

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
    kind: str = "plain"
    """Or, one-way only: "direct", "errors", "antenna limits", "relays" or "surface"."""

    def network(
        self, draws: int, dtype: torch.dtype = torch.complex64, device: torch.device | str = "cpu"
    ) -> tr.Network:
        """Draw i is the same for any number of draws."""
        options: dict[str, Any] = {name: getattr(self, name) for name in self._fields[1:5]}
        options |= {"seed": 0, "dtype": dtype, "device": device}
        if self.kind == "surface":
            from torchrelay.channels.positions import geometry  # The baseline has none.

            H, G, direct = geometry(draws, **options, **_GEOMETRY)
            return self.built(H[:, :1], G, direct[:, :, :1])
        H, G = tr.rayleigh(draws, **options)
        if self.spread_db:
            H, G = (hop * self._amplitudes(draws, seed).to(hop) for seed, hop in enumerate((H, G)))
        return self.built(H, G, self._direct(draws).to(H) if self.kind == "direct" else None)

    def built(self, H: Tensor, G: Tensor, direct: Tensor | None = None) -> tr.Network:
        """The network with these channels. Antennas and relays with limits of their own have equal shares."""
        power, error = tr.from_db(self.source_db), tr.from_db(_ERROR_DB)
        keywords = {
            "errors": {"h_error_variance": error / H.shape[-1], "g_error_variance": error / G.shape[-1]},
            "antenna limits": {
                "source_antenna_power": power / H.shape[-1],
                "relay_antenna_power": RELAY_POWER / G.shape[-1],
            },
            "relays": {"relay_block_size": G.shape[-1] // _RELAYS, "relay_block_power": RELAY_POWER / _RELAYS},
            "surface": {"passive": True, "base_station": True, "destination_noise": 10 ** (_NOISE_DBM / 10)},
        }.get(self.kind, {})
        relay_power = None if self.kind in ("relays", "surface") else RELAY_POWER
        return tr.Network(
            H, G, source_power=power, relay_power=relay_power, two_way=self.two_way, direct=direct, **keywords
        )

    def cost(self, network: tr.Network, B: Tensor, F: Tensor) -> Tensor:
        """Of each draw's design, by the library: the worst user's MSE, or 1 over the sum rate or the least rate."""
        if self.objective == "max":
            return tr.mse(network, B, F).amax(-1).detach().double().cpu()
        rates = tr.rate(network, B, F).detach().double().cpu()
        return 1 / (rates.sum(-1) if self.objective == "sum_rate" else rates.amin(-1))

    def _amplitudes(self, draws: int, seed: int) -> Tensor:
        decibels = self.spread_db * places(np.random.default_rng(seed), draws, self.pairs)
        return torch.from_numpy(10 ** (decibels / 20))[..., None, None]

    def _direct(self, draws: int) -> Tensor:
        shape = draws, self.pairs, self.pairs, self.destination_antennas, self.source_antennas, 2
        variance = tr.from_db(_DIRECT_DB) / self.source_antennas
        return torch.view_as_complex(torch.from_numpy(np.random.default_rng(2).normal(0, (variance / 2) ** 0.5, shape)))


def places(generator: np.random.Generator, draws: int, pairs: int) -> NDArray:
    """`(draws, K)`: random numbers, stretched so that those of a draw run from 0 to 1. A lone pair is at 0."""
    numbers = generator.random((draws, pairs))
    return (numbers - numbers.min(1, keepdims=True)) / (np.ptp(numbers, axis=1, keepdims=True) if pairs > 1 else 1)


ONE_WAY = Scenario("one-way, 10 dB"), Scenario("one-way, 25 dB", source_db=25)
TWO_WAY = Scenario("two-way, 25 dB", 3, 2, 6, 6, source_db=25, two_way=True)
NEAR_FAR = Scenario("near-far, 40 dB", spread_db=40)
SCENARIOS = *ONE_WAY, TWO_WAY, NEAR_FAR
"""Those of the paper's problem."""

DIRECT = Scenario("direct links", 3, 2, 6, 3, kind="direct")
ERRORS = Scenario("channel errors", 3, 2, 6, 3, kind="errors")
ANTENNA_LIMITS = Scenario("antenna limits", 3, 2, 6, 3, kind="antenna limits")
LEAST_RATE = Scenario("least rate", 3, 2, 6, 3, objective="min_rate")
SUM_RATE = Scenario("sum rate", 3, 2, 6, 3, objective="sum_rate")

SURFACE = Scenario("surface", 4, 4, 100, 1, source_db=5, objective="sum_rate", kind="surface")
RELAYS = Scenario("four relays", 3, 2, 12, 2, kind="relays")
DEVICES = SURFACE, RELAYS
