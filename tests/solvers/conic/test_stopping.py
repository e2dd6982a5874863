"""When the conic solvers stop: by a relative fall, or by the absolute one that a user gives."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.conic.physics import channels, network

both_solvers = pytest.mark.parametrize("kind", [tr.Alternating, tr.Simplified])


@pytest.mark.parametrize("snr_db", [-50, -20, 10])
def test_the_default_stops_near_the_end_of_the_descent_however_small_the_gain(snr_db):
    net = tr.Network(*channels(2, pairs=1), source_power=tr.from_db(snr_db), relay_power=tr.from_db(snr_db), streams=1)
    solvers = (tr.Alternating(start="random", max_iterations=20, tolerance=each) for each in (None, 1e-3, 0))
    relative, absolute, endless = (tr.solve(net, solver) for solver in solvers)
    assert relative.converged.all() and (relative.iterations < 10).all()
    assert_close(1 - relative.mse, 1 - endless.mse, rtol=2e-3, atol=0)
    if snr_db < 0:
        assert (absolute.iterations == 1).all() and ((1 - absolute.mse) / (1 - endless.mse)).min() < 0.95


@pytest.mark.parametrize("snr_db", [-20, 10, 45])
def test_the_default_stops_at_the_first_fall_of_a_thousandth_of_the_error_or_the_gain(snr_db):
    net = tr.Network(*channels(2), source_power=tr.from_db(snr_db), relay_power=tr.from_db(snr_db))
    sol = tr.solve(net, tr.Alternating(start="random", max_iterations=25), weights=7)
    after = sol.history[:, 1:]
    large = -sol.history.diff() > 1e-3 * after.minimum(2 * 7 - after)
    assert torch.equal(large.sum(-1), sol.iterations - sol.converged.long())
    assert (sol.iterations > 3).all() and (snr_db > 10 or sol.converged.any())


def test_a_tiny_error_goes_on_falling_where_the_papers_rule_stops():
    net = tr.Network(*channels(3), source_power=tr.from_db(45), relay_power=tr.from_db(45))
    solvers = (tr.Alternating(start="random", tolerance=each) for each in (None, 1e-3))
    relative, absolute = (tr.solve(net, solver) for solver in solvers)
    assert absolute.converged.all() and (relative.iterations > absolute.iterations).all()
    assert relative.worst_nmse.mean() < 0.9 * absolute.worst_nmse.mean()


@both_solvers
def test_ordinary_draws_take_about_as_long_as_under_the_papers_rule(kind):
    relative, absolute = (tr.solve(network(3), kind(tolerance=each)) for each in (None, 1e-3))
    assert relative.converged.all() and 0.7 < relative.iterations.sum() / absolute.iterations.sum() < 1.6


# The source stage of `Simplified` cannot see that a downlink is missing.
@pytest.mark.parametrize(("kind", "excess"), [(tr.Alternating, 0.05), (tr.Simplified, 0.1)])
@pytest.mark.parametrize("objective", ["max", "sum"])
@pytest.mark.parametrize(("hop", "gain"), [("H", 0), ("G", 0), ("H", 1e-5)])
def test_a_user_who_gets_nothing_leaves_the_other_its_closed_form(kind, excess, objective, hop, gain):
    links = dict(zip("HG", channels(1), strict=True))
    links[hop][:, 0] *= gain
    sol = tr.solve(tr.Network(**links, source_power=10, relay_power=100, streams=1), kind(), objective=objective)
    a, b = (power * torch.linalg.matrix_norm(links[name][0, 1], 2) ** 2 for name, power in (("H", 10), ("G", 100)))
    assert sol.converged.all() and sol.mse[0, 0] == pytest.approx(1)
    assert sol.mse[0, 1] < (1 + excess) * (a + b + 1) / ((a + 1) * (b + 1))
    assert_close(sol.history[0, -1], getattr(torch, objective)(sol.mse))


def test_a_user_60_db_down_is_still_served():
    H, G = channels(1)
    H[:, 0] *= 1e-3
    sol = tr.solve(tr.Network(H, G, source_power=10, relay_power=100, streams=1), tr.Alternating())
    a, b = (power * torch.linalg.matrix_norm(x[0, 0], 2) ** 2 for x, power in ((H, 10), (G, 100)))
    assert 1 - sol.worst_nmse > 0.9 * a * b / ((a + 1) * (b + 1))


@both_solvers
def test_a_network_without_any_path_stops_at_once(kind):
    H, G = channels(1)
    sol = tr.solve(tr.Network(0 * H, G, source_power=10, relay_power=100), kind())
    assert sol.converged.all() and sol.iterations == 1 and (sol.history == 2).all()
