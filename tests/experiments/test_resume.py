"""Interrupted, extended, sharded and concurrent runs give the numbers of one plain run."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from torchrelay.experiments.store import Store

SMALL = "scenario.pairs=2 scenario.relay_antennas=4 scenario.source_power_db=[0,10] ber.symbols=20"
OWN = f"{SMALL} backend._target_=own_solvers.Backoff channels.error_db=-15 realizations=10"
NATIVE = f"{SMALL} backend.max_iterations=10 realizations=7"


def test_killed_run_resumes_with_another_chunk_size(cli):
    cli.run(f"{OWN} output_dir=plain")
    cli.solved()
    command = [sys.executable, "-m", "torchrelay", *OWN.split(), "chunk_size=3", "output_dir=killed"]
    with subprocess.Popen(command, env=os.environ | {"STALL_AT": "3"}) as process:
        try:
            log = Path("calls")
            while process.poll() is None and not (log.exists() and len(log.read_text().split()) == 4):
                time.sleep(0.05)
        finally:
            process.kill()
    assert cli.solved() == [3, 3, 3, 3]
    assert not Path("killed/results.csv").exists()
    cli.write("killed/chunks/curve0-point1/.partial-0.npz", b"PK, and then the power went")
    assert "resuming" in cli.run(f"{OWN} chunk_size=4 output_dir=killed").err
    assert sum(cli.solved()) == 2 * 10 - 3 * 3
    cli.assert_same_numbers("killed", "plain")


def test_ctrl_c_then_resume_then_extend_then_shorten(cli, monkeypatch):
    cli.run(f"{OWN} output_dir=plain")
    cli.run(f"{OWN} realizations=4 output_dir=short")
    cli.solved()
    with monkeypatch.context() as patch:
        patch.setenv("INTERRUPT_AT", "1")
        outcome = cli.attempt(f"{OWN} realizations=4 chunk_size=2 output_dir=out")
    assert outcome.code == 130 and "resumes" in outcome.err
    assert cli.solved() == [2]
    for realizations, work, like in ((4, 6, "short"), (10, 12, "plain"), (4, 0, "short"), (10, 0, "plain")):
        cli.run(f"{OWN} realizations={realizations} output_dir=out")
        assert sum(cli.solved()) == work
        cli.assert_same_numbers("out", like)


def test_last_shard_reports_even_after_the_shard_count_changes(cli):
    cli.run(f"{OWN} output_dir=plain")
    cli.solved()
    for count, index in ((3, 1), (20, 0), (2, 1)):
        cli.run(f"{OWN} output_dir=out shard.count={count} shard.index={index}")
        assert not Path("out/results.csv").exists()
    cli.run(f"{OWN} output_dir=out shard.count=2 shard.index=0")
    assert sum(cli.solved()) == 2 * 10
    cli.assert_same_numbers("out", "plain")


@pytest.mark.parametrize("launcher", ["submitit_local", "joblib hydra.launcher.n_jobs=2"])
def test_shards_under_a_launcher(cli, launcher):
    cli.write("mine/experiment/study.yaml", "curves: [gradient, backoff]\n".encode("utf-16"))
    cli.write("mine/backend/backoff.yaml", "_target_: own_solvers.Backoff\n")
    line = f"--config-dir mine experiment=study {NATIVE}"
    cli.run(f"{line} output_dir=plain")
    cli.run(f"-m {line} shard.count=2 shard.index=range(2) hydra/launcher={launcher}")
    (folder,) = Path("runs").iterdir()
    cli.assert_same_numbers(folder, "plain")


@pytest.mark.parametrize("output_dir", ["", "output_dir=runs/mine"])
def test_jobs_of_a_sweep_get_their_own_folders_and_shards_share_them(cli, output_dir):
    line = f"{SMALL} realizations=3 curves=[naive]"
    cli.run(f"-m {line} {output_dir} channels=rayleigh,rician shard.count=2 shard.index=0,1")
    (base,) = Path("runs").iterdir()
    assert sorted(path.name for path in base.iterdir()) == ["channels=rayleigh", "channels=rician", "launches"]
    cli.run(f"{line} channels=rician output_dir=plain")
    cli.assert_same_numbers(base / "channels=rician", "plain")


def test_swept_values_that_are_paths_stay_apart(cli):
    for number, name in enumerate(("a/b.npz", "a_b.npz"), 1):
        Path(name).parent.mkdir(exist_ok=True)
        np.savez(name, H=np.ones((1, 1, 1, 1)) * number, G=np.ones((1, 1, 1, 1)))
    cli.run("-m channels=file channels.path=a/b.npz,a_b.npz backend=naive scenario.source_power_db=0 output_dir=out")
    values = [cli.column(path.parent, "worst_nmse")[0] for path in Path("out").glob("*/results.csv")]
    assert sorted(values) == pytest.approx([105 / 505, 102 / 202])


def test_another_job_is_refused_by_the_key_that_differs(cli):
    cli.run(f"{NATIVE} output_dir=out")
    before = cli.snapshot("out")
    for change in (
        "seed=1",
        "dtype=complex64",
        "scenario.relay_power_db=10",
        "scenario.source_power_db=[0,10,20]",
        "backend.tolerance=0.125",
        "backend=sum_mse",
        "channels=rician",
        "ber.symbols=21",
        "designs=npz",
    ):
        message = cli.refused(f"{NATIVE} output_dir=out {change}")
        assert "holds another job" in message and change.partition("=")[0] in message
    assert "seed is 0 there and 1 here" in cli.refused(
        f"-m {NATIVE} output_dir=out seed=1 shard.count=2 shard.index=0,1"
    )
    assert cli.snapshot("out") == before


def test_a_channel_file_is_known_by_its_content(cli):
    H, G = np.random.default_rng(0).normal(size=(2, 5, 2, 3, 3))
    np.savez("first.npz", H=H, G=G)
    line = "channels=file channels.layout=batch_first backend=naive scenario.source_power_db=0 output_dir=out"
    cli.run(f"{line} channels.path=first.npz")
    shutil.move("first.npz", "moved.npz")
    assert "5 of 5 designs are already there" in cli.run(f"{line} channels.path=moved.npz").err
    np.savez("moved.npz", H=H, G=2 * G)
    assert "the file at channels.path of curve 'naive' has other content" in cli.refused(
        f"{line} channels.path=moved.npz"
    )


def test_foreign_newer_and_damaged_folders(cli):
    line = f"{SMALL} backend=naive realizations=2"
    cli.write("thesis/results.csv", "years of work")
    assert "holds results.csv but no run.json" in cli.refused(f"{line} output_dir=thesis")
    assert os.listdir("thesis") == ["results.csv"]
    cli.write("newer/run.json", '{"format": 2}')
    assert "has format 2" in cli.refused(f"{line} output_dir=newer")

    cli.run(f"{line} output_dir=out")
    shutil.copytree("out", "plain")
    chunk = Path("out/chunks/curve0-point1/000000000-000000002.npz")
    chunk.write_bytes(chunk.read_bytes()[:100])
    assert f"{chunk.name} is damaged: delete it" in cli.attempt(f"{line} output_dir=out").err
    assert Path("out/realizations.csv").read_bytes() == Path("plain/realizations.csv").read_bytes()
    chunk.unlink()
    cli.run(f"{line} output_dir=out")
    cli.assert_same_numbers("out", "plain")


def test_concurrent_writers_with_overlapping_chunks(tmp_path):
    def write(size, seed=0):
        store = Store(tmp_path, {"seed": seed, "curves": []})
        for first in range(0, 30, size):
            draws = range(first, min(first + size, 30))
            store.write((0, 0), draws, {"status": np.array(draws) + 100 * seed})
        return store

    with ThreadPoolExecutor(4) as pool:
        store, *_ = pool.map(write, (3, 3, 4, 7))
    assert store.missing((0, 0), range(32)) == [range(30, 32)]
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        write(5, seed=1)
    assert store.read((0, 0), range(2, 29), ("status",))["status"].tolist() == list(range(2, 29))


def test_slow_backends_advance_draw_by_draw_in_a_small_run(cli):
    outcome = cli.run("backend._target_=own_solvers.Backoff realizations=4 scenario.source_power_db=0")
    assert cli.solved() == [1, 1, 1, 1]
    assert "8/8" in outcome.err


def test_a_stored_folder_of_format_1_is_read_and_extended(cli):
    """The fixture stands for users' folders: never write it anew."""
    line = "backend=naive scenario.pairs=2 scenario.relay_antennas=4 scenario.source_power_db=[0,10] ber.symbols=20"
    stored = Path(__file__).parent / "format_1"
    shutil.copytree(stored, "old")
    assert "6 of 6 designs are already there" in cli.run(f"{line} realizations=3 output_dir=old").err
    for was, now in zip(cli.rows(stored), cli.rows("old"), strict=True):
        for key, cell in was.items():
            assert now[key] == cell or float(now[key]) == pytest.approx(float(cell), rel=1e-9)
    cli.run(f"{line} realizations=5 output_dir=old")
    cli.run(f"{line} realizations=5 output_dir=new")
    cli.assert_same_numbers("old", "new")
    record = json.loads(Path("new/run.json").read_text())
    assert record["format"] == 1 and record["versions"][0]["numpy"] == np.__version__
