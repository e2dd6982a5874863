"""The closed form for single streams, and channels that the pairs share."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchrelay as tr
from benchmarks.sections import scoring
from tests.scoring.test_mse import SAMPLING_ERROR, measured, network, sent_and_received
from tests.simulated_device import DEVICE, hardware
from tests.transmission import Transmission, padded

RELAY = {"relay_power": 3, "relay_noise": 0.7}
SURFACE = {"passive": True, "base_station": True}
ERRORS = {"h_error_variance": 0.1, "g_error_variance": 0.2}
# The shapes of one draw's H, G and direct, and the other keywords.
KINDS = {
    "surface": ((1, 4, 2), (3, 1, 4), (3, 1, 1, 2), SURFACE),
    "uncertain surface": ((1, 4, 2), (3, 1, 4), (3, 3, 1, 2), SURFACE | ERRORS),
    "lone receiver": ((1, 4, 2), (1, 3, 4), (1, 1, 3, 2), SURFACE | {"streams": 1}),
    "one pair": ((1, 4, 1), (1, 1, 4), (1, 1, 1, 1), RELAY),
    "pairs": ((3, 4, 1), (3, 1, 4), None, RELAY),
    "two-way": ((2, 4, 1), (2, 1, 4), None, RELAY | ERRORS | {"two_way": True}),
    "two slots": ((3, 4, 1), (3, 1, 4), (3, 3, 1, 1), RELAY | ERRORS | {"relay_block_size": 1}),
    "uneven blocks": ((1, 4, 2), (3, 1, 4), (3, 1, 1, 2), RELAY | {"relay_block_size": [1, 3]}),
    "full duplex": ((2, 4, 2), (2, 1, 4), (2, 1, 1, 2), RELAY | {"full_duplex": True}),
    "two streams": ((1, 4, 2), (2, 2, 4), (2, 1, 2, 2), RELAY),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def drawn(kind, draws=2, **changes):
    generator, (H, G, direct, keywords) = torch.Generator().manual_seed(0), KINDS[kind]

    def draw(*shape):
        return torch.randn(draws, *shape, dtype=torch.complex128, generator=generator)

    keywords = {"source_power": 2, "destination_noise": 0.4, "direct": direct and draw(*direct)} | keywords
    net = tr.Network(**{"H": draw(*H), "G": draw(*G)} | keywords | changes)
    topology, size = net.topology, net.topology.block_size
    F = draw(len(topology.blocks), size, size) if size else draw(4, 4)
    return net, draw(topology.nodes, H[-1], topology.streams[0]), F


def outputs(net, B, F):
    return tr.rate(net, B, F), tr.mse(net, B, F), *tr.power(net, B, F), *tr.project(net, B, F)


def total(net, B, F):
    return sum(x.real.sin().sum() for x in outputs(net, B, F))


def copied(net):
    return net.map_tensors(lambda x, _: x.contiguous())


@pytest.mark.parametrize("two_way", [False, True])
def test_the_mse_is_that_of_the_best_fit_to_sent_symbols(two_way):
    link = Transmission(two_way, sources=(1, 1, 1), destinations=(1, 1, 1), streams=(1, 1, 1))
    expected = [
        measured(y @ s.conj().T / (y @ y.conj().T), s, y) for s, y in zip(*sent_and_received(link), strict=True)
    ]
    np.testing.assert_allclose(tr.mse(network(link), padded(link.B), link.F), expected, rtol=SAMPLING_ERROR)


@each_kind
def test_errors_and_rates_are_those_of_the_error_covariance(kind, device):
    net, B, F = drawn(kind)
    E = tr.error_covariance(net, B, F)
    assert_close(tr.mse(net.to(device), B, F).cpu(), E.diagonal(dim1=-2, dim2=-1).real.sum(-1))
    assert_close(tr.rate(net.to(device), B, F).cpu(), -torch.linalg.det(E).real.log2() / net.topology.slots)


@pytest.mark.parametrize("name", scoring.CASES)
def test_the_benchmarks_plain_code_gives_the_same(name):
    case = scoring.drawn(name, 3, torch.complex128, "cpu")
    for what, ours, plain in scoring.calls(case):
        expected = plain(case.B, case.F)
        assert_close(
            ours(*case.for_library(case.B, case.F)), case.for_library(*expected) if what == "project" else expected
        )


@pytest.mark.parametrize("noise", [1, 1e-15, 1e-24])
@pytest.mark.parametrize("decibels", [-60, 0, 80])
@pytest.mark.parametrize("slots", [1, 2])
def test_single_precision_holds_in_any_unit_and_at_any_sinr(noise, decibels, slots):
    net, B, F = drawn("pairs")
    gain = (noise * tr.from_db(decibels)) ** 0.5
    F = torch.linalg.pinv(net.G[:, :, 0]) @ torch.linalg.pinv(net.H[..., 0].mT)
    direct = gain * torch.eye(3)[..., None, None] if slots == 2 else None
    levels = {"relay_noise": tr.from_db(-decibels), "destination_noise": noise}
    single = drawn("pairs", G=gain * net.G, direct=direct, **levels)[0].to(torch.complex64)
    double, B, F = single.to(torch.complex128), B.to(torch.complex64), F.to(torch.complex64)
    assert_close(tr.mse(single, B, F).double(), tr.error_covariance(double, B, F).real.flatten(1), rtol=1e-3, atol=0)
    assert_close(tr.rate(single, B, F).double(), tr.rate(double, B, F), rtol=1e-3, atol=0)


@pytest.mark.parametrize("full_duplex", [False, True])
def test_second_derivatives_do_not_overflow_in_small_units(full_duplex):
    net, B, F = drawn("one pair")
    quiet = {"G": 1e-4 * net.G, "direct": 1e-4 * net.direct, "relay_noise": 1e-8, "destination_noise": 1e-16}
    net = drawn("one pair", full_duplex=full_duplex, **quiet)[0]
    for found, expected in zip(curvature(net.to(torch.complex64), B, F), curvature(net, B, F), strict=True):
        assert (found - expected).norm() < 1e-3 * expected.norm()


def curvature(net, *design):
    design = [x.to(net.H.dtype, copy=True).requires_grad_() for x in design]
    gradients = torch.autograd.grad(tr.rate(net, *design).sum(), design, create_graph=True)
    return torch.autograd.grad(sum(x.real.sum() for x in gradients), design)


@each_kind
def test_first_and_second_derivatives_match_finite_differences(kind):
    net, B, F = drawn(kind, 1)
    names, sizes = net.parts()

    def scores(B, F, *tensors):
        return outputs(tr.Network.assembled(dict(zip(names, tensors, strict=True)), sizes), B, F)

    design = B.requires_grad_(), F.requires_grad_()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert gradcheck(scores, [*design, *(x.clone().requires_grad_() for x in net.tensors())], fast_mode=True)
        assert gradgradcheck(lambda *design: outputs(net, *design), design, fast_mode=True)


@each_kind
def test_a_zero_design_has_finite_derivatives(kind):
    net, B, F = drawn(kind)
    design = [torch.zeros_like(x, requires_grad=True) for x in (B, F)]
    gradients = torch.autograd.grad(total(net, *design), design, create_graph=True)
    second = torch.autograd.grad(sum(x.real.sum() for x in gradients), design)
    assert all(x.isfinite().all() for x in (*gradients, *second)) and not tr.rate(net, *design).any()


@pytest.mark.parametrize("function", [tr.rate, tr.mse, lambda *given: sum(x.sum() for x in tr.power(*given))])
def test_the_gradient_in_the_limits_is_zero(function):
    limits = {name: torch.tensor(2.0, requires_grad=True) for name in ("source_power", "relay_power")}
    assert not any(torch.autograd.grad(function(*drawn("pairs", **limits)).sum(), list(limits.values())))


@each_kind
def test_a_shared_channel_scores_as_its_copies_do(kind):
    net, B, F = drawn(kind)
    assert_close(outputs(net, B, F), outputs(copied(net), B, F))
    assert_close(outputs(net, B[0], F[:, None])[0][1], tr.rate(copied(net), B[[0, 0]], F[[1, 1]]))


@pytest.mark.parametrize("name", ["H", "direct"])
def test_each_pair_of_a_shared_channel_has_its_own_derivative(name):
    net, B, F = drawn("surface")
    tensors, sizes = net.parts()

    def score(x):
        return total(tr.Network.assembled(tensors | {name: x}, sizes)[torch.tensor([1, 0, 1])], B[0], F[0])

    shared = tensors[name]
    leaves = shared.detach().requires_grad_(), shared.contiguous().requires_grad_()
    found, expected = (torch.autograd.grad(score(x), x)[0] for x in leaves)
    assert_close(found, expected)
    assert_close(torch.func.grad(score)(shared), expected)


@each_kind
def test_vmap_gives_each_draws_gradient(kind):
    net, B, F = drawn(kind)
    found = torch.func.vmap(torch.func.grad(total, (1, 2)))(net, B, F)
    assert_close(found, torch.autograd.grad(total(net, B.requires_grad_(), F.requires_grad_()), (B, F)))


@each_kind
def test_a_nan_stays_in_its_draw(kind):
    net, B, F = drawn(kind)
    clean = outputs(net, B, F)
    B[0] = F[0] = torch.nan
    for found, expected in zip(outputs(net, B, F), clean, strict=True):
        assert found[0].isnan().any()
        assert_close(found[1], expected[1])


@each_kind
def test_scoring_never_meets_the_host(kind):
    net, B, F = (x.to(DEVICE) for x in drawn(kind))
    design = B.requires_grad_(), F.requires_grad_()
    total(net, *design)
    with hardware() as used:
        torch.autograd.grad(total(net, *design), design)
    assert used.reads == used.copies == 0


def test_selecting_and_converting_keep_shared_channels_shared():
    net, index = drawn("surface")[0], torch.tensor([1, 1, 0])
    for change in lambda x: x[index], lambda x: x.to(torch.complex64), lambda x: x.flattened(torch.Size([3, 2])):
        found = change(net)
        assert found.H.stride(-3) == found.direct.stride(-3) == 0
        assert_close(found.tensors(), change(copied(net)).tensors())


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_phases_of_any_size_are_projected_and_then_kept(dtype):
    net, B, F = drawn("surface", 200)
    net, sizes = net.to(dtype), torch.tensor([1e-30, 1e30, 1 + 1e-4, 3], dtype=torch.float64).view(4, 1, 1)
    design = tr.project(net, B, F.sgn() * sizes)
    assert_close(design[1], F.sgn().to(dtype))
    assert all(map(torch.equal, tr.project(net, *design), design))
    near = design[1] * (1 + 8 * torch.finfo(dtype).eps)
    assert torch.equal(tr.project(net, B, near)[1], near)
