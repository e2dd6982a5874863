"""Backends, experiments and users' own YAML files."""

import codecs
import contextlib
import dataclasses
import io
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from omegaconf import OmegaConf

import torchrelay as tr
from torchrelay.experiments import schema, sources, sweep

SIZES = {"pairs": 2, "source_antennas": 1, "relay_antennas": 2, "destination_antennas": 2}
TINY = " ".join(f"scenario.{key}={value}" for key, value in SIZES.items()) + " scenario.source_power_db=10"
EXPERIMENT = """\
# @package _global_
defaults:
  - override /scenario: lab
realizations: 3
curves:
  - {label: réglé, backend: gradient, backend.tolerance: 1e-13, backend.max_iterations: 3}
  - naive
"""
SCENARIO = "pairs: 1\nsource_power_db: [0, 1e1]\nnoise_db: -3\n"


def recorded(cli, folder="out"):
    return yaml.safe_load((cli.folder / folder / "config.yaml").read_text("utf-8"))


def test_each_backend_is_its_solver_and_its_curve_bears_its_name(cli):
    backends = {
        "gradient": (tr.ProjectedGradient(), "max"),
        "sum_mse": (tr.ProjectedGradient(), "sum"),
        "sdp": (tr.Alternating(form="sdp"), "max"),
        "socp": (tr.Alternating(form="socp"), "max"),
        "simplified": (tr.Simplified(), "max"),
        "simplified_printed": (tr.Simplified(relay_step="covariance"), "max"),
        "naive": (tr.Naive(), "max"),
    }
    assert set(backends) == {path.stem for path in (sources.packaged_configs() / "backend").iterdir()}
    cli.run(f"{TINY} realizations=1 curves=[{','.join(backends)}] output_dir=out")
    network = tr.Network(*tr.rayleigh(1, **SIZES, dtype=torch.complex128), source_power=10, relay_power=100)
    for row, curve, (name, (solver, objective)) in zip(
        cli.rows("out"), recorded(cli)["curves"], backends.items(), strict=True
    ):
        solution = tr.solve(network, solver, objective=objective)
        assert row["curve"] == name
        assert float(row["worst_nmse"]) == pytest.approx(float(solution.worst_nmse), rel=1e-9)
        assert curve["backend"].items() >= dataclasses.asdict(solver).items()
        if name == "simplified_printed":
            assert float(row["predicted_worst_nmse"]) == pytest.approx(float(solution.predicted_mse.max()))


@pytest.mark.parametrize(
    ("name", "two_way", "sizes", "bits"),
    [
        ("fig2", False, {(3, 3, 9, 3)}, ""),
        ("fig3", False, {(3, 2, 6, 3)}, str(3 * 1000 * 2)),
        ("fig4", True, {(2, 2, 4, 6), (3, 2, 6, 6), (4, 2, 8, 6)}, ""),
        ("fig5", True, {(3, 2, 6, 6)}, str(6 * 1000 * 2)),
        ("table3", False, {(3, 3, 9, 3)}, ""),
    ],
)
def test_experiments_have_the_papers_settings_and_one_set_of_channels(cli, monkeypatch, name, two_way, sizes, bits):
    seen = {}

    def solve_naively(network, solver, **keywords):
        assert torch.equal(seen.setdefault(network.H.shape, network.H), network.H)
        return tr.solve(network, tr.Naive())

    monkeypatch.setattr(sweep, "solve", solve_naively)
    cli.run(f"experiment={name} realizations=1 output_dir=out")
    scenarios = [curve["scenario"] for curve in recorded(cli)["curves"]]
    assert {tuple(scenario[key] for key in SIZES) for scenario in scenarios} == sizes
    assert {scenario["two_way"] for scenario in scenarios} == {two_way}
    assert {(row["source_power_db"], row["relay_power_db"], row["bits"]) for row in cli.rows("out")} == {
        (str(power), "20", bits) for power in range(0, 26, 5)
    }


def test_backend_keys_reach_the_chosen_backend_only(cli, monkeypatch):
    solvers = []
    monkeypatch.setattr(sweep, "solve", lambda net, solver, **_: solvers.append(solver) or tr.solve(net, tr.Naive()))
    curves = "curves=[gradient,sum_mse,{backend.tolerance:0.25}]"
    cli.run(f"{TINY} realizations=1 {curves} backend.tolerance=0.5 backend.compile=true output_dir=out")
    assert solvers == [
        tr.ProjectedGradient(tolerance=0.5, compile=True),
        tr.ProjectedGradient(),
        tr.ProjectedGradient(tolerance=0.25, compile=True),
    ]
    assert recorded(cli)["backend"].items() >= dataclasses.asdict(solvers[0]).items()
    solvers.clear()
    cli.run(f"{TINY} realizations=1 curves=[naive] backend=sdp backend.solver_args.eps=1e-6 output_dir=added")
    assert solvers == [tr.Alternating(form="sdp", solver_args={"eps": 1e-6}), tr.Naive()]
    assert [row["curve"] for row in cli.rows("added")] == ["sdp", "naive"]


def test_curves_switch_scenario_and_channels_and_keep_the_command_line(cli):
    curves = "[naive,{backend:naive,scenario:two_way},{backend:naive,channels:rician,scenario:{pairs:1}}]"
    cli.run(f"realizations=2 scenario.source_power_db=7 channels.source_loss_db=3 curves={curves} output_dir=out")
    got = [
        (c["label"], c["scenario"]["two_way"], c["scenario"]["pairs"], c["channels"]["_target_"])
        for c in recorded(cli)["curves"]
    ]
    assert got == [
        ("naive", False, 3, "torchrelay.rayleigh"),
        ("naive two_way", True, 3, "torchrelay.rayleigh"),
        ("naive rician pairs=1", False, 1, "torchrelay.rician"),
    ]
    assert cli.column("out", "source_power_db") == [7, 7, 7]
    assert {curve["channels"]["source_loss_db"] for curve in recorded(cli)["curves"]} == {3}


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


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.replace("# @package _global_\n", "").encode(),
    ],
    ids=["bom", "bom crlf", "utf-16-le", "utf-16-be", "no package line"],
)
def test_yaml_as_people_save_it(cli, save):
    for folder, encode in (("clean", str.encode), ("saved", save)):
        cli.write(f"{folder}/experiment/study.yaml", encode(EXPERIMENT))
        cli.write(f"{folder}/scenario/lab.yaml", encode(SCENARIO))
        cli.run(f"--config-dir {folder} experiment=study output_dir={folder}_out")
    cli.assert_same_numbers("clean_out", "saved_out")
    curve = recorded(cli, "saved_out")["curves"][0]
    assert (curve["label"], curve["backend"]["tolerance"], curve["scenario"]["pairs"]) == ("réglé", 1e-13, 1)
    assert curve["scenario"]["source_power_db"] == [0, 10]


@pytest.mark.parametrize("name", ["1.50", "007", "é (2)", "~/home"])
def test_output_dir_is_taken_as_typed(cli, monkeypatch, name):
    monkeypatch.setenv("HOME", str(cli.folder))
    cli.run(f"{TINY} backend=naive realizations=1", f"output_dir={name}")
    assert len(cli.rows(name.removeprefix("~/"))) == 1


def test_a_label_that_the_terminal_cannot_show_is_escaped(cli):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")) as terminal:
        cli.run(f"{TINY} realizations=1 output_dir=out", "curves=[{label:'réglé',backend:naive}]")
    assert rb"r\xe9gl\xe9" in terminal.buffer.getvalue()
    assert cli.rows("out")[0]["curve"] == "réglé"


def test_configs_are_found_inside_an_installed_package(tmp_path, monkeypatch):
    (tmp_path / "torchrelay/conf").mkdir(parents=True)
    (tmp_path / "torchrelay/conf/config.yaml").touch()
    monkeypatch.setattr(sources, "__file__", str(tmp_path / "torchrelay/experiments/sources.py"))
    assert sources.packaged_configs() == tmp_path.resolve() / "torchrelay/conf"


def test_help_explains_the_product_without_importing_torch(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "torchrelay", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert all(text in done.stdout for text in ("MIMO relay", "channels=file", "fig2", "source_power_db"))
    assert not re.search(r"\| +(torch|matplotlib|cvxpy)$", done.stderr, re.MULTILINE)
    assert not list(tmp_path.iterdir())


def test_every_key_is_documented():
    page = (Path(__file__).parents[2] / "docs/config.md").read_text("utf-8")
    keys = []
    for key, value in OmegaConf.to_container(OmegaConf.structured(schema.Config)).items():
        keys += [f"{key}.{inner}" for inner in value] if isinstance(value, dict) else [key]
    for model in (schema.Kronecker, schema.Rician, schema.File):
        keys += [f"channels.{field.name}" for field in dataclasses.fields(model)]
    for solver in (tr.ProjectedGradient, tr.Alternating, tr.Simplified):
        keys += [f"backend.{field.name}" for field in dataclasses.fields(solver)]
    assert [key for key in keys if f"`{key}`" not in page] == []
