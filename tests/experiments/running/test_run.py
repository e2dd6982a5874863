"""Interrupted, extended and sharded runs give the numbers of one plain run."""

from pathlib import Path

from tests.experiments.commands import OWN


def test_killed_run_resumes_with_another_chunk_size(cli):
    cli.run(f"{OWN} output_dir=plain")
    cli.solved()
    cli.kill_in_batch(f"{OWN} chunk_size=3 output_dir=killed", 4)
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


def test_slow_backends_advance_draw_by_draw_in_a_small_run(cli):
    outcome = cli.run("backend._target_=own_solvers.Backoff realizations=4 scenario.source_power_db=0")
    assert cli.solved() == [1, 1, 1, 1]
    assert "8/8" in outcome.err
