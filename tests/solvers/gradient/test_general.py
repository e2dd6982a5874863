"""Problems beyond the paper's, against closed forms and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, extras_of, network, unit_problem
from torchrelay.model.signal import reception
from torchrelay.solvers.gradient.general import General

TIGHT = tr.ProjectedGradient(tolerance=1e-7, memory=10, restarts=0)


def terms(net, B, F, objective, weights):
    values = weights * (-tr.rate(net, B, F) if "rate" in objective else tr.mse(net, B, F))
    return values.sum(0, keepdim=True) if "sum" in objective else values


def loads(net, B, F):
    """Each node's and antenna's power over its limit, from the covariances that are sent."""
    uplinks = [*net.H.unbind(-3), *(net.G.mT.unbind(-3) if net.two_way else ())]
    sources = B.abs().square().sum(-1)
    noise = net.relay_noise
    if net.h_error_variance is not None:
        noise = noise + (torch.cat([net.h_error_variance, net.g_error_variance])[: len(B)] * sources.sum(-1)).sum()
    sent = F @ torch.cat([up @ b[: up.shape[-1]] for up, b in zip(uplinks, B, strict=True)], -1)
    relay = sent.abs().square().sum(-1) + noise * F.abs().square().sum(-1)
    found = [sources.sum(-1) / net.source_power, relay.sum(0, keepdim=True) / net.relay_power]
    if net.relay_antenna_power is not None:
        found += [(sources / net.source_antenna_power).flatten(), relay / net.relay_antenna_power]
    return torch.cat(found)


def scipy_optimum(net, B, F, objective, weights):
    """Go on from one draw's design over plain `B` and `F`."""

    def room(x):
        z = torch.complex(x[1::2], x[2::2])
        design = z[: B.numel()].view_as(B), z[B.numel() :].view_as(F)
        return torch.cat([x[0] - terms(net, *design, objective, weights), 1 - loads(net, *design)])

    x = torch.cat(
        [
            terms(net, B, F, objective, weights).amax(0, True),
            torch.view_as_real(torch.cat([B.flatten(), F.flatten()])).flatten(),
        ]
    )
    limits = {
        "type": "ineq",
        "fun": lambda x: room(torch.tensor(x)).numpy(),
        "jac": lambda x: torch.autograd.functional.jacobian(room, torch.tensor(x), vectorize=True).numpy(),
    }
    slope, options = np.eye(1, len(x))[0], {"maxiter": 15, "ftol": 1e-12}
    return minimize(lambda x: x[0], x, jac=lambda _: slope, method="SLSQP", constraints=limits, options=options).fun


@pytest.mark.parametrize(
    ("kind", "names", "objective"),
    [
        ("one_way", "", "sum_rate"),
        ("two_way", "", "min_rate"),
        ("uneven", "equal", "max"),
        ("overloaded", "loose", "sum"),
        ("large_relay", "direct", "max"),
        ("two_way_uneven", "errors", "max"),
        ("uneven", "loose direct errors", "min_rate"),
        ("two_way_overloaded", "loose errors", "sum_rate"),
    ],
)
def test_scipy_cannot_improve_the_result(kind, names, objective):
    given = arguments(kind, 1)
    net = tr.Network(**given, **extras_of(given, names))[0]
    weights = torch.linspace(1, 1.3, len(net.source_power), dtype=torch.float64)
    sol = tr.solve(net, TIGHT, objective=objective, weights=weights)
    assert sol.converged and loads(net, sol.B, sol.F).max() < 1 + 1e-9 and (sol.history.diff() <= 0).all()
    assert_close(sol.history[-1], terms(net, sol.B, sol.F, objective, weights).max())
    assert_close(sol.mse, tr.mse(net, sol.B, sol.F, sol.W))
    assert scipy_optimum(net, sol.B, sol.F, objective, weights) == pytest.approx(sol.history[-1].item(), rel=5e-5)


@pytest.mark.parametrize(("snr_db", "dtype"), [(-10, torch.complex128), (10, torch.complex64), (50, torch.complex64)])
def test_one_stream_with_antenna_limits_and_a_direct_link_meets_the_closed_form(snr_db, dtype, device):
    """With one antenna at each user, every relay antenna sends its limit in phase, and the slots' SNRs add."""
    H, G = tr.rayleigh(4, pairs=1, source_antennas=1, relay_antennas=3, destination_antennas=1, dtype=dtype)
    power = tr.from_db(snr_db)
    limits = power * torch.tensor([0.5, 1, 2])
    net = tr.Network(H, G, source_power=power, relay_power=4 * power, relay_antenna_power=limits, direct=0.3j)
    a, b = power * H.abs().square().sum((1, 2, 3)), (G.abs() * limits.sqrt()).sum((1, 2, 3)) ** 2
    snr = a * b / (a + b + 1) + 0.09 * power
    sol = tr.solve(net.to(device), tr.ProjectedGradient(restarts=0, tolerance=1e-4), objective="sum_rate").to("cpu")
    assert sol.converged.all() and sol.F.dtype == dtype
    assert_close(-sol.history[:, -1], snr.log1p() / np.log(4), rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", ["uneven", "two_way"])
def test_a_function_or_idle_extras_give_the_papers_optimum(kind):
    given, solver = arguments(kind), tr.ProjectedGradient(restarts=0, tolerance=1e-6)
    net = tr.Network(**given)
    expected, padding = tr.solve(net, solver).history[:, -1], max(net.streams) - torch.tensor(net.topology.streams)
    idle = tr.Network(**given, h_error_variance=0, source_antenna_power=100)
    assert_close(tr.solve(idle, solver).history[:, -1], expected, rtol=2e-3, atol=0)
    with torch.inference_mode():
        logarithm = tr.solve(net, solver, objective=lambda E: (E.diagonal(dim1=2, dim2=3).real.sum(2) - padding).log())
    assert_close(logarithm.history[:, -1].exp(), expected, rtol=2e-3, atol=0)


def test_a_design_that_knows_the_channel_error_does_better_under_it():
    given = arguments("one_way", 4) | {"source_power": 300}
    uncertain = tr.Network(**given, h_error_variance=0.05, g_error_variance=0.025)
    trusting = tr.solve(tr.Network(**given))
    trusting = tr.mse(uncertain, *tr.project(uncertain, trusting.B, trusting.F)).amax(-1)
    assert (tr.solve(uncertain).mse.amax(-1) < 0.99 * trusting).all()


def test_the_sum_rate_is_near_the_best_of_many_starts_and_a_warm_start_never_loses():
    net = tr.Network(**arguments("overloaded", 4) | {"source_power": 30})
    sol, many = (
        tr.solve(net, tr.ProjectedGradient(restarts=count, seed=count or 0), objective="sum_rate")
        for count in (None, 24)
    )
    assert (many.history[:, -1] / sol.history[:, -1]).mean() < 1.01
    again = tr.solve(net, objective="sum_rate", init=sol)
    assert_close(again.history[:, 0], sol.history[:, -1])
    assert (again.history[:, -1] <= again.history[:, 0]).all()
    silent = tr.solve(net, tr.ProjectedGradient(max_iterations=5), objective="sum_rate", init=(0 * sol.B, sol.F))
    assert (silent.history[:, -1] < 0.5 * sol.history[:, -1]).all()


def test_a_user_without_a_path_to_the_relay_is_blocked_unless_it_has_a_direct_link():
    given, solver = arguments("one_way", 2), tr.ProjectedGradient(restarts=0)
    given["H"][:, 0] = 0
    with pytest.warns(RuntimeWarning, match="2 of 2 draws have a blocked user"):
        sol = tr.solve(net := tr.Network(**given), solver, objective="min_rate")
    assert (tr.rate(net, sol.B, sol.F)[:, 1] > 1).all()
    sol = tr.solve(tr.Network(**given, direct=torch.eye(2)[..., None, None] * torch.eye(2)))
    assert_close(sol.nmse[:, 0], torch.full((2,), 1 / (1 + 3 / 1.2)).double(), rtol=5e-3, atol=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": lambda E: E}, "objective must return a real tensor"),
        ({"objective": lambda E: E.real}, r"objective must map .* to \(n, terms\)"),
        ({"objective": lambda E: E.real.sum((2, 3)).detach()}, "objective must be differentiable"),
        ({"objective": lambda E: E.real.sum((2, 3)), "weights": [1, 2]}, "weights have no meaning"),
        ({"objective": "sum_rate", "solver": tr.Alternating()}, "objective for Alternating .* got 'sum_rate'"),
        ({"objective": torch.abs, "solver": tr.Simplified()}, "objective for Simplified .* got 'function'"),
        (
            {"objective": lambda E: E.real[..., 0, 0], "solver": tr.ProjectedGradient(kernel="native")},
            "only the built-in objectives",
        ),
    ],
)
def test_what_cannot_be_done_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.solve(network("one_way"), **keywords)


@pytest.mark.parametrize("kernel", ["native", "torch"])
def test_single_antenna_relays_that_share_a_power_meet_the_closed_form(kernel):
    H, G = tr.rayleigh(3, pairs=1, source_antennas=1, relay_antennas=7, destination_antennas=1, dtype=torch.complex128)
    net = tr.Network(H, G, source_power=4, relay_power=30, relay_block_size=1)
    a, b = 4 * H.abs().square().flatten(1), 30 * G.abs().square().flatten(1)
    sol = tr.solve(net, replace(TIGHT, kernel=kernel))
    assert_close(1 / sol.worst_nmse - 1, (a * b / (1 + a + b)).sum(1), rtol=1e-5, atol=0)


@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize("blocks", [[1] * 8, [4, 4], [1, 2, 5], [8]])
def test_a_passive_surface_in_physical_units_meets_the_closed_form(blocks, kernel):
    H, G = tr.rayleigh(3, pairs=1, source_antennas=1, relay_antennas=8, destination_antennas=1)
    H, G, direct = 1e-4 * H, 1e-3 * G, 2e-7j
    levels = {"source_power": 1e-3, "destination_noise": 2e-17}
    net = tr.Network(H, G, **levels, direct=direct, passive=True, relay_block_size=blocks)
    paths = [
        h.norm(dim=1) * g.norm(dim=1) for h, g in zip(*(x.flatten(1).split(blocks, 1) for x in (H, G)), strict=True)
    ]
    sol = tr.solve(net, tr.ProjectedGradient(tolerance=1e-4, restarts=1, kernel=kernel), objective="sum_rate")
    assert sol.converged.all()
    assert_close(-sol.history[:, -1], (1 + 5e13 * (abs(direct) + sum(paths)) ** 2).log2(), rtol=3e-4, atol=0)


def test_a_base_station_pours_its_power_like_water():
    gains, nothing = torch.tensor([4, 1, 0.1]).double(), torch.zeros(3, 1, 1)
    direct = gains.sqrt().diag().view(3, 1, 1, 3)
    net = tr.Network(
        torch.zeros(1, 1, 3).double(), nothing, direct=direct, source_power=2, passive=True, base_station=True
    )
    sol = tr.solve(net, replace(TIGHT, restarts=None), objective="sum_rate")
    assert tr.power(net, sol.B, sol.F)[0].tolist() == pytest.approx([1.375, 0.625, 0], abs=1e-3)


@pytest.mark.parametrize("names", ["relays", "repeaters direct", "surface direct", "groups direct station"])
def test_a_design_as_the_start_comes_back_no_worse_and_at_once(names):
    given = arguments("large_relay")
    net = tr.Network(**given | extras_of(given, names))
    first = tr.solve(net, TIGHT)
    again = tr.solve(net, init=first)
    assert again.converged.all() and (again.iterations < 30).all()
    assert_close(again.worst_nmse, first.worst_nmse, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("uneven", "relays loose direct errors"),
        ("two_way_uneven", "relays errors"),
        ("large_relay", "station"),
        ("large_relay", "repeaters direct errors"),
        ("one_way", "surface"),
        ("large_relay", "groups direct errors station"),
    ],
)
@pytest.mark.parametrize("objective", ["max", "min_rate", lambda E: (E[..., 0, -1].imag + E[..., 0, 0].real).exp()])
def test_the_analytic_gradient_is_that_of_the_scoring_model(kind, names, objective):
    given = arguments(kind, 2)
    problem = unit_problem(tr.Network(**given | extras_of(given, names)), objective)
    general = General(problem)
    x = general.varied(range(2, 3)).requires_grad_()
    heard = reception(problem.H, problem.G, *general.design(x), problem.topology, problem.extras)
    E = heard.error_covariance(heard.mmse_receivers())
    expected, (terms, gradient) = (
        problem.objective.from_covariances(E, problem.weights, problem.topology),
        general.terms(x),
    )
    weights = torch.linspace(1, 2, terms.numel()).view_as(terms).double()
    assert_close(terms, expected)
    assert_close(gradient(weights), torch.autograd.grad(expected, x, weights)[0])
