"""The manual's recipes for `minimize`, each on a case whose optimum is known."""

import ast
from types import SimpleNamespace

import pytest
import torch
from scipy.linalg import eigh
from scipy.special import lambertw
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.problems import normal, squared
from tests.test_docs import ROOT, examples


@pytest.fixture(scope="module")
def recipes():
    """The page's functions, without the calls that the test of the page makes."""
    statements = ast.parse("\n".join(examples(ROOT / "docs" / "minimize.md"))).body
    namespace = {"torch": torch, "tr": tr}
    exec(compile(ast.Module([x for x in statements if isinstance(x, ast.FunctionDef)], []), "", "exec"), namespace)
    return SimpleNamespace(**namespace)


def assert_optimal(found, expected):
    assert found.converged.all()
    assert_close(found.value, torch.as_tensor(expected), rtol=3e-3, atol=0)


def without_a_surface(direct, power):
    nothing = torch.zeros(len(direct), 1, direct.shape[1], 2)
    keywords = {"source_power": power, "streams": 1, "passive": True, "base_station": True}
    return tr.Network(normal(len(direct), 1, 2, 3), nothing, direct=direct[:, None, None], **keywords)


def test_secrecy_is_a_generalized_eigenvalue(recipes):
    h, e = normal(2, 1, 3), normal(2, 2, 3, seed=1)
    grams = [torch.eye(3) + 5 * x.mH @ x for x in (h, e)]
    ratios = torch.tensor([eigh(a, b, eigvals_only=True)[-1] for a, b in zip(*grams, strict=True)])
    assert_optimal(recipes.secrecy(without_a_surface(h, 5), without_a_surface(e, 5)), -ratios.log2())


def test_a_protected_receiver_caps_the_power_of_a_relay_with_one_antenna(recipes):
    h, g, other = normal(3, 2, 1, 1, 1)
    up, down = 4 * squared(h).flatten(), (0.5 / squared(other).flatten()).clamp_max(20) * squared(g).flatten()
    found = recipes.protected(tr.Network(h, g, source_power=4, relay_power=20), other[:, 0], 0.5)
    assert_optimal(found, 1 / (1 + up * down / (1 + up + down)))


def test_sensing_with_one_user_turns_the_beam_just_far_enough(recipes):
    h, steering = normal(3, 1, 4), torch.exp(1j * torch.pi * torch.arange(4) * torch.tensor(0.4).sin())
    apart = ((h[:, 0] * steering.conj()).sum(1).abs() / (2 * h[:, 0].norm(dim=1))).acos()
    turn = (apart - torch.tensor(30 / 40).sqrt().acos()).clamp_min(0)
    assert turn.any()
    assert_optimal(recipes.sensing(h, 10, 0.4, 30), -torch.log2(1 + 10 * squared(h).sum((1, 2)) * turn.cos() ** 2))


def test_a_surface_splits_its_energy_against_the_gains_of_its_sides(recipes):
    H, g = normal(2, 6, 1), normal(2, 6, seed=1)
    G = torch.stack([g, 2 * g.abs() * normal(2, 6, seed=2).sgn()], 1)
    assert_optimal(recipes.both_sides(H, G, 3), -3 * 0.8 * (g.abs() * H[..., 0].abs()).sum(1) ** 2)


@pytest.mark.parametrize("least_rate", [0.1, 6])
def test_the_efficiency_of_one_user_by_lamberts_function(recipes, least_rate):
    gain = squared(h := normal(2, 1, 3)).sum((1, 2))
    snr = (torch.from_numpy(lambertw((2 * gain.numpy() - 1) / torch.e).real + 1).exp() - 1).clamp_min(2**least_rate - 1)
    assert_optimal(recipes.efficiency(without_a_surface(h, 300), 2, least_rate), -(1 + snr).log2() / (snr / gain + 2))


def test_movable_antennas_go_where_two_paths_add_up(recipes):
    paths, sines = normal(2, 1, 2), torch.tensor([0.8, -0.5]).double().expand(2, 1, 2)
    assert_optimal(recipes.movable(paths, sines, 2, 2, 3), -torch.log2(1 + 3 * 2 * paths.abs().sum((1, 2)) ** 2))
