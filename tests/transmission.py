"""One draw of a relay network in plain NumPy, simulated by sending symbols. It shares no code with the package."""

from dataclasses import dataclass

import numpy as np


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@dataclass
class Transmission:
    """Users with different antennas, streams and noise, and an arbitrary design for them."""

    two_way: bool
    seed: int = 0
    sources: tuple = (2, 3)
    destinations: tuple = (3, 2)
    streams: tuple = (1, 2)
    relay: int = 5

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.H = [gaussian(rng, self.relay, antennas) for antennas in self.sources]
        self.G = [gaussian(rng, antennas, self.relay) for antennas in self.destinations]
        self.up = self.H + [G.T for G in self.G] if self.two_way else self.H
        self.down = [H.T for H in self.H] + self.G if self.two_way else self.G
        pairs, nodes = len(self.H), len(self.up)
        self.partner = [(k + pairs) % nodes for k in range(nodes)]
        self.B = [gaussian(rng, H.shape[1], self.streams[j % pairs]) for j, H in enumerate(self.up)]
        self.F = gaussian(rng, self.relay, self.relay) / self.relay
        self.relay_noise, self.destination_noise = 0.7, rng.uniform(0.2, 2, nodes)

    def network_keywords(self):
        return {
            "source_power": np.arange(2, 2 + len(self.up)),
            "relay_power": 30,
            "relay_noise": self.relay_noise,
            "destination_noise": self.destination_noise,
            "streams": self.streams,
            "two_way": self.two_way,
        }

    def send(self, symbols):
        """What each receiver holds once it has cancelled its own signal, `(antennas, uses)`."""
        uses = symbols[0].shape[-1]
        arriving = [H @ B @ s for H, B, s in zip(self.up, self.B, symbols, strict=True)]
        relayed = self.F @ (sum(arriving) + self.relay_noise**0.5 * gaussian(self.rng, self.relay, uses))
        received = []
        for k, (G, noise) in enumerate(zip(self.down, self.destination_noise, strict=True)):
            y = G @ relayed + noise**0.5 * gaussian(self.rng, len(G), uses)
            received.append(y - G @ self.F @ arriving[k] if self.two_way else y)
        return received


def padded(matrices, fill=0):
    rows, columns = np.max([x.shape for x in matrices], 0)
    stack = np.full((len(matrices), rows, columns), fill, complex)
    for block, x in zip(stack, matrices, strict=True):
        block[: x.shape[0], : x.shape[1]] = x
    return stack
