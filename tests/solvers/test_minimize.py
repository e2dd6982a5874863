"""`minimize` against closed forms and CVXPY, in any units, on any device, and where it cannot succeed."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import torchrelay as tr
from tests.simulated_device import DEVICE, hardware
from tests.solvers.problems import assert_sound, fit, minimized, normal, real, ripples, sinrs, squared, times
from torchrelay.optim.levels import AsinhLevels
from torchrelay.optim.step import Stepper
from torchrelay.sets import Ball, Box, Phases, Sphere

ONE, FINE = tr.ProjectedGradient(restarts=0), tr.ProjectedGradient(tolerance=1e-8, restarts=0, memory=10)
both_precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])


def fit_by_cvxpy(data):
    values = []
    for A, b, C in zip(*(data[name].cdouble().numpy() for name in "AbC"), strict=True):
        w = cp.Variable(4, complex=True)
        worst = cp.maximum(*(cp.norm(A[i] @ w - b[i]) for i in range(2)))
        values.append(cp.Problem(cp.Minimize(worst), [cp.norm(w) <= 6**0.5, cp.abs(C @ w) <= 0.5**0.5]).solve() ** 2)
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("dtype", "solver", "error"),
    [
        (torch.complex64, None, 3e-3),
        (torch.complex128, None, 2e-3),
        (torch.complex64, FINE, 1e-4),
        (torch.complex128, FINE, 1e-6),
    ],
)
def test_a_convex_problem_with_ties_and_constraints(dtype, solver, error):
    found = minimized(problem := fit(dtype=dtype), solver)
    assert_sound(problem, found)
    assert found.x["w"].dtype == dtype and found.value.dtype == dtype.to_real()
    assert_close(found.value.double(), fit_by_cvxpy(problem[2]), rtol=error, atol=0)


@pytest.mark.parametrize("width", [3, 1e6, np.inf])
def test_a_linear_program_in_a_box_of_any_width(width):
    A, c = torch.cat([real(4, 6, 3), torch.eye(3).expand(4, 3, 3), -torch.ones(4, 1, 3)], 1), real(4, 3, seed=1)
    problem = (
        lambda x, d: (d[1] * x["x"]).sum(1),
        {"x": Box(3, -width, width)},
        (A, c),
        lambda x, d: times(d[0], x["x"]) - 1,
    )
    found, x = minimized(problem), cp.Variable(3)
    assert_sound(problem, found)
    expected = [cp.Problem(cp.Minimize(b.numpy() @ x), [a.numpy() @ x <= 1]).solve() for a, b in zip(A, c, strict=True)]
    assert_close(found.value, torch.tensor(expected), rtol=3e-3, atol=0)


@pytest.mark.parametrize("cap", [100, 1e10])
def test_the_least_power_for_some_targets_under_any_cap(cap):
    h = normal(3, 3, 4)
    problem = lambda x, h: squared(x["B"]).sum((1, 2)), {"B": Ball((4, 3), cap)}, h, lambda x, h: 3 - sinrs(h, x["B"])
    found, expected = minimized(problem), []
    assert_sound(problem, found)
    for each in h.numpy():
        heard = each @ (B := cp.Variable((4, 3), complex=True))
        cones = [cp.norm(cp.hstack([heard[k], 1])) <= (4 / 3) ** 0.5 * cp.real(heard[k, k]) for k in range(3)]
        expected.append(cp.Problem(cp.Minimize(cp.norm(B, "fro")), cones).solve() ** 2)
    assert_close(found.value, torch.tensor(expected), rtol=3e-3, atol=0)


@both_precisions
def test_each_set_against_its_closed_form(dtype):
    h, power, high = normal(3, 4, 2, dtype=dtype), torch.tensor([1, 4, 9]), torch.tensor([[0.5], [1], [2]])
    variables = {
        "b": Ball((4, 2), power),
        "s": Sphere((4, 2)),
        "p": Phases((4, 2)),
        "r": Box(4, [-1, -1, 0, -np.inf], high),
    }

    def objective(x, h):
        nearest = (x["r"] - 2 * h[..., 0].real).square().sum(1)
        return nearest - (h.conj() * (x["b"] + x["s"] + x["p"])).real.sum((1, 2))

    x = tr.minimize(objective, variables, h, solver=FINE).x
    expected = {
        "b": h * (power / squared(h).sum((1, 2))).sqrt().view(3, 1, 1),
        "s": h / h.norm(dim=2, keepdim=True),
        "p": h.sgn(),
        "r": (2 * h[..., 0].real).clamp(torch.tensor([-1, -1, 0, -np.inf]), high),
    }
    assert_close(x, expected, rtol=0, atol=2e-2 if dtype == torch.complex64 else 1e-3)
    assert (squared(x["b"]).sum((1, 2)) <= power).all() and (x["r"] <= high).all() and (x["r"][:, 2] >= 0).all()


@pytest.mark.parametrize("high", [4, np.inf])
def test_water_filling_by_amplitudes_whose_slope_is_infinite_on_their_bound(high):
    gains = torch.tensor([[4, 2, 0.1], [1, 1, 1]]).double()

    def rate(x, gains):
        return -(1 + (x["p"].sqrt() * gains.sqrt()).square()).log().sum(1)

    found = minimized((rate, {"p": Box(3, 0, high)}, gains, lambda x, _: x["p"].sum(1) - 2), FINE)
    assert_close(found.x["p"], torch.tensor([[1.125, 0.875, 0], [2 / 3] * 3]).double(), rtol=0, atol=1e-3)


@both_precisions
@pytest.mark.parametrize(("factor", "units"), [(1e-9, [1, 1]), (1e9, [1e-9, 1e9]), (1, [1e9, 1e9])])
def test_no_unit_changes_the_result(factor, units, dtype):
    objective, variables, data, subject_to = problem = fit(dtype=dtype)
    scaled = (
        lambda *given: factor * objective(*given),
        variables,
        data,
        lambda *given: torch.tensor(units) * subject_to(*given),
    )
    plain, found = minimized(problem, ONE), minimized(scaled, ONE)
    assert_sound(scaled, found)
    assert_close(found.value / factor, plain.value, rtol=1e-4 if dtype == torch.complex128 else 3e-3, atol=0)


@pytest.mark.parametrize("offset", [-1e6, 1e6])
def test_no_offset_hides_the_optimum(offset):
    objective, *rest = fit()
    found = minimized((lambda *given: objective(*given) + offset, *rest))
    assert_close(found.value - offset, fit_by_cvxpy(rest[1]), rtol=5e-3, atol=0)


@both_precisions
@pytest.mark.parametrize("kind", ["smooth", "at zero", "kink", "on a limit"])
def test_an_optimum_of_zero_from_a_start_at_zero(kind, dtype):
    def objective(x, target):
        error = x["w"] - target * (kind != "at zero")
        if kind == "on a limit":
            return 3 * target.norm(dim=1) - (x["w"] * target.conj()).real.sum(1)
        return (
            torch.cat([error.real, -error.real, error.imag, -error.imag], 1)
            if kind == "kink"
            else squared(error).sum(1)
        )

    for init in None, {"w": 0}:
        found = tr.minimize(objective, {"w": Ball(3, 9)}, normal(4, 3, dtype=dtype) / 2, init=init, solver=ONE)
        assert found.converged.all() and found.value.abs().max() < 3e-4


@pytest.mark.parametrize("turned", [False, True])
def test_curvatures_a_million_times_apart(turned):
    curvatures, Q = torch.logspace(0, 6, 8).double(), torch.linalg.qr(real(8, 8)).Q if turned else torch.eye(8).double()
    problem = lambda x, at: 1 + ((x["p"] - at) @ Q).square() @ curvatures, {"p": Box(8, -4, 4)}, real(3, 8), None
    assert (minimized(problem, ONE).value < 1.01).all()


def test_a_start_on_a_saddle_point_does_not_stay_there():
    h = normal(4, 2, 3)
    problem = lambda x, h: -sinrs(h, x["B"]).log1p(), {"B": Ball((3, 2), 10)}, h, None
    cold = minimized(problem)
    for silent in slice(None), 1:
        B = cold.x["B"].clone()
        B[:, :, silent] = 0
        assert_close(minimized(problem, init={"B": B}).value, cold.value, rtol=5e-3, atol=0)


def test_further_starts_find_the_lowest_of_many_minima():
    _, _, shift, _ = problem = ripples()
    grid = torch.linspace(-4, 4, 4001).double().view(-1, 1, 1)
    lowest = (torch.cos(3 * grid + shift) + 0.05 * (grid - shift).square()).amin(0).sum(1)
    assert_close(minimized(problem).value, lowest, rtol=2e-3, atol=0)
    assert (minimized(problem, ONE).value > lowest + 0.1).any()


def test_starts_that_agree_end_the_search():
    def evaluations(problem):
        counts, (objective, *rest) = [], problem
        minimized((lambda x, data: counts.append(len(data)) or objective(x, data), *rest))
        return sum(counts)

    _, variables, shift, _ = ripples()
    assert 4 * evaluations((lambda x, shift: (x["p"] - shift).cosh().sum(1), variables, shift, None)) < evaluations(
        ripples()
    )


def test_init_chooses_the_minimum_and_is_never_made_worse():
    _, _, shift, _ = problem = ripples()
    first = minimized(problem, ONE)
    again = minimized(problem, init=first)
    assert (again.value <= first.value + 1e-12).all()
    start = {"p": (torch.pi - shift) / 3 + 0.1}
    assert_close(minimized(problem, init=start).x["p"], start["p"], rtol=0, atol=0.2)
    assert_close(minimized(problem, tr.ProjectedGradient(0), init=start).x, start)


def test_a_part_of_a_start():
    variables = {"a": Box((), -2, 2), "b": Phases(2)}

    def objective(x, h):
        return (x["a"].square() - 1).square() + 0.1 * x["a"] - (h * x["b"]).real.sum(1)

    for side in -1, 1:
        found = tr.minimize(objective, variables, h := normal(3, 2), init={"a": 0.8 * side})
        assert (found.x["a"].sign() == side).all()
        assert_close(found.x["b"], h.sgn().conj(), rtol=0, atol=0.05)


@pytest.mark.parametrize("problem", [fit(5), ripples(5)], ids=["fit", "ripples"])
def test_a_draw_does_not_depend_on_its_batch(problem):
    objective, variables, data, subject_to = problem
    whole, alone = minimized(problem), minimized((objective, variables, tree_map(lambda x: x[3:4], data), subject_to))
    assert_close(alone.value, whole.value[3:4], rtol=1e-6, atol=0)


@both_precisions
def test_a_draw_that_cannot_be_met_gives_its_nearest_miss(dtype):
    h, need = normal(3, 4, dtype=dtype), torch.tensor([0.5, 1.5, 0.999]).to(dtype.to_real())

    def too_weak(x, data):
        return data[1] - squared((data[0] * x["w"]).sum(1)) / squared(data[0]).sum(1)

    with pytest.warns(tr.DesignWarning, match="1 of 3 draws have no point known to meet subject_to") as caught:
        found = tr.minimize(lambda x, _: squared(x["w"]).sum(1), {"w": Ball(4, 1)}, (h, need), subject_to=too_weak)
    assert len(caught) == 1 and found.status.tolist() == [0, tr.Status.INFEASIBLE, 0]
    assert found.gradient_reliable.tolist() == [True, False, True] and "constraints" in tr.Status.INFEASIBLE.message
    assert_close(too_weak(found.x, (h, need))[1].item(), 0.5, rtol=1e-3, atol=0)
    assert_close(found.value, need.clamp_max(1), rtol=3e-3, atol=0)


@pytest.mark.parametrize("kind", ["band", "always zero", "clipped", "the set's own", "twice"])
def test_constraints_without_room_or_slope(kind):
    def subject_to(x, _):
        total, p = x["p"].sum(1, keepdim=True) - 1, x["p"]
        others = {"band": -total - 1e-6, "always zero": 0 * total, "the set's own": -p, "twice": 2 * total}
        return total.relu() if kind == "clipped" else torch.cat([total, others[kind]], 1)

    target = torch.tensor([[1, 0.6, -1], [2, 2, 2]]).double()
    problem = lambda x, target: (x["p"] - target).square().sum(1), {"p": Box(3, 0, 5)}, target, subject_to
    found = minimized(problem, ONE)
    assert (subject_to(found.x, target) <= 0).all()
    assert_close(found.value, torch.tensor([1.18, 25 / 3]).double(), rtol=5e-3, atol=0)


def test_a_budget_without_a_tolerance_ends_inside_the_constraints():
    found = minimized(problem := fit(), tr.ProjectedGradient(150, tolerance=0, restarts=0))
    assert (found.status == tr.Status.MAX_ITERATIONS).all() and (found.iterations == 150).all()
    assert_close(found.value, fit_by_cvxpy(problem[2]), rtol=3e-3, atol=0)


def test_nan_fails_its_own_draw_alone():
    def objective(x, data):
        gram = torch.linalg.cholesky(1 + squared(x["w"]).sum(1).view(-1, 1, 1))  # It raises at NaN.
        return squared(x["w"] - data[0]).sum(1) * data[1].sqrt() + gram[:, 0, 0]

    target, factor = normal(4, 2), torch.tensor([1, 1, -1, 1]).double()
    clean = tr.minimize(objective, {"w": Ball(2, 1)}, (target, factor.abs()))
    target[0, 1] = torch.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = tr.minimize(objective, {"w": Ball(2, 1)}, (target, factor))
    assert [str(each.message)[:21] for each in caught] == ["1 of 4 draws hold NaN", "1 of 4 draws gave NaN"]
    assert found.status.tolist() == [tr.Status.INVALID_INPUT, 0, tr.Status.FAILED, 0]
    assert found.value[0].isnan() and not found.x["w"][0].any() and found.x["w"].isfinite().all()
    assert_close(found.value[1::2], clean.value[1::2])


@pytest.mark.filterwarnings("ignore:.*hold NaN")
@pytest.mark.parametrize("draws", [0, 2])
def test_a_batch_without_a_valid_draw(draws):
    objective, variables, data, subject_to = fit(draws)
    found = minimized(
        (objective, variables | {"r": Box((2, 3), 0, 1)}, tree_map(lambda x: x * torch.nan, data), subject_to)
    )
    assert found.x["r"].shape == (draws, 2, 3) and (found.status == tr.Status.INVALID_INPUT).sum() == draws


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_runs_in_any_mode_on_any_data(mode):
    with mode():
        data = {"h": normal(2, 3).numpy(), "pick": [torch.tensor([0, 2])], "gain": 2, "nothing": None}
        found = tr.minimize(
            lambda x, d: -d["gain"] * (d["h"] * x["w"]).gather(1, d["pick"][0][:, None]).real, {"w": Phases(3)}, data
        )
    assert_close(found.value, -2 * normal(2, 3)[[0, 1], [0, 2]].abs(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("double", [True, False])
def test_an_iteration_on_a_device_never_meets_the_host(double, monkeypatch):
    net = tr.Network(normal(2, 1, 4, 2), normal(2, 2, 1, 4, seed=1), source_power=3, passive=True, base_station=True)
    variables = {"w": Ball(2, 1), "s": Sphere(2), "p": Phases(2), "r": Box(2, 0, [1, np.inf])}
    steps, step = [], Stepper.__call__

    def watched(*given):
        with hardware(double=double) as used:
            state = step(*given)
        if isinstance(given[3], AsinhLevels):  # The others are those of `solve`, on the way to a start.
            steps.append(used.reads + used.copies)
        return state

    def objective(x, net):
        extra = squared(x["w"] + x["s"] - x["p"] - 3).sum(1) + (x["r"] - 2).square().sum(1)
        return extra[:, None] - tr.rate(net, *x["d"])

    def value(net):
        problem = objective, variables | {"d": tr.sets.Designs(net)}, net, lambda x, _: x["r"].sum(1) - 2
        return minimized(problem, tr.ProjectedGradient(restarts=0, max_iterations=12)).value

    expected = value(net.to(torch.complex64))
    monkeypatch.setattr(Stepper, "__call__", watched)
    with hardware(double=double):
        found = value(net.to(DEVICE, torch.complex64))
    assert found.device == DEVICE and steps and not any(steps)
    assert_close(found.cpu(), expected, rtol=0, atol=0.2)
