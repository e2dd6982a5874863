"""The lower bound: below every design, equal to the optimum where that is known, and close for similar users."""

import math

import pytest
import torch

import torchrelay as tr
from tests.simulated_device import DEVICE, hardware


def network(draws=4, sizes=(3, 2, 6, 3), loss=0, dtype=torch.complex128, device=None, **keywords):
    names = "pairs", "source_antennas", "relay_antennas", "destination_antennas"
    H, G = tr.rayleigh(
        draws,
        **dict(zip(names, sizes, strict=True)),
        source_loss_db=loss,
        destination_loss_db=loss,
        seed=3,
        dtype=dtype,
        device=device,
    )
    return tr.Network(H, G, **{"source_power": 10, "relay_power": 100} | keywords)


def value(solution, objective="max", weights=1):
    weighted = solution.mse * torch.as_tensor(weights, device=solution.mse.device)
    return weighted.amax(-1) if objective == "max" else weighted.sum(-1)


def one_stream_optimum(a, b):
    return (a + b + 1) / ((a + 1) * (b + 1))


KINDS = {
    "low SNR": (network(source_power=0.1, relay_power=1), 1),
    "high SNR": (network(source_power=1e6, relay_power=1e6, dtype=torch.complex64), 1),
    "near and far": (network(loss=[-40, 0, 20]), 1),
    "small relay": (network(sizes=(4, 2, 3, 2)), [1, 3, 0, 0.5]),
    "large relay": (network(sizes=(2, [1, 3], 16, [2, 3]), destination_noise=[1, 5]), [1, 1 / 3]),
    "two-way": (network(sizes=(2, 2, 8, 2), two_way=True, source_power=1e4, relay_power=10), 1),
    "two-way, one pair": (network(sizes=(1, 3, 3, 2), two_way=True, streams=1), [1, 2]),
    "two-way, uneven": (network(sizes=(2, [1, 2], 4, [2, 3]), loss=[0, 15], two_way=True), [2, 1, 0, 1]),
}


@pytest.mark.parametrize("objective", ["max", "sum"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_long_search_stays_above_the_bound(kind, objective):
    net, weights = KINDS[kind]
    bound = tr.lower_bound(net, objective=objective, weights=weights)
    solution = tr.solve(net, tr.ProjectedGradient(tolerance=1e-5, restarts=2), objective=objective, weights=weights)
    assert (bound <= value(solution, objective, weights)).all()
    assert (bound > 0.1 * value(solution, objective, weights)).all()


@pytest.mark.parametrize("two_way", [False, True])
def test_every_other_solver_stays_above_the_bound(two_way):
    net = network(1, (2, 1, 2, 1), two_way=two_way)
    bound = tr.lower_bound(net)
    conic = [tr.Alternating(form, max_iterations=4) for form in ("socp", "sdp")]
    conic += [tr.Simplified(step, max_iterations=4) for step in ("joint", "covariance")]
    for solver in tr.Naive(), *conic:
        assert (bound <= value(tr.solve(net, solver))).all()


@pytest.mark.parametrize(("dtype", "gap"), [(torch.complex128, 1e-8), (torch.complex64, 2e-5)])
def test_one_stream_meets_its_closed_form_from_below_at_any_snr(dtype, gap, device):
    powers = torch.logspace(-4, 12, 9, device=device)
    sweep = {"source_power": powers.view(-1, 1, 1, 1), "relay_power": powers.view(-1, 1)}
    net = network(3, (1, 2, 4, 3), dtype=dtype, device=device, streams=1, **sweep)
    first, second = (torch.linalg.matrix_norm(x[..., 0, :, :].cdouble(), 2) ** 2 for x in (net.H, net.G))
    bound = tr.lower_bound(net)
    assert (bound.shape, bound.dtype, bound.device) == ((9, 9, 3), dtype.to_real(), net.H.device)
    ratio = bound / one_stream_optimum(net.source_power[..., 0] * first, net.relay_power * second)
    assert ratio.max() <= 1 and ratio.min() >= 1 - gap


@pytest.mark.parametrize(("objective", "terms"), [("max", 1), ("sum", 3)])
def test_users_who_do_not_interfere_split_the_relay_evenly(objective, terms):
    H = torch.eye(6, dtype=torch.complex128).view(3, 2, 6).mT
    bound = tr.lower_bound(tr.Network(H, H.mT, source_power=20, relay_power=300), objective=objective)
    assert 1 - 1e-6 <= bound / (terms * 2 * one_stream_optimum(20 / 2, 300 / 6)) <= 1


def test_the_two_directions_share_the_relay():
    """With one antenna everywhere, full power is best, and the relay's gain is `Pr / (2 Ps + 1)`."""
    one = torch.ones(1, 1, 1, dtype=torch.complex128)
    gain = 10 / (2 * 1000 + 1)
    optimum = 1 / (1 + gain * 1000 / (gain + 1))
    bound = tr.lower_bound(tr.Network(one, one, source_power=1000, relay_power=10, two_way=True))
    assert 0.999 <= bound / optimum <= 1
    assert one_stream_optimum(1000, 10) < 0.6 * optimum


@pytest.mark.parametrize("two_way", [False, True])
def test_it_holds_with_antenna_limits_and_channel_errors(two_way):
    limits = {"source_antenna_power": [2, 4], "relay_antenna_power": 10}
    errors = {"h_error_variance": [0.1, 0], "g_error_variance": 0.05}
    plain, net = (network(2, (2, 2, 4, 2), two_way=two_way, **keywords) for keywords in ({}, limits | errors))
    bound, found = tr.lower_bound(net), tr.solve(net, tr.ProjectedGradient(max_iterations=60, restarts=0))
    assert (bound <= value(found)).all() and (bound > 1.05 * tr.lower_bound(plain)).all()


def test_single_antennas_meet_the_closed_form_with_their_limits_and_errors():
    one = torch.ones(1, 1, 1, dtype=torch.complex128)
    limits = {"source_power": 10, "relay_power": 100, "source_antenna_power": 4, "relay_antenna_power": 30}
    net = tr.Network(one, one, **limits, h_error_variance=0.1, g_error_variance=0.2)
    optimum = one_stream_optimum(4 / (1 + 0.1 * 4), 30 / (1 + 0.2 * 30))
    assert 1 - 1e-8 <= tr.lower_bound(net) / optimum <= 1


def test_direct_links_are_refused():
    with pytest.raises(ValueError, match="no proof for a network with `direct`"):
        tr.lower_bound(network(direct=torch.ones(3, 3, 3, 2)))


def test_it_is_close_for_one_pair_and_for_similar_users():
    pair = network(16, (1, 3, 4, 3), source_power=torch.tensor([0.1, 1, 10, 1000]).view(-1, 1, 1))
    assert (tr.lower_bound(pair) / value(tr.solve(pair))).mean(-1).min() >= 0.995
    similar = network(16, (3, 3, 9, 3))
    assert (tr.lower_bound(similar) / value(tr.solve(similar))).mean() >= 0.93


@pytest.mark.parametrize("objective", ["max", "sum"])
def test_a_user_without_weight_is_as_if_absent(objective):
    net = network(sizes=(2, 2, 4, 2))
    rest = tr.Network(net.H[:, 1:], net.G[:, 1:], source_power=10, relay_power=100)
    bound = tr.lower_bound(net, objective=objective, weights=torch.tensor([[[0, 1]], [[0, 1e20]]]))
    assert bound.shape == (2, 4)
    torch.testing.assert_close(bound[0], tr.lower_bound(rest), rtol=1e-3, atol=0)
    torch.testing.assert_close(bound[1], 1e20 * bound[0], rtol=1e-6, atol=0)


def test_a_blocked_user_keeps_its_whole_error():
    net = network(3, (2, 2, 4, 2))
    H, G = net.H.clone(), net.G.clone()
    H[0, 0], G[1, 0], H[2], G[2] = 0, 0, 0, 0
    blocked = tr.Network(H, G, source_power=10, relay_power=100)
    rest = tr.Network(H[:, 1:], G[:, 1:], source_power=10, relay_power=100)
    assert tr.lower_bound(blocked).tolist() == pytest.approx([2, 2, 2], rel=1e-8)
    torch.testing.assert_close(tr.lower_bound(blocked, objective="sum"), 2 + tr.lower_bound(rest), rtol=1e-3, atol=0)


def test_users_on_one_path_cannot_be_told_apart():
    """One stream's worth of signal reaches the relay, so of four streams, three are lost at any power."""
    H = torch.ones(2, 4, 2, dtype=torch.complex64)
    net = tr.Network(H, network(1, (2, 2, 4, 2), dtype=H.dtype).G[0], source_power=1e8, relay_power=1e8)
    assert 2.99 <= tr.lower_bound(net, objective="sum") <= 3


def test_units_do_not_matter():
    net = network(dtype=torch.complex64)
    physical = tr.Network(
        1e-7 * net.H, 1e-7 * net.G, source_power=10, relay_power=100, relay_noise=1e-14, destination_noise=1e-14
    )
    torch.testing.assert_close(tr.lower_bound(physical), tr.lower_bound(net), rtol=5e-3, atol=0)


def test_a_device_without_double_precision_gets_the_same_bound():
    net = network(2, (2, 1, 2, 1), dtype=torch.complex64)
    with hardware(double=False):
        bound = tr.lower_bound(net.to(DEVICE))
    assert bound.device == DEVICE
    torch.testing.assert_close(bound.cpu(), tr.lower_bound(net))


def test_invalid_draws_give_nan_and_spare_the_others():
    net = network()
    H, G = net.H.clone(), net.G.clone()
    H[0, 1, 0, 0], G[2, 0, 0, 0] = math.nan, math.inf
    with pytest.warns(RuntimeWarning, match="2 of 4 draws hold NaN or infinity"):
        bound = tr.lower_bound(tr.Network(H.requires_grad_(), G, source_power=10, relay_power=100))
    assert bound[::2].isnan().all() and not bound.requires_grad
    torch.testing.assert_close(bound[1::2], tr.lower_bound(net[1::2]), rtol=5e-3, atol=0)
    assert tr.lower_bound(net[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": "sum_rate"}, "proof only for .* got 'sum_rate'"),
        ({"objective": torch.sum}, "proof only for"),
        ({"weights": 0}, "positive entry"),
        ({"weights": -1}, "weights must be zero or positive"),
        ({"weights": [1, 2]}, "weights must broadcast"),
        ({"weights": torch.ones(5, 3)}, "batch axes must broadcast"),
    ],
)
def test_what_is_not_covered_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        tr.lower_bound(network(), **keywords)
