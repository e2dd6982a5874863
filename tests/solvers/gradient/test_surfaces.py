"""Passive surfaces at high power, and their informed starts."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, extras_of, unit_problem
from torchrelay.solvers.gradient.continuation import DISCOUNT, DiscountedError
from torchrelay.solvers.gradient.general import General


def downlink(users, antennas, elements, power, draws=4, **keywords):
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.complex128)
    H, G = normal(draws, 1, elements, antennas), normal(draws, users, 1, elements)
    return tr.Network(H, G, source_power=power, passive=True, base_station=True, **keywords)


def total_channel(net, F):
    """`(n, users, antennas)`."""
    return net.G[:, :, 0] @ torch.stack([torch.block_diag(*blocks) for blocks in F]) @ net.H[:, 0]


def least_worst_mse(A, power):
    """By uplink-downlink duality: the fixed point at which the dual uplink's SINRs are equal."""
    q = torch.full(A.shape[:2], power / A.shape[1], dtype=torch.float64)
    for _ in range(50):
        scaled = q.sqrt().unsqueeze(-1) * A
        mse = torch.linalg.inv(scaled @ scaled.mH + torch.eye(A.shape[1])).diagonal(dim1=1, dim2=2).real
        q = q * mse / (1 - mse)
        q = q * power / q.sum(1, keepdim=True)
    return mse.amax(1)


@pytest.mark.parametrize("size", [1, 4])
def test_as_many_users_as_antennas_at_high_power_take_few_iterations(size):
    net = downlink(5, 5, 32, 1000, relay_block_size=size)
    quick, gentle = tr.solve(net, tr.ProjectedGradient(restarts=0)), downlink(5, 5, 32, 0.1, relay_block_size=size)
    assert quick.converged.all() and (quick.iterations < 200).all()
    assert_close(quick.worst_nmse, least_worst_mse(total_channel(net, quick.F), 1000), rtol=5e-3, atol=0)
    # The surface for a low power, where the search is easy, with the best precoders for the high one.
    easy = least_worst_mse(total_channel(net, tr.solve(gentle).F), 1000)
    assert (tr.solve(net).worst_nmse < 1.01 * easy).all()


def test_the_sum_rate_at_high_power_beats_zero_forcing_on_the_surface_for_a_low_one():
    net = downlink(4, 4, 64, 1000)
    A = total_channel(net, tr.solve(downlink(4, 4, 64, 0.1), objective="sum_rate").F)
    costs = torch.linalg.inv(A @ A.mH).diagonal(dim1=1, dim2=2).real
    found = tr.solve(net, objective="sum_rate")
    assert (tr.rate(net, found.B, found.F).sum(1) > 0.998 * (1 + 250 / costs).log2().sum(1)).all()


@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize(("size", "iterations"), [(1, 0), (4, 8), (16, 8)])
def test_one_antenna_at_each_end_starts_at_the_closed_form_or_a_few_steps_from_it(size, iterations, kernel):
    net = downlink(1, 1, 16, 0.01, relay_block_size=size, direct=2j)
    h, g = (x.reshape(4, -1, size).norm(dim=2) for x in (net.H, net.G))
    found = tr.solve(net, tr.ProjectedGradient(iterations, restarts=0, kernel=kernel))
    assert_close(1 / found.worst_nmse - 1, 0.01 * (2 + (h * g).sum(1)) ** 2, rtol=0.01, atol=0)


def test_three_pairs_align_their_interference_and_keep_all_streams():
    """The surface has more phases than the 24 complex paths of interference need, so no error has a floor."""
    H, G = tr.rayleigh(4, pairs=3, source_antennas=2, relay_antennas=64, destination_antennas=2, seed=0)
    assert (tr.solve(tr.Network(H, G, source_power=1e4, passive=True), objective="sum").mse.sum(1) < 0.05).all()


@pytest.mark.parametrize("limits", [{}, {"source_antenna_power": 3}])
@pytest.mark.parametrize("names", ["surface direct errors", "groups station"])
def test_every_design_has_a_point_and_its_gradient_is_that_of_autograd(names, limits):
    given = arguments("large_relay", 2)
    problem = unit_problem(tr.Network(**given | extras_of(given, names), **limits))
    general = General(problem)
    design = general.design(general.varied(range(7, 8)))
    assert_close(general.design(general.point(*design)[0]), design)
    x = general.varied(range(3, 4)).requires_grad_()
    assert_close(general.design(general.plain(x)), general.design(x))
    terms, gradient = general.terms(x)
    assert_close(gradient(torch.ones_like(terms)), torch.autograd.grad(problem.mse(*general.design(x)).sum(), x)[0])


def test_the_discounted_error_is_the_mse_at_a_higher_sinr():
    problem = unit_problem(downlink(2, 2, 4, 1, draws=1))
    sinr = torch.tensor([[0.001, 3]], dtype=torch.float64, requires_grad=True)
    E = (1 / (1 + sinr)).view(1, 2, 1, 1).to(torch.complex128)
    terms, gradient = DiscountedError("discounted").with_gradient(E, problem.weights, problem.topology)
    assert_close(terms, (1 / (1 + sinr / (1 - DISCOUNT))).sum(1, keepdim=True))
    assert_close(gradient(torch.ones_like(terms)), torch.autograd.grad(terms.sum(), E)[0])
