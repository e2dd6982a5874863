"""What the kernel does in one visit, against the same in torch or in steps."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, extras_of, network, unit_problem
from torchrelay.optim import implicit
from torchrelay.optim.gmres import gmres
from torchrelay.optim.search import Settings
from torchrelay.solvers.gradient.factored import Factored
from torchrelay.solvers.gradient.native import kernel
from torchrelay.solvers.gradient.native.builds import variants

every_build = pytest.mark.parametrize("variant", variants())


@every_build
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("kind", ["uneven", "large_relay"])
def test_the_informed_start_with_its_design(kind, dtype, variant):
    problem, settings = unit_problem(network(kind, 9, dtype=dtype)), Settings(50, 2e-3, 4)
    at_once, in_steps = (kernel.NativeFactored(problem, variant=variant) for _ in range(2))
    found, expected = at_once.informed(settings), Factored.informed(in_steps, settings)
    assert_close(found, expected, rtol=0, atol=0)
    assert_close(at_once.scored(found.x), in_steps.scored(expected.x), rtol=0, atol=0)
    assert_close(at_once.scored(found.x / 2), in_steps.scored(expected.x / 2), rtol=0, atol=0)
    assert_close(at_once.naive_value(), in_steps.naive_value(), rtol=0, atol=0)


@every_build
@pytest.mark.parametrize(
    ("kind", "names", "objective"),
    [("one_way", "", "max"), ("two_way_uneven", "", "sum"), ("uneven", "loose direct", "max")],
)
def test_the_adjoint_is_that_of_torch_in_any_lane(kind, names, objective, variant, monkeypatch):
    given, systems, in_torch, solve = arguments(kind, 5), [], [], kernel.Native.solved_adjoint
    monkeypatch.setattr(kernel, "variants", lambda: (variant,))
    monkeypatch.setattr(kernel.Native, "solved_adjoint", lambda *both: systems.append(both))
    monkeypatch.setattr(implicit, "gmres", lambda *given: in_torch.append(gmres(*given)) or in_torch[-1])
    power = torch.full((5, 1), 6.0, dtype=torch.float64, requires_grad=True)
    net = tr.Network(**given | extras_of(given, names) | {"source_power": power})
    tr.solve(net, tr.ProjectedGradient(restarts=0), objective=objective).F[:, 0].abs().square().sum().backward()

    (formulation, system), order = systems[0], torch.tensor([3, 0])
    some = system._make(x[order] if torch.is_tensor(x) else x for x in system)
    with torch.no_grad():
        whole, part = solve(formulation, system), solve(formulation.take(order), some)
    # The solution is free along the symmetries, to which the right-hand side is orthogonal.
    assert_close(*((u * system.right).sum(1) for u, _ in (whole, in_torch[0])), rtol=1e-2, atol=0)
    assert_close(whole[1].median(), in_torch[0][1].median(), rtol=0.5, atol=0)
    assert_close(part, tuple(x[order] for x in whole), rtol=0, atol=0)
