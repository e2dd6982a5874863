"""A user whom no design can serve, against the network without that user."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr

H, G = tr.rayleigh(3, pairs=3, source_antennas=2, relay_antennas=6, destination_antennas=2, dtype=torch.complex128)
POWERS = {"source_power": 10, "relay_power": 100}


def attenuated(links, gain, draws=slice(None)):
    links = links.clone()
    links[draws, 0] *= gain
    return links


@pytest.mark.parametrize("objective", ["max", "sum"])
@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(("up", "down"), [(0, 1), (1, 0), (1e-5, 1), (1, 1e-5)])
def test_the_others_are_served_as_if_alone(up, down, dtype, two_way, objective):
    net = tr.Network(attenuated(H, up).to(dtype), attenuated(G, down).to(dtype), **POWERS, two_way=two_way)
    with pytest.warns(RuntimeWarning, match="3 of 3 draws have a blocked user") as caught:
        sol = tr.solve(net, objective=objective)
    alone = tr.solve(tr.Network(H[:, 1:], G[:, 1:], **POWERS, two_way=two_way), objective=objective)
    value = torch.amax if objective == "max" else torch.sum
    served = torch.arange(sol.mse.shape[1]) % 3 > 0
    assert len(caught) == 1 and sol.converged.all()
    assert_close(value(sol.mse[:, served], -1).double(), value(alone.mse, -1), rtol=1e-2, atol=0)
    assert (sol.nmse[:, ~served] > 0.999).all() and (sol.worst_nmse > 0.999).all()
    assert_close(sol.history[:, -1], value(sol.mse, -1))


@pytest.mark.parametrize(
    "solver", [tr.Alternating(max_iterations=5), tr.Simplified()], ids=["alternating", "simplified"]
)
def test_the_conic_solvers_serve_the_others_too(solver):
    with pytest.warns(RuntimeWarning, match="1 of 1 draws have a blocked user"):
        sol = tr.solve(tr.Network(attenuated(H, 0), G, **POWERS)[0], solver)
    alone = tr.solve(tr.Network(H[0, 1:], G[0, 1:], **POWERS), solver)
    assert_close(sol.nmse[1:].max(), alone.worst_nmse, rtol=2e-2, atol=0)


def test_only_blocked_draws_are_counted_and_changed():
    with pytest.warns(RuntimeWarning, match="1 of 3 draws"):
        sol = tr.solve(tr.Network(attenuated(H, 0, 1), G, **POWERS))
    assert_close(sol.worst_nmse[::2], tr.solve(tr.Network(H, G, **POWERS)).worst_nmse[::2], rtol=5e-3, atol=0)


def test_no_warning_for_a_network_that_is_weak_throughout_or_a_user_without_weight():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tr.solve(tr.Network(1e-4 * H, G, **POWERS)).converged.all()
        assert tr.solve(tr.Network(attenuated(H, 0), G, **POWERS), weights=[0, 1, 1]).converged.all()
