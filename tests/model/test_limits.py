"""Limits on each antenna, judged by the covariances that the nodes send. A new kind of limit is one entry."""

import pytest
import torch

import torchrelay as tr
from torchrelay.model import limits

H, G = tr.rayleigh(3, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2, dtype=torch.complex128)
OPTIONS = {
    "source_antenna_power": 6,
    "relay_antenna_power": 25,
    "direct": torch.ones(2, 2, 2, 2),
    "h_error_variance": 0.1,
    "g_error_variance": 0.1,
}


class Lopsided(tr.Solver):
    """Puts nearly all power on the first antenna of every node, as far as the limits allow."""

    honours = ("source_antenna_power", "relay_antenna_power")

    def design(self, problem):
        B, F = (torch.diag(problem.H.new_tensor([5, *[0.1] * (size - 1)])) for size in (2, 4))
        return tr.Result(*problem.feasible(B.expand(len(problem), 2, 2, 2), F.expand(len(problem), 4, 4)))


def network(*names):
    return tr.Network(H, G, source_power=10, relay_power=100, relay_noise=2, **{name: OPTIONS[name] for name in names})


def antenna_powers(solution):
    """The diagonals of the covariances that the sources and the relay send, in physical units."""
    sent = solution.B @ solution.B.mH
    received = (H @ sent @ H.mH).sum(1) + 2 * torch.eye(4)
    return [x.diagonal(dim1=-2, dim2=-1).real for x in (sent, solution.F @ received @ solution.F.mH)]


def test_feasible_keeps_the_limits_of_antennas():
    sources, relay = antenna_powers(tr.solve(network(), Lopsided()))
    assert (sources[..., 0] > 9).all() and (relay[:, 0] > 90).all()

    sources, relay = antenna_powers(tr.solve(network(*Lopsided.honours), Lopsided()))
    assert sources.amax(-1).numpy() == pytest.approx(6)
    assert relay.amax(-1).numpy() == pytest.approx(25)


def test_feasible_and_project_keep_a_new_limit(monkeypatch):
    def with_a_limit_on_the_first_antenna(topology, extras, like, usual=limits.relay_limits):
        return [like.new_tensor([0.1, *[torch.inf] * 3]), *usual(topology, extras, like)]

    before = tr.solve(network(), Lopsided())
    monkeypatch.setattr(limits, "relay_limits", with_a_limit_on_the_first_antenna)
    after = tr.solve(network(), Lopsided())
    assert antenna_powers(after)[1][:, 0].numpy() == pytest.approx(10)
    B, F = tr.project(network(), before.B, before.F)
    torch.testing.assert_close((B, F[:, 0], F[:, 1:]), (before.B, after.F[:, 0], before.F[:, 1:]))


class Mine(tr.Solver):
    design = Lopsided.design


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("kind", [tr.Alternating, tr.Simplified, Mine])
def test_a_solver_refuses_by_name_what_it_does_not_honour(kind, name):
    advice = f"declare `honours = \\('{name}',\\)`" if kind is Mine else "use ProjectedGradient"
    with pytest.raises(ValueError, match=f"{kind.__name__} cannot honour the network's {name}: .*{advice}"):
        tr.solve(network(name), kind())


@pytest.mark.parametrize(("source", "relay"), [(1, 95), (1.01, 0.5)])
def test_a_users_design_past_its_limits_is_flagged(source, relay):
    class Loud(tr.Solver):
        def design(self, problem):
            naive, first = tr.Naive().design(problem), torch.arange(len(problem)) == 0
            B, F = naive.B.clone(), naive.F.clone()
            B[first], F[first] = source * B[first], relay * F[first]
            return tr.Result(B, F)

    with pytest.warns(tr.DesignWarning, match="1 of .* from Loud that is past its limits"):
        status = tr.solve(network(), Loud()).status
    assert status[0] == tr.Status.FAILED and (status[1:] == tr.Status.CONVERGED).all()
