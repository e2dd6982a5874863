"""Seeded families of users who differ in gain, power, noise and weight, against long searches from many starts."""

import random

import pytest
import torch

import torchrelay as tr
from tests.solvers.gradient.networks import KINDS, arguments, assert_sound

DRAWS = 12


def family(seed, dtype):
    """Each draw has its own gains, spread over up to 60 dB on one hop or both."""
    choose, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    given, spread_db = arguments(kind, DRAWS, seed, dtype), choose.choice([10, 30, 60])
    for hop in choose.choice(["H", "G", "HG"]):
        gains = tr.from_db(spread_db / 2 * torch.rand(KINDS[kind][0], DRAWS, 1, 1, generator=generator))
        links = given[hop] if isinstance(given[hop], list) else given[hop].unbind(1)
        given[hop] = [link * gain for link, gain in zip(links, gains / gains.amin(0), strict=True)]
    weights = torch.tensor([choose.uniform(0.7, 1.5) for _ in given["source_power"]])
    return tr.Network(**given), weights


@pytest.mark.parametrize("objective", ["max", "sum"])
@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_the_default_is_near_the_best_of_many_long_searches(seed, objective):
    net, weights = family(seed, torch.complex128)
    long = tr.ProjectedGradient(tolerance=2e-4, restarts=20, seed=seed + 1, max_iterations=500)
    best = tr.solve(net, long, objective=objective, weights=weights).history[:, -1]
    for dtype in (torch.complex64, torch.complex128):
        net, weights = family(seed, dtype)
        sol = tr.solve(net, objective=objective, weights=weights)
        ratio = sol.history[:, -1] / best
        assert sol.converged.all() and ratio.mean() < (1.005 if net.two_way else 1.003) and ratio.max() < 1.05
        assert_sound(net, sol)


@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize("lead_db", [20, 40, 60])
def test_a_gain_that_could_be_thrown_away_never_hurts(lead_db, kernel):
    """A stronger source can back off to any design of the weaker one, so its optimum is at least as good."""
    H, G = tr.rayleigh(8, pairs=3, source_antennas=2, relay_antennas=6, destination_antennas=2, seed=5)
    solver, gains = tr.ProjectedGradient(kernel=kernel), tr.from_db(torch.tensor([0, lead_db / 2, lead_db]))
    even, uneven = (tr.solve(tr.Network(H, G, source_power=3 * g, relay_power=100), solver) for g in (1, gains))
    assert (uneven.worst_nmse < 1.003 * even.worst_nmse).all()
