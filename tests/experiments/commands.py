"""Small command lines that the tests share, and the networks that they stand for."""

import torch

import torchrelay as tr


def _keys(sizes):
    return " ".join(f"scenario.{key}={value}" for key, value in sizes.items()) + " scenario.source_power_db=10"


SIZES = {"pairs": 2, "source_antennas": 2, "relay_antennas": 4, "destination_antennas": 2}
TINY_SIZES = {"pairs": 2, "source_antennas": 1, "relay_antennas": 2, "destination_antennas": 2}
ONE = f"{_keys(SIZES)} output_dir=out"
TINY = _keys(TINY_SIZES)
BRIEF = "scenario.pairs=2 scenario.relay_antennas=4 scenario.source_power_db=[0,10] ber.symbols=20"
OWN = f"{BRIEF} backend._target_=own_solvers.Backoff channels.error_db=-15 realizations=10"
# A search amplifies rounding, so only its first steps can be compared tightly.
FEW_STEPS = f"{BRIEF} backend.max_iterations=3 realizations=7"


def network(draws, model=tr.rayleigh, seed=0, **options):
    """The network of `ONE`."""
    H, G = model(draws, **SIZES, seed=seed, dtype=torch.complex128, **options)
    return tr.Network(H, G, source_power=10, relay_power=100)
