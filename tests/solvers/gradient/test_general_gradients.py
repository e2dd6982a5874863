"""Every backward mode on every kind of problem, against central differences."""

from functools import partial

import pytest
import torch

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, extras_of

SOLVER, SHORT = tr.ProjectedGradient(restarts=0), tr.ProjectedGradient(max_iterations=5)
EXACT = tr.ProjectedGradient(tolerance=1e-12, memory=20, max_iterations=600)


def logarithms(E):
    return E.diagonal(dim1=2, dim2=3).real.sum(2).log().sum(1)


def relay(kind, names=""):
    given = arguments(kind, 1)
    plain = tr.Network(**given, **extras_of(given, names))
    return plain.parts()[0], {"two_way": plain.two_way}


def device(*, direct=False, downlink=False, **keywords):
    """Two pairs around eight antennas or elements. A `downlink` has one transmitter with four antennas."""
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.complex128)
    senders, antennas = (1, 4) if downlink else (2, 2)
    tensors = {"H": 0.5 * normal(1, senders, 8, antennas), "G": 0.5 * normal(1, 2, 1, 8), "source_power": [[4, 4]]}
    tensors |= {"direct": 0.5 * normal(1, 2, senders, 1, antennas)} if direct else {}
    tensors |= {name: keywords.pop(name) for name in list(keywords) if name.endswith("power")}
    tensors = {name: x if torch.is_tensor(x) else torch.tensor(x).double() for name, x in tensors.items()}
    if downlink:
        tensors["source_power"] = tensors["source_power"][:, :1]
    return tensors, keywords | {"base_station": downlink}


PROBLEMS = {
    "the paper's": (relay("one_way"), "max"),
    "sum rate": (relay("one_way"), "sum_rate"),
    "two-way with errors": (relay("two_way", "errors"), "min_rate"),
    "antenna limits and direct links": (relay("one_way", "tight direct"), "max"),
    "antenna limits and errors": (relay("one_way", "loose errors"), "sum"),
    "own objective": (relay("two_way", "loose"), logarithms),
    "two relays": (device(relay_block_size=4, relay_block_power=[[5, 8]]), "max"),
    "uneven relays": (device(relay_block_size=[3, 5], relay_block_power=[[5, 8]], relay_power=[11]), "sum_rate"),
    "repeaters": (device(relay_block_size=1, full_duplex=True, direct=True, relay_power=[10]), "max"),
    "surface": (device(passive=True, direct=True), "max"),
    "surface without direct links": (device(passive=True), "sum"),
    "group-connected surface": (device(passive=True, relay_block_size=4, direct=True), "min_rate"),
    "base station": (device(downlink=True, relay_power=[10]), "max"),
    "base station and surface": (device(downlink=True, passive=True, direct=True), "sum_rate"),
}


@pytest.mark.filterwarnings("error::torchrelay.GradientWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_mode_agrees_with_differences_in_every_input(name):
    ((tensors, keywords), objective), generator = PROBLEMS[name], torch.Generator().manual_seed(1)
    directions = {key: x * torch.randn(x.shape, generator=generator, dtype=x.dtype) for key, x in tensors.items()}

    # A base station and its relay can trade the phase of each mode of H, which another H would feel.
    offset = torch.tensor([0.1 * (key != "H" or name != "base station") for key in tensors])

    def moved(t):
        """`t` is `(draws, inputs)`."""
        steps = zip(directions.items(), t.unbind(1), strict=True)
        return tr.Network(
            **{k: tensors[k] + step.view(-1, *[1] * (x.ndim - 1)) * x for (k, x), step in steps}, **keywords
        )

    def losses(t, solver, **options):
        """The optimal value, one user's error, and the errors of the design on other channels."""
        net, other = moved(t), moved(t + offset)
        sol = tr.solve(net, solver, objective=objective, **options)
        rates = tr.rate(net, sol.B, sol.F)
        values = {"sum_rate": rates.sum(1), "min_rate": rates.amin(1), "max": sol.worst_nmse, "sum": sol.mse.sum(1)}
        value = values.get(objective, sol.mse.log().sum(1))
        return sol, [value, sol.mse[:, 0], tr.mse(other, sol.B, sol.F).sum(1)]

    def check(found, step, errors, solver, **options):
        steps = step * torch.eye(len(tensors), dtype=torch.float64)
        sides = losses(torch.cat([steps, -steps]), solver, **options)[1]
        for loss, side, error in zip(found, sides, errors, strict=False):
            (gradient,), slopes = torch.autograd.grad(loss.sum(), t, retain_graph=True), torch.sub(*side.chunk(2))
            assert (gradient - slopes / (2 * step)).norm() < error * gradient.norm()

    t = torch.zeros(1, len(tensors), dtype=torch.float64, requires_grad=True)
    sol, found = losses(t, SOLVER)
    check(found, 1e-3, (1e-3, 1e-2, 1e-2), EXACT, init=sol.detach())
    # Only the paper's problem goes without a polish in this mode, so its error is that of the tolerance.
    sol, found = losses(t, tr.ProjectedGradient(restarts=0, tolerance=1e-5), backward="envelope")
    check(found, 1e-3, [1e-2 if name == "the paper's" else 1e-3], EXACT, init=sol.detach())
    check(losses(t, SHORT, backward="unroll")[1], 1e-7, [1e-4] * 3, SHORT, backward="unroll")


def learnable():
    power = torch.tensor(5.0, requires_grad=True)
    return power, tr.Network(
        **arguments("two_way", 2, dtype=torch.complex64) | {"source_power": power}, g_error_variance=0.1
    )


@pytest.mark.parametrize(
    ("solver", "keywords", "remedy"),
    [
        (tr.ProjectedGradient(max_iterations=3), {}, "gradient_reliable is false.*raise max_iterations"),
        (SOLVER, {"backward": "envelope", "objective": "sum"}, "does not tie.*pass backward='implicit'"),
    ],
)
def test_a_draw_that_is_not_stationary_or_a_loss_beyond_the_envelope_passes_on_nothing(solver, keywords, remedy):
    power, net = learnable()
    with pytest.warns(tr.GradientWarning, match=f"2 of 2 draws have no reliable gradient.*For 2, .*{remedy}"):
        tr.solve(net, solver, **keywords).mse[:, 0].sum().backward()
    assert power.grad == 0


def test_what_has_no_gradient_is_named():
    (power, net), short = learnable(), tr.ProjectedGradient(max_iterations=3, restarts=0)
    with pytest.warns(RuntimeWarning, match="the objective holds tensors that require a gradient"):
        tr.solve(net.detach(), short, objective=lambda E: power * logarithms(E))
