"""Every name that release 0.2.0 added, used as a user's program would. Add to this file, but change nothing."""

import runpy
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader

import torchrelay as tr
from tests.experiments.commands import TINY
from tests.release.checks import assert_within_limits, scores
from tests.release.networks import LEVELS, NETWORKS, OPTIONAL, PLAIN, G, H, entries

RELEASE = Path(__file__).parent / "v0_2_0"
BRIEF = tr.ProjectedGradient(max_iterations=5, restarts=0)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-10)


def test_scoring_a_design_with_every_keyword_of_the_network():
    net = tr.Network(H, G, **LEVELS, **OPTIONAL)
    for key, value in OPTIONAL.items():
        close(getattr(net, key)[1], value[1] if key == "direct" else value)
        assert getattr(tr.Network(**PLAIN), key) is None
    B, F = tr.project(network=net, B=9 * entries(2, 2, 2, 2, start=3), F=9 * entries(2, 3, 3, start=9))
    assert_within_limits(net, B, F)
    torch.testing.assert_close(tr.project(net, B / 2, F / 2), (B / 2, F / 2))
    expected, design = scores(net, B, F), {"network": net, "B": B, "F": F}
    close(tr.error_covariance(**design), expected.E)
    close(tr.rate(**design), expected.rate)
    sources, relay = tr.power(**design)
    close(sources, expected.sources)
    close(relay, expected.antennas.sum(-1))
    assert sources.min() > 1 and relay.min() > 1


def each_stream(E):
    return E.diagonal(dim1=-2, dim2=-1).real.flatten(1)


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        ("sum_rate", lambda got: -got.rate.sum(-1)),
        ("min_rate", lambda got: -got.rate.min(-1)),
        (each_stream, lambda got: np.einsum("njss->njs", got.E).real.max((1, 2))),
    ],
)
def test_objectives(objective, value):
    net = tr.Network(H, G, **LEVELS, **OPTIONAL)
    naive = tr.solve(net, tr.Naive())
    solution = tr.solve(net, BRIEF, objective=objective, init=naive)
    assert_within_limits(net, solution.B, solution.F)
    reached = value(scores(net, solution.B, solution.F))
    close(solution.history[:, -1], reached)
    assert solution.W.shape == (2, 2, 4, 2) and (reached < value(scores(net, naive.B, naive.F))).all()


def test_canonical():
    net = tr.Network(**PLAIN)
    solution = tr.solve(net, tr.Naive())
    equal, diagonal = tr.canonical(net, solution), tr.canonical(network=net, solution=solution, streams="diagonal")
    close(tr.canonical(net, diagonal, "equal").B, equal.B)
    close(np.einsum("njss->sjn", scores(net, equal.B, equal.F).E), [solution.nmse.T] * 2)
    close(scores(net, diagonal.B, diagonal.F).E[..., 0, 1], 0)
    close(tr.mse(net, diagonal.B, diagonal.F, diagonal.W), solution.mse)


def test_one_link_has_a_closed_form_for_its_bound_and_its_envelope_gradient():
    power = torch.tensor(10.0, dtype=torch.float64, requires_grad=True)
    h, g = H[:, :1, :, :1], G[:, :1, :1]
    a, b = power * h.abs().square().sum((1, 2, 3)), 100 * g.abs().square().sum((1, 2, 3))
    best = (a + b + 1) / ((a + 1) * (b + 1))
    net = tr.Network(h, g, source_power=power, relay_power=100)
    np.testing.assert_allclose(tr.lower_bound(net), best.detach(), rtol=1e-4)
    np.testing.assert_allclose(tr.lower_bound(network=net, objective="sum", weights=3), 3 * best.detach(), rtol=1e-4)
    found = tr.solve(net, backward="envelope").worst_nmse
    gradients = [torch.autograd.grad(x.sum(), power) for x in (found, best)]
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=0)


def test_new_arguments_of_the_solvers_and_the_layer():
    solver = tr.ProjectedGradient(5, 1e-4, 3, 0, 7, False, "torch")
    assert (solver.kernel, tr.ProjectedGradient().kernel, tr.ProjectedGradient(kernel="native").kernel) == (
        "torch",
        None,
        "native",
    )
    assert tr.Alternating(tolerance=None) == tr.Alternating() and tr.Simplified(tolerance=None) == tr.Simplified()
    layer = tr.RelayLayer(solver, source_power=1, relay_power=1)
    solution = layer(H, G, None, **LEVELS, **OPTIONAL, objective="sum", weights=[1, 3])
    close(solution.history[:, -1], scores(tr.Network(H, G, **LEVELS, **OPTIONAL), solution.B, solution.F).mse @ [1, 3])
    assert_within_limits(tr.Network(H, G, source_power=1, relay_power=1), (again := layer(H, G)).B, again.F)


@pytest.mark.parametrize(("index", "name"), [(0, "direct"), (1, "F")])
def test_networks_and_solutions_behave_as_tensors(index, name):
    net = tr.Network(
        **NETWORKS["optional"]
        | {"direct": OPTIONAL["direct"].clone().requires_grad_(), "H": H.clone().requires_grad_()}
    )
    group = (net, tr.solve(net, tr.Naive()))[index]
    assert len(group) == 2 and getattr(group, name).requires_grad
    group = group.detach()
    tensor = getattr(group, name)
    assert not tensor.requires_grad
    torch.testing.assert_close(getattr(group.to("cpu", torch.complex64), name), tensor.to(torch.complex64))
    (collated,) = DataLoader([group[1], group[0]], batch_size=2)
    for flipped in (collated, pytree.tree_map(lambda x: x.flip(0), group)):
        assert type(flipped) is type(group) and torch.equal(getattr(flipped, name), tensor.flip(0))


@dataclass(frozen=True)
class Declared(tr.Solver):
    problems: list = field(default_factory=list)

    objectives = ("sum", "sum_rate")
    honours = tuple(OPTIONAL)
    backward_modes = ("envelope", "unroll")
    revision = 7

    def design(self, problem):
        self.problems.append(problem)
        naive = tr.Naive().design(problem)
        return tr.Result(*problem.feasible(9 * naive.B, 9 * naive.F))

    def kernel_name(self, problem):
        return f"for {problem.topology.streams[0]} stream"


class Undeclared(tr.Solver):
    def design(self, problem):
        extras = problem.extras
        assert extras.source_antenna_power is extras.relay_antenna_power is extras.direct is None
        assert extras.uplink_error is extras.downlink_error is None
        return tr.Naive().design(problem)


def test_own_solver_gets_the_extras_in_unit_form():
    net, solver = tr.Network(H, G, **LEVELS, **OPTIONAL), Declared()
    solution = tr.solve(net, solver, objective="sum", weights=[1, 3])
    assert_within_limits(net, solution.B, solution.F)
    (problem,) = solver.problems
    assert (problem.objective, problem.backward, problem.objective.term_of(problem.topology)) == (
        "sum",
        "envelope",
        (0, 0),
    )
    sources, noises = np.array(LEVELS["source_power"]), np.array(LEVELS["destination_noise"])
    extras = problem[1:].extras
    close(extras.source_antenna_power, [OPTIONAL["source_antenna_power"] / sources[:, None]])
    close(extras.relay_antenna_power, [[1 / 2, 1 / 4, 3 / 8]])
    close(extras.direct, OPTIONAL["direct"][1:].numpy() * np.sqrt(sources / noises[:, None])[..., None, None])
    close(extras.uplink_error, [OPTIONAL["h_error_variance"] * sources / 0.5])
    close(extras.downlink_error, [OPTIONAL["g_error_variance"] / noises * 64])
    B, F = solution.B / torch.tensor(sources**0.5)[:, None, None], solution.F * (0.5 / 64) ** 0.5
    expected = scores(net, solution.B, solution.F)
    close(problem.mse(B, F), expected.mse)
    close(problem.value(problem.mse(B, F)), expected.mse @ [1, 3])
    close(tr.solve(net, solver, objective="sum_rate", backward="unroll").history[:, -1], -expected.rate.sum(-1))
    assert (solver.problems[1].objective, solver.problems[1].backward) == ("sum_rate", "unroll")


def test_what_a_solver_does_not_declare_is_refused_by_name():
    solver, net = Undeclared(), tr.Network(**PLAIN)
    declared = solver.objectives, solver.honours, solver.backward_modes, solver.revision
    assert declared == (("max", "sum"), (), ("unroll",), 1)
    close(tr.solve(net, solver).mse, tr.solve(net, tr.Naive()).mse)
    for key, value in OPTIONAL.items():
        with pytest.raises(ValueError, match=key):
            tr.solve(tr.Network(**PLAIN, **{key: value}), solver)
    for key, value in {"objective": "min_rate", "backward": "envelope"}.items():
        with pytest.raises(ValueError, match=value):
            tr.solve(net, solver, **{key: value})


def test_a_run_records_the_revision_and_the_kernel_of_an_own_solver(cli):
    cli.run(f"{TINY} backend._target_={__name__}.Declared backend.objective=sum realizations=1 output_dir=out")
    entry = cli.record("out")["solved_by"][0]
    assert (entry["revision"], entry["kernel"]) == (7, "for 1 stream")


def test_channel_files_in_python_and_in_the_command(cli):
    direct = OPTIONAL["direct"]
    np.savez("stacked.npz", H=torch.cat(H.unbind(1), -1), G=torch.cat(G.unbind(1), -2))
    np.savez("all.npz", H=H, G=G, D=direct)
    np.savez("parts.npz", H=torch.view_as_real(H), G=torch.view_as_real(G))
    for name, array in {"h": H, "g": G, "d": direct}.items():
        np.save(name, array)
    torch.testing.assert_close(tr.load_channels("stacked.npz", layout="nrc", pairs=2), (H, G))
    torch.testing.assert_close(tr.load_channels(("h.npy", "g.npy")), (H, G))
    torch.testing.assert_close(tr.load_channels("all.npz", direct_name="D"), (H, G, direct))
    torch.testing.assert_close(tr.load_channels(["h.npy", "g.npy", "d.npy"]), (H, G, direct))

    files = ["stacked.npz,channels.layout:nrc,channels.pairs:2", "[h.npy,g.npy]", "parts.npz,channels.layout:nkrcz"]
    files += ["all.npz,channels.direct_name:D", "[h.npy,g.npy,d.npy]"]
    curves = ",".join(f"{{label:c{i},channels.path:{keys}}}" for i, keys in enumerate(files))
    cli.run(
        f"backend=naive channels=file channels.path=all.npz curves=[{curves}] scenario.source_power_db=10 "
        "realizations=2e0 output_dir=out"
    )
    plain, both = (tr.solve(tr.Network(**PLAIN, direct=x), tr.Naive()).worst_nmse.mean() for x in (None, direct))
    close(cli.column("out", "worst_nmse"), [plain] * 3 + [both] * 2)


def test_every_other_new_key_of_the_command(cli):
    curves = [
        "backend.kernel:torch,backend.weights:auto,channels.direct_loss_db:[[0,10],[20,5]]",
        "backend.weights:null,backend.objective:min_rate,backend.robust:true,channels.error_db:-10",
        "scenario.per_antenna:true,scenario.two_way:true",
    ]
    listed = ",".join(f"{{label:c{i},{keys}}}" for i, keys in enumerate(curves))
    cli.run(
        f"{TINY} curves=[{listed}] x.key=[scenario.relay_antennas,backend.max_iterations] x.values=[[3,1],[4,2]] "
        "backend.restarts=0 ber.symbols=2 ber.streams=solver bound=false replot=null realizations=1 designs=npz "
        "plot=[sum_rate,min_rate,seconds,cdf,convergence] output_dir=out"
    )
    assert cli.column("out", "x") == [3, 4] * 3
    assert (np.array(cli.column("out", "iterations")) <= [1, 2] * 3).all()
    assert all(0 < value < 1 for value in cli.column("out", "worst_nmse"))
    assert np.load(next(Path("out/designs").glob("*_c2_x4_*")))["F"].shape == (1, 4, 4)
    assert cli.record("out")["solved_by"][0]["kernel"] == "torch"


def test_the_two_modules_that_run_as_commands(cli, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.delitem(sys.modules, name, raising=False)
        try:
            runpy.run_module(name, run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0, "".join(capsys.readouterr())
        return 0, "".join(capsys.readouterr())

    np.savez("mine.npz", H=H, G=G)
    code, said = run("torchrelay.inspect", "mine.npz")
    assert code == 0 and "load_channels('mine.npz'" in said
    code, said = run("torchrelay.selfcheck", "abacus")
    assert code == 2 and "cannot use the device 'abacus'" in said


def test_a_copy_of_the_released_configs(cli):
    """Its groups' files are those of release 0.1.0, whose tests go through them all."""
    shutil.copytree(RELEASE / "conf", "mine")
    source = f"--config-path {cli.folder / 'mine'}"
    cli.run(f"{source} {TINY} realizations=1 output_dir=out")
    gradient, naive = cli.column("out", "worst_nmse")
    assert 0 < gradient < naive < 1
