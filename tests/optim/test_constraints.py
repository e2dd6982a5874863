"""The optimizer alone, in any units and from zero: the largest of some quadratics under constraints, against CVXPY."""

from dataclasses import dataclass, replace
from functools import cache, partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchrelay.optim.backward import with_gradient
from torchrelay.optim.feasible import FeasibleSet, Part
from torchrelay.optim.formulation import Formulation, by_autograd
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.optimize import optimize
from torchrelay.optim.search import Settings, Starts
from torchrelay.optim.sets import Box
from torchrelay.optim.stated import VALUE, Stated, named

DRAWS, TERMS, SIZE, SETTINGS = 3, 3, 5, Settings(2000, 2e-3, 4)


@dataclass(frozen=True)
class Free(Formulation):
    """One function of one real number."""

    function: object
    feasible_set = FeasibleSet((Part((1, 1, 1, 1), torch.ones(1).double(), ()),))

    def take(self, draws):
        return self

    def terms(self, x):
        return by_autograd(self.function, x)


@pytest.mark.parametrize(("factor", "offset"), [(1, 1), (1, 0), (1e-9, 1), (1e9, 0), (1, 1e6), (1, -1)])
def test_a_parabola_takes_a_few_iterations_from_anywhere(factor, offset):
    x = torch.tensor([[0], [-1], [1e-7], [1], [30]]).double()
    found = lbfgs(Free(lambda x: factor * ((x - 1).square() + offset)), Starts.at(x, torch.ones_like(x)), SETTINGS)
    assert found.converged(SETTINGS).all() and found.iterations.max() < 100
    assert_close(found.x, torch.ones_like(x), rtol=0, atol=1e-3)


def moved(t):
    """Seeded data, moved by `t` along fixed directions."""
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    A, b, C = (x + t.view(-1, *[1] * (x.ndim - 1)) * dx for x, dx in (normal(2, DRAWS, *shape) for shape in SHAPES))
    return A, b + A.sum(-1), C


SHAPES = (TERMS, SIZE, SIZE), (TERMS, SIZE), (3, SIZE)


def stated(t, objective_unit=1, constraint_units=1):
    """`max_t |A_t x - b_t|^2` under `C x <= 0.3` and `|x|^2 <= 1.5`, from a start at zero."""

    def objective(x, data):
        return objective_unit * ((data[0] @ x["x"][:, None, :, None])[..., 0] - data[1]).square().sum(-1)

    def subject_to(x, data):
        energy = x["x"].square().sum(1, keepdim=True)
        return constraint_units * torch.cat([(data[2] @ x["x"][..., None])[..., 0] - 0.3, energy - 1.5], 1)

    box, like = Box(SIZE, -0.7, 9), torch.zeros(DRAWS, 0).double()
    init = {"x": torch.zeros(DRAWS, SIZE).double()}
    drawn, layout = named({"data": moved(t), "bounds": {"x": box.bounds(like)}, "init": init, "like": like})
    problem = Stated(objective, subject_to, {"x": box}, drawn, layout, columns=(TERMS, 4))
    return replace(problem, learned=frozenset(name for name, x in drawn.items() if x.requires_grad))


@cache
def by_cvxpy(t):
    found = []
    for A, b, C in zip(*(x.numpy() for x in moved(torch.full((DRAWS,), t, dtype=torch.float64))), strict=True):
        x = cp.Variable(SIZE)
        worst = cp.max(cp.hstack([cp.norm(A[i] @ x - b[i]) for i in range(TERMS)]))
        problem = cp.Problem(cp.Minimize(worst), [C @ x <= 0.3, cp.norm(x) <= 1.5**0.5, x >= -0.7])
        found.append([problem.solve("SCS", eps=1e-11) ** 2, *x.value])
    return torch.tensor(np.array(found))[:, 0], torch.tensor(np.array(found))[:, 1:]


@pytest.mark.parametrize(("unit", "units"), [(1, [1] * 4), (1e-9, [1e9, 1, 1e-9, 1e9]), (1e9, [1e-9] * 4)])
def test_the_optimum_and_both_gradients_in_any_units(unit, units):
    t, v, step = torch.zeros(DRAWS).double().requires_grad_(), torch.linspace(-1, 2, SIZE).double(), 1e-4
    problem = stated(t, unit, torch.tensor(units).double())
    rough = optimize(problem, SETTINGS, None, "implicit", recording=False)
    assert rough.converged.all() and (problem.terms(rough.outcome.x)[0][:, TERMS:] <= 0).all()
    assert_close(rough.outcome.value / unit, by_cvxpy(0)[0], rtol=3e-3, atol=0)

    found = optimize(problem, SETTINGS, None, "implicit", recording=True)
    active = found.outcome.multipliers * torch.tensor([unit] * TERMS + units) / unit > 1e-3
    assert (active[:, :TERMS].sum(1) > 1).any() and active[:, TERMS:].any(1).all() and not active[:, TERMS:].all()
    with torch.no_grad():
        outputs = problem.outputs(found.outcome.x) | {VALUE: found.outcome.value}
    x, value = with_gradient(found, outputs, found.reliable).values()
    assert_close(x, by_cvxpy(0)[1], rtol=0, atol=1e-4)
    (value_up, x_up), (value_down, x_down) = by_cvxpy(step), by_cvxpy(-step)
    for loss, change in (value / unit, value_up - value_down), (x @ v, (x_up - x_down) @ v):
        (gradient,) = torch.autograd.grad(loss.sum(), t, retain_graph=True)
        assert_close(gradient, change / (2 * step), rtol=2e-3, atol=0)
