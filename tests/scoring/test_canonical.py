"""Canonical designs: equivalent to the given ones, the same for all equivalents, continuous and differentiable."""

import math
from dataclasses import replace

import pytest
import torch

import torchrelay as tr
from tests.simulated_device import DEVICE, hardware

TIGHT = tr.ProjectedGradient(tolerance=0, restarts=0, max_iterations=1000)


def network(pairs=2, source=2, relay=4, destination=2, draws=3, dtype=torch.complex128, device=None, **keywords):
    sizes = {"source_antennas": source, "relay_antennas": relay, "destination_antennas": destination}
    H, G = tr.rayleigh(draws, pairs=pairs, **sizes, seed=2, dtype=dtype, device=device)
    return tr.Network(H, G, **{"source_power": 10, "relay_power": 100} | keywords)


def identity_network(pairs):
    H = torch.eye(2 * pairs, dtype=torch.complex128).view(1, pairs, 2, -1).mT
    return tr.Network(H, H.mT, source_power=10, relay_power=100)


def noise(like, seed=0):
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed)).to(like.device)


def equivalent(net, solution):
    """The solution with each sender's streams, and the phase of `F`, turned at random."""
    B, W = solution.B.clone(), solution.W.clone()
    for j, count in enumerate(net.topology.streams):
        turn = torch.linalg.qr(noise(B[:, j, :count, :count], j)).Q
        for x, node in (B, j), (W, net.topology.wanted[j]):
            x[:, node, :, :count] = x[:, node, :, :count] @ turn
    W[:, :, : max(net.topology.rx_antennas)] *= 1j
    return replace(solution, B=B, F=1j * solution.F, W=W)


def covariances(net, solution):
    """Each receiver's error covariance, from the textbook formula, for unit noise."""
    up = [*net.H.unbind(1), *(net.G.mT.unbind(1) if net.two_way else ())]
    down = [U.mT for U in up] if net.two_way else net.G.unbind(1)
    sent = [U @ solution.B[:, j, : U.shape[-1], : net.topology.streams[j]] for j, U in enumerate(up)]
    for k, wanted in enumerate(net.topology.wanted):
        path = down[k] @ solution.F
        clutter = torch.cat([path, *(path @ S for j, S in enumerate(sent) if j not in (k, wanted))], -1)
        signal = path @ sent[wanted]
        gain = signal.mH @ torch.linalg.solve(clutter @ clutter.mH + torch.eye(path.shape[1]), signal)
        yield torch.linalg.inv(gain + torch.eye(gain.shape[1]))


def powers(net, solution):
    up = [*net.H.unbind(1), *(net.G.mT.unbind(1) if net.two_way else ())]
    sent = [solution.F @ U @ solution.B[:, j, : U.shape[-1]] for j, U in enumerate(up)]
    return solution.B.abs().square().sum(-1), torch.cat([solution.F, *sent], -1).abs().square().sum((-2, -1))


def assert_same_design(first, second, tolerance=1e-7):
    for name in "BFW":
        torch.testing.assert_close(getattr(first, name), getattr(second, name), rtol=0, atol=tolerance)


KINDS = {
    "one-way": lambda: network(3, 3, 9, 3),
    "one pair": lambda: network(1, 3, 4, 3),
    "two-way": lambda: network(2, 2, 8, 3, two_way=True),
    "uneven": lambda: network(3, [1, 3, 2], 8, [2, 3, 4], two_way=True),
    "streams switched off": lambda: network(2, 3, 2, 3),
    "repeated errors": lambda: identity_network(2),
    "repeated errors and modes": lambda: identity_network(1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_errors_and_powers_stay_and_all_equivalents_give_one_answer(kind):
    net = KINDS[kind]()
    solution = tr.solve(net, tr.Naive() if "repeated" in kind else None)
    results = {streams: tr.canonical(net, solution, streams) for streams in ("diagonal", "equal")}
    for streams, result in results.items():
        torch.testing.assert_close(tr.mse(net, result.B, result.F, result.W), solution.mse)
        torch.testing.assert_close(powers(net, result), powers(net, solution))
        assert not result.B.masked_select(~net.topology.precoder_mask(result.B.device)).any()
        assert_same_design(tr.canonical(net, equivalent(net, solution), streams), result)
        assert_same_design(tr.canonical(net, result, streams), result)

    for diagonal, equal in zip(*(covariances(net, result) for result in results.values()), strict=True):
        rising = torch.diag_embed(torch.linalg.eigvalsh(diagonal)).to(diagonal.dtype)
        fourier = torch.fft.fft(torch.eye(rising.shape[-1], dtype=rising.dtype), norm="ortho")
        torch.testing.assert_close(diagonal, rising)
        torch.testing.assert_close(equal, fourier.mH @ rising @ fourier)


@pytest.mark.parametrize("pairs", [1, 2])
@pytest.mark.parametrize(
    "keywords",
    [
        lambda pairs: {"direct": noise(torch.empty(3, pairs, pairs, 2, 2, dtype=torch.complex128))},
        lambda _: {"source_antenna_power": [6, 3], "relay_antenna_power": 20},
        lambda _: {"h_error_variance": 0.05, "g_error_variance": 0.02},
    ],
    ids=["direct links", "antenna limits", "channel errors"],
)
def test_networks_beyond_the_paper(keywords, pairs):
    net = network(pairs, **keywords(pairs))
    solution = tr.solve(net, tr.ProjectedGradient(max_iterations=3, restarts=0))
    result = tr.canonical(net, solution)
    torch.testing.assert_close(tr.mse(net, result.B, result.F, result.W), solution.mse)
    torch.testing.assert_close(tr.power(net, result.B, result.F), tr.power(net, solution.B, solution.F))
    torch.testing.assert_close(tr.project(net, result.B, result.F), (result.B, result.F))
    streams = tr.error_covariance(net, result.B, result.F).diagonal(dim1=-2, dim2=-1).real
    torch.testing.assert_close(streams, solution.nmse.unsqueeze(-1).expand_as(streams))
    assert_same_design(tr.canonical(net, equivalent(net, solution)), result)


def test_it_works_under_the_transforms_of_torch_func():
    net = network()
    solution = tr.solve(net, tr.Naive())

    def loss(net, solution, F):
        return tr.canonical(net, replace(solution, F=F)).B.real.sum()

    F = noise(solution.F).requires_grad_()
    (expected,) = torch.autograd.grad(loss(net, solution, F), F)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss, 2))(net, solution, F), expected)
    assert expected.abs().max() > 0.01


def test_single_precision_batches_and_units(device):
    net = network(dtype=torch.complex64, device=device)
    sweep = {"source_power": torch.tensor([1e-3, 1]).view(2, 1, 1), "relay_power": 1}
    physical = tr.Network(1e-6 * net.H, 1e-6 * net.G, **sweep, relay_noise=1e-14, destination_noise=1e-14)
    solution = tr.solve(physical, tr.Naive())
    result = tr.canonical(physical, solution)
    assert (result.B.shape, result.B.dtype, result.B.device) == (solution.B.shape, net.H.dtype, net.H.device)
    torch.testing.assert_close(tr.mse(physical, result.B, result.F, result.W), solution.mse)
    part = tr.canonical(physical[1], equivalent(net, solution[1]))
    torch.testing.assert_close(part.B, result.B[1], rtol=0, atol=1e-4)
    assert tr.canonical(physical[0, 0], solution[0, 0]).F.shape == (4, 4)
    assert tr.canonical(physical[:0], solution[:0]).F.shape == (0, 3, 4, 4)


@pytest.mark.parametrize(("pairs", "two_way", "weights"), [(1, False, 1), (2, False, [0, 1]), (1, True, [1, 0])])
def test_a_lone_link_has_a_free_phase_for_each_mode(pairs, two_way, weights):
    net = network(pairs, two_way=two_way)
    first = tr.solve(net, TIGHT, weights=weights)
    _, _, modes = torch.linalg.svd(net.H[:, 0].mT if two_way else net.G[:, -1])
    F = modes.mH @ (torch.tensor([1, 1j, 1, 1]).view(4, 1) * modes @ first.F)
    torch.testing.assert_close(tr.mse(net, first.B, F), first.mse)
    results = tr.canonical(net, first), tr.canonical(net, replace(first, F=F))
    torch.testing.assert_close(results[0].F, results[1].F)
    torch.testing.assert_close(tr.mse(net, results[0].B, results[0].F, results[0].W), first.mse)


def test_a_small_change_of_a_two_way_channel_moves_the_design_little():
    net = network(2, 2, 8, 2, draws=8, two_way=True)
    H, G = (x * (1 + 1e-3 * noise(x)) for x in (net.H, net.G))
    moved = tr.Network(H, G, source_power=10, relay_power=100, two_way=True)
    first = tr.solve(net, TIGHT)
    second = tr.solve(moved, TIGHT, init=equivalent(net, first))

    def change(before, after):
        return ((before - after).flatten(1).norm(dim=1) / before.flatten(1).norm(dim=1)).median()

    results = tr.canonical(net, first), tr.canonical(moved, second)
    for name in "BFW":
        assert change(getattr(first, name), getattr(second, name)) > 0.5
        assert change(*(getattr(result, name) for result in results)) < 0.02


def test_equal_streams_make_fewer_bit_errors_than_uncorrelated_ones():
    net = network(2, 2, 6, 2, draws=20, source_power=300)
    solution = tr.solve(net)
    equal, diagonal = (
        tr.ber(net, tr.canonical(net, solution, streams), symbols=1000).errors.sum()
        for streams in ("equal", "diagonal")
    )
    assert 0 < equal < 0.8 * diagonal


@pytest.mark.parametrize(("pairs", "source", "two_way"), [(1, 2, False), (2, [1, 2], True)])
def test_first_and_second_derivatives_match_finite_differences(pairs, source, two_way):
    net = network(pairs, source, 3, 2, draws=1, two_way=two_way)
    solution = tr.solve(net, tr.Naive())

    def design(H, G, B, F):
        changed = net.map_tensors(lambda x, _: H if x is net.H else G if x is net.G else x)
        result = tr.canonical(changed, replace(solution, B=B, F=F))
        return torch.cat([x.flatten() for x in (result.B, result.F, result.W)])

    inputs = [x.clone().requires_grad_() for x in (net.H, net.G, noise(solution.B), noise(solution.F))]
    assert torch.autograd.gradcheck(design, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(design, inputs, fast_mode=True)


def test_the_gradient_through_the_solver_matches_finite_differences():
    net = network(draws=2)
    start = tr.solve(net, TIGHT)

    def loss(step):
        moved = tr.Network(net.H + step * noise(net.H), net.G, source_power=10, relay_power=100)
        result = tr.canonical(moved, tr.solve(moved, TIGHT, init=start))
        return sum((x * noise(x, 1)).real.sum() for x in (result.B, result.F, result.W))

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(step), step)
    assert slope.item() == pytest.approx((loss(5e-4) - loss(-5e-4)).item() / 1e-3, rel=0.01)


@pytest.mark.parametrize("kind", ["streams switched off", "repeated errors", "repeated errors and modes"])
@pytest.mark.parametrize("columns", [0, 1, 3])
def test_gradients_stay_small_at_repeated_errors_and_zero_columns(kind, columns):
    net = KINDS[kind]()
    solution = tr.solve(net, tr.Naive())
    B = solution.B * (torch.arange(solution.B.shape[-1]) < columns)
    inputs = [x.requires_grad_() for x in (B, solution.F, net.H, net.G)]
    result = tr.canonical(net, replace(solution, B=B))
    gradients = torch.autograd.grad(sum((x * noise(x)).real.sum() for x in (result.B, result.F)), inputs)
    assert all(x.abs().max() < 1e3 for x in gradients) and gradients[0].any()


def test_no_part_of_a_gradient_passes_where_the_solver_gave_none():
    net = network()
    solution = tr.solve(net)
    net.H.requires_grad_()
    assert not tr.canonical(net, replace(solution, mse=solution.mse.clone().requires_grad_())).B.requires_grad
    flagged = replace(solution, gradient_reliable=torch.tensor([True, False, True]))
    (gradient,) = torch.autograd.grad(tr.canonical(net, flagged).B.real.sum(), net.H)
    assert gradient.flatten(1).any(1).tolist() == [True, False, True]


def test_a_device_without_double_precision_gets_the_same_design():
    net = network(dtype=torch.complex64)
    solution = tr.solve(net)
    with hardware(double=False):
        result = tr.canonical(net.to(DEVICE), solution.to(DEVICE))
    assert result.B.device == DEVICE
    assert_same_design(result.to("cpu"), tr.canonical(net, solution), 1e-5)


def test_invalid_draws_stay_as_they_are_and_spare_the_others():
    net = network()
    H, power = net.H.clone(), torch.tensor(10.0, dtype=torch.float64, requires_grad=True)
    H[1, 0, 0, 0] = math.nan
    broken = tr.Network(H, net.G, source_power=power, relay_power=100)
    with pytest.warns(RuntimeWarning, match="INVALID_INPUT"):
        solution = tr.solve(broken, tr.Naive())
    result = tr.canonical(broken, solution)
    assert not result.B[1].any() and result.mse[1].isnan().all() and result.status[1] == tr.Status.INVALID_INPUT
    assert_same_design(result[::2], tr.canonical(net[::2], solution[::2]))
    assert torch.autograd.grad(result.B.abs().square().sum(), power)[0].item() == pytest.approx(4)

    sound = tr.solve(net)
    with pytest.warns(RuntimeWarning, match="1 of 3 draws hold NaN or infinity"):
        assert torch.equal(tr.canonical(broken, sound).B[1], sound.B[1])


def test_bad_arguments_are_named():
    net = network()
    solution = tr.solve(net, tr.Naive())
    with pytest.raises(ValueError, match="streams must be one of 'equal', 'diagonal', got 'solver'"):
        tr.canonical(net, solution, "solver")
    with pytest.raises(TypeError, match="solution must be"):
        tr.canonical(net, (solution.B, solution.F))
    with pytest.raises(ValueError, match="F must have shape"):
        tr.canonical(network(relay=5), solution)
    with pytest.raises(ValueError, match="a design for each draw"):
        tr.canonical(net, solution[0])
