"""What `ProjectedGradient` finds, and what it promises about each draw."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import KINDS, arguments, assert_sound, loads, network
from torchrelay.optim import lbfgs
from torchrelay.solvers.gradient.factored_mse import FactoredMse

TIGHT = tr.ProjectedGradient(tolerance=1e-7, memory=20, restarts=0)
# Few iterations, so that rounding has no time to grow into a different path.
SHORT = tr.ProjectedGradient(max_iterations=12)
every_kind = pytest.mark.parametrize("kind", KINDS)
both_kernels = pytest.mark.parametrize("kernel", ["native", "torch"])


@pytest.mark.parametrize("snr_db", [-20, 10, 45])
@pytest.mark.parametrize("objective", ["max", "sum"])
def test_one_stream_meets_the_closed_form(snr_db, objective, device):
    H, G = tr.rayleigh(
        8, pairs=1, source_antennas=3, relay_antennas=4, destination_antennas=2, dtype=torch.complex128, device=device
    )
    power = tr.from_db(snr_db)
    net = tr.Network(H, G, source_power=power, relay_power=3 * power, relay_noise=2, destination_noise=0.5, streams=1)
    a = power * torch.linalg.matrix_norm(H, 2) ** 2 / 2
    b = 3 * power * torch.linalg.matrix_norm(G, 2) ** 2 / 0.5
    sol = tr.solve(net, TIGHT, objective=objective)
    assert_close(sol.mse, (a + b + 1) / ((a + 1) * (b + 1)), rtol=1e-6, atol=0)
    assert sol.converged.all()


def slsqp_optimum(net, B, F, weights, objective):
    """Go on from one draw's design over plain `B` and `F`, with SciPy and autograd."""

    def terms_and_loads(x):
        z = torch.complex(x[1::2], x[2::2])
        design = z[: B.numel()].view_as(B), z[B.numel() :].view_as(F)
        terms, (sources, relay) = weights * tr.mse(net, *design), loads(net, *design)
        terms = terms if objective == "max" else terms.sum(0, keepdim=True)
        return torch.cat([x[0] - terms, 1 - sources, 1 - relay[None]])

    x = torch.cat([torch.zeros(1), torch.view_as_real(torch.cat([B.flatten(), F.flatten()])).flatten()])
    x[0] = -terms_and_loads(x).min()
    limits = {
        "type": "ineq",
        "fun": lambda x: terms_and_loads(torch.tensor(x)).numpy(),
        "jac": lambda x: torch.autograd.functional.jacobian(terms_and_loads, torch.tensor(x)).numpy(),
    }
    options = {"maxiter": 40, "ftol": 1e-12}
    slope = np.eye(1, len(x))[0]
    return minimize(lambda x: x[0], x, jac=lambda _: slope, method="SLSQP", constraints=limits, options=options).fun


@every_kind
@pytest.mark.parametrize("objective", ["max", "sum"])
def test_scipy_cannot_improve_the_result(kind, objective):
    net = network(kind, 1)[0]
    weights = torch.linspace(1, 1.3, len(net.source_power), dtype=torch.float64)
    sol = tr.solve(net, TIGHT, objective=objective, weights=weights)
    assert sol.converged
    assert_sound(net, sol)
    assert slsqp_optimum(net, sol.B, sol.F, weights, objective) == pytest.approx(float(sol.history[-1]), rel=1e-5)


@every_kind
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_default_is_feasible_and_near_a_long_search(kind, dtype, device):
    net = network(kind, 6, seed=1, dtype=dtype, device=device)
    sol = tr.solve(net)
    assert sol.converged.all() and sol.F.dtype == dtype and sol.history.dtype == dtype.to_real()
    assert all(x.device.type == device.type for x in vars(sol).values() if x is not None)
    assert_sound(net, sol)
    long = tr.solve(net.to("cpu"), tr.ProjectedGradient(tolerance=1e-4, restarts=5, seed=7))
    assert (sol.mse.amax(-1).cpu() / long.mse.amax(-1)).mean() < 1.01


def test_a_strong_source_backs_off():
    H, G = tr.rayleigh(4, pairs=2, source_antennas=1, relay_antennas=1, destination_antennas=1, dtype=torch.complex128)
    net = tr.Network(H / H.abs(), G / G.abs(), source_power=[1000, 10], relay_power=100)
    sol = tr.solve(net, TIGHT)
    assert_close(sol.B.abs().square().flatten(1), torch.full((4, 2), 10.0).double(), rtol=1e-4, atol=0)


@every_kind
def test_units_do_not_matter(kind):
    given = arguments(kind)
    plain = tr.solve(tr.Network(**given), SHORT)
    scaled = {
        name: [1e-7 * x for x in given[name]] if isinstance(given[name], list) else 1e-7 * given[name] for name in "HG"
    }
    scaled |= {name: 1e-3 * given[name] for name in ("source_power", "relay_power")}
    scaled |= {name: 1e-17 * given[name] for name in ("relay_noise", "destination_noise")}
    assert_close(tr.solve(tr.Network(**given | scaled), SHORT, weights=1e5).mse, plain.mse)


@every_kind
def test_user_order_does_not_matter_to_the_informed_start(kind):
    given, solver = arguments(kind), replace(SHORT, restarts=0)
    pairs = KINDS[kind][0]
    order = [*range(1, pairs), 0]
    nodes = order + [pairs + k for k in order] if given["two_way"] else order
    turned = {
        name: [given[name][k] for k in order] if isinstance(given[name], list) else given[name][:, order]
        for name in "HG"
    }
    turned |= {name: given[name][nodes] for name in ("source_power", "destination_noise")}
    turned["streams"] = given["streams"] and [given["streams"][k] for k in order]
    expected = tr.solve(tr.Network(**given), solver).mse[:, nodes]
    assert_close(tr.solve(tr.Network(**given | turned), solver).mse, expected)


@pytest.mark.parametrize("kind", ["one_way", "two_way"])
def test_in_torch_a_draw_depends_on_its_neighbours_only_through_rounding(kind, monkeypatch):
    net, solver = network(kind, 70), tr.ProjectedGradient(kernel="torch")
    whole = tr.solve(net, solver)
    assert len(whole.iterations.unique()) > 5
    monkeypatch.setattr(lbfgs, "_BATCH_BYTES", 1)
    for part in (slice(None), slice(69, 70), slice(10, 13)):
        assert_close(tr.solve(net[part], solver).worst_nmse, whole.worst_nmse[part], rtol=5e-3, atol=0)
        short = replace(SHORT, kernel="torch")
        assert_close(tr.solve(net[part], short).history, tr.solve(net, short).history[part])


def test_stopped_draws_leave_the_batch(monkeypatch):
    stepped, terms = [], FactoredMse.terms
    monkeypatch.setattr(FactoredMse, "terms", lambda *given: stepped.append(len(given[1])) or terms(*given))
    sol = tr.solve(network("one_way", 200), tr.ProjectedGradient(restarts=0, kernel="torch"))
    assert sol.iterations.sum() < sum(stepped) < 1.3 * sol.iterations.sum() < 200 * sol.iterations.max()


@both_kernels
@pytest.mark.parametrize("objective", ["max", "sum"])
def test_history_falls_to_the_returned_value(objective, kernel):
    weights = torch.tensor([1.0, 2.0])
    sol = tr.solve(network("one_way", 8), tr.ProjectedGradient(kernel=kernel), objective=objective, weights=weights)
    value = getattr(torch, "amax" if objective == "max" else "sum")(weights * sol.mse, -1)
    assert sol.history.shape == (8, sol.iterations.max() + 1)
    assert (sol.history.diff() <= 0).all() and (sol.history[:, 0] > value).all()
    assert_close(sol.history.gather(1, sol.iterations[:, None])[:, 0], value)
    assert_close(sol.history[:, -1], value)


@both_kernels
def test_iteration_limit_is_reported(kernel):
    sol = tr.solve(network("one_way"), tr.ProjectedGradient(max_iterations=3, kernel=kernel))
    assert (sol.status == tr.Status.MAX_ITERATIONS).all() and (sol.iterations == 3).all()
    sol = tr.solve(network("one_way"), tr.ProjectedGradient(max_iterations=90, tolerance=0, kernel=kernel))
    assert (sol.iterations == 90).all()


def test_weights_set_the_ratio_of_tied_errors():
    sol = tr.solve(network("one_way"), TIGHT, weights=[1, 1.5])
    assert_close(sol.mse[:, 0], 1.5 * sol.mse[:, 1], rtol=1e-6, atol=0)


@pytest.mark.parametrize("objective", ["max", "sum"])
def test_a_user_without_weight_is_ignored(objective):
    given = arguments("one_way")
    alone = {name: given[name][..., :1, :, :] for name in "HG"}
    alone |= {name: given[name][:1] for name in ("source_power", "destination_noise")}
    sol = tr.solve(tr.Network(**given), TIGHT, objective=objective, weights=[1, 0])
    assert_close(sol.mse[:, 0], tr.solve(tr.Network(**given | alone), TIGHT).mse[:, 0], rtol=1e-4, atol=0)


@every_kind
def test_warm_start(kind):
    net = network(kind, 6)
    rough, naive = tr.solve(net, tr.ProjectedGradient(restarts=0)), tr.solve(net, tr.Naive())
    again = tr.solve(net, init=rough)
    assert_close(again.history[:, 0], rough.history[:, -1])
    assert (again.history[:, -1] <= again.history[:, 0]).all() and again.iterations.sum() < rough.iterations.sum()
    assert_close(tr.solve(net, tr.ProjectedGradient(max_iterations=0), init=(9 * naive.B, naive.F)).F, naive.F)


def test_a_silent_start_is_replaced():
    net = network("one_way")
    plain = tr.solve(net, replace(SHORT, restarts=0))
    assert_close(tr.solve(net, SHORT, init=(0 * plain.B, 0 * plain.F)).mse, plain.mse)


def test_restarts_only_help_and_follow_their_seed():
    net = network("two_way_overloaded", 4)
    values = [
        tr.solve(net, tr.ProjectedGradient(max_iterations=10, restarts=count, seed=seed)).history[:, -1]
        for count, seed in ((0, 0), (2, 0), (8, 0), (8, 1))
    ]
    assert (values[1] <= values[0] + 1e-9).all() and (values[2] <= values[1] + 1e-9).all()
    assert (values[2] < values[0]).any() and (values[3] != values[2]).any()


def test_plain_projected_gradient_gets_there_more_slowly():
    net = network("one_way", 8)
    plain, curved = (tr.solve(net, tr.ProjectedGradient(tolerance=1e-5, memory=m, restarts=0)) for m in (0, 5))
    assert_close(plain.worst_nmse, curved.worst_nmse, rtol=2e-3, atol=0)
    assert plain.iterations.sum() > curved.iterations.sum()


@pytest.mark.parametrize("kind", ["uneven", "large_relay", "two_way_overloaded"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")])
@both_kernels
def test_modes_change_nothing(kind, mode, kernel):
    net, state, solver = network(kind), torch.get_rng_state(), tr.ProjectedGradient(max_iterations=6, kernel=kernel)
    with mode():
        sol = tr.solve(net, solver, init=tr.solve(net, solver))
    assert_close(sol.mse, tr.solve(net, solver, init=tr.solve(net, solver)).mse)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "option",
    [
        {"max_iterations": -1},
        {"tolerance": float("nan")},
        {"memory": 1.5},
        {"restarts": -2},
        {"compile": "no"},
        {"kernel": "C"},
    ],
)
def test_bad_options_are_named(option):
    ((name, value),) = option.items()
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{value}"):
        tr.ProjectedGradient(**option)
