"""What a curve's network consists of besides its channels, so that an exported design can be checked on its own."""

import numpy as np

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.results.chunks import Arrays
from torchrelay.experiments.results.settings import Powers


def describe(curve: Curve, powers: Powers) -> Arrays:
    """The keywords of `Network`, and each pair's antennas, which tell the channels from their padding."""
    network = curve.network(range(1), powers)
    pairs, topology = len(network.streams), network.topology
    values = curve.scenario.keywords(powers) | {
        "streams": network.streams,
        "source_antennas": topology.tx_antennas[:pairs],
        "destination_antennas": topology.rx_antennas[-pairs:],
    }
    return {name: np.asarray(value) for name, value in values.items()}
