"""Degenerate and extreme channels, for the naive and the gradient solver."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, assert_sound

SHORT = tr.ProjectedGradient(max_iterations=12)
pytestmark = pytest.mark.filterwarnings("ignore:.*a blocked user")


def hard_network(seed, relay, two_way, dtype):
    H, G = (
        x[0]
        for x in tr.rayleigh(
            1, pairs=2, source_antennas=2, relay_antennas=relay, destination_antennas=2, seed=seed, dtype=dtype
        )
    )
    dead, apart = (torch.tensor([1, gain]).view(2, 1, 1) for gain in (0, 1e-3))
    eye = torch.eye(relay, 2, dtype=dtype).expand_as(H)
    draws = [
        (3 * H, 10 * G),
        (0 * H, 0 * G),
        (H, 0 * G),
        (30 * H[..., :1] @ H[..., :1, :], 30 * G[..., :1] @ G[..., :1, :]),
        (10 * H[[0, 0]], 10 * G[[0, 0]]),
        (eye, eye.mT),
        (3 * dead * H, 10 * G),
        (3 * H, 10 * dead * G),
        (1e3 * apart * H, 10 * G),
        (1e3 * apart * H, 1e3 * apart.flip(0) * G),
        *((H * tr.from_db(up / 2), G * tr.from_db(down / 2)) for up in (-30, 60) for down in (-30, 60)),
    ]
    return tr.Network(*map(torch.stack, zip(*draws, strict=True)), source_power=1, relay_power=1, two_way=two_way)


@pytest.mark.parametrize(
    "solver",
    [tr.Naive(), tr.ProjectedGradient(), tr.ProjectedGradient(max_iterations=100, restarts=1, kernel="torch")],
    ids=["naive", "native", "torch"],
)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    ("seed", "relay", "two_way"), [(0, 4, False), (1, 3, False), (2, 9, False), (3, 4, True), (4, 9, True)]
)
def test_hard_draws_get_a_sound_design_and_leave_the_others_alone(solver, dtype, seed, relay, two_way):
    net = hard_network(seed, relay, two_way, dtype)
    sol = tr.solve(net, solver)
    assert (sol.status != tr.Status.FAILED).all() and sol.history.isfinite().all()
    assert_sound(net, sol)
    assert (sol.worst_nmse <= tr.solve(net, tr.Naive()).worst_nmse * (1 + 1e-3)).all()
    assert_close(sol.worst_nmse[0], tr.solve(net[0], solver).worst_nmse, rtol=2e-3, atol=0)


@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize("gain", [1e12, 1e200])
def test_a_breakdown_stays_in_its_draw(gain, kernel):
    given, solver = arguments("one_way", 40), replace(SHORT, kernel=kernel)
    expected = tr.solve(tr.Network(**given), solver)
    given["H"][0] = gain * given["H"][0, 0]
    sol = tr.solve(tr.Network(**given), solver)
    assert sol.status[0] == tr.Status.FAILED and sol.B.isfinite().all() and sol.F.isfinite().all()
    assert_close(sol.mse[1:], expected.mse[1:])


def test_views_give_the_same_result():
    given = arguments("two_way")
    views = {"H": given["H"].conj().resolve_conj().conj(), "G": given["G"].mT.contiguous().mT}
    assert_close(tr.solve(tr.Network(**given | views), SHORT).mse, tr.solve(tr.Network(**given), SHORT).mse)


DEVICES = {
    "dense": {"relay_power": 1, "relay_antenna_power": 0.3, "h_error_variance": [0, 0.01]},
    "relays": {"relay_block_size": [1, 3, 2], "relay_block_power": [0.2, 1, 1e-4], "two_way": True},
    "repeaters": {"relay_power": 1, "relay_block_size": 1, "full_duplex": True, "direct": 0.3},
    "surface": {"passive": True, "base_station": True, "g_error_variance": 0.01},
    "groups": {"passive": True, "relay_block_size": [4, 2], "direct": 0.3, "h_error_variance": [0.01, 0]},
}


@pytest.mark.parametrize("objective", ["max", "sum", "sum_rate", "min_rate"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("kind", DEVICES)
def test_hard_draws_of_every_device_get_a_sound_design(kind, dtype, objective):
    plain = hard_network(5, 6, False, dtype)
    net = tr.Network(plain.H, plain.G, source_power=1, **DEVICES[kind])
    solvers = tr.ProjectedGradient(max_iterations=150), tr.ProjectedGradient(15, restarts=1, kernel="torch")
    for solver in solvers[: 1 + (objective == "sum_rate")]:
        sol = tr.solve(net, solver, objective=objective)
        assert (sol.status != tr.Status.FAILED).all() and sol.history.isfinite().all()
        assert_close(tr.project(net, sol.B, sol.F), (sol.B, sol.F), rtol=1e-4, atol=0)
        # Rounding the design to single precision moves an MSE by up to a unit of that, however small the MSE is.
        assert_close(sol.mse, tr.mse(net, sol.B, sol.F), rtol=1e-3, atol=torch.finfo(dtype).eps)
