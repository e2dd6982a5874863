"""Each mistake in a call of `minimize` gets an error that names it."""

import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.solvers.problems import normal, squared
from torchrelay.sets import Ball, Box, Designs, Phases, Sphere

H, W = normal(6, 4), {"w": Ball(4, 1)}
NET = tr.Network(normal(6, 1, 3, 2), normal(6, 1, 2, 3), source_power=1, relay_power=1)


def gain(x, h):
    return -squared((h * x["w"]).sum(1))


def by_draw(x, h):
    return gain(x, h) * H[: len(h), 0].abs()


FUNCTIONS = [
    (lambda x, h: gain(x, h).sum(), ValueError, r"shape \(n,\) or \(n, \w+\) for n = 6 draws, got \(\)"),
    (lambda x, h: squared(h * x["w"]).T, ValueError, r"got \(4, 6\): keep the first axis"),
    (lambda x, h: squared(h * x["w"]).unsqueeze(2), ValueError, r"got \(6, 4, 1\)"),
    (lambda x, h: (h * x["w"]).sum(1), TypeError, "real numbers, got torch.complex128: take its .real"),
    (lambda x, h: gain(x, h) < 1, TypeError, "not a comparison"),
    (lambda x, h: [gain(x, h)] * 2, TypeError, "must return a tensor, got list: join"),
    (lambda x, h: gain(x, h) - gain(x, h).mean(), ValueError, "must not mix the draws"),
    (lambda x, h: gain(x, h / h.abs().mean()), ValueError, "must not mix the draws"),
    (lambda x, h: gain(x, h) + torch.rand(len(h)), ValueError, "random numbers"),
    (by_draw, ValueError, "nor close over a tensor of them"),
    (lambda x, h: gain(x, H), ValueError, "closes over a tensor of draws"),
    (lambda x, h: gain(x, h).view(6, 1), ValueError, "or over their number"),
    (lambda x, h: gain(x, h).detach(), ValueError, "does not depend on x"),
    (lambda x, h: x["v"], KeyError, "v"),
]


@pytest.mark.parametrize(("function", "kind", "message"), FUNCTIONS)
def test_a_wrong_function(function, kind, message):
    name = "" if kind is KeyError else "{}.*"
    with pytest.raises(kind, match=name.format("objective") + message):
        tr.minimize(function, W, H)
    with pytest.raises(kind, match=name.format("subject_to") + message):
        tr.minimize(gain, W, H, subject_to=function)


@pytest.mark.parametrize("draws", [2, 3, 4, 5, 7, 100])
def test_a_closed_over_tensor_of_any_number_of_draws(draws):
    h = normal(draws, 4)
    with pytest.raises(ValueError, match="closes over a tensor of draws"):
        tr.minimize(lambda x, _: gain(x, h), W, h)


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"objective": "max"}, TypeError, "objective must be a function"),
        ({"subject_to": [gain]}, TypeError, "subject_to must be a function"),
        ({"variables": Ball(4, 1)}, TypeError, "variables must be a dict"),
        ({"variables": {"w": H}}, TypeError, r"variables\['w'\] must be one of torchrelay.sets"),
        ({"variables": W | {"v": Phases(2)}}, ValueError, r"never uses x\['v'\]"),
        (
            {"variables": {"w": Ball(4, [1, 2])}},
            ValueError,
            r"first axis, got data \(6, 4\) and variables\['w'\] with 2",
        ),
        ({"variables": W | {"d": Designs(NET[:5])}}, ValueError, r"variables\['d'\] with 5"),
        (
            {"data": {"h": H, "a": [H[0]]}},
            ValueError,
            r"first axis, got data\['h'\] \(6, 4\) and data\['a'\]\[0\] \(4,\)",
        ),
        ({"data": (H, torch.tensor(2.0))}, ValueError, r"data\[1\] \(\).*close over what all draws share"),
        ({"data": (H, NET[0])}, ValueError, r"Network in data.*network\[None\]"),
        ({"data": None}, ValueError, "no tensor to tell the number of draws"),
        ({"data": (H, H.to("meta"))}, ValueError, "on one device"),
        ({"solver": tr.Naive()}, TypeError, "must be a ProjectedGradient"),
        ({"backward": "exact"}, ValueError, "backward must be one of"),
        ({"subject_to": gain, "solver": tr.ProjectedGradient(9), "backward": "unroll"}, ValueError, "cannot promise"),
        ({"init": H}, TypeError, "init must be an earlier result"),
        ({"init": {"v": H}}, ValueError, "init has 'v', but the variables are 'w'"),
        ({"init": {"w": H.T}}, ValueError, r"init\['w'\] must broadcast to .* \(6, 4\), got \(4, 6\)"),
        ({"variables": {"w": Box(4, 0, 1)}, "init": {"w": H}}, TypeError, "must be real"),
        ({"variables": {"w": Designs(NET)}, "init": {"w": (H, H)}}, ValueError, r"init\['w'\]: B must have shape"),
    ],
)
def test_a_wrong_argument(change, kind, message):
    with pytest.raises(kind, match=message):
        tr.minimize(**{"objective": gain, "variables": W, "data": H} | change)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (Ball, ((4, 0), 1), "shape of a Ball must be at least 1"),
        (Ball, (2.5, 1), "must be an integer"),
        (Ball, (4, -3), "power of a Ball must be positive.*not dB"),
        (Ball, (4, np.ones((6, 4))), "one number or one for each draw"),
        (Sphere, ((),), "needs a last axis"),
        (Box, (4, 1, 0), "low <= high"),
        (Box, (4, 0, np.nan), "without NaN"),
        (Box, (4, 0, 1j), "must be real"),
        (Box, (4, 0, np.ones(6)), "high of a Box must broadcast.*axes of length 1"),
        (Designs, (H,), "must be a torchrelay.Network"),
        (Designs, (NET[0],), r"one batch axis.*network\[None\]"),
    ],
)
def test_a_wrong_set(kind, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(*arguments)


def test_a_variable_may_serve_the_constraints_alone_and_bounds_may_tell_the_draws():
    variables = {"t": Box((), 0, 9), "p": Box(2, torch.tensor([[1.0], [2.0]]), 5)}
    found = tr.minimize(lambda x, _: x["t"], variables, None, subject_to=lambda x, _: x["p"].sum(1) - x["t"])
    assert found.value.tolist() == pytest.approx([2, 4], rel=3e-3)
