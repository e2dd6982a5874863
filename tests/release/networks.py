"""The arguments of the networks in `v0_2_0/saved/`, which the tests of the names use too. Change none."""

import numpy as np
import torch


def entries(*shape, start):
    """Complex numbers in no simple pattern, which every precision holds exactly."""
    i = start + np.arange(np.prod(shape)).reshape(shape)
    return torch.from_numpy((i**2 * 7 % 31 - 15) / 16 + 1j * (i**3 * 5 % 29 - 14) / 16)


H, G = entries(2, 2, 3, 2, start=1), entries(2, 2, 2, 3, start=40)
PLAIN = {"H": H, "G": G, "source_power": 10, "relay_power": 100}
UNEVEN = PLAIN | {"H": [H[:, 0, :, :1], H[:, 1]], "G": [G[:, 0], entries(2, 3, 3, start=70)]}
LEVELS = {"source_power": [8, 16], "relay_power": 64, "relay_noise": 0.5, "destination_noise": [2, 0.25]}
OPTIONAL = {
    "source_antenna_power": [[3, 6], [12, 5]],
    "relay_antenna_power": [32, 16, 24],
    "direct": entries(2, 2, 2, 2, 2, start=100) / 4,
    "h_error_variance": [1 / 32, 1 / 64],
    "g_error_variance": [1 / 128, 1 / 16],
}
NETWORKS = {
    "plain": PLAIN | {"H": H.to(torch.complex64), "G": G.to(torch.complex64)},
    "two_way": UNEVEN | {"two_way": True, "source_power": [2, 4, 8, 16]},
    "uneven": UNEVEN,
    "optional": PLAIN | LEVELS | OPTIONAL | {"streams": [1, 2]},
    "predicted": PLAIN | {"streams": 1},
}
