"""The unrolled mode: the exact derivative of the steps that ran."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from benchmarks.gradient_modes import Probe, relative_errors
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
def test_every_draw_has_the_derivative_of_its_steps(iterations, two_way, objective, loss):
    probe = Probe((2, 2, 4, 2), 10, 24, 2, two_way=two_way, objective=objective)
    solver = tr.ProjectedGradient(max_iterations=iterations)
    _, found, passed = probe.slopes(loss, solver, backward="unroll")
    assert passed.all()
    assert relative_errors(found, probe.differences(1e-8, solver, backward="unroll")[loss]).max() < 1e-3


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


@pytest.mark.parametrize(
    ("solver", "backward"), [(None, "unroll"), (None, "implicit"), (None, "envelope"), (tr.Naive(), None)]
)
def test_a_start_that_gets_no_gradient_is_named_with_the_remedy(solver, backward):
    net = network("one_way")
    start = tr.solve(net, tr.Naive())
    F = start.F.clone().requires_grad_()
    with pytest.warns(tr.GradientWarning, match="init requires a gradient.*backward='unroll'.*max_iterations=20"):
        tr.solve(net, solver, init=(start.B, F), backward=backward)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tr.solve(net, solver, init=start, backward=backward)
        with torch.no_grad():
            tr.solve(net, solver, init=(start.B, F), backward=backward)
        tr.solve(
            net, tr.ProjectedGradient(max_iterations=20), init=(start.B, F), backward="unroll"
        ).mse.sum().backward()
    assert F.grad.flatten(1).any(1).all()
