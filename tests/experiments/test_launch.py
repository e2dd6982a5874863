"""Sweeps, launchers, and the choice of a folder and a device."""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.experiments.commands import BRIEF, FEW_STEPS, TINY
from torchrelay.experiments.launch import pick_device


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


def test_runs_without_output_dir_never_meet(cli):
    for seed in (0, 1, 1):
        cli.run(f"backend=naive realizations=2 scenario.source_power_db=0 seed={seed}")
    assert len(list((cli.folder / "runs").glob("*/results.csv"))) == 3


def test_swept_values_that_are_paths_stay_apart(cli):
    for number, name in enumerate(("a/b.npz", "a_b.npz"), 1):
        Path(name).parent.mkdir(exist_ok=True)
        np.savez(name, H=np.ones((1, 1, 1, 1)) * number, G=np.ones((1, 1, 1, 1)))
    cli.run("-m channels=file channels.path=a/b.npz,a_b.npz backend=naive scenario.source_power_db=0 output_dir=out")
    values = [cli.column(path.parent, "worst_nmse")[0] for path in Path("out").glob("*/results.csv")]
    assert sorted(values) == pytest.approx([105 / 505, 102 / 202])


def test_gpus_are_dealt_out_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert [pick_device("cuda", job).index for job in range(5)] == [0, 1, 2, 0, 1]
    assert pick_device("cuda:0", 2).index == 0
    with pytest.raises(ValueError, match="finds 3 CUDA devices"):
        pick_device("cuda:3", 0)
