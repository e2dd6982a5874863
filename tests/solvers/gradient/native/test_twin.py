"""Every build of the C++ kernel that runs here, against the torch code that defines it."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import KINDS, arguments, extras_of, unit_problem
from torchrelay.optim.search import Settings
from torchrelay.solvers.gradient.continuation import DiscountedError
from torchrelay.solvers.gradient.native.builds import variants
from torchrelay.solvers.gradient.native.kernel import choose_formulation

# More draws than any build has lanes, and not a multiple of them, so lanes are refilled and some end idle.
DRAWS = 19
FACTORED = [(kind, "", objective) for kind, objective in zip(KINDS, ["max", "sum"] * 4, strict=False)]
GENERAL = [
    ("overloaded", "", "sum_rate"),
    ("two_way_uneven", "loose errors", "min_rate"),
    ("large_relay", "tight direct errors station", "max"),
    ("uneven", "relays loose direct", "max"),
    ("two_way_uneven", "relays errors", "sum"),
    ("one_way", "repeaters direct errors", "min_rate"),
    ("one_way", "surface direct station", "sum_rate"),
    ("uneven", "surface errors", "max"),
    ("large_relay", "groups direct errors", "sum"),
    ("uneven", "surface sources", "sum_rate"),
    ("downlink", "surface sources direct errors station", "sum"),
    ("downlink", "groups direct station", "min_rate"),
]
every_case = pytest.mark.parametrize("case", FACTORED + GENERAL, ids=" ".join)
both_precisions = pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-8), (torch.complex64, 2e-3)])


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def downlink(dtype):
    """More antennas than streams. In all draws but two, the pairs have the same uplink."""
    sizes = {"source_antennas": 4, "relay_antennas": 6, "destination_antennas": 1}
    H, G = tr.rayleigh(DRAWS, pairs=3, **sizes, seed=0, dtype=dtype)
    H[:9], H[11:] = H[:9, :1].clone(), H[11:, :1].clone()
    return {"H": H, "G": G, "source_power": 6, "relay_power": 40}


def twins(case, dtype=torch.complex128):
    """The formulation in torch, and in each build. One user of the first draw has no weight."""
    kind, names, objective = case
    given = downlink(dtype) if kind == "downlink" else arguments(kind, DRAWS, dtype=dtype)
    limits = {"source_antenna_power": 3.2} if "sources" in names else {}
    net = tr.Network(**given | extras_of(given, names.replace("sources", "")), **limits)
    problem = unit_problem(net, objective, torch.linspace(1, 1.4, net.topology.nodes, dtype=dtype.to_real()))
    problem.weights[0, 0] = 0
    assert "baseline" in variants(), "the native kernel was not built"
    native = choose_formulation(problem, "native")
    return choose_formulation(problem, "torch"), [replace(native, variant=variant) for variant in variants()]


def assert_near(found, expected, error):
    """Within `error` of each draw's largest entry."""
    size = expected.abs().reshape(len(expected), -1).amax(1).view(-1, *[1] * (expected.ndim - 1))
    assert_close(found.to(expected.dtype) / size, expected / size, rtol=0, atol=error)


@every_case
@both_precisions
def test_starts_terms_and_design(case, dtype, error):
    plain, builds = twins(case, dtype)
    starts, x = plain.varied(range(6)), plain.varied(range(2, 3))
    shares = torch.linspace(1, 2, DRAWS * plain.term_count, dtype=x.dtype).view(DRAWS, -1)
    for native in builds:
        assert_near(native.varied(range(6)), starts, error)
        assert_near(native.naive_value(), plain.naive_value(), error)
        (terms, gradient), expected = native.terms(x), plain.terms(x)
        assert_near(terms, expected[0], error)
        assert_near(gradient(shares), expected[1](shares), error)
        for found, expected in zip(native.scored(x), plain.scored(x), strict=True):
            assert_near(found, expected, error)


@pytest.mark.parametrize("case", [GENERAL[1], GENERAL[7]], ids=" ".join)
@both_precisions
def test_the_error_that_keeps_all_streams(case, dtype, error):
    plain, builds = twins((*case[:2], DiscountedError("discounted")), dtype)
    x = plain.varied(range(2, 3))
    (expected, gradient), shares = plain.terms(x), torch.ones_like(x[:, :1])
    for native in builds:
        assert_near(native.terms(x)[0], expected, error)
        assert_near(native.terms(x)[1](shares), gradient(shares), error)


@every_case
@pytest.mark.parametrize("memory", [0, 1, 4])
def test_each_iteration_from_the_same_state(case, memory):
    plain, builds = twins(case)
    starts = plain.at(plain.varied(range(2, 4)))
    used = plain.feasible_set.row_sums(starts.x.abs()) > 0
    for iterations in (0, 1, 3, 8):
        expected = plain.search(starts, Settings(iterations, 0, memory))
        for native in builds:
            found = native.search(starts, Settings(iterations, 0, memory))
            assert torch.equal(found.iterations, expected.iterations)
            assert_near(found.scale * used, expected.scale * used, 1e-7)
            for name in ("x", "value", "residual", "multipliers", "history"):
                assert_near(getattr(found, name), getattr(expected, name), 1e-7)


@every_case
@both_precisions
def test_the_first_step_in_each_precision_and_the_end_by_its_objective(case, dtype, error):
    plain, builds = twins(case, dtype)
    starts, settings = plain.at(plain.varied(range(2, 3))), Settings(500, 2e-3, 4)
    expected = plain.search(starts, settings)
    for native in builds:
        found = native.search(starts, settings)
        assert_near(found.history[:, :2], expected.history[:, :2], error)
        assert (found.value / expected.value - 1).abs().median() < settings.tolerance
        assert (found.residual < settings.tolerance).all()
        assert_close(found.iterations.double().median(), expected.iterations.double().median(), rtol=0.2, atol=0)


@pytest.mark.parametrize("case", [FACTORED[2], FACTORED[6], GENERAL[3], GENERAL[8], GENERAL[11]], ids=" ".join)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_search_does_not_depend_on_its_lane_its_neighbours_or_the_threads(case, dtype, monkeypatch):
    plain, builds = twins(case, dtype)
    starts, settings = plain.at(plain.varied(range(4))), Settings(60, 2e-3, 4)
    starts.x[5] = torch.nan
    order = torch.randperm(len(starts.x), generator=torch.Generator().manual_seed(0))
    for native in builds:
        whole = native.search(starts, settings)
        assert whole.residual.isnan().nonzero().tolist() == [[5]]
        for threads, part in ((1, order), (3, order), (2, order[:1])):
            monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
            found = native.search(starts.take(part), settings)
            for name in ("x", "value", "iterations"):
                assert_close(getattr(found, name), getattr(whole, name)[part], rtol=0, atol=0, equal_nan=True)
