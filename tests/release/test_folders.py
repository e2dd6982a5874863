"""Run folders and exported designs of release 0.1.0 are reopened, extended and merged.

Stored draws must stay as stored. New draws are judged on their own, since a solver may have been revised.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchrelay as tr
from tests.release.checks import assert_chunks_kept, assert_rows_kept, revisions
from torchrelay.experiments.config.schema import BEFORE_THE_KEY_EXISTED
from torchrelay.experiments.results.settings import dotted
from torchrelay.experiments.running import measure

RELEASE = Path(__file__).parent / "v0_1_0"
LINE = (
    "curves=[gradient,socp,naive] scenario.pairs=2 scenario.source_antennas=[1,2] scenario.relay_antennas=3 "
    "scenario.destination_antennas=2 scenario.streams=[1,2] scenario.source_power_db=[0,10] ber.symbols=20"
)
OUT = f"{LINE} designs=npz output_dir=out"
SOLVERS = {"gradient": tr.ProjectedGradient, "socp": tr.Alternating, "naive": tr.Naive}


def assert_designs_are_sound(cli, count):
    """Each is for the seed's channels, keeps its limits, scores as reported, and is no worse than the baseline."""
    sizes = {"pairs": 2, "source_antennas": [1, 2], "relay_antennas": 3, "destination_antennas": 2}
    H, G = tr.rayleigh(count, **sizes, dtype=torch.complex128)
    reported = np.reshape(cli.column("out", "worst_nmse", "realizations.csv"), (len(SOLVERS), 2, count))
    for c, label in enumerate(SOLVERS):
        for p, power in enumerate((0, 10)):
            net = tr.Network(H, G, source_power=10 ** (power / 10), relay_power=100, streams=[1, 2])
            design = np.load(f"out/designs/{c}_{label}_Ps{power}_Pr20_from0.npz")
            np.testing.assert_allclose(design["H"], net.H, rtol=1e-12)
            B, F = design["B"], design["F"]
            relay = (abs(F[:, None] @ design["H"] @ B) ** 2).sum((1, 2, 3)) + (abs(F) ** 2).sum((1, 2))
            assert max((abs(B) ** 2).sum((2, 3)).max() / 10 ** (power / 10), relay.max() / 100) <= 1 + 1e-9
            errors = tr.mse(net, B, F, design["W"])
            np.testing.assert_allclose((errors / torch.tensor([1, 2])).amax(-1), reported[c, p], rtol=1e-9)
            assert (errors.amax(-1) <= tr.solve(net, tr.Naive()).mse.amax(-1) + 1e-9).all()


@pytest.mark.parametrize("extension", ["npz", "mat"])
def test_reopening_solves_nothing_and_gives_the_stored_tables_and_designs(cli, extension):
    shutil.copytree(RELEASE / "finished", "out", ignore=shutil.ignore_patterns("designs", "*.csv"))
    assert "18 of 18 designs are already there" in cli.run(f"{OUT} designs={extension} realizations=3").err
    for name in ("results.csv", "realizations.csv"):
        assert_rows_kept(cli.rows(RELEASE / "finished", name), cli.rows("out", name))
    load = np.load if extension == "npz" else scipy.io.loadmat
    exported = list(RELEASE.glob(f"finished/designs/*.{extension}"))
    assert len(exported) == 6
    for path in exported:
        was, now = load(path), load(f"out/designs/{path.name}")
        for name in ("H", "G", "B", "F", "W", "nmse", "status", "realization", "format_version"):
            np.testing.assert_array_equal(now[name], was[name], strict=True)


def test_extending_keeps_the_stored_draws_and_the_solvers_settings(cli):
    shutil.copytree(RELEASE / "finished", "out")
    said = cli.run(f"{OUT} realizations=4").err
    assert_chunks_kept(RELEASE / "finished", 12)
    first = [row for row in cli.rows("out", "realizations.csv") if row["realization"] != "3"]
    assert_rows_kept(cli.rows(RELEASE / "finished", "realizations.csv"), first)
    assert_designs_are_sound(cli, 4)
    assert cli.record("out")["settings"]["ber"]["streams"] == "solver"
    for was, now in zip(cli.config(RELEASE / "finished")["curves"], cli.config("out")["curves"], strict=True):
        assert dotted(now).items() >= dotted(was).items()
    for label, solver in SOLVERS.items():
        assert revisions(cli, label) == [1, 1, 1, solver.revision]
        assert (f"{label}: the draws mix revisions" in said) == (solver.revision != 1)


def test_a_released_conic_curve_goes_on_with_its_absolute_tolerance_and_a_new_one_does_not(cli, monkeypatch):
    solvers = []
    monkeypatch.setattr(measure, "solve", lambda net, solver, **_: solvers.append(solver) or tr.solve(net, tr.Naive()))
    shutil.copytree(RELEASE / "finished", "out")
    assert "keeping the folder's backend.tolerance=0.001 for curve 'socp'" in cli.run(f"{OUT} realizations=4").err
    cli.run(f"{LINE} realizations=1 output_dir=new")
    assert [solver.tolerance for solver in solvers if isinstance(solver, tr.Alternating)] == [0.001, 0.001, None, None]


def test_a_key_that_is_set_for_one_backend_is_still_the_folders_for_another(cli):
    shutil.copytree(RELEASE / "finished", "out")
    said = cli.run(f"{OUT} backend=gradient backend.tolerance=0.002 realizations=3").err
    assert "keeping the folder's backend.tolerance=0.001 for curve 'socp'" in said


def test_todays_shards_finish_the_run_that_a_released_shard_began(cli, monkeypatch):
    monkeypatch.setattr(tr.Naive, "revision", 9)
    shutil.copytree(RELEASE / "second_shard", "out")
    said = cli.run(f"-m {OUT} realizations=6 shard.count=2 shard.index=0,1").err
    assert_chunks_kept(RELEASE / "second_shard", 12)
    assert_designs_are_sound(cli, 6)
    assert "naive: the stored draws are from revision 1" in said
    assert "naive: the draws mix revisions of the solver (6 from revision 1, 6 from revision 9)" in said
    assert revisions(cli, "naive") == [9, 9, 9, 1, 1, 1]


def test_two_released_folders_merge_by_copying_their_chunks(cli):
    shutil.copytree(RELEASE / "finished", "out")
    shutil.copytree(RELEASE / "second_shard/chunks", "out/chunks", dirs_exist_ok=True)
    said = cli.run(f"{OUT} realizations=6").err
    assert "36 of 36 designs are already there" in said and "revision" not in said
    assert_designs_are_sound(cli, 6)
    assert revisions(cli, "gradient") == [1] * 6


def test_a_value_that_the_user_sets_is_still_refused_by_name(cli):
    shutil.copytree(RELEASE / "finished", "out")
    before = cli.snapshot("out")
    message = cli.refused(f"{OUT} backend=socp backend.tolerance=0.01")
    assert "backend.tolerance of curve 'socp' is 0.001 there and 0.01 here" in message
    assert cli.snapshot("out") == before


def test_every_setting_added_since_the_release_is_in_the_table_of_earlier_releases(cli):
    """Without an entry, a later change of the key's default would change what old folders go on with."""
    cli.run(f"{OUT} realizations=1 scenario.source_power_db=0")
    was, now = json.loads((RELEASE / "finished/run.json").read_text())["settings"], cli.record("out")["settings"]
    unlisted = dotted(now).keys() - dotted(was).keys() - BEFORE_THE_KEY_EXISTED.keys()
    for solver, old, new in zip(SOLVERS.values(), was["curves"], now["curves"], strict=True):
        for key in dotted(new).keys() - dotted(old).keys():
            names = {key, *(key.replace("backend", kind.__name__, 1) for kind in solver.__mro__)}
            unlisted |= set() if names & BEFORE_THE_KEY_EXISTED.keys() else {key}
    assert not unlisted


def test_a_curve_and_a_power_are_added_and_go_on_as_the_run_began(cli, monkeypatch):
    weights = []

    def naively(net, solver, **keywords):
        weights.append(keywords["weights"])
        return tr.solve(net, tr.Naive())

    monkeypatch.setattr(measure, "solve", naively)
    shutil.copytree(RELEASE / "finished", "out")
    more = "curves=[sum_mse,gradient,socp,naive] scenario.source_power_db=[0,5,10]"
    cli.run(f"{more} realizations=3 chunk_size=3 output_dir=out")
    assert weights == [None] * 6
    assert_chunks_kept(RELEASE / "finished", 12)
    old = [row for row in cli.rows("out") if row["curve"] != "sum_mse" and row["source_power_db"] != "5"]
    assert_rows_kept(cli.rows(RELEASE / "finished"), old)
    assert cli.column("out", "worst_nmse")[:3] == pytest.approx(cli.column("out", "worst_nmse")[-3:])
    assert len(list(Path("out/designs").glob("*.npz"))) == 12


def test_the_folder_as_config_dir_repeats_the_run(cli):
    shutil.copytree(RELEASE / "finished", "old")
    cli.run("--config-dir old --config-name config realizations=1 scenario.source_power_db=0 output_dir=out")
    for was, now in zip(cli.config("old")["curves"], cli.config("out")["curves"], strict=True):
        assert now["backend"].items() >= was["backend"].items()
    assert cli.config("out")["ber"]["streams"] == "solver"
    stored = cli.column("old", "worst_nmse", "realizations.csv")[12]
    assert cli.column("out", "worst_nmse")[-1] == pytest.approx(stored, rel=1e-9)
