"""`power` and `project`, against the covariances that the nodes send."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import KINDS, arguments, loads, network


def random_design(net, scale):
    generator, naive = torch.Generator().manual_seed(0), tr.solve(net.to("cpu"), tr.Naive())
    B, F = (torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in (naive.B, naive.F))
    return scale * B * net.topology.precoder_mask("cpu"), scale * F


@pytest.mark.parametrize("kind", KINDS)
def test_project_scales_down_only_what_is_past_its_limit(kind, device):
    net = network(kind)
    B, F = random_design(net, 10)
    B[:, 0] /= 100
    B[:, 1:] *= 10
    for found, expected, limit in zip(
        tr.power(net, B, F), loads(net, B, F), (net.source_power, net.relay_power), strict=True
    ):
        assert_close(found, expected * limit)
    within = [x.cpu() for x in tr.project(net.to(device), B, F)]
    sources, relay = loads(net, *within)
    assert torch.equal(within[0][:, 0], B[:, 0])
    assert_close(torch.cat([sources[:, 1:], relay[:, None]], 1), torch.ones_like(sources))
    assert_close(within[1] / within[1].norm(dim=(1, 2), keepdim=True), F / F.norm(dim=(1, 2), keepdim=True))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("kind", ["uneven", "two_way"])
def test_a_design_within_its_limits_comes_back_unchanged(kind, dtype):
    net = network(kind, 50, dtype=dtype)
    sol = tr.solve(net)
    for design in ((sol.B, sol.F), random_design(net, 0.01), tr.project(net, *random_design(net, 10))):
        assert all(map(torch.equal, tr.project(net, *design), design))


def test_project_keeps_each_antennas_limit_in_the_mean_over_channel_errors():
    extras = {"source_antenna_power": [2, 5], "relay_antenna_power": [3, 30, 30, 30], "h_error_variance": 0.2}
    net = tr.Network(**arguments("one_way"), **extras)
    B, F = tr.project(net, *random_design(net, 10))
    sent = B @ B.mH
    noise = 0.7 + 0.2 * sent.diagonal(dim1=-2, dim2=-1).real.sum((1, 2))
    received = (net.H @ sent @ net.H.mH).sum(1) + noise[:, None, None] * torch.eye(4)
    sources, relay = (x.diagonal(dim1=-2, dim2=-1).real for x in (sent, F @ received @ F.mH))
    assert (sources < net.source_antenna_power + 1e-9).all() and (relay < net.relay_antenna_power + 1e-9).all()
    assert_close(sources.sum(-1), net.source_power.clamp_max(7))
    assert_close(relay.sum(-1), net.relay_power)


@pytest.mark.parametrize("function", [tr.power, tr.project, tr.rate, tr.error_covariance])
def test_gradients_match_finite_differences(function):
    given = arguments("uneven", 1)
    B, F = random_design(tr.Network(**given), 3)

    def result(B, F, power, limit, variance):
        extras = {"source_power": power, "relay_antenna_power": limit, "h_error_variance": variance}
        return function(tr.Network(**given | extras, g_error_variance=variance), B, F)

    levels = (torch.tensor(value, dtype=torch.float64) for value in (5, 9, 0.1))
    assert torch.autograd.gradcheck(result, [x.requires_grad_() for x in (B, F, *levels)], fast_mode=True)
