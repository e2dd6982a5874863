"""Degenerate and extreme channels."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.conic.physics import SHORT_SOLVERS, assert_feasible, channels, network

every_solver = pytest.mark.parametrize("solver", SHORT_SOLVERS.values(), ids=SHORT_SOLVERS)


def hard_channels(seed, relay):
    """An ordinary draw, then hard ones made from it, for powers of 1."""
    H, G = (x[0] for x in channels(1, seed, relay=relay))
    dead, apart = (torch.tensor([1, gain]).view(2, 1, 1) for gain in (0, 1e-3))
    draws = [
        (3 * H, 10 * G),
        (0 * H, 0 * G),
        (0 * H, G),
        (H[..., :1] @ H[..., :1, :], G[..., :1] @ G[..., :1, :]),
        (H[[0, 0]], G[[0, 0]]),
        (dead * H, G),
        (H, dead * G),
        (1e3 * apart * H, 10 * G),
        *((H * tr.from_db(snr / 2), G * tr.from_db(snr / 2)) for snr in (-30, 60)),
    ]
    return [torch.stack(x) for x in zip(*draws, strict=True)]


@every_solver
@pytest.mark.parametrize(("seed", "two_way", "relay"), [(0, False, 4), (1, True, 4), (2, False, 6)])
def test_hard_draws_get_a_feasible_design_and_leave_the_others_alone(solver, seed, two_way, relay):
    net = tr.Network(*hard_channels(seed, relay), source_power=1, relay_power=1, two_way=two_way)
    sol = tr.solve(net, solver)
    assert_feasible(net, sol)
    assert (sol.status != tr.Status.FAILED).all()
    assert ((sol.nmse > 0) & (sol.nmse < 1 + 1e-9)).all()
    assert_close(sol.mse, tr.mse(net, sol.B, sol.F))
    assert_close(sol.mse[0], tr.solve(net[0], solver).mse)


@pytest.mark.parametrize("solver", [tr.Alternating(), tr.Simplified()], ids=["alternating", "joint"])
def test_a_dead_user_does_not_silence_the_other(solver):
    H, G = channels(1)
    H[:, 1] = 0
    sol = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), solver)
    assert sol.nmse[0, 1] == pytest.approx(1) and sol.nmse[0, 0] < 0.7


@every_solver
def test_overflow_fails_alone(solver):
    H, G = channels(2)
    H[0] *= 1e200
    sol = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), solver)
    assert sol.status[0] in (tr.Status.FAILED, tr.Status.INVALID_INPUT)
    assert_close(sol.mse[1], tr.solve(network(2)[1], solver).mse)


@every_solver
def test_views_and_empty_batches(solver):
    H, G = channels(1)
    views = H.conj().resolve_conj().conj(), G.mT.contiguous().mT
    sol = tr.solve(tr.Network(*views, source_power=10, relay_power=100), solver)
    assert_close(sol.mse, tr.solve(network(1), solver).mse)
    assert tr.solve(network(0), solver).F.shape == (0, 4, 4)
