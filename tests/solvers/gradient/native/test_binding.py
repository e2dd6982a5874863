"""The binding refuses whatever would take the kernel outside its arrays."""

from dataclasses import replace

import pytest

from tests.solvers.gradient.networks import network, unit_problem
from torchrelay.optim.search import Settings
from torchrelay.solvers.gradient.factored_mse import stream_weights
from torchrelay.solvers.gradient.native.kernel import Native

PROBLEM = unit_problem(network("uneven"))
KERNEL, SETTINGS = Native(PROBLEM), Settings(2, 0, 2)
STARTS = KERNEL.extra_starts(2, 0)
CALLS = {
    "start": lambda problem: Native(problem).informed_start(),
    "search": lambda problem: Native(problem).search(STARTS, SETTINGS),
    "gradient": lambda problem: Native(problem).quick_gradient()(STARTS.x[:3], STARTS.multipliers[:3]),
    "design": lambda problem: Native(problem).score(STARTS.x[:3]),
}


def misshapen(x):
    """`x` with each axis in turn one shorter, and with an axis more."""
    return [*(x.narrow(axis, 0, x.shape[axis] - 1) for axis in range(x.ndim)), x.unsqueeze(-1)]


@pytest.mark.parametrize(
    ("call", "name"),
    [(call, name) for call in CALLS for name in ("H", "G", "weights") if call + name != "designweights"],
)
def test_every_axis_of_a_problem_is_checked(call, name, monkeypatch):
    problem = replace(PROBLEM, weights=stream_weights(PROBLEM)) if call in ("search", "gradient") else PROBLEM
    monkeypatch.setattr("torchrelay.solvers.gradient.native.kernel.stream_weights", lambda given: given.weights)
    monkeypatch.setattr(Native, "reduced", property(lambda own: own))
    assert CALLS[call](problem) is not None
    for values in misshapen(getattr(problem, name)):
        with pytest.raises(ValueError, match="must"):
            CALLS[call](replace(problem, **{name: values}))


@pytest.mark.parametrize("name", STARTS._fields)
def test_every_axis_of_the_starts_is_checked(name):
    for values in misshapen(getattr(STARTS, name)):
        with pytest.raises(ValueError, match="must have shape"):
            KERNEL.search(STARTS._replace(**{name: values}), SETTINGS)


def test_every_axis_of_the_shares_is_checked():
    for shares in misshapen(STARTS.multipliers[:3]):
        with pytest.raises(ValueError, match="shares must have shape"):
            KERNEL.quick_gradient()(STARTS.x[:3], shares)


@pytest.mark.parametrize(("name", "shift"), [("draws", 1), ("draws", -1), ("spent", -1), ("spent", 3)])
def test_indices_and_counts_are_checked(name, shift):
    with pytest.raises(ValueError, match=f"{name} must"):
        KERNEL.search(STARTS._replace(**{name: getattr(STARTS, name) + shift}), SETTINGS)


@pytest.mark.parametrize(
    "sizes",
    [
        {"streams": (1, 2)},
        {"streams": (0, 2, 2)},
        {"streams": (2, 2, 2)},
        {"tx_antennas": (1, 4, 2)},
        {"two_way": True},
    ],
)
def test_the_sizes_are_checked(sizes):
    with pytest.raises(ValueError, match="must"):
        Native(replace(PROBLEM, topology=replace(PROBLEM.topology, **sizes))).score(STARTS.x[:3])


def test_precisions_do_not_mix():
    with pytest.raises(TypeError, match="incompatible"):
        KERNEL.score(STARTS.x[:3].float())
