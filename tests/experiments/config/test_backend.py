"""The built-in backends, users' own, and the curves that their keys reach."""

import dataclasses

import pytest
import torch

import torchrelay as tr
from tests.experiments.commands import ONE, TINY, TINY_SIZES, network
from torchrelay.experiments.config import yaml_files
from torchrelay.experiments.running import measure


def test_each_backend_is_its_solver(cli):
    backends = {
        "gradient": (tr.ProjectedGradient(), "max"),
        "sum_mse": (tr.ProjectedGradient(), "sum"),
        "sdp": (tr.Alternating(form="sdp"), "max"),
        "socp": (tr.Alternating(form="socp"), "max"),
        "dual": (tr.Alternating(form="dual"), "max"),
        "simplified": (tr.Simplified(), "max"),
        "simplified_printed": (tr.Simplified(relay_step="covariance"), "max"),
        "naive": (tr.Naive(), "max"),
    }
    assert set(backends) == {path.stem for path in (yaml_files.packaged_configs() / "backend").iterdir()}
    curves = [f"{{label:{name},backend:{name},backend.max_iterations:3}}" for name in backends if name != "naive"]
    cli.run(f"{TINY} realizations=1 curves=[{','.join(curves)},naive] output_dir=out")
    net = tr.Network(*tr.rayleigh(1, **TINY_SIZES, dtype=torch.complex128), source_power=10, relay_power=100)
    for row, curve, (name, (solver, objective)) in zip(
        cli.rows("out"), cli.config("out")["curves"], backends.items(), strict=True
    ):
        solver = solver if name == "naive" else dataclasses.replace(solver, max_iterations=3)
        solution = tr.solve(net, solver, objective=objective)
        assert row["curve"] == name
        assert float(row["worst_nmse"]) == pytest.approx(float(solution.worst_nmse), rel=1e-9)
        assert curve["backend"].items() >= dataclasses.asdict(solver).items()
        if name == "simplified_printed":
            assert float(row["predicted_worst_nmse"]) == pytest.approx(float(solution.predicted_mse.max()))


def test_backend_keys_reach_the_chosen_backend_only(cli, monkeypatch):
    solvers = []
    monkeypatch.setattr(measure, "solve", lambda net, solver, **_: solvers.append(solver) or tr.solve(net, tr.Naive()))
    curves = "curves=[gradient,sum_mse,{backend.tolerance:0.25}]"
    cli.run(f"{TINY} realizations=1 {curves} backend.tolerance=0.5 backend.compile=true output_dir=out")
    assert solvers == [
        tr.ProjectedGradient(tolerance=0.5, compile=True),
        tr.ProjectedGradient(),
        tr.ProjectedGradient(tolerance=0.25, compile=True),
    ]
    assert cli.config("out")["backend"].items() >= dataclasses.asdict(solvers[0]).items()
    solvers.clear()
    cli.run(f"{TINY} realizations=1 curves=[naive] backend=sdp backend.solver_args.eps=1e-6 output_dir=added")
    assert solvers == [tr.Alternating(form="sdp", solver_args={"eps": 1e-6}), tr.Naive()]
    assert [row["curve"] for row in cli.rows("added")] == ["sdp", "naive"]


def test_users_own_solver_and_channel_model(cli):
    cli.write("mine/backend/backoff.yaml", "_target_: own_solvers.Backoff\n")
    cli.write("mine/channels/flat.yaml", "_target_: flat_model.flat\ngain: 2\n")
    cli.write(
        "mine/flat_model.py",
        "import torch\ndef flat(n, *, gain, dtype, **rest):\n"
        "    return [torch.full((n, 1, 1, 1), gain, dtype=dtype)] * 2",
    )
    line = "backend=backoff --config-dir mine channels=flat backend.share=0.1 scenario.source_power_db=10"
    cli.run(f"{line} realizations=2 output_dir=out")
    assert [row["curve"] for row in cli.rows("out")] == ["backoff", "naive"]
    assert cli.column("out", "worst_nmse") == pytest.approx([(a + 401) / ((a + 1) * 401) for a in (4, 40)])


def test_unequal_streams_are_weighed_so_that_the_worst_nmse_is_minimized(cli):
    curves = "curves=[gradient,{backend.weights:null}]"
    cli.run(f"{ONE} scenario.streams=[2,1] {curves} backend.max_iterations=4 realizations=4")
    net = tr.Network(network(4).H, network(4).G, source_power=10, relay_power=100, streams=[2, 1])
    solutions = [tr.solve(net, tr.ProjectedGradient(max_iterations=4), weights=w) for w in ([0.5, 1], None)]
    weighted, plain = (float(solution.worst_nmse.mean()) for solution in solutions)
    assert cli.column("out", "worst_nmse") == pytest.approx([weighted, plain], rel=1e-9) and weighted < plain
