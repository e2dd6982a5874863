"""A folder holds one job, whoever writes to it, and is refused to any other."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from tests.experiments.commands import BRIEF, FEW_STEPS
from torchrelay.experiments.results.chunks import Origin
from torchrelay.experiments.results.settings import CurveSettings, Point, Settings
from torchrelay.experiments.results.store import Store


def test_another_job_is_refused_by_the_key_that_differs(cli):
    cli.run(f"{FEW_STEPS} output_dir=out")
    before = cli.snapshot("out")
    for change in (
        "seed=1",
        "dtype=complex64",
        "scenario.relay_power_db=10",
        "scenario.source_power_db=[0,20]",
        "backend.tolerance=0.125",
        "backend=sum_mse",
        "channels=rician",
        "ber.symbols=21",
        "designs=npz",
    ):
        message = cli.refused(f"{FEW_STEPS} output_dir=out {change}")
        assert "holds another job" in message and change.partition("=")[0] in message
    assert "seed is 0 there and 1 here" in cli.refused(
        f"-m {FEW_STEPS} output_dir=out seed=1 shard.count=2 shard.index=0,1"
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
    line = f"{BRIEF} backend=naive realizations=2"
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
    curve = CurveSettings("one", {"scenario.source_power_db": [0], "scenario.relay_power_db": [0]})
    point = Point(0, 0)

    def write(size, revision, seed=0):
        store = Store(tmp_path, Settings({"seed": seed}, (curve,)))
        for first in range(0, 30, size):
            draws = range(first, min(first + size, 30))
            arrays = {"status": np.array(draws) + 100 * seed, "writer": np.full(len(draws), revision)}
            store.write(point, draws, arrays, Origin(revision))
        store.record_origins()
        return store

    with ThreadPoolExecutor(4) as pool:
        store, *_ = pool.map(write, (3, 3, 4, 7), (1, 2, 3, 4))
    assert store.chunks[point].missing(range(32)) == [range(30, 32)]
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        write(5, 1, seed=1)
    assert store.chunks[point].read(range(2, 29), ["status"])["status"].tolist() == list(range(2, 29))
    recorded = [origin.revision for draws, origin in store.record().solved_by[point] for _ in draws]
    assert recorded == store.chunks[point].read(range(30), ["writer"])["writer"].tolist()


def test_a_stored_folder_of_format_1_is_read_and_extended(cli):
    """The fixture stands for users' folders: never write it anew."""
    line = "backend=naive scenario.pairs=2 scenario.relay_antennas=4 scenario.source_power_db=[0,10] ber.symbols=20"
    stored = Path(__file__).parents[1] / "format_1"
    shutil.copytree(stored, "old")
    assert "6 of 6 designs are already there" in cli.run(f"{line} realizations=3 output_dir=old").err
    for was, now in zip(cli.rows(stored), cli.rows("old"), strict=True):
        for key, cell in was.items():
            assert now[key] == cell or float(now[key]) == pytest.approx(float(cell), rel=1e-9)
    cli.run(f"{line} realizations=5 output_dir=old")
    cli.run(f"{line} realizations=5 output_dir=new")
    cli.assert_same_numbers("old", "new", but="seconds|_rate")
    record = json.loads(Path("new/run.json").read_text())
    assert record["format"] == 1 and record["versions"][0]["numpy"] == np.__version__
