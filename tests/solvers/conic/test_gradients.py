"""Gradients through the conic steps."""

from dataclasses import replace

import diffcp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.conic.physics import SHORT_SOLVERS, channels, gaussian, network, uneven

every_solver = pytest.mark.parametrize("solver", SHORT_SOLVERS.values(), ids=SHORT_SOLVERS)


def probe(x, seed):
    noise = gaussian(seed, *x.shape)
    return noise if x.is_complex() else noise.real


def assert_matches_differences(function, inputs, step=1e-5):
    """Compare each output's derivative along one random direction of all inputs, each of which must get a gradient."""
    leaves = [x.clone().requires_grad_() for x in inputs]
    directions = [probe(x, i) * x.abs().max() for i, x in enumerate(inputs)]
    sol = function(*leaves)
    up, down = (function(*(x + h * d for x, d in zip(inputs, directions, strict=True))) for h in (step, -step))
    for name in ("B", "F", "W", "mse", *(["predicted_mse"] if sol.predicted_mse is not None else [])):
        here, above, below = ((probe(getattr(s, name), 99) * getattr(s, name)).real.sum() for s in (sol, up, down))
        gradients = torch.autograd.grad(here, leaves, retain_graph=True)
        slope = sum((g.conj() * d).real.sum() for g, d in zip(gradients, directions, strict=True))
        assert slope != 0, name
        assert slope.item() == pytest.approx((above - below).item() / (2 * step), rel=1e-3), name
    assert sol.gradient_reliable.all()


@every_solver
@pytest.mark.parametrize(
    ("two_way", "objective", "relay", "warm"),
    [(False, "max", 4, False), (True, "max", 4, False), (False, "sum", 6, True), (True, "sum", 4, True)],
)
def test_gradients_match_central_differences(solver, two_way, objective, relay, warm):
    arguments = uneven(two_way, relay)
    names = "source_power", "relay_power", "relay_noise", "destination_noise"
    weights = torch.tensor([1.0, 2.1, 0.9, 1.8], dtype=torch.float64)[: 4 if two_way else 2]
    inputs = [*arguments["H"], *arguments["G"], *(arguments[name] for name in names), weights]
    if warm:
        inputs += [0.3 * gaussian(5, len(weights), 3, 2), gaussian(6, relay, relay)]
        if getattr(solver, "relay_step", None) == "covariance":  # It has no use for a start of F.
            inputs.pop()

    if getattr(solver, "relay_step", None) == "joint" and solver.form == "socp":
        # Its two-way source steps are ill-conditioned here, and differences need exact values. The gradient does not.
        exact = replace(solver, solver_args={"eps": 1e-14, "max_iters": 100_000})
    else:
        exact = solver

    def function(*x):
        net = tr.Network(**arguments | {"H": x[:2], "G": x[2:4]} | dict(zip(names, x[4:8], strict=True)))
        init = (*x[9:], torch.eye(relay))[:2] if warm else None
        return tr.solve(net, solver if x[0].requires_grad else exact, objective=objective, weights=x[8], init=init)

    assert_matches_differences(function, inputs)


@pytest.mark.parametrize("form", ["socp", "dual"])
@pytest.mark.parametrize("two_way", [False, True])
def test_gradients_match_on_converged_draws(two_way, form):
    def function(H, G):
        net = tr.Network(H, G, source_power=10, relay_power=100, two_way=two_way)
        sol = tr.solve(net, tr.Alternating(form, tolerance=1e-2, start="random"))
        assert sol.converged.all()
        return sol

    assert_matches_differences(function, channels(1))


def channel_gradient(H, G, solver, scale=1.0):
    H = H.clone().requires_grad_()
    sol = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), solver)
    (scale * (sol.mse.sum() + sol.F.real.sum())).backward()
    return H.grad


@pytest.mark.parametrize("form", ["socp", "dual"])
def test_a_tiny_loss_has_a_tiny_gradient_not_none(form):
    H, G = channels(1)
    solver = SHORT_SOLVERS[form]
    gradient = channel_gradient(H, G, solver)
    assert gradient.abs().max() > 0.01
    assert_close(1e14 * channel_gradient(H, G, solver, 1e-14), gradient)


@every_solver
def test_single_precision_gives_the_same_gradient(solver, device):
    H, G = channels(1)
    single = channel_gradient(H.to(device, torch.complex64), G.to(device, torch.complex64), solver)
    assert single.abs().max() > 0.01
    assert_close(single.cpu(), channel_gradient(H, G, solver).to(torch.complex64), rtol=1e-3, atol=1e-3)


@every_solver
@pytest.mark.filterwarnings("error:.*no reliable gradient")
def test_gradients_are_finite_for_identity_and_rank_one_channels(solver):
    eye = torch.eye(2, dtype=torch.complex128).expand(1, 2, 2, 2)
    H, G = (torch.cat([eye, x[..., :1] @ x[..., :1, :]]) for x in channels(1, relay=2))

    def total(H):
        return tr.solve(tr.Network(H, G, source_power=10, relay_power=100), solver).mse.sum(-1)

    (gradient,) = torch.autograd.grad(total(H.requires_grad_()).sum(), H)
    assert gradient.abs().max() < 1e3
    # Scaling keeps the singular values equal or zero, so in that direction differences can judge the gradient.
    slopes = (gradient.conj() * H).real.sum((1, 2, 3))
    assert (slopes < -0.01).all()
    assert_close(slopes, (total(H.detach() * (1 + 1e-5)) - total(H.detach() * (1 - 1e-5))) / 2e-5, rtol=1e-4, atol=0)


def test_dependent_channels_at_a_large_relay_pass_on_no_gradient():
    H, G = channels(2, relay=6)
    H[0, 1] = H[0, 0]
    with pytest.warns(RuntimeWarning, match="1 of 2 draws have no reliable gradient"):
        gradient = channel_gradient(H, G, SHORT_SOLVERS["socp"])
    assert gradient.flatten(1).any(1).tolist() == [False, True]


@pytest.mark.parametrize("fault", [np.nan, 1e30])
def test_a_bad_gradient_is_flagged_and_stays_out_of_shared_parameters(fault, monkeypatch):
    def gradient(draws):
        power = torch.tensor(10.0, dtype=torch.float64, requires_grad=True)
        H, G = (x[draws] for x in channels(2))
        sol = tr.solve(tr.Network(H, G, source_power=power, relay_power=100), SHORT_SOLVERS["socp"])
        sol.mse.sum().backward()
        return power.grad, sol.gradient_reliable.tolist()

    alone, _ = gradient([1])
    derive, calls = diffcp.solve_and_derivative, []

    def spoils_the_first_call(**arguments):
        *rest, adjoint = derive(**arguments)
        calls.append(adjoint)

        def spoiled(*incoming):
            dA, db, dc = adjoint(*incoming)
            return fault * dA, db, dc

        return *rest, spoiled if len(calls) == 1 else adjoint

    monkeypatch.setattr(diffcp, "solve_and_derivative", spoils_the_first_call)
    with pytest.warns(RuntimeWarning, match=r"1 of 2 draws have no reliable gradient.*\(index 0\)"):
        shared, reliable = gradient([0, 1])
    assert reliable == [True, True] and alone < 0
    assert_close(shared, alone)


def test_a_step_with_many_minimizers_has_a_gradient_thanks_to_the_second_solve(monkeypatch):
    def function(H, G):
        # The second source is so weak that only its error binds the relay step, which leaves power to spare.
        net = tr.Network(H, G, source_power=[100, 10], relay_power=1000)
        return tr.solve(net, tr.Alternating(max_iterations=1))

    H, G = channels(1)
    assert_matches_differences(function, [H, G])
    monkeypatch.setattr("torchrelay.solvers.conic.least_squares._LEAST_MULTIPLIER", -1.0)  # No second solve.
    sol = function(H.requires_grad_(), G)
    with pytest.warns(RuntimeWarning, match="no reliable gradient"):
        sol.mse.sum().backward()
    assert not H.grad.any()


@every_solver
def test_no_graph_is_kept_without_gradients(solver):
    H, G = channels(1)
    saved = []
    with torch.no_grad(), torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x):
        sol = tr.solve(tr.Network(H.requires_grad_(), G, source_power=10, relay_power=100), solver)
    assert not saved and not sol.mse.requires_grad


def test_implicit_mode_is_refused():
    with pytest.raises(ValueError, match="backward for Alternating must be one of 'unroll'"):
        tr.solve(network(1), tr.Alternating(), backward="implicit")
