"""The unrolled mode over a step that training would take."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from benchmarks.gradient_modes import Probe
from tests.solvers.gradient.networks import KINDS, arguments, assert_sound, network


@pytest.mark.parametrize(
    ("iterations", "two_way", "objective", "loss"),
    [
        (5, True, "max", "design"),
        (20, False, "max", "value"),
        (20, True, "sum", "design"),
        (40, True, "max", "value"),
        (60, False, "max", "design"),
    ],
)
def test_the_gradient_points_along_the_differences(iterations, two_way, objective, loss):
    probe = Probe((2, 2, 4, 2), 10, 96, 6, two_way=two_way, objective=objective, dtype=torch.complex64)
    solver = tr.ProjectedGradient(max_iterations=iterations)
    _, found, passed = probe.slopes(loss, solver, backward="unroll")
    cosines = torch.cosine_similarity(found, probe.differences(1e-2, solver, backward="unroll")[loss], dim=0)
    assert passed.float().mean() >= 0.75
    assert cosines[passed].median() > 0.99 and (cosines[passed] > 0.9).float().mean() > 0.9


@pytest.mark.parametrize("kind", KINDS)
def test_the_iterations_come_close_to_the_optimum(kind):
    net = network(kind, 6)
    sol = tr.solve(net, tr.ProjectedGradient(max_iterations=150, tolerance=0.05), backward="unroll")
    assert_sound(net, sol)
    assert (sol.mse.amax(-1) / tr.solve(net).mse.amax(-1)).median() < 1.01
    assert (sol.iterations == 150).all() and sol.converged.any() and (sol.history.diff() <= 0).all()


@pytest.mark.parametrize("restarts", [None, 2])
def test_recording_a_gradient_does_not_change_the_design(restarts):
    given, solver = arguments("two_way_overloaded"), tr.ProjectedGradient(max_iterations=8, restarts=restarts)
    plain = tr.solve(tr.Network(**given), solver, backward="unroll")
    given["G"].requires_grad_()
    assert_close(tr.solve(tr.Network(**given), solver, backward="unroll").F, plain.F)


def test_a_loss_whose_worst_user_is_about_to_change_is_flagged():
    # Two users with separate relay antennas and, in the first draw, all but equal links.
    H = (torch.eye(2) * torch.tensor([[1, 1.0001], [1, 1.5]]).unsqueeze(-1)).unsqueeze(-1).requires_grad_()
    net = tr.Network(H, torch.eye(2).unsqueeze(1), source_power=1, relay_power=100)
    sol = tr.solve(net, tr.ProjectedGradient(max_iterations=1), backward="unroll")
    with pytest.warns(RuntimeWarning, match=r"1 of 2 draws.*index 0"):
        sol.worst_nmse.sum().backward()
    assert H.grad[0].abs().max() == 0 > H.grad[1, 0, 0, 0]
