"""A folder supplies the keys that the user has not set, whatever the defaults have become since."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.experiments.commands import TINY, network
from torchrelay.experiments.config import schema
from torchrelay.experiments.config.schema import BEFORE_THE_KEY_EXISTED

BACKOFF = f"{TINY} backend._target_=own_solvers.Backoff"
NAIVE = f"{TINY} backend=naive"
NEW_FIELD = [
    ("    share: float", "    boost: float = 2.0\n    share: float"),
    ("self.share", "(self.boost / 2 * self.share)"),
]


def backend(cli):
    return cli.config("out")["curves"][0]["backend"]


@pytest.mark.parametrize("sweep", ["", "-m shard.count=2 shard.index=0,1"])
def test_a_changed_default_of_a_solver_leaves_the_run_as_it_began(cli, sweep):
    cli.run(f"{BACKOFF} realizations=4 output_dir=plain")
    cli.run(f"{BACKOFF} realizations=2 output_dir=out")
    cli.rewrite_solvers(("share: float = 0.25", "share: float = 0.5"))
    outcome = cli.run(f"{sweep} {BACKOFF} realizations=4 output_dir=out")
    assert "keeping the folder's backend.share=0.25 for curve 'Backoff'" in outcome.err
    cli.assert_same_numbers("out", "plain")
    assert backend(cli)["share"] == cli.config("out")["backend"]["share"] == 0.25
    message = cli.refused(f"{sweep} {BACKOFF} backend.share=0.5 output_dir=out")
    assert "backend.share of curve 'Backoff' is 0.25 there and 0.5 here" in message


def test_a_new_field_of_an_own_solver_counts_as_having_had_its_first_default(cli):
    cli.run(f"{BACKOFF} realizations=4 output_dir=plain")
    cli.run(f"{BACKOFF} realizations=1 output_dir=out")
    cli.rewrite_solvers(*NEW_FIELD)
    assert "backend.boost of curve 'Backoff' is 2.0 there and 1 here" in cli.refused(
        f"{BACKOFF} backend.boost=1 output_dir=out"
    )
    cli.run(f"{BACKOFF} backend.boost=2 realizations=1 output_dir=out")
    assert "keeping" not in cli.run(f"{BACKOFF} realizations=2 output_dir=out").err
    cli.rewrite_solvers(("boost: float = 2.0", "boost: float = 1.0"))
    cli.run(f"{BACKOFF} realizations=4 output_dir=out")
    cli.assert_same_numbers("out", "plain")


def test_a_new_field_of_a_built_in_solver_takes_its_value_from_the_table(cli, monkeypatch):
    line = f"{TINY} curves=[gradient] backend.max_iterations=1 output_dir=out"
    cli.run(f"{line} realizations=1")
    record = cli.record("out")
    del record["settings"]["curves"][0]["backend"]["seed"]
    cli.write("out/run.json", json.dumps(record))
    monkeypatch.setitem(BEFORE_THE_KEY_EXISTED, "ProjectedGradient.seed", 7)
    assert "backend.seed of curve 'gradient' is 7 there and 0 here" in cli.refused(f"{line} backend.seed=0")
    cli.run(f"{line} realizations=2")
    assert backend(cli)["seed"] == cli.record("out")["settings"]["curves"][0]["backend"]["seed"] == 7


def extended(base, **fields):
    """A schema with more fields, or other defaults, under the same name."""
    made = [
        (name, value, dataclasses.field(default_factory=value)) if isinstance(value, type) else (name, int, value)
        for name, value in fields.items()
    ]
    return dataclasses.make_dataclass(base.__name__, made, bases=(base,))


@pytest.mark.parametrize("listed", [False, True])
def test_new_config_keys(cli, monkeypatch, listed):
    cli.run(f"{NAIVE} realizations=1 output_dir=out")
    monkeypatch.setattr(schema, "Config", extended(schema.Config, rounds=5, scenario=extended(schema.Scenario, hops=5)))
    before = 2 if listed else 5
    for key in ("rounds", "scenario.hops") if listed else ():
        monkeypatch.setitem(BEFORE_THE_KEY_EXISTED, key, 2)
    assert f"rounds is {before} there and 9 here" in cli.refused(f"{NAIVE} rounds=9 output_dir=out")
    assert f"hops of curve 'naive' is {before} there" in cli.refused(f"{NAIVE} scenario.hops=9 output_dir=out")
    cli.run(f"{NAIVE} realizations=2 output_dir=out")
    for settings in (cli.config("out"), cli.record("out")["settings"]):
        assert (settings["rounds"], settings["curves"][0]["scenario"]["hops"]) == (before, before)


def test_a_changed_default_of_a_config_key(cli, monkeypatch):
    cli.run(f"{NAIVE} realizations=3 output_dir=plain")
    cli.run(f"{NAIVE} realizations=1 output_dir=out")
    monkeypatch.setattr(schema, "Config", extended(schema.Config, seed=4))
    assert "keeping the folder's seed=0" in cli.run(f"{NAIVE} realizations=3 output_dir=out").err
    cli.assert_same_numbers("out", "plain")


def test_keys_need_not_be_typed_again(cli):
    choices = "backend=naive scenario=two_way channels=rician"
    keys = (
        "seed=3 ber.symbols=4 ber.modulation=16qam designs=mat scenario.pairs=2 scenario.source_antennas=[1,2] "
        "scenario.source_power_db=5 scenario.noise_db=3 scenario.relay_noise_db=0 channels.k_factor=4 "
        "channels.error_db=-20"
    )
    cli.run(f"{choices} {keys} realizations=3 output_dir=plain")
    cli.run(f"{choices} {keys} realizations=1 output_dir=out")
    cli.run(f"{choices} realizations=3 output_dir=out")
    cli.assert_same_numbers("out", "plain")
    assert cli.config("out")["curves"] == cli.config("plain")["curves"]
    assert [path.suffix for path in Path("out/designs").iterdir()] == [".mat"]
    for change, key in (
        ("scenario.pairs=3", "scenario.pairs"),
        ("scenario=one_way", "scenario.two_way"),
        ("channels=rayleigh", "channels._target_"),
        ("ber={symbols:0}", "ber.symbols"),
        ("designs=null", "designs"),
    ):
        assert f"holds another job: {key}" in cli.refused(f"{choices} {change} output_dir=out")


def test_the_folder_supplies_the_names_in_a_channel_file(cli):
    np.savez("named.npz", up=network(2).H, down=network(2).G)
    line = "backend=naive channels=file channels.path=named.npz output_dir=out"
    cli.run(f"{line} channels.h_name=up channels.g_name=down scenario.source_power_db=0 realizations=1")
    assert "1 of 2 designs are already there" in cli.run(line).err


@pytest.mark.parametrize(
    ("files", "line"),
    [
        ({"experiment/study": "scenario: {noise_db: 0}"}, "experiment=study"),
        ({"scenario/lab": "noise_db: 0"}, "scenario=lab"),
        ({"scenario/lab": "defaults: [room]", "scenario/room": "noise_db: 0"}, "scenario=lab"),
        ({"scenario/lab": "noise_db: 0"}, "curves=[{label:naive,scenario:lab}]"),
        ({"study": "defaults: [config, _self_]\nscenario: {noise_db: 0}"}, "--config-name study"),
        ({"unused": "seed: 0"}, "curves=[{label:naive,scenario.noise_db:0}]"),
    ],
)
def test_a_default_value_that_the_user_has_written_down_counts_as_set(cli, files, line):
    cli.run(f"{NAIVE} scenario.noise_db=3 realizations=1 output_dir=out")
    for name, text in files.items():
        cli.write(f"mine/{name}.yaml", text)
    message = cli.refused(f"{NAIVE} --config-dir mine {line} output_dir=out")
    assert "scenario.noise_db of curve 'naive' is 3.0 there and 0.0 here" in message


def test_a_field_that_the_solver_has_lost_is_refused_by_name(cli):
    cli.run(f"{BACKOFF} realizations=1 output_dir=out")
    cli.rewrite_solvers(("share: float = 0.25", "share = 0.5"))
    assert "backend.share of curve 'Backoff' is 0.25 there and null here" in cli.refused(f"{BACKOFF} output_dir=out")


@pytest.mark.parametrize("value", [{"_target_": "os.mkdir", "path": "made"}, "${oc.env:HOME}"])
def test_a_folder_cannot_choose_code_to_run(cli, value):
    cli.run(f"{BACKOFF} realizations=1 output_dir=out")
    record = cli.record("out")
    record["settings"]["curves"][0]["backend"]["share"] = value
    cli.write("out/run.json", json.dumps(record))
    assert "backend.share" in cli.refused(f"{BACKOFF} output_dir=out")
    assert not Path("made").exists()


def test_the_gradient_solvers_kernel_may_change_but_not_a_namesake(cli):
    gradient = "@dataclass(frozen=True)\nclass Gradient(tr.ProjectedGradient):\n    kernel: str | None = None\n\n\n"
    cli.rewrite_solvers(
        ("class Broken", f"{gradient}class Broken"), ("    share: f", "    kernel: str = 'a'\n    share: f")
    )
    line = f"{TINY} backend._target_=own_solvers.Gradient backend.max_iterations=1 output_dir=out"
    for realizations, key, kernel in ((1, "", None), (2, "backend.kernel=torch", "torch"), (3, "", None)):
        cli.run(f"{line} {key} realizations={realizations}")
        assert backend(cli)["kernel"] == kernel
    shutil.rmtree("out")
    cli.run(f"{BACKOFF} realizations=1 output_dir=out")
    assert "backend.kernel" in cli.refused(f"{BACKOFF} backend.kernel=b output_dir=out")


def test_a_new_x_value_inherits_the_folders_keys_and_keeps_those_of_its_scenario(cli):
    line = "scenario=two_way backend=naive realizations=1 scenario.source_power_db=0 x.key=scenario.relay_antennas"
    cli.run(f"{line} scenario.pairs=2 x.values=[4,5] output_dir=plain")
    cli.run(f"{line} scenario.pairs=2 x.values=[4] output_dir=out")
    cli.run(f"{line} x.values=[4,5] output_dir=out")
    cli.assert_same_numbers("out", "plain")
