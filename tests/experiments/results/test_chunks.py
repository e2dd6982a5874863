"""Which revision and kernel of a solver made which draws: `run.json` and the warnings."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.experiments.commands import TINY
from torchrelay.experiments.results import store
from torchrelay.experiments.results.chunks import Origin
from torchrelay.experiments.running import measure, run

LINE = f"{TINY} backend._target_=own_solvers.Backoff curves=[{{label:own}}] output_dir=out"
REVISE = ("revision = 1", "revision = 2")


def solved_by(cli):
    return {entry["revision"]: entry["draws"] for entry in cli.record("out")["solved_by"] if entry["curve"] == "own"}


def test_a_run_that_mixes_revisions_says_so_before_and_after(cli):
    line = f"{LINE} curves=[{{label:own}},naive] scenario.source_power_db=[0,10] chunk_size=1"
    assert "warning" not in cli.run(f"{line} realizations=2").err
    cli.rewrite_solvers(REVISE)
    assert "warning" not in cli.run(f"{line} realizations=2").err
    said = cli.run(f"{line} realizations=5").err
    assert "own: the stored draws are from revision 1 of the solver, and the new ones will be from revision 2" in said
    assert "own: the draws mix revisions of the solver (4 from revision 1, 6 from revision 2)" in said
    assert "naive: " not in said
    entries = [
        (each["curve"], each["revision"], each["points"], each["draws"]) for each in cli.record("out")["solved_by"]
    ]
    assert entries == [("own", 1, [0, 1], [[0, 2]]), ("own", 2, [0, 1], [[2, 5]]), ("naive", 1, [0, 1], [[0, 5]])]
    assert "mix revisions" in cli.run(f"{line} realizations=5").err
    assert "warning" not in cli.run(f"{line} realizations=2").err
    assert solved_by(cli) == {1: [[0, 2]], 2: [[2, 5]]}


def test_shards_of_different_revisions(cli):
    line = f"{LINE} realizations=6 shard.count=3"
    cli.run(f"{line} shard.index=1")
    assert solved_by(cli) == {1: [[2, 4]]}
    cli.rewrite_solvers(REVISE)
    assert "will be from revision 2" in cli.run(f"{line} shard.index=2").err
    assert solved_by(cli) == {1: [[2, 4]], 2: [[4, 6]]}
    assert "(2 from revision 1, 4 from revision 2)" in cli.run(f"{line} shard.index=0").err
    assert solved_by(cli) == {1: [[2, 4]], 2: [[0, 2], [4, 6]]}


def test_a_killed_command_is_credited_with_the_chunks_that_it_finished(cli):
    cli.rewrite_solvers(REVISE)
    cli.kill_in_batch(f"{LINE} realizations=6 chunk_size=2", 3)
    cli.rewrite_solvers(("revision = 2", "revision = 3"))
    assert "the stored draws are from revision 2" in cli.run(f"{LINE} realizations=6").err
    assert solved_by(cli) == {2: [[0, 4]], 3: [[4, 6]]}


def test_an_interrupted_command_records_its_draws(cli, monkeypatch):
    monkeypatch.setenv("INTERRUPT_AT", "2")
    assert cli.attempt(f"{LINE} realizations=6 chunk_size=2").code == 130
    assert solved_by(cli) == {1: [[0, 4]]}


def test_the_record_follows_the_chunks_that_count(cli):
    cli.run(f"{LINE} realizations=6 chunk_size=2")
    cli.rewrite_solvers(REVISE)
    cli.run(f"{LINE} realizations=6 chunk_size=3 output_dir=other")
    shutil.copytree("other/chunks", "out/chunks", dirs_exist_ok=True)
    cli.run(f"{LINE} realizations=6")
    assert solved_by(cli) == {1: [[0, 2], [3, 4]], 2: [[2, 3], [4, 6]]}
    for name in ("000000000-000000002", "000000002-000000004"):
        Path(f"out/chunks/curve0-point0/{name}.npz").unlink()
    assert "mix" not in cli.run(f"{LINE} realizations=6").err
    assert solved_by(cli) == {2: [[0, 6]]}


@pytest.mark.parametrize(("seconds", "writes"), [(float("inf"), 2), (0, 1 + 12)])
def test_the_record_is_written_by_the_clock_and_not_for_each_chunk(cli, monkeypatch, seconds, writes):
    saved, save = [], store.Record.save
    monkeypatch.setattr(store.Record, "save", lambda self: saved.append(save(self)))
    monkeypatch.setattr(run, "_RECORD_SECONDS", seconds)
    cli.run(f"{LINE} realizations=12 chunk_size=1")
    assert (len(saved), solved_by(cli)) == (writes, {1: [[0, 12]]})


def test_each_kernel_is_recorded_with_its_draws_and_a_change_is_no_cause_for_warning(cli, monkeypatch):
    cli.run(f"{LINE} realizations=1")
    for realizations, kernel in ((3, "native (avx512)"), (4, "torch"), (5, "native (avx512)")):
        monkeypatch.setattr(measure, "Origin", lambda name=kernel, **facts: Origin(**facts | {"kernel": name}))
        assert "warning" not in cli.run(f"{LINE} realizations={realizations}").err
    entries = [(entry.get("kernel"), entry["draws"]) for entry in cli.record("out")["solved_by"]]
    assert entries == [(None, [[0, 1]]), ("native (avx512)", [[1, 3], [4, 5]]), ("torch", [[3, 4]])]
    assert np.load("out/chunks/curve0-point0/000000003-000000004.npz")["kernel"].tolist() == ["torch"]


def test_a_revision_must_be_a_whole_number_unless_it_is_an_argument(cli):
    cli.rewrite_solvers(("revision = 1", "revision = 'b'"))
    assert "Backoff.revision must be an integer" in cli.refused(LINE)
    cli.rewrite_solvers(("revision = 'b'", "revision: str = 'b'"))
    cli.run(f"{LINE} realizations=1")
    assert solved_by(cli) == {1: [[0, 1]]}
