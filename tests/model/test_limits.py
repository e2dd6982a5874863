"""A new power limit is one class: `Problem.feasible` keeps it, and a solver that does not list it is refused."""

import pytest
import torch

import torchrelay as tr
from torchrelay.model.limits import RelayLimit, SourceLimit


class SourceAntennaPower(SourceLimit):
    """No antenna uses more than 0.6 of its source's power."""

    name = "source_antenna_power"

    def load(self, B):
        return B.abs().square().sum(-1, keepdim=True) / 0.6


class RelayAntennaPower(RelayLimit):
    """No antenna uses more than a quarter of the relay's power."""

    name = "relay_antenna_power"

    def load(self, H, B, F):
        signals = (F.unsqueeze(-3) @ H @ B).abs().square().sum((-3, -1))
        return (signals + F.abs().square().sum(-1)).amax(-1) / 0.25


class Lopsided(tr.Solver):
    """Puts nearly all power on the first antenna of every node, as far as the limits allow."""

    limits = (*tr.Solver.limits, "source_antenna_power", "relay_antenna_power")

    def design(self, problem):
        B, F = (torch.diag(problem.H.new_tensor([5, *[0.1] * (size - 1)])) for size in (2, 4))
        return tr.Result(*problem.feasible(B.expand(len(problem), 2, 2, 2), F.expand(len(problem), 4, 4)))


def network(*limits):
    class Limited(tr.Network):
        @property
        def limits(self):
            return (*super().limits, *limits)

    H, G = tr.rayleigh(3, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2, dtype=torch.complex128)
    return Limited(H, G, source_power=10, relay_power=100, relay_noise=2)


def antenna_powers(net, solution):
    """The diagonals of the covariances that the sources and the relay send, in physical units."""
    sent = solution.B @ solution.B.mH
    received = (net.H @ sent @ net.H.mH).sum(1) + 2 * torch.eye(4)
    return [x.diagonal(dim1=-2, dim2=-1).real for x in (sent, solution.F @ received @ solution.F.mH)]


def test_feasible_keeps_new_limits():
    sources, relay = antenna_powers(network(), tr.solve(network(), Lopsided()))
    assert (sources[..., 0] > 9).all() and (relay[:, 0] > 90).all()

    net = network(SourceAntennaPower(), RelayAntennaPower())
    sources, relay = antenna_powers(net, tr.solve(net, Lopsided()))
    assert sources.amax(-1).numpy() == pytest.approx(6)
    assert relay.amax(-1).numpy() == pytest.approx(25)


@pytest.mark.parametrize("limit", [SourceAntennaPower(), RelayAntennaPower()], ids=lambda limit: limit.name)
@pytest.mark.parametrize("kind", [tr.ProjectedGradient, tr.Alternating, tr.Simplified, tr.Naive])
def test_a_solver_that_does_not_list_a_limit_is_refused_by_name(kind, limit):
    with pytest.raises(ValueError, match=f"{kind.__name__} cannot keep the network's {limit.name}"):
        tr.solve(network(limit), kind())


def test_a_users_solver_lists_only_the_total_powers_unless_it_says_more():
    class Mine(tr.Solver):
        design = Lopsided.design

    with pytest.raises(ValueError, match="Mine cannot keep the network's relay_antenna_power"):
        tr.solve(network(RelayAntennaPower()), Mine())
