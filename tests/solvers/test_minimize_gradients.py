"""The gradients of `minimize`, against closed forms and central differences."""

from types import SimpleNamespace

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import torchrelay as tr
from tests.simulated_device import DEVICE, hardware
from tests.solvers.problems import assert_sound, fit, minimized, normal, real, squared
from torchrelay.sets import Ball, Box, Phases

pytestmark = pytest.mark.filterwarnings("error::torchrelay.GradientWarning")
ONE = tr.ProjectedGradient(restarts=0)


def moved_fit(t, dtype=torch.complex128):
    """`t` moves the data, the ball, and tensors that the objective and the constraints close over."""
    objective, _, data, subject_to = fit(3, dtype)
    data = {name: x + t[0] * normal(*x.shape, seed=7, dtype=dtype) for name, x in data.items()}
    weights, limits = 1 + t[2] * t.new_tensor([1, -0.5]), t[3].exp() - t.new_tensor([1, -1])
    variables = {"w": Ball(4, 1.5 + t[1] * t.new_tensor([1, 2, 3]))}
    return lambda *given: weights * objective(*given), variables, data, lambda *given: subject_to(*given) - limits


def losses(found):
    return torch.stack([found.value.sum(), (found.x["w"] * normal(3, 4, seed=9).to(found.x["w"])).real.sum()])


def by_cvxpy(t):
    _, variables, data, _ = moved_fit(t)
    weights, limits, values, points = 1 + t[2] * t.new_tensor([1, -0.5]), t[3].exp() - t.new_tensor([0.5, -1.5]), [], []
    for A, b, C, power in zip(*(x.numpy() for x in (*data.values(), variables["w"].power)), strict=True):
        w = cp.Variable(4, complex=True)
        worst = cp.maximum(*(weights[i].sqrt().item() * cp.norm(A[i] @ w - b[i]) for i in range(2)))
        problem = cp.Problem(cp.Minimize(worst), [cp.norm(w) <= power**0.5, cp.abs(C @ w) <= limits.sqrt().numpy()])
        values.append(problem.solve("SCS", eps=1e-11) ** 2)
        points.append(torch.from_numpy(w.value))
    return SimpleNamespace(value=t.new_tensor(values), x={"w": torch.stack(points)})


@pytest.fixture(scope="module")
def differences():
    objective, _, data, subject_to = moved_fit(zero := torch.zeros(4).double())
    x = by_cvxpy(zero).x
    tied, active = objective(x, data).diff().abs() < 1e-6, subject_to(x, data) > -1e-6
    assert tied.any() and active.any() and not active.all()
    up, down = ([losses(by_cvxpy(t)) for t in step * torch.eye(4).double()] for step in (1e-4, -1e-4))
    return (torch.stack(up, 1) - torch.stack(down, 1)) / 2e-4


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("backward", ["implicit", "envelope", "unroll"])
def test_the_value_and_the_point_with_ties_and_active_constraints(backward, dtype, differences):
    t = torch.zeros(4, dtype=dtype.to_real(), requires_grad=True)
    found = minimized(problem := moved_fit(t, dtype), ONE, backward=backward)
    assert_sound(problem, found)
    assert found.x["w"].requires_grad == (backward != "envelope") and differences.abs().min() > 1e-2
    for loss, expected in list(zip(losses(found), differences, strict=True))[: 1 if backward == "envelope" else 2]:
        assert_close(torch.autograd.grad(loss, t, retain_graph=True)[0].double(), expected, rtol=1e-2, atol=0)


@pytest.mark.parametrize("double", [True, False])
def test_on_a_device(double, differences):
    with hardware(double=double):
        t = torch.zeros(4, device=DEVICE, requires_grad=True)
        objective, variables, data, subject_to = fit(3, torch.complex64, 1.5)
        data, limits = tree_map(lambda x: x.to(DEVICE), data), t[3].exp() - t.new_tensor([1, -1])
        found = minimized((objective, variables, data, lambda *given: subject_to(*given) - limits), ONE)
        gradient = torch.autograd.grad(losses(found).sum(), t)[0].cpu()
    assert_close(gradient[3].double(), differences[:, 3].sum(), rtol=1e-2, atol=0)


def test_unrolled_steps_have_their_exact_derivative_in_the_data_and_the_start():
    def loss(t):
        objective, variables, data, _ = moved_fit(t)
        init = {"w": normal(3, 4, seed=3) * (0.2 + t[3])}
        return losses(
            minimized((objective, variables, data, None), tr.ProjectedGradient(8), init=init, backward="unroll")
        )

    assert torch.autograd.gradcheck(loss, torch.zeros(4).double().requires_grad_(), rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_projection_whose_optimum_is_zero_or_on_a_bound(unit):
    target = (1000 + torch.tensor([[0.2, 0.5], [1.5, 0.3], [-1, 2]]).double()).requires_grad_()
    low, high = (torch.full((3, 2), 1000.0 + side).double().requires_grad_() for side in (0, 1))
    found = tr.minimize(lambda x, target: unit * (x["p"] - target).square().sum(1), {"p": Box(2, low, high)}, target)
    expected, weights = target.clamp(low, high), real(3, 2)
    pairs = (found.x["p"] * weights, expected * weights), (found.value / unit, (expected - target).square())
    for pair in pairs:
        ours, theirs = (torch.autograd.grad(loss.sum(), (target, low, high), retain_graph=True) for loss in pair)
        assert_close(ours, theirs, rtol=0, atol=1e-3)


def test_the_vertex_of_a_linear_program():
    b = torch.tensor([[1.0, 2.0], [3.0, 0.5]]).double().requires_grad_()
    A = torch.tensor([[2.0, 1.0], [1.0, 3.0]]).double()
    found = tr.minimize(lambda x, _: -x["p"].sum(1), {"p": Box(2, -9, 9)}, b, subject_to=lambda x, b: x["p"] @ A.T - b)
    assert_close(torch.autograd.grad(found.x["p"][:, 0].sum(), b)[0], A.inverse()[0].expand(2, 2), rtol=1e-5, atol=0)


def beam(h, **keywords):
    """The best phases turn freely together, and the value is `-sum(|h|)^2`."""
    return tr.minimize(lambda x, h: -squared((h * x["p"]).sum(1)), {"p": Phases(h.shape[1])}, h, **keywords)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_loss_that_computes_the_value_again_and_one_that_feels_a_free_phase(dtype):
    h = normal(3, 5, dtype=dtype).requires_grad_()
    found, (expected,) = beam(h), torch.autograd.grad(h.abs().sum(1).square().sum(), h)
    again = squared((h * found.x["p"]).sum(1)).sum()
    assert_close(torch.autograd.grad(again, h, retain_graph=True)[0], expected, rtol=1e-3, atol=1e-3)
    with pytest.warns(tr.GradientWarning, match=r"1 of 3 draws.*index 1.*leaves free.*same for all optima"):
        (gradient,) = torch.autograd.grad(found.x["p"][1, 0].real - found.value[2], h)
    assert_close(gradient, expected * torch.tensor([[0], [0], [1]]), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("trouble", ["nan in the data", "nan in the function", "infeasible", "free", "nan in the loss"])
def test_a_draw_without_a_gradient_does_not_reach_a_shared_parameter(trouble):
    def gradient(kinds):
        layer = torch.nn.Linear(1, 2, dtype=torch.float64)
        layer.load_state_dict({"weight": torch.tensor([[0.3], [-0.2]]), "bias": torch.tensor([0.1, 0.4])})
        bad = {name: kinds * (name == trouble) for name in ("infeasible", "free", "nan in the function")}
        seen = (
            torch.ones(len(kinds), 1)
            .double()
            .masked_fill((kinds > 0)[:, None] & (trouble == "nan in the data"), torch.nan)
        )

        def objective(x, data):
            weights = torch.stack([1 - data[1]["free"], (1 - 2 * data[1]["nan in the function"]).sqrt()], 1)
            return (weights * (x["p"] - layer(data[0])).square()).sum(1) + layer.bias.sum()

        found = minimized(
            (objective, {"p": Box(2, -1, 1)}, (seen, bad), lambda x, d: 3 * d[1]["infeasible"] - 1.5 - x["p"][:, 1])
        )
        factors = torch.ones_like(kinds).masked_fill((kinds > 0) & (trouble == "nan in the loss"), torch.nan)
        return torch.autograd.grad([found.value, found.x["p"].sum(1)], [*layer.parameters()], [factors] * 2)

    with pytest.warns(RuntimeWarning, match="1 of 3 draws"):
        found = gradient(torch.tensor([0, 1, 0]).double())
    assert_close(found, (torch.full((2, 1), 2.0).double(), torch.full((2,), 4.0).double()), rtol=1e-4, atol=0)


def test_a_search_that_stops_early_is_flagged():
    t = torch.zeros(4).double().requires_grad_()
    objective, variables, data, _ = moved_fit(t)
    found = minimized((objective, variables, data, None), tr.ProjectedGradient(3, restarts=0))
    with pytest.warns(tr.GradientWarning, match="3 of 3 draws.*gradient_reliable is false"):
        found.value.sum().backward()
    assert not found.gradient_reliable.any() and not t.grad.any()


def test_functions_that_change_before_the_backward_pass_raise():
    h, total = normal(2, 3).requires_grad_(), 0
    for gain in 1, 2:
        total += tr.minimize(lambda x, h: -gain * (h * x["p"]).real.sum(1), {"p": Phases(3)}, h).value.sum()  # noqa: B023
    with pytest.raises(RuntimeError, match="have changed since the call"):
        total.backward()


def test_what_gets_no_gradient_is_named():
    class Scaled(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, gradient: 2 * gradient)

    h, gain = normal(2, 3), torch.tensor(1.0, requires_grad=True)
    with pytest.warns(tr.GradientWarning, match="objective holds a tensor that requires a gradient"):
        tr.minimize(lambda x, h: Scaled.apply(gain) * (h * x["p"]).real.sum(1), {"p": Phases(3)}, h)
    with pytest.warns(tr.GradientWarning, match="init requires a gradient"):
        beam(h, init={"p": gain * h})


def test_under_torch_func_and_without_a_second_derivative():
    h, gain = normal(2, 3), torch.tensor(1.5).double()

    def loss(gain, h):
        return tr.minimize(lambda x, h: -gain * (h * x["p"]).real.sum(1), {"p": Phases(3)}, h).value.sum()

    assert_close(torch.func.grad(loss, (0, 1))(gain, h), (-h.abs().sum(), -gain * h.sgn()), rtol=1e-4, atol=1e-4)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.hessian(lambda gain: loss(gain, h) + gain**2, gain)
