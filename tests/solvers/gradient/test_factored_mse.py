"""The search's own value and gradient, in both algebras."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import KINDS, network
from torchrelay.model.unit_form import design_scales, unit_channels
from torchrelay.solvers.factors import by_sender, from_design, to_design
from torchrelay.solvers.gradient.algebra import Dense, Lanes, from_tiles, to_tiles
from torchrelay.solvers.gradient.factored_mse import Constants, evaluate
from torchrelay.solvers.gradient.packing import factor_shape, pack_constants, pack_factors, unpack_factors
from torchrelay.solvers.starts import dominant_directions, informed_factors


def unit_problem(net):
    H, G = unit_channels(net)
    return tr.Problem(H, G, torch.ones_like(net.source_power), net.topology, "max", None, "unroll")


@pytest.mark.parametrize("algebra", [Dense, Lanes])
@pytest.mark.parametrize("kind", KINDS)
def test_value_is_the_models_and_gradient_is_autograds(kind, algebra, device):
    problem = unit_problem(network(kind, 16, device=device))
    generator = torch.Generator().manual_seed(0)
    x = pack_factors(problem, informed_factors(problem))
    x = x + 0.2 * (x != 0) * torch.randn(x.shape, generator=generator, dtype=x.dtype).to(device)
    x.requires_grad_()
    c = torch.rand(problem.weights.shape, generator=generator, dtype=x.dtype).to(device)
    exact = by_sender(problem.mse(*to_design(problem, unpack_factors(problem, x))), problem)

    constants = Constants(*(to_tiles(values, algebra.lanes) for values in pack_constants(problem)[0]))
    mse, gradient = evaluate(algebra, constants, to_tiles(x.view(16, *factor_shape(problem)), algebra.lanes))
    assert_close(from_tiles(mse), exact, rtol=1e-10, atol=0)
    (expected,) = torch.autograd.grad((c * exact).sum(), x)
    assert_close(from_tiles(gradient(to_tiles(c, algebra.lanes))).view_as(x), expected, rtol=1e-8, atol=1e-10)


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
