"""Design a relay for 3GPP clustered delay line channels drawn by Sionna.

Needs the `sionna` extra: `pip install ".[sionna]"`. Run it with `python examples/sionna_channels.py`.
"""

import argparse
import math

import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, AntennaArray

import torchrelay as tr

CARRIER = 3.5e9
USER_ANTENNAS, RELAY_ANTENNAS = 2, 8
SUBCARRIERS, SPACING = 4, 720e3
BEARINGS = (-40, 0, 40)  # Degrees by which each pair's clusters are turned, as seen from the relay.


def linear_array(antennas: int) -> AntennaArray:
    return AntennaArray(1, antennas, "single", "V", "omni", CARRIER)


def hop(direction: str, draws: int) -> torch.Tensor:
    """`(draws, subcarriers, K, rx antennas, tx antennas)`, with the relay as Sionna's base station."""
    users = []
    for bearing in BEARINGS:
        model = CDL(
            "C",
            delay_spread=300e-9,
            carrier_frequency=CARRIER,
            ut_array=linear_array(USER_ANTENNAS),
            bs_array=linear_array(RELAY_ANTENNAS),
            direction=direction,
            bs_orientation=torch.tensor([math.radians(bearing), 0.0, 0.0]),
        )
        paths, delays = model(batch_size=draws, num_time_steps=1, sampling_frequency=SPACING)
        response = cir_to_ofdm_channel(subcarrier_frequencies(SUBCARRIERS, SPACING), paths, delays)
        # Sionna's axes: draw, receiver, rx antenna, transmitter, tx antenna, time, subcarrier.
        users.append(response[:, 0, :, 0, :, 0].movedim(-1, 1))
    return torch.stack(users, -3)


def main(draws: int) -> dict[str, float]:
    config.seed = 0
    # Each subcarrier is a flat network with its own design and power limits.
    network = tr.Network(hop("uplink", draws), hop("downlink", draws), source_power=10, relay_power=100)
    print(network)
    scores = {}
    for solver in (tr.Naive(), tr.ProjectedGradient()):
        solution = tr.solve(network, solver)
        counts = tr.ber(network, solution, symbols=200)
        name = type(solver).__name__
        scores[name] = solution.worst_nmse.mean().item()
        print(f"{name:18} worst NMSE {scores[name]:.3f}   BER {counts.errors.sum() / counts.bits.sum():.4f}")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=32)
    main(parser.parse_args().draws)
