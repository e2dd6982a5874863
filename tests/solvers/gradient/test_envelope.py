"""The envelope mode: the gradient of the optimal value, and of nothing else."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from benchmarks.gradient_modes import Probe, relative_errors
from tests.solvers.gradient.networks import arguments
from tests.solvers.gradient.test_backward import EXACT, INPUTS, Path
from torchrelay.optim import backward


@pytest.mark.parametrize("objective", ["max", "sum"])
@pytest.mark.parametrize("kind", ["uneven", "large_relay", "two_way_uneven"])
def test_the_gradient_in_channels_powers_noise_and_weights(kind, objective):
    path, step = Path(arguments(kind, 2), objective), 1e-3
    t = torch.zeros(path.shape, dtype=torch.float64, requires_grad=True)
    sol, losses = path.losses(t, tr.ProjectedGradient(tolerance=1e-6), backward="envelope")
    moves = step * torch.eye(len(INPUTS)).double()[..., None].expand(-1, *path.shape)
    up, down = (path.side(sign * moves, EXACT, (sol.B, sol.F), None)["value"] for sign in (1, -1))
    expected = (up - down) / (2 * step)
    (found,) = torch.autograd.grad(losses["value"].sum(), t)
    assert ((found - expected).norm(dim=0) < 1e-2 * expected.norm(dim=0)).all()


@pytest.mark.parametrize(
    ("sizes", "db", "two_way", "dtype"),
    [
        ((3, 3, 9, 3), 10, False, torch.complex64),
        ((2, 2, 4, 2), 20, True, torch.complex128),
        ((2, 2, 4, 2), 40, True, torch.complex128),
    ],
)
def test_the_median_error_at_the_default_tolerance(sizes, db, two_way, dtype):
    exact, rough = (Probe(sizes, db, 12, 3, two_way=two_way, dtype=each) for each in (torch.complex128, dtype))
    sol, found, passed = rough.slopes("value", backward="envelope")
    expected = exact.of_the_optimum(sol)["value"]
    assert passed.all()
    assert relative_errors(found, expected).median() < 0.05


def test_it_is_the_plain_call_with_no_gradient_for_the_design(monkeypatch):
    monkeypatch.setattr(backward, "restart", lambda *_: pytest.fail("polished"))
    given = arguments("one_way")
    solver = tr.ProjectedGradient(tolerance=1e-4, kernel="native")
    plain = tr.solve(tr.Network(**given), solver)
    given["source_power"].requires_grad_()
    sol = tr.solve(tr.Network(**given), solver, backward="envelope")
    assert torch.equal(sol.F, plain.F) and torch.equal(sol.mse, plain.mse)
    assert not any(x.requires_grad for x in (sol.B, sol.F, sol.W))
    sol.nmse.mean().backward()
    assert given["source_power"].grad.sum() < 0


def test_one_antenna_matches_the_closed_form():
    powers = torch.tensor([3.0, 7.0], requires_grad=True)
    net = tr.Network(torch.ones(1, 1, 1), torch.ones(1, 1, 1), source_power=powers[0], relay_power=powers[1])
    tr.solve(net, backward="envelope").worst_nmse.backward()
    assert_close(powers.grad, torch.tensor([-7 / (4**2 * 8), -3 / (4 * 8**2)]))


@pytest.mark.parametrize(("objective", "weights"), [("sum", [1, 1]), ("max", [1, 0])])
def test_a_user_who_is_not_tied_gets_no_gradient(objective, weights):
    given = arguments("one_way", 2)
    H = given["H"].requires_grad_()
    sol = tr.solve(tr.Network(**given), objective=objective, weights=weights, backward="envelope")
    with pytest.warns(RuntimeWarning, match=r"1 of 2 draws.*index 0"):
        (sol.mse[0, 1] + sol.mse[1] @ torch.tensor(weights).double()).backward()
    assert H.grad[0].abs().max() == 0 < H.grad[1].abs().max()
