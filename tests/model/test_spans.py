"""The reduction of a large relay to the spans of its channels."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torchrelay as tr
from tests.solvers.conic.physics import gaussian, unit_problem
from torchrelay.model.spans import Shrinker, downlink_span, uplink_span


def problem_of(H, G):
    return unit_problem(tr.Network(H, G, source_power=1, relay_power=1), torch.ones(2, dtype=torch.float64), "max")


def users(kind, relay=7):
    """Two users' `(1, relay, antennas)`, the second with an antenna more than the first."""
    first, second = gaussian(0, 1, relay, 2), gaussian(1, 1, relay, 3)
    shared = torch.cat([first, second[..., :1]], -1)
    seconds = {"full": second, "weak": 1e-9 * second, "close": shared + 1e-3 * second, "shared": shared}
    return [first, (seconds | {"dead": 0 * second})[kind]]


@pytest.mark.parametrize(("kind", "rank"), [("full", 5), ("weak", 5), ("close", 5), ("shared", 3), ("dead", 2)])
def test_the_bases_span_the_channels_and_say_when_they_have_no_derivative(kind, rank):
    H = users(kind)
    problem = problem_of(H, [x.mH for x in H])
    expected = scipy.linalg.orth(torch.cat(H, -1)[0].numpy())
    assert expected.shape == (7, rank)
    for basis, differentiable in (uplink_span(problem), downlink_span(problem)):
        assert basis.shape == (1, 7, 5) and differentiable.tolist() == [rank == 5]
        np.testing.assert_allclose((basis @ basis.mH)[0], expected @ expected.conj().T, atol=1e-6)


def test_a_small_relay_is_left_as_it_is():
    H = users("dead", relay=5)
    problem = problem_of(H, [x.mH for x in H])
    basis, differentiable = uplink_span(problem)
    assert torch.equal(basis[0], torch.eye(5, dtype=basis.dtype)) and differentiable.all()
    assert Shrinker().within_spans(problem)[0] is problem


def test_the_span_follows_the_channels_even_at_equal_singular_values():
    def projector(first):
        H = [first, torch.eye(7, dtype=first.dtype)[None, :, 2:5]]
        basis = uplink_span(problem_of(H, [x.mH for x in H])).basis
        return basis @ basis.mH

    assert torch.autograd.gradcheck(projector, torch.eye(7, 2, dtype=torch.complex128)[None].requires_grad_())


@pytest.mark.parametrize("kind", ["full", "shared", "dead"])
def test_a_design_scores_the_same_in_the_small_problem(kind):
    problem = problem_of(users(kind), [x.mH for x in users("full")[::-1]])
    small, lift = Shrinker().within_spans(problem)
    B = gaussian(2, 1, 2, 3, 2) * problem.topology.precoder_mask(problem.H.device)
    F = small.G.flatten(1, 2).mH @ gaussian(3, 1, 6, 6) @ small.H.mH.flatten(1, 2)
    assert F.shape == (1, 6, 6) and lift(F).shape == (1, 7, 7)
    torch.testing.assert_close(problem.mse(B, lift(F)), small.mse(B, F))
    torch.testing.assert_close(lift(F).norm(), F.norm())
