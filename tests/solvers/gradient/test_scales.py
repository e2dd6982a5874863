"""No result depends on the size of an objective, or on where a start lies."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize("snr_db", [-46, -50, -60, -100])
@pytest.mark.parametrize("limits", [{}, {"relay_antenna_power": 1}], ids=["factored", "general"])
def test_one_stream_meets_its_closed_form_at_a_very_low_snr(limits, snr_db, kernel, dtype):
    H, G = tr.rayleigh(4, pairs=1, source_antennas=4, relay_antennas=4, destination_antennas=4, dtype=torch.complex128)
    power = tr.from_db(snr_db / 2)
    net = tr.Network(H, G, source_power=power, relay_power=power, streams=1, **limits)
    found = tr.solve(net.to(dtype), tr.ProjectedGradient(kernel=kernel, restarts=1))
    up, down = (power * torch.linalg.svdvals(hop)[:, 0, 0] ** 2 for hop in (H, G))
    assert found.converged.all()
    assert_close(1 / tr.mse(net, found.B, found.F)[:, 0] - 1, up * down / (1 + up + down), rtol=5e-3, atol=0)
