"""The binding refuses whatever would take the kernel outside its arrays."""

from dataclasses import replace

import pytest
import torch

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, extras_of, unit_problem
from torchrelay.optim.formulation import Adjoint
from torchrelay.optim.search import Settings
from torchrelay.solvers.gradient.native.kernel import NativeShrinker, choose_formulation
from torchrelay.solvers.gradient.starts import factored_recipes

SETTINGS, GIVEN = Settings(2, 0, 2), arguments("uneven")
FACTORED, GENERAL = (
    choose_formulation(unit_problem(tr.Network(**GIVEN | extras_of(GIVEN, names))), "native")
    for names in ("", "relays loose direct errors")
)
either = pytest.mark.parametrize("kernel", [FACTORED, GENERAL], ids=["factored", "general"])


def misshapen(x):
    """`x` with each axis in turn one shorter, and with an axis more."""
    x = torch.as_tensor(x)
    return [*(x.narrow(axis, 0, x.shape[axis] - 1).contiguous() for axis in range(x.ndim)), x.unsqueeze(-1)]


def adjoint_at(starts):
    x, each = starts.x, torch.ones_like(starts.x[:, 0])
    normals = torch.zeros(*starts.multipliers.shape, x.shape[1], dtype=x.dtype)
    return Adjoint(x, starts.multipliers, torch.ones_like(x), normals, normals, x, each, each, 1e-8, False)


@pytest.mark.parametrize("name", Adjoint._fields[:8])
def test_every_axis_of_an_adjoint_is_checked(name):
    system = adjoint_at(FACTORED.at(FACTORED.varied(range(1))))
    for wrong in misshapen(getattr(system, name)):
        with pytest.raises(ValueError, match=f"{name} must have shape"):
            FACTORED.solved_adjoint(system._replace(**{name: wrong}))


def assert_refused(kernel, **changes):
    """By every call that reads a problem."""
    starts, changed = kernel.at(kernel.varied(range(1))), replace(kernel)
    vars(changed)["data"] = kernel.data._replace(**changes)
    calls = [
        lambda own: own.search(starts, SETTINGS),
        lambda own: torch.no_grad()(own.terms)(starts.x),
        lambda own: own.solved_adjoint(adjoint_at(starts)),
        lambda own: own.scored(starts.x),
    ]
    for call in calls + [lambda own: own.varied(range(1)), lambda own: own.informed(SETTINGS)] * (kernel is FACTORED):
        assert call(kernel) is not None
        with pytest.raises(ValueError, match="must"):
            call(changed)


@either
@pytest.mark.parametrize("name", ["H", "G", "weights"])
def test_every_axis_of_a_problem_is_checked(kernel, name):
    for values in misshapen(getattr(kernel.data, name)):
        assert_refused(kernel, **{name: values.numpy()})


@pytest.mark.parametrize("name", ["direct", "uplink_error", "downlink_error"])
def test_every_axis_of_the_extras_is_checked(name):
    for values in misshapen(getattr(GENERAL.data.extras, name)):
        assert_refused(GENERAL, extras=GENERAL.data.extras._replace(**{name: values.numpy()}))


def test_the_limits_are_checked():
    sources, relay = GENERAL.data.limits
    for values in misshapen(relay[0]):
        assert_refused(GENERAL, limits=[sources, (values.numpy(), *relay[1:])])
    assert_refused(GENERAL, limits=[sources, relay[::-1]])
    assert_refused(GENERAL, limits=[relay[-1:], relay])


@pytest.mark.parametrize(
    ("kernel", "sizes"),
    [
        (FACTORED, {"streams": (1, 2)}),
        (FACTORED, {"streams": (0, 2, 2)}),
        (FACTORED, {"streams": (2, 2, 2)}),
        (FACTORED, {"tx_antennas": (1, 4, 2)}),
        (FACTORED, {"two_way": True}),
        (GENERAL, {"blocks": ()}),
        (GENERAL, {"blocks": (1, 2, 3)}),
        (GENERAL, {"blocks": (0, 6, -1)}),
        (GENERAL, {"blocks": (1, 1, 1, 1, 1)}),
        (GENERAL, {"blocks": (1, 1, 3), "passive": True}),
        (GENERAL, {"base_station": True}),
    ],
)
def test_the_sizes_are_checked(kernel, sizes):
    assert_refused(kernel, topology=replace(kernel.data.topology, **sizes))


@either
def test_the_starts_are_checked(kernel):
    starts = kernel.at(kernel.varied(range(2)))
    for name, given in starts._asdict().items():
        for values in misshapen(given):
            with pytest.raises(ValueError, match="must have shape"):
                kernel.search(starts._replace(**{name: values}), SETTINGS)
    for name, shift in ("draws", 1), ("draws", -1), ("spent", -1), ("spent", 3):
        with pytest.raises(ValueError, match=f"{name} must"):
            kernel.search(starts._replace(**{name: getattr(starts, name) + shift}), SETTINGS)
    for shares in misshapen(starts.multipliers[:3]):
        with pytest.raises(ValueError, match="shares must have shape"):
            torch.no_grad()(kernel.terms)(starts.x[:3])[1](shares)
    with pytest.raises(TypeError, match="incompatible"):
        kernel.scored(starts.x[:3].float())


def test_recipes_and_products_are_checked():
    recipes, _ = factored_recipes(FACTORED.problem.topology, 5, range(3), 0, torch.complex128)
    for name, given in recipes._asdict().items():
        for values in misshapen(given):
            with pytest.raises(ValueError, match="must have shape"):
                FACTORED.varied_by(recipes._replace(**{name: values}))
    with pytest.raises(ValueError, match="must have shape"):
        NativeShrinker("baseline").product(recipes.B[0], recipes.B[0])


def test_what_a_surface_is_given_is_checked():
    surface = choose_formulation(unit_problem(tr.Network(**GIVEN | extras_of(GIVEN, "groups"))), "native")
    x, priorities = surface.varied(range(1)), surface.problem.weights
    for wrong in [*((each, priorities) for each in misshapen(x)), *((x, each) for each in misshapen(priorities))]:
        with pytest.raises(ValueError, match="must have shape"):
            surface.aimed(*wrong)
    with pytest.raises(ValueError, match="only a surface"):
        GENERAL.aimed(GENERAL.varied(range(1)), priorities)
    assert_refused(GENERAL, steered=True)
