"""Scoring a design on other channels than it was made for."""

import numpy as np
import pytest

import torchrelay as tr
from tests.transmission import Transmission
from torchrelay.scoring.metrics import rescored


@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("gain", [0.5, 2])
def test_the_relay_only_turns_down_and_the_receivers_adapt(two_way, gain):
    link = Transmission(two_way)
    true = tr.Network(link.H, link.G, **link.network_keywords())
    believed = tr.Network([H / gain for H in link.H], [G / gain for G in link.G], **link.network_keywords())
    design = tr.solve(believed, tr.Naive())
    result = rescored(true, design)

    B, F = design.B.numpy(), design.F.numpy()
    power = sum(np.linalg.norm(F @ H @ B[j, : H.shape[1]]) ** 2 for j, H in enumerate(link.up))
    load = (power + link.relay_noise * np.linalg.norm(F) ** 2) / 30
    assert (load > 1) == (gain > 1)
    np.testing.assert_allclose(result.F, F / max(load, 1) ** 0.5, rtol=1e-12)
    for receivers in (None, result.W):
        np.testing.assert_allclose(result.mse, tr.mse(true, B, result.F, receivers), rtol=1e-12)
