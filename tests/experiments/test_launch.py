"""Sweeps and launchers."""

from pathlib import Path

import pytest

from tests.experiments.commands import BRIEF, FEW_STEPS, TINY


@pytest.mark.parametrize("launcher", ["submitit_local", "joblib hydra.launcher.n_jobs=2"])
def test_shards_under_a_launcher(cli, launcher):
    cli.write("mine/experiment/study.yaml", "curves: [gradient, backoff]\n".encode("utf-16"))
    cli.write("mine/backend/backoff.yaml", "_target_: own_solvers.Backoff\n")
    line = f"--config-dir mine experiment=study {FEW_STEPS}"
    cli.run(f"{line} output_dir=plain")
    cli.run(f"-m {line} shard.count=2 shard.index=range(2) hydra/launcher={launcher}")
    (folder,) = Path("runs").iterdir()
    cli.assert_same_numbers(folder, "plain")


@pytest.mark.parametrize("output_dir", ["", "output_dir=runs/mine"])
def test_jobs_of_a_sweep_get_their_own_folders_and_shards_share_them(cli, output_dir):
    line = f"{BRIEF} realizations=3 curves=[naive]"
    cli.run(f"-m {line} {output_dir} channels=rayleigh,rician shard.count=2 shard.index=0,1")
    (base,) = Path("runs").iterdir()
    assert sorted(path.name for path in base.iterdir()) == ["channels=rayleigh", "channels=rician", "launches"]
    cli.run(f"{line} channels=rician output_dir=plain")
    cli.assert_same_numbers(base / "channels=rician", "plain")


def test_jobs_of_submitit_local_see_the_gpus_of_the_command(cli, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    cli.rewrite_solvers(('"out of ideas"', "f\"GPUs <{os.environ['CUDA_VISIBLE_DEVICES']}>\""))
    line = f"-m {TINY} backend._target_=own_solvers.Broken hydra/launcher=submitit_local"
    assert "GPUs <3,5>" in cli.attempt(line).err
