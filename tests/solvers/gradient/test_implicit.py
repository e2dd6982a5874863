"""The implicit mode where the optimum is flat in some directions and very steep in others, or not unique."""

import warnings
from functools import partial

import pytest
import torch

import torchrelay as tr
from benchmarks.gradient_modes import EXACT, Probe, relative_errors


def against_differences(probe, loss):
    sol, found, passed = probe.slopes(loss)
    return relative_errors(found, probe.of_the_optimum(sol)[loss]), passed


@pytest.mark.parametrize(("two_way", "relay"), [(False, 4), (True, 8)])
@pytest.mark.parametrize("objective", ["max", "sum"])
def test_a_value_loss_has_its_gradient_at_60_db(two_way, relay, objective):
    errors, passed = against_differences(
        Probe((2, 2, relay, 2), 60, 4, 2, two_way=two_way, objective=objective), "value"
    )
    assert passed.all() and errors.median() < 0.02


@pytest.mark.parametrize(("two_way", "db", "least"), [(False, 40, 10), (True, 40, 10), (False, 60, 6)])
def test_a_design_loss_has_its_gradient_at_a_high_snr(two_way, db, least):
    errors, passed = against_differences(Probe((2, 2, 4, 2), db, 12, 2, two_way=two_way), "design")
    assert passed.sum() >= least and (errors[passed] < 0.05).all()


def test_a_short_polish_serves_the_value_and_not_the_design():
    probe, short = Probe((3, 3, 9, 3), 40, 4, 3), tr.ProjectedGradient(max_iterations=40)
    (_, found, passed), (_, expected, _) = probe.slopes("value", short), probe.slopes("value")
    assert passed.all() and (found - expected).norm() < 0.01 * expected.norm()
    sol = probe.solve([x.clone().requires_grad_() for x in probe.channels], short)
    with pytest.warns(tr.GradientWarning, match="For 4, the design was still moving.*raise max_iterations"):
        probe.loss(sol, "design").sum().backward()


class Mismatch:
    """A design on estimates that are 15 dB off, scored on the true channels."""

    def __init__(self, draws, pairs, relay, finish=lambda net, sol: sol, **keywords):
        sizes = {"pairs": pairs, "source_antennas": 2, "relay_antennas": relay, "destination_antennas": 2}
        channels = partial(tr.rayleigh, **sizes, **keywords, dtype=torch.complex128)
        self.network, self.finish = partial(tr.Network, source_power=30, relay_power=100), finish
        self.true, self.moves = channels(draws), [x.unflatten(0, (2, draws)) for x in channels(2 * draws, seed=5)]
        self.seen = tr.channels.estimate(*self.true, error_db=-15, seed=1)

    def loss(self, t, *solver, **keywords):
        """`t` is `(..., draws, directions)`."""
        moves = (torch.einsum("...nd,dnkrc->...nkrc", t.to(x.dtype), x) for x in self.moves)
        net = self.network(*map(torch.add, self.seen, moves))
        sol = tr.solve(net, *solver, **keywords)
        design = self.finish(net, sol)
        return sol.detach(), tr.mse(self.network(*self.true), design.B, design.F).sum(-1)

    def optimum(self, t, sol):
        for solver in EXACT:
            sol, loss = self.loss(t, solver, init=sol)
        return sol, loss

    def errors(self):
        """Those of the draws whose differences are steady, which of them got a gradient, and the warnings."""
        t = torch.zeros(len(self.true[0]), 2, dtype=torch.float64, requires_grad=True)
        sol, loss = self.loss(t)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (found,) = torch.autograd.grad(loss.sum(), t)
        dropped = [draw for each in caught for draw in each.message.draws]
        assert dropped == (~found.any(1)).nonzero().flatten().tolist()

        steps = torch.tensor([[2e-3, 5e-4], [-2e-3, -5e-4]]).double()[..., None, None]
        sides = self.optimum((steps * torch.eye(2)).unsqueeze(-2), self.optimum(t.detach(), sol)[0])[1]
        coarse, fine = (sides[0] - sides[1]) / (2 * steps[0])
        steady = relative_errors(coarse, fine) < 0.01
        assert steady.float().mean() > 0.8
        return relative_errors(found.T, fine)[steady], found.any(1)[steady], [str(each.message) for each in caught]


@pytest.mark.parametrize(("draws", "relay"), [(64, 6), (32, 2)])
def test_users_20_db_apart_get_a_gradient_and_a_right_one(draws, relay):
    errors, passed, _ = Mismatch(draws, 3, relay, source_loss_db=[0, 10, 20]).errors()
    assert passed.float().mean() >= 0.9 and errors[passed].max() < 0.05


@pytest.mark.parametrize("relay", [6, 2])
def test_the_free_phases_of_one_pair_are_named_and_canonical_cures_them(relay):
    errors, passed, (message,) = Mismatch(64, 1, relay).errors()
    assert (errors[passed] < 0.05).all() and "leaves free" in message and "apply canonical" in message
    errors, passed, messages = Mismatch(64, 1, relay, tr.canonical).errors()
    assert passed.all() and errors.max() < 0.01 and not messages


def test_a_tight_search_is_still_polished_to_the_end():
    case, t = Mismatch(16, 3, 6, source_loss_db=[0, 10, 20]), torch.zeros(16, 2).double()
    sol, loss = case.loss(t.clone().requires_grad_(), tr.ProjectedGradient(tolerance=1e-9))
    assert ((loss - case.optimum(t, sol)[1]).abs() < 1e-3).float().mean() > 0.8
