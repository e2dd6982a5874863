"""Gradients of problems beyond the paper's, against central differences."""

import pytest
import torch

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, extras_of

SOLVER, EXACT = tr.ProjectedGradient(restarts=0), tr.ProjectedGradient(tolerance=1e-11, memory=20, max_iterations=400)


def logarithms(E):
    return E.diagonal(dim1=2, dim2=3).real.sum(2).log().sum(1)


@pytest.mark.filterwarnings("error:.*no reliable gradient")
@pytest.mark.parametrize(
    ("kind", "names", "objective"),
    [
        ("one_way", "", "sum_rate"),
        ("two_way", "errors", "min_rate"),
        ("one_way", "tight direct", "max"),
        ("one_way", "loose errors", "sum"),
        ("two_way", "loose", logarithms),
    ],
)
def test_every_mode_agrees_with_differences_in_every_input(kind, names, objective):
    given = arguments(kind, 1)
    plain, generator = tr.Network(**given, **extras_of(given, names)), torch.Generator().manual_seed(1)
    tensors = plain.parts()[0]
    directions = {name: tensors[name] * torch.randn(tensors[name].shape, generator=generator) for name in tensors}

    def losses(t, solver, **keywords):
        """`t` is `(draws, inputs)`."""
        steps = dict(zip(tensors, t.unbind(1), strict=True))
        moved = {name: tensors[name] + steps[name].view(-1, *[1] * (x.ndim - 1)) * x for name, x in directions.items()}
        net = tr.Network(**moved, two_way=plain.two_way)
        sol = tr.solve(net, solver, objective=objective, **keywords)
        rates = tr.rate(net, sol.B, sol.F)
        values = {"sum_rate": rates.sum(1), "min_rate": rates.amin(1), "max": sol.worst_nmse, "sum": sol.mse.sum(1)}
        value = values.get(objective, sol.mse.log().sum(1))
        return sol, [value, sol.mse[:, 0], sol.F[:, 0].abs().square().sum(1) + sol.B[:, 0, 0].abs().square().sum(1)]

    t = torch.zeros(1, len(tensors), dtype=torch.float64, requires_grad=True)
    sol, found = losses(t, SOLVER)
    steps = 1e-3 * torch.eye(len(tensors), dtype=torch.float64)
    _, sides = losses(torch.cat([steps, -steps]), EXACT, init=sol.detach())
    expected = [(up - down) / 2e-3 for up, down in (side.chunk(2) for side in sides)]
    found.append(losses(t, SOLVER, backward="envelope")[1][0])
    for loss, slopes, error in zip(found, [*expected, expected[0]], (1e-3, 1e-2, 1e-2, 1e-3), strict=True):
        (gradient,) = torch.autograd.grad(loss.sum(), t, retain_graph=True)
        assert (gradient - slopes).norm() < error * slopes.norm()

    short = tr.ProjectedGradient(max_iterations=5)
    _, sides = losses(1e-4 * torch.cat([steps, -steps]), short, backward="unroll")
    for loss, side in zip(losses(t, short, backward="unroll")[1], sides, strict=True):
        (gradient,), (up, down) = torch.autograd.grad(loss.sum(), t, retain_graph=True), side.chunk(2)
        assert (gradient - (up - down) / 2e-7).norm() < 1e-4 * gradient.norm()


def learnable():
    power = torch.tensor(5.0, requires_grad=True)
    return power, tr.Network(
        **arguments("two_way", 2, dtype=torch.complex64) | {"source_power": power}, g_error_variance=0.1
    )


@pytest.mark.parametrize(
    ("solver", "keywords"),
    [(tr.ProjectedGradient(max_iterations=3), {}), (SOLVER, {"backward": "envelope", "objective": "sum"})],
)
def test_a_draw_that_is_not_stationary_or_a_loss_beyond_the_envelope_passes_on_nothing(solver, keywords):
    power, net = learnable()
    with pytest.warns(RuntimeWarning, match="2 of 2 draws have no reliable gradient"):
        tr.solve(net, solver, **keywords).mse[:, 0].sum().backward()
    assert power.grad == 0


def test_what_has_no_gradient_is_named():
    (power, net), short = learnable(), tr.ProjectedGradient(max_iterations=3, restarts=0)
    with pytest.warns(RuntimeWarning, match="the objective holds tensors that require a gradient"):
        tr.solve(net.detach(), short, objective=lambda E: power * logarithms(E))
