"""Finding and reading users' YAML files, and the `config.yaml` of a run."""

import codecs
import os

import numpy as np
import pytest

from tests.experiments.commands import TINY, network
from torchrelay.experiments.config import yaml_files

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
    curve = cli.config("saved_out")["curves"][0]
    assert (curve["label"], curve["backend"]["tolerance"], curve["scenario"]["pairs"]) == ("réglé", 1e-13, 1)
    assert curve["scenario"]["source_power_db"] == [0, 10]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"realisations: 3\n", "experiment/study.yaml: unknown key realisations"),
        (b"scenario:\n  pairs: many\n", "scenario.pairs: Value 'many'"),
        (b"seed: 1\ncurves: [naive, gra", "study.yaml is not valid YAML in line 2"),
        (b"seed: 1\nseed: 2\n", "duplicate key seed"),
        (b"scenario:\n  source_power_db: 1:5\n", "has 1:5 in line 2"),
        (b"scenario:\n  noise_db: -070\n", "has -070 in line 2"),
        (b"", "empty, cut off"),
        (b"realiz", "empty, cut off"),
        ("seed: 1\n".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        ("seed: 1\n# réglé\n".encode("cp1252"), "not valid UTF-8 in line 2"),
    ],
)
def test_bad_yaml(cli, content, cause):
    cli.write("mine/experiment/study.yaml", content)
    assert cause in cli.refused("--config-dir mine experiment=study")


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("scenario/one_way.yaml", ""),
        ("backend/naive.yml", ""),
        ("scenario/two_way.YAML", "curves=[{scenario:two_way}]"),
    ],
)
def test_a_file_with_a_built_in_name_is_not_passed_over(cli, name, line):
    cli.write(f"mine/{name}", "pairs: 2\n")
    assert "rename your file" in cli.refused(f"--config-dir mine {line}")


def test_configs_are_found_inside_an_installed_package(tmp_path, monkeypatch):
    (tmp_path / "torchrelay/conf").mkdir(parents=True)
    (tmp_path / "torchrelay/conf/config.yaml").touch()
    monkeypatch.setattr(yaml_files, "__file__", str(tmp_path / "torchrelay/experiments/config/yaml_files.py"))
    assert yaml_files.packaged_configs() == tmp_path.resolve() / "torchrelay/conf"


def test_a_copy_of_a_built_in_file_may_differ_in_its_comments(cli):
    cli.write("mine/backend/naive.yaml", "# My notes.\n_target_: torchrelay.Naive\n")
    assert "naive" in cli.run("--config-dir mine backend=naive realizations=1 scenario.source_power_db=0").out


def test_a_sharded_run_on_a_file_and_a_model_is_repeated_and_varied(cli):
    np.savez("mine.npz", H=network(3).H, G=network(3).G)
    curves = r"curves=[{label:'$\${}^a$',channels:rician},{channels:file,channels.path:mine.npz}]"
    line = "backend=naive scenario.source_power_db=3 seed=5 realizations=2 output_dir=old shard.count=2"
    cli.run(f"-m {line} shard.index=0,1", curves)
    cli.run("--config-dir old --config-name config output_dir=new")
    cli.assert_same_numbers("old", "new")
    assert sorted(os.listdir()) == ["mine.npz", "new", "old", "own_solvers.py"]
    cli.run("--config-dir old scenario.source_power_db=7 output_dir=varied")
    assert cli.column("varied", "source_power_db") == [7, 7]
    np.savez("mine.npz", H=2 * network(3).H, G=network(3).G)
    assert "mine.npz has other content" in cli.refused("--config-dir old output_dir=other")


def test_a_users_own_main_file_is_read_when_named_and_mentioned_when_not(cli):
    cli.write("mine/config.yaml", "realizations: 2\n")
    line = f"{TINY} backend=naive --config-dir mine"
    cli.run(f"{line} -cn config output_dir=out")
    assert cli.column("out", "realizations") == [2]
    assert "config.yaml is not read: add --config-name config" in cli.run(f"{line} --cfg job").err
