"""The default call on networks of many kinds, against long searches from many starts and against what is known."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from benchmarks.families import family
from tests.solvers.gradient.networks import arguments, extras_of

LONG = tr.ProjectedGradient(tolerance=2e-4, restarts=30, seed=5, max_iterations=500)
pytestmark = pytest.mark.filterwarnings("ignore:.*a blocked user")


def test_the_default_is_near_the_best_of_many_long_searches_and_never_behind_naive():
    """A surface that nulls many streams has optima that only chance finds, so its draws count by their share."""
    ratios = {False: [], True: []}
    for each in (family(seed, 2) for seed in range(5000, 5080)):
        best, naive = each.value(LONG), each.value(tr.Naive())
        for dtype in torch.complex64, torch.complex128:
            found = each.value(None, dtype)
            # A blocked user is given up, which costs at most this.
            assert (found <= naive * (1 + 1e-3)).all()
            ratios[each.network.passive].append((found / best).clamp_min(1))
    relays, surfaces = map(torch.cat, ratios.values())
    assert relays.mean() < 1.002 and relays.max() < 1.05
    assert surfaces.median() < 1.002 and (surfaces > 1.02).double().mean() < 0.15


def channels(draws, pairs, antennas, relay, destination=None, **keywords):
    sizes = {"source_antennas": antennas, "relay_antennas": relay, "destination_antennas": destination or antennas}
    return tr.rayleigh(draws, pairs=pairs, **sizes, **keywords)


def assert_near_the_best(net, objective):
    found, best = (tr.solve(net, solver, objective=objective) for solver in (None, LONG))
    ratios = found.history[:, -1] / best.history[:, -1]
    assert found.converged.all() and ratios.mean() < 1.003 and ratios.max() < 1.03
    return found


def test_an_uplink_to_one_receiver():
    H, G = channels(32, 4, 2, 8, 8)
    found = assert_near_the_best(tr.Network(H, G[:, :1], source_power=300, relay_power=3000), "max")
    assert found.worst_nmse.mean() < 0.047


@pytest.mark.parametrize(
    ("sizes", "powers", "losses"), [((2, 2, 4), (1, 100), [63, 0]), ((3, 3, 9), (10, 100), [40, 0, 0])]
)
def test_a_sum_gives_up_a_weak_source_and_serves_the_others(sizes, powers, losses):
    H, G = channels(16, *sizes, source_loss_db=losses)
    levels = {"source_power": powers[0], "relay_power": powers[1]}
    found = assert_near_the_best(tr.Network(H, G, **levels), "sum")
    without = tr.solve(tr.Network(H[:, 1:], G[:, 1:], **levels), objective="sum")
    assert (found.mse.sum(-1) < 1.003 * (without.mse.sum(-1) + sizes[1])).all()


def test_a_source_that_has_only_a_direct_link_does_not_silence_the_other():
    H, G = channels(16, 2, 2, 4)
    H[:, 0] = 0
    net = tr.Network(H, G, source_power=10, relay_power=100, direct=torch.eye(2)[..., None, None] * torch.eye(2))
    # No design does better for the first pair than to split its power evenly.
    assert_close(assert_near_the_best(net, "max").worst_nmse, torch.full((16,), 1 / 6), rtol=3e-3, atol=0)


def test_an_own_objective_serves_the_user_that_can_be_served():
    H, G = channels(6, 2, 2, 4)
    H[:, 0] = 0
    net = tr.Network(H, G, source_power=10, relay_power=100)
    own = tr.solve(net, objective=lambda E: E.diagonal(dim1=2, dim2=3).real.sum((1, 2)))
    assert_close(own.mse.sum(-1), tr.solve(net, objective="sum").mse.sum(-1), rtol=2e-3, atol=0)


@pytest.mark.parametrize("objective", ["max", "sum", "sum_rate", "min_rate", lambda E: E[..., 0, 0].real])
def test_a_search_with_no_time_falls_back_on_naive(objective):
    eye = torch.eye(2, dtype=torch.complex128).expand(1, 1, 2, 2) * torch.tensor([1, 3, 9]).view(3, 1, 1, 1)
    net = tr.Network(eye, eye, source_power=5, relay_power=5, relay_antenna_power=2.5)
    found, naive = (tr.solve(net, each, objective=objective) for each in (tr.ProjectedGradient(0), tr.Naive()))
    assert (found.history[:, -1] <= naive.history[:, -1]).all() and not found.converged.any()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    ("kind", "names", "objective"),
    [
        ("one_way", "", "max"),
        ("two_way_overloaded", "", "max"),
        ("two_way_uneven", "", "sum"),
        ("large_relay", "", "max"),
        ("large_relay", "loose direct errors", "min_rate"),
        ("uneven", "relays", "sum"),
        ("large_relay", "groups direct station", "sum_rate"),
    ],
)
def test_a_native_result_is_the_same_to_the_last_bit_in_any_batch(kind, names, objective, dtype):
    given = arguments(kind, 21, dtype=dtype)
    given |= extras_of(given, names)
    nodes = tr.Network(**given).topology.nodes
    apart = tr.from_db(
        40 * torch.rand(21, nodes, generator=torch.Generator().manual_seed(0)) * (torch.arange(21) % 2)[:, None]
    )
    net = tr.Network(**given | {"source_power": 5 * (apart[:, :1] if "station" in names else apart)})
    whole = tr.solve(net, objective=objective)
    for part in slice(0, 1), slice(19, 20), slice(3, 10):
        found = tr.solve(net[part], objective=objective)
        for name in "B", "F", "W", "mse", "iterations", "status":
            assert torch.equal(getattr(found, name), getattr(whole, name)[part])


@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize("lead_db", [20, 40, 60])
def test_a_gain_that_could_be_thrown_away_never_hurts(lead_db, kernel):
    """A stronger source can back off to any design of the weaker one, so its optimum is at least as good."""
    H, G = tr.rayleigh(8, pairs=3, source_antennas=2, relay_antennas=6, destination_antennas=2, seed=5)
    solver, gains = tr.ProjectedGradient(kernel=kernel), tr.from_db(torch.tensor([0, lead_db / 2, lead_db]))
    even, uneven = (tr.solve(tr.Network(H, G, source_power=3 * g, relay_power=100), solver) for g in (1, gains))
    assert (uneven.worst_nmse < 1.003 * even.worst_nmse).all()
