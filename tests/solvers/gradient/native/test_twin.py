"""Every build of the C++ kernel that runs here, against the torch code that defines it."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.solvers.gradient.networks import KINDS, network, unit_problem
from torchrelay.optim.search import Settings
from torchrelay.solvers.gradient.factored import Factored
from torchrelay.solvers.gradient.native.builds import variants
from torchrelay.solvers.gradient.native.kernel import Native

# More draws than any build has lanes, and not a multiple of them, so lanes are refilled and some end idle.
DRAWS = 19
every_kind = pytest.mark.parametrize("kind", KINDS)
both_precisions = pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-8), (torch.complex64, 2e-3)])


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def builds(problem):
    assert "baseline" in variants(), "the native kernel was not built"
    return [Native(problem, variant=variant) for variant in variants()]


def problem_of(kind, dtype=torch.complex128, objective="max"):
    net = network(kind, DRAWS, dtype=dtype)
    weights = torch.linspace(1, 1.4, net.source_power.shape[-1], dtype=dtype.to_real())
    return unit_problem(net, objective, weights)


def assert_near(found, expected, error):
    """Within `error` of each draw's largest entry."""
    size = expected.abs().reshape(len(expected), -1).amax(1).view(-1, *[1] * (expected.ndim - 1))
    assert_close(found.to(expected.dtype) / size, expected / size, rtol=0, atol=error)


@every_kind
@both_precisions
def test_start_terms_and_design(kind, dtype, error):
    problem = problem_of(kind, dtype)
    problem.weights[0, 0] = 0
    _, x, shares, *_ = Factored(problem).extra_starts(1, 0)
    for native in builds(problem):
        assert_near(native.informed_start(), Factored(problem).informed_start(), error)
        (terms, gradient), expected = native.terms(x), Factored(problem).terms(x)
        assert_near(terms, expected[0], error)
        assert_near(gradient(shares), expected[1](shares), error)
        for found, expected in zip(native.scored(x), Factored(problem).scored(x), strict=True):
            assert_near(found, expected, error)


@every_kind
@pytest.mark.parametrize(("objective", "memory"), [("max", 4), ("sum", 3), ("max", 0), ("sum", 1)])
def test_each_iteration_from_the_same_state(kind, objective, memory):
    problem = problem_of(kind, objective=objective)
    starts = Factored(problem).extra_starts(2, 0)
    if memory % 2:
        by_stream = torch.linspace(1, 2, max(problem.topology.streams), dtype=torch.float64)
        problem = replace(problem, weights=problem.weights.unsqueeze(-1) * by_stream)
    for iterations in (0, 1, 2, 3, 5, 8):
        expected = Factored(problem).search(starts, Settings(iterations, 0, memory))
        used = Factored(problem).feasible_set.row_sums(starts.x.abs()) > 0
        for native in builds(problem):
            found = native.search(starts, Settings(iterations, 0, memory))
            assert torch.equal(found.iterations, expected.iterations)
            assert_near(found.scale * used, expected.scale * used, 1e-7)
            for name in ("x", "value", "residual", "multipliers", "history"):
                assert_near(getattr(found, name), getattr(expected, name), 1e-7)


@every_kind
@both_precisions
def test_the_first_step_in_each_precision_and_the_end_by_its_objective(kind, dtype, error):
    problem = problem_of(kind, dtype)
    starts, settings = Factored(problem).extra_starts(1, 0), Settings(500, 2e-3, 4)
    expected = Factored(problem).search(starts, settings)
    for native in builds(problem):
        found = native.search(starts, settings)
        assert_near(found.history[:, :2], expected.history[:, :2], error)
        assert (found.value / expected.value - 1).abs().median() < settings.tolerance
        assert (found.residual < settings.tolerance).all()
        assert_close(found.iterations.double().median(), expected.iterations.double().median(), rtol=0.2, atol=0)


@pytest.mark.parametrize("kind", ["uneven", "two_way_uneven"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_search_does_not_depend_on_its_lane_its_neighbours_or_the_threads(kind, dtype, monkeypatch):
    problem = problem_of(kind, dtype)
    starts, settings = Factored(problem).extra_starts(4, 0), Settings(60, 2e-3, 4)
    starts.x[5] = torch.nan
    order = torch.randperm(len(starts.x), generator=torch.Generator().manual_seed(0))
    for native in builds(problem):
        whole = native.search(starts, settings)
        assert whole.residual.isnan().nonzero().tolist() == [[5]]
        for threads, part in ((1, order), (3, order), (2, order[:1])):
            monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
            found = native.search(starts.take(part), settings)
            for name in ("x", "value", "iterations"):
                assert_close(getattr(found, name), getattr(whole, name)[part], rtol=0, atol=0, equal_nan=True)
