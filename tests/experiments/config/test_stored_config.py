"""Starting from a `config.yaml` in the `--config-dir`."""

import os

import numpy as np

from tests.experiments.commands import TINY, network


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
