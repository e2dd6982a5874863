"""The search's own value and gradient."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import KINDS, network, unit_problem
from torchrelay.model.problem import design_scales
from torchrelay.model.signal import reception
from torchrelay.optim.implicit import Optimum
from torchrelay.optim.search import Settings
from torchrelay.solvers.factors import by_sender, from_design, to_design
from torchrelay.solvers.gradient.factored import Factored
from torchrelay.solvers.gradient.factored_mse import FactoredMse
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.solvers.starts import dominant_directions


@pytest.mark.parametrize("kind", KINDS)
def test_value_is_the_models_and_gradient_is_autograds(kind, device):
    problem = unit_problem(network(kind, 16, device=device))
    generator = torch.Generator().manual_seed(0)
    x = Factored(problem).smooth_start()
    x = x + 0.2 * (x != 0) * torch.randn(x.shape, generator=generator, dtype=x.dtype).to(device)
    x.requires_grad_()
    used = problem.topology.precoder_mask(device)[:, 0]
    c = torch.rand(len(x), *used.shape, generator=generator, dtype=x.dtype).to(device) * used
    heard = reception(problem.H, problem.G, *Factored(problem).design(x), problem.topology)
    exact = by_sender(heard.error_covariance(heard.mmse_receivers()).diagonal(dim1=2, dim2=3).real, problem)

    mse, gradient = FactoredMse(problem).mse(x)
    assert_close(mse * used, exact * used, rtol=1e-10, atol=0)
    (expected,) = torch.autograd.grad((c * exact).sum(), x)
    assert_close(gradient(c), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("kind", ["one_way", "two_way"])
def test_an_optimal_design_survives_factoring(kind):
    net = network(kind)
    sol = tr.solve(net, tr.ProjectedGradient(tolerance=1e-10, memory=20, restarts=0))
    problem, (B_scale, F_scale, _) = unit_problem(net), design_scales(net)
    factors, _ = from_design(problem, sol.B / B_scale, sol.F / F_scale)
    assert_close(to_design(problem, factors)[1] * F_scale, sol.F, rtol=0, atol=1e-3 * float(sol.F.abs().max()))


def test_dominant_directions_are_the_leading_singular_vectors():
    generator = torch.Generator().manual_seed(0)
    V = torch.linalg.qr(torch.randn(5, 1, 4, 4, generator=generator, dtype=torch.complex128)).Q
    A = torch.tensor([3, 1.5, 0.3, 0.1]).view(4, 1) * V.mH
    found = dominant_directions(A, torch.ones(1, 4, 2, dtype=torch.bool))
    assert ((V.mH @ found).diagonal(dim1=-2, dim2=-1).abs() > 0.999).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("objective", ["max", "sum"])
def test_the_analytic_gradient_in_the_data_is_that_of_autograd(kind, objective):
    net = network(kind)
    formulation = Factored(unit_problem(net, objective, torch.linspace(1, 2, net.topology.nodes)))
    outcome = formulation.search(formulation.at(formulation.varied(range(2, 3))), Settings(3, 0, 2))
    optimum = Optimum.of(formulation, outcome)
    assert_close(formulation.value_gradients(optimum), RelayFormulation.value_gradients(formulation, optimum))
