"""The manual lists every key, counts may be written as `1e3`, and lists have a limit."""

import dataclasses
import re
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import torchrelay as tr
from tests.experiments.commands import TINY
from torchrelay.experiments.cli import respell_counts
from torchrelay.experiments.config import schema


def test_every_key_is_documented():
    page = (Path(__file__).parents[3] / "docs/config.md").read_text("utf-8")
    keys = []
    for key, value in OmegaConf.to_container(OmegaConf.structured(schema.Config)).items():
        keys += [f"{key}.{inner}" for inner in value] if isinstance(value, dict) else [key]
    for model in (schema.Kronecker, schema.Rician, schema.Geometry, schema.File):
        keys += [f"channels.{field.name}" for field in dataclasses.fields(model)]
    for solver in (tr.ProjectedGradient, tr.Alternating, tr.Simplified):
        keys += [f"backend.{field.name}" for field in dataclasses.fields(solver)]
    assert [key for key in keys if f"`{key}`" not in page] == []


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        ("realizations=1e3", "realizations=1000"),
        ("++chunk_size=2.5E+2,10.0", "++chunk_size=250,10"),
        ("ber={symbols:1e4,detector:ml}", "ber={symbols:10000,detector:ml}"),
        ("scenario.streams=[1.0,2]", "scenario.streams=[1,2]"),
        ("realizations=1.5", None),
        ("seed=18446744073709551615", None),
        ("scenario.noise_db=1e1", None),
        ("curves=[{label:'pairs:1e3,b'}]", None),
    ],
)
def test_only_whole_counts_are_respelled(typed, read):
    assert respell_counts(typed) == (read or typed)


def test_counts_in_a_file_whose_ending_is_in_capitals_and_in_a_solver(cli):
    cli.write("mine/experiment/study.YAML", "realizations: 1e1\nbackend: {max_iterations: 2e0, tolerance: 0}\n")
    cli.run(f"{TINY} --config-dir mine experiment=study ber.symbols=1e1 output_dir=out")
    row = cli.rows("out")[0]
    assert (row["realizations"], row["iterations"], row["bits"]) == ("10", "2", str(10 * 10 * 2 * 2))


def test_a_long_list_is_refused_before_it_is_parsed(cli):
    powers = ",".join(str(i / 100) for i in range(1001))
    assert "has 1,001 values, and the limit is 1,000" in cli.refused(f"scenario.source_power_db=[{powers}")
    cli.write("mine/scenario/long.yaml", f"relay_power_db: [{powers}]")
    assert "long.yaml: relay_power_db has 1,001 values" in cli.refused("--config-dir mine scenario=long")


NUMBERS = """
realizations: <2e0>
scenario: {pairs: <2>, source_antennas: [<1>, <2.0>], source_power_db: [<-0.5>], relay_power_db: <12.5>}
channels: {source_loss_db: [<0>, <1e1>], relay_correlation: <0.25>, error_db: <-10>, direct_loss_db: <3>}
backend: {max_iterations: <2>, tolerance: <1e-3>, weights: [<1>, <2>], compile: <false>}
x: {key: scenario.relay_antennas, values: [<3>]}
figure: {size: [<3.5>, <2>], y_limits: [<0.1>, null]}
curves: [gradient, {label: '1.50', backend: naive, scenario.relay_power_db: <7>}]
"""


def test_numbers_in_quotes_are_numbers_and_text_stays_text(cli):
    for name, quote in (("plain", ""), ("quoted", '"')):
        cli.write(f"mine/experiment/{name}.yaml", re.sub("[<>]", quote, NUMBERS))
        cli.run(f"--config-dir mine experiment={name} channels=kronecker output_dir={name}")
    cli.assert_same_numbers("plain", "quoted")
    assert cli.record("quoted")["settings"] == cli.record("plain")["settings"]
    assert [(row["curve"], row["relay_power_db"]) for row in cli.rows("quoted")] == [
        ("gradient", "12.5"),
        ("1.50", "7"),
    ]


def test_a_users_solver_gets_the_types_that_it_declares(cli, monkeypatch):
    monkeypatch.setenv("SHARE", "0.5")
    cli.rewrite_solvers(("    share: f", "    index: str = ''\n    loud: bool = True\n    share: f"))
    keys = "_target_: own_solvers.Backoff\nshare: ${oc.env:SHARE}\nindex: '007'\nloud: 'false'"
    cli.write("mine/backend/own.yaml", keys)
    cli.run(f"{TINY} --config-dir mine backend=own realizations=1 output_dir=out")
    assert cli.config("out")["backend"].items() >= {"share": 0.5, "index": "007", "loud": False}.items()
