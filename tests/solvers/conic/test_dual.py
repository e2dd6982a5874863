"""The dual form on whole batches. Its single steps and all that it shares with the cones are tested with those."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.simulated_device import DEVICE, hardware
from tests.solvers.conic.physics import SHORT_SOLVERS, assert_feasible, channels, gaussian, network
from torchrelay.solvers.conic import dual

both_ways = pytest.mark.parametrize("two_way", [False, True])
both_solvers = pytest.mark.parametrize("solver", [SHORT_SOLVERS["dual"], SHORT_SOLVERS["joint_dual"]], ids=["1", "2"])


@pytest.mark.parametrize(("two_way", "antennas"), [(False, (3, 9, 3)), (True, (2, 6, 6))])
def test_five_iterations_agree_with_the_cones_at_the_papers_sizes(two_way, antennas):
    sizes = dict(zip(("source_antennas", "relay_antennas", "destination_antennas"), antennas, strict=True))
    H, G = tr.rayleigh(20, pairs=3, **sizes, dtype=torch.complex128)
    net = tr.Network(H, G, source_power=torch.logspace(0, 2.5, 20)[:, None], relay_power=100, two_way=two_way)
    ours, cones = (tr.solve(net, tr.Alternating(form, max_iterations=5, tolerance=0)) for form in ("dual", "socp"))
    assert (ours.iterations == 5).all()
    assert torch.isclose(ours.history, cones.history, rtol=1e-5, atol=0).all(1).sum() >= 19


def hard_network(kind, two_way, draws, turn=0):
    """A network and its weights. `turn` moves the uplinks within their ranges."""
    H, G = channels(draws, pairs=3, relay=6)
    if kind == "apart":
        H = H * torch.tensor([1, 0.03, 1e-3]).view(3, 1, 1)
    if kind == "rank one":
        H, G = (x[..., :1] @ x[..., :1, :] for x in (H, G))
    powers = map(tr.from_db, kind if isinstance(kind, tuple) else (10, 20))
    limits = dict(zip(("source_power", "relay_power"), powers, strict=True))
    H = H + torch.as_tensor(turn).view(-1, 1, 1, 1) * H @ gaussian(7, draws, 3, 2, 2)
    return tr.Network(H, G, **limits, two_way=two_way), [1, 0, 2] * (1 + two_way) if kind == "zero weight" else None


every_hard_kind = pytest.mark.parametrize(
    "kind", ["apart", "zero weight", "rank one", (-30, -30), (60, 60), (60, 0), (0, 60)], ids=str
)


@both_ways
@every_hard_kind
def test_hard_draws_are_solved_as_by_the_cones(kind, two_way):
    net, weights = hard_network(kind, two_way, 16)
    solver = tr.Alternating("dual", max_iterations=3, tolerance=0)
    sol = tr.solve(net, solver, weights=weights)
    assert_feasible(net, sol)
    assert (sol.status != tr.Status.FAILED).all() and (sol.history.diff() <= 0).all()
    # Where a step has almost many minimizers, the forms may part. So most draws must agree, not all.
    cones = tr.solve(net[:3], replace(solver, form="socp"), weights=weights)
    falls = [(x.history[:3, 0] - x.history[:3, -1]) for x in (sol, cones)]
    assert (falls[0] / falls[1] - 1).abs().median() < 1e-2


@pytest.mark.filterwarnings("ignore:.*no reliable gradient")
@pytest.mark.parametrize(
    ("kind", "two_way", "name"),
    [
        ((60, 0), False, "dual"),  # The sources' limits have tiny multipliers.
        ((-30, -30), True, "dual"),  # Streams die out, which leaves directions almost free.
        ("apart", True, "joint_dual"),  # The closed-form rounds differ only in the last digits.
        ("zero weight", True, "dual"),
        ("rank one", False, "dual"),
    ],
    ids=str,
)
def test_the_gradient_of_a_hard_draw_is_right_or_dropped(kind, two_way, name):
    def total(turn):
        net, weights = hard_network(kind, two_way, 40, turn)
        return tr.solve(net, replace(SHORT_SOLVERS[name], max_iterations=3, tolerance=0), weights=weights).mse.sum(-1)

    turn = torch.zeros(40, dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(total(turn).sum(), turn)
    differences = (total(turn.detach() + 1e-5) - total(turn.detach() - 1e-5)) / 2e-5
    wrong = (slopes != 0) & ~torch.isclose(slopes, differences, rtol=0.05, atol=0)
    assert slopes.any() and wrong.sum() <= 4


def test_a_draw_whose_step_breaks_down_is_flagged_alone(monkeypatch):
    net, solver, cholesky = network(3), SHORT_SOLVERS["dual"], dual._cholesky
    whole = tr.solve(net, solver)

    def spoils_draw_1(K):
        return cholesky(K * K.new_tensor([1, -1, 1]).view(3, 1, 1, 1) if len(K) == 3 else K)

    monkeypatch.setattr(dual, "_cholesky", spoils_draw_1)
    sol = tr.solve(net, solver)
    assert (sol.status == tr.Status.FAILED).tolist() == (~sol.gradient_reliable).tolist() == [False, True, False]
    assert_feasible(net, sol)
    assert_close(sol.mse[::2], whole.mse[::2])
    assert_close(sol.mse[1].max(), whole.history[1, 0])


def test_starved_steps_are_not_called_converged(monkeypatch):
    monkeypatch.setattr(dual, "_MAX_ITERATIONS", 1)
    sol = tr.solve(network(2), tr.Alternating("dual"))
    assert not sol.converged.any() and not sol.gradient_reliable.any() and (sol.history.diff() <= 0).all()


@both_solvers
@pytest.mark.parametrize(
    "sizes", [{"pairs": 16, "antennas": 4, "relay": 64}, {"pairs": 33, "antennas": 1, "relay": 40}]
)
def test_it_takes_sizes_that_the_cones_refuse(solver, sizes):
    net = network(1, **sizes)
    sol = tr.solve(net, solver)
    assert_feasible(net, sol)
    assert sol.gradient_reliable.all() and sol.history[0, -1] < 0.99 * sol.history[0, 0]


@both_solvers
@both_ways
def test_both_passes_stay_on_the_device_and_work_on_all_draws_at_once(solver, two_way):
    def run(draws, device):
        H, G = (x.repeat(draws, 1, 1, 1).to(device) for x in channels(1))
        net = tr.Network(H.requires_grad_(), G, source_power=10, relay_power=100, two_way=two_way)
        with hardware() as used:
            tr.solve(net, solver).mse.sum().backward()
        return H.grad[0].cpu(), used

    (expected, _), (_, few), (found, many) = run(1, "cpu"), run(2, DEVICE), run(32, DEVICE)
    assert_close(found, expected, rtol=1e-5, atol=1e-7)
    assert any("lu_factor" in str(name) for name in many.operators)
    assert many.operators.total() < 1.2 * few.operators.total()
