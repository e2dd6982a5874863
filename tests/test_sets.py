"""`Designs` holds every design within a network's limits, and no other."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, extras_of
from tests.solvers.problems import normal, squared

ONE = tr.ProjectedGradient(restarts=0)
NETWORKS = [
    ("one_way", ""),
    ("two_way_uneven", "loose errors"),
    ("uneven", "relays direct"),
    ("one_way", "repeaters tight"),
    ("one_way", "station surface direct"),
    ("large_relay", "groups"),
]
every_network = pytest.mark.parametrize(("kind", "names"), NETWORKS)


def network(kind, names, dtype=torch.complex128):
    given = arguments(kind, 2, dtype=dtype)
    return tr.Network(**given | extras_of(given, names))


def over_designs(objective, net, data=None, **keywords):
    return tr.minimize(objective, {"d": tr.sets.Designs(net)}, net if data is None else data, **keywords)


@every_network
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_worst_error_is_that_of_solve(kind, names, dtype):
    net = network(kind, names, dtype)
    found = over_designs(lambda x, net: tr.mse(net, *x["d"]), net, solver=tr.ProjectedGradient(restarts=3))
    assert found.converged.all() and (found.value < 1.03 * tr.solve(net).mse.amax(1)).all()
    assert_close(tr.project(net, *found.x["d"]), found.x["d"])


@every_network
def test_it_reaches_any_design_and_a_start_comes_back_as_it_is(kind, names):
    net = network(kind, names)
    naive = tr.solve(net, tr.Naive())
    B, F = tr.project(net, 0.5 * normal(*naive.B.shape), 0.3 * normal(*naive.F.shape, seed=1))

    def distance(x, target):
        return sum(squared(a - b).flatten(1).sum(1) for a, b in zip(x["d"], target, strict=True))

    found = over_designs(distance, net, (B, F), solver=tr.ProjectedGradient(memory=10, restarts=1))
    assert_close(found.x["d"], (B, F), rtol=0, atol=1e-3)
    assert_close(over_designs(distance, net, (B, F), solver=tr.ProjectedGradient(0), init={"d": (B, F)}).x["d"], (B, F))


def test_a_solution_can_be_the_start_and_zero_too():
    net = network("one_way", "")
    solution = tr.solve(net)
    for init in solution, (0 * solution.B, 0 * solution.F):
        found = over_designs(lambda x, net: tr.mse(net, *x["d"]), net, init={"d": init})
        assert_close(found.value, solution.mse.amax(1), rtol=1e-2, atol=0)


@pytest.mark.parametrize(("kind", "names"), [NETWORKS[0], NETWORKS[4]])
def test_the_gradients_reach_the_network_and_its_limits(kind, names):
    given = arguments(kind, 2)
    given |= extras_of(given, names)

    def losses(t, solver, **keywords):
        net = tr.Network(**given | {"H": given["H"] + t[0] * normal(*given["H"].shape), "source_power": 5 + t[1]})
        limit = 3.5 + t[2]
        found = over_designs(
            lambda x, net: tr.mse(net, *x["d"]),
            net,
            subject_to=lambda x, net: tr.power(net, *x["d"])[0].sum(1) - limit - 0.2 * net.source_power[:, 0],
            solver=solver,
            **keywords,
        )
        return found, [found.value.sum(), tr.power(net, *found.x["d"])[0][:, 0].sum()]

    t = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    found, ours = losses(t, ONE)
    init, step = {"d": tuple(x.detach() for x in found.x["d"])}, 2e-3 * torch.tensor([1, 5, -3]).double()
    up, down = (losses(sign * step, tr.ProjectedGradient(1000, 1e-12, 30), init=init)[1] for sign in (1, -1))
    for loss, above, below in zip(ours, up, down, strict=True):
        assert_close(torch.autograd.grad(loss, t, retain_graph=True)[0] @ step, (above - below) / 2, rtol=2e-2, atol=0)


@pytest.mark.parametrize(("kind", "names"), [NETWORKS[0], NETWORKS[4]])
def test_unrolled_steps_are_differentiable_with_their_start(kind, names):
    given = arguments(kind, 1)
    given |= extras_of(given, names)

    def value(t):
        net = tr.Network(**given | {"H": given["H"] + t * normal(*given["H"].shape), "source_power": 5 + t})
        return over_designs(
            lambda x, net: tr.mse(net, *x["d"]), net, solver=tr.ProjectedGradient(2), backward="unroll"
        ).value

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert_close(torch.autograd.grad(value(t), t)[0], (value(t + 1e-6) - value(t - 1e-6))[0] / 2e-6, rtol=1e-4, atol=0)


def test_a_constraint_may_repeat_a_limit():
    net = network("one_way", "", torch.complex64)
    found = over_designs(
        lambda x, net: tr.mse(net, *x["d"]), net, subject_to=lambda x, net: tr.power(net, *x["d"])[1] - 40, solver=ONE
    )
    assert_close(found.value, tr.solve(net).mse.amax(1), rtol=1e-2, atol=0)
