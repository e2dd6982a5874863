"""The optimizer alone: the largest of some quadratics within nested limits, against CVXPY and its differences."""

import ast
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

from torchrelay import optim
from torchrelay.optim.feasible import FeasibleSet, Part
from torchrelay.optim.formulation import by_autograd
from torchrelay.optim.implicit import Optimum, implicit_gradient, lagrangian, polish
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.momentum import momentum
from torchrelay.optim.race import Effort, Racer, race
from torchrelay.optim.search import Settings, Starts

DRAWS, TERMS, BLOCKS, COLUMNS = 3, 4, 2, 3
SIZE = BLOCKS * COLUMNS


@dataclass(frozen=True)
class Quadratics(Racer):
    """`max_t |A_t x - b_t|^2`, with a limit on each entry's square, on each block's energy and on the total."""

    A: torch.Tensor
    b: torch.Tensor
    most: torch.Tensor

    @cached_property
    def feasible_set(self):
        limits = [self.most[:, i, None].expand(-1, groups) for i, groups in enumerate([SIZE, BLOCKS, 1])]
        return FeasibleSet((Part((BLOCKS, 1, COLUMNS, 1), torch.ones(BLOCKS).double(), tuple(limits)),))

    def __len__(self):
        return len(self.A)

    def starts(self, numbers, settings):
        x = torch.cat([torch.arange(SIZE).add(number).cos().double().expand(len(self), -1) for number in numbers]) / 4
        starts = Starts.at(x, x.new_full((len(x), TERMS), 1 / TERMS))
        return starts._replace(draws=starts.draws % len(self))

    def smooth_starts(self, number):
        return self.starts(range(number, number + 1), SETTINGS)

    def best(self, settings):
        return race(self, Effort(3, 3), settings)

    def take(self, draws):
        return Quadratics(self.A[draws], self.b[draws], self.most[draws])

    def terms(self, x):
        return by_autograd(lambda x: ((self.A @ x[:, None, :, None]).squeeze(-1) - self.b).square().sum(-1), x)


def moved(t):
    """Seeded problems, with their data moved by `t` along fixed directions."""
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(3), dtype=torch.float64)
    A, dA = normal(2, DRAWS, TERMS, SIZE, SIZE)
    b, db = normal(2, DRAWS, TERMS, SIZE)
    b = b + A @ torch.tensor([1.5, 1, 0.2, 0.9, 0.3, 0.1]).double()
    most = torch.tensor([0.4, 0.6, 0.9]).double() * (1 + t.view(-1, 1) * normal(DRAWS, 3))
    return Quadratics(A + t.view(-1, 1, 1, 1) * dA, b + t.view(-1, 1, 1) * db, most)


def by_cvxpy(problem):
    found = []
    for A, b, most in zip(problem.A.numpy(), problem.b.numpy(), problem.most.numpy(), strict=True):
        x = cp.Variable(SIZE)
        limits = [cp.abs(x) <= most[0] ** 0.5, cp.norm(x) <= most[2] ** 0.5]
        limits += [cp.norm(x[i : i + COLUMNS]) <= most[1] ** 0.5 for i in range(0, SIZE, COLUMNS)]
        worst = cp.max(cp.hstack([cp.norm(A[t] @ x - b[t]) for t in range(TERMS)]))
        found.append([cp.Problem(cp.Minimize(worst), limits).solve("SCS", eps=1e-11) ** 2, *x.value])
    found = torch.tensor(found)
    return found[:, 0], found[:, 1:]


ZERO, SETTINGS = torch.zeros(DRAWS).double(), Settings(500, 1e-4, 6)
STARTS = Starts.at(torch.full((DRAWS, SIZE), 0.2).double(), torch.full((DRAWS, TERMS), 1 / TERMS).double())


def solved(problem):
    return polish(problem, lbfgs(problem, STARTS, SETTINGS), SETTINGS)


def test_it_imports_nothing_of_relays():
    sources = [ast.parse(path.read_text()) for path in Path(optim.__file__).parent.glob("*.py")]
    modules = {node.module for source in sources for node in ast.walk(source) if isinstance(node, ast.ImportFrom)}
    assert {name.split(".")[1] for name in modules if name.startswith("torchrelay")} == {"optim", "utils"}


def test_each_method_finds_the_optimum():
    problem = moved(ZERO)
    (value, x), fine = by_cvxpy(problem), solved(problem)
    assert_close(fine.value, value, rtol=1e-8, atol=0)
    assert_close(fine.x, x, rtol=0, atol=1e-5)
    optimum = Optimum.of(problem, fine)
    assert all(flags.any() and not flags.all() for flags in optimum.active[0][:2]) and optimum.active[0][2].any()
    assert (optimum.tied.sum(1) > 1).any() and not optimum.tied.all()

    raced = problem.best(SETTINGS)
    assert raced.converged(SETTINGS).all()
    assert_close(raced.value, value, rtol=3e-4, atol=0)
    with torch.no_grad():
        assert_close(momentum(problem, STARTS, Settings(400, 0, 0)).value, value, rtol=1e-3, atol=0)


def test_the_gradients_of_the_value_and_of_the_point():
    t, v, step = ZERO.clone().requires_grad_(), torch.linspace(-1, 2, SIZE).double(), 1e-4
    (value_up, x_up), (value_down, x_down) = (by_cvxpy(moved(ZERO + sign * step)) for sign in (1, -1))
    optimum, problem = Optimum.of(moved(ZERO), solved(moved(ZERO))), moved(t)
    (found,) = torch.autograd.grad(lagrangian(problem, optimum).sum(), t, retain_graph=True)
    assert_close(found, (value_up - value_down) / (2 * step), rtol=1e-4, atol=0)

    x = optimum.x.clone().requires_grad_()
    loss = problem.feasible_set.hold(x, optimum.active) @ v
    cotangent, at_fixed_x = torch.autograd.grad(loss.sum(), (x, t), retain_graph=True)
    (through_x,), error = implicit_gradient(problem, optimum, cotangent, [t], torch.ones(DRAWS).double())
    assert error.max() < 1e-2
    assert_close(at_fixed_x + through_x, (x_up - x_down) @ v / (2 * step), rtol=1e-3, atol=0)


def test_momentum_is_differentiable_through_its_steps():
    def loss(t):
        return momentum(moved(t), STARTS, Settings(12, 0, 0)).x.cumsum(1).sum(1)

    t = ZERO.clone().requires_grad_()
    (found,) = torch.autograd.grad(loss(t).sum(), t)
    assert_close(found, (loss(ZERO + 1e-7) - loss(ZERO - 1e-7)).detach() / 2e-7, rtol=1e-4, atol=0)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_a_projected_point_is_feasible_and_stays_under_its_own_flags(levels):
    """Or a search would stall there, with every step a jump."""
    (part,) = moved(ZERO).take(torch.zeros(500, dtype=torch.int64)).feasible_set.parts
    feasible, generator = FeasibleSet((part._replace(limits=part.limits[-levels:]),)), torch.Generator().manual_seed(0)
    x, flags = torch.zeros(500, SIZE).double(), feasible.touching(torch.zeros(500, SIZE).double(), 0)
    for _ in range(3):
        x, flags = feasible.project(x + 0.3 * torch.randn(x.shape, generator=generator, dtype=x.dtype), flags)
        assert not any(past.any() for past in feasible.touching(x, -1e-12)[0])
        assert_close(feasible.project(x, flags)[0], x)
    assert all(0 < each.float().mean() < 1 for each in flags[0])
