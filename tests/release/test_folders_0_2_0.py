"""Run folders and exported designs of release 0.2.0 are reopened, extended and plotted again.

Stored draws must stay as stored. New draws are judged on their own, since a solver may have been revised.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchrelay as tr
from tests.release.checks import assert_chunks_kept, assert_rows_kept, assert_within_limits, revisions, scores

RELEASE = Path(__file__).parent / "v0_2_0"
COMMON = (
    "scenario.pairs=2 scenario.source_antennas=[1,2] scenario.relay_antennas=3 scenario.destination_antennas=2 "
    "scenario.source_power_db=10 backend.max_iterations=5 backend.restarts=0 ber.symbols=20 designs=npz"
)
CURVES = (
    "curves=[gradient,{label:robust,backend.robust:true,backend.objective:sum_rate,scenario.per_antenna:true},naive]"
)
FINISHED = f"{COMMON} {CURVES} x.key=channels.error_db x.values=[-20,-10] ber.streams=diagonal bound=true"
SHARDED = f"{COMMON} curves=[gradient,naive] backend.objective=min_rate x.key=channels.direct_loss_db x.values=[0,10]"


def assert_designs_are_sound(cli, count, files):
    """Each is for the seed's channels, keeps its limits, scores as reported, and is not below any bound."""
    sizes = {"pairs": 2, "source_antennas": [1, 2], "relay_antennas": 3, "destination_antennas": 2}
    H, G = tr.rayleigh(count, **sizes, dtype=torch.complex128)
    draws = cli.rows("out", "realizations.csv")
    assert len(draws) == files * count
    for first in range(0, len(draws), count):
        rows = draws[first : first + count]
        label = rows[0]["curve"]
        (path,) = Path("out/designs").glob(f"*_{label}_x{rows[0]['x']}_Ps10_Pr20_from0.npz")
        design = np.load(path)
        limits = {"source_antenna_power": [[10], [5]], "relay_antenna_power": 100 / 3} if label == "robust" else {}
        for key, limit in limits.items():
            np.testing.assert_allclose(design[key].ravel(), np.ravel(limit))
        net = tr.Network(H, G, source_power=10, relay_power=100, direct=design.get("direct"), **limits)
        np.testing.assert_allclose(design["H"], net.H, rtol=1e-12)
        np.testing.assert_allclose(design["G"], net.G, rtol=1e-12)
        assert_within_limits(net, design["B"], design["F"])
        got = scores(net, design["B"], design["F"])
        for key, values in {
            "worst_nmse": got.nmse.max(1),
            "sum_rate": got.rate.sum(1),
            "min_rate": got.rate.min(1),
        }.items():
            np.testing.assert_allclose([float(row[key]) for row in rows], values, rtol=1e-8)
        assert all(float(row.get("lower_bound", 0)) <= float(row["worst_nmse"]) < 1 for row in rows)


def assert_settings_kept(was, now):
    if isinstance(was, dict):
        for key, value in was.items():
            assert_settings_kept(value, now[key])
    elif isinstance(was, list):
        for old, new in zip(was, now, strict=True):
            assert_settings_kept(old, new)
    else:
        assert now == was


def test_reopening_solves_nothing_and_gives_the_stored_tables_and_designs(cli):
    shutil.copytree(RELEASE / "finished", "out", ignore=shutil.ignore_patterns("designs", "*.csv"))
    assert "12 of 12 designs are already there" in cli.run(f"{FINISHED} realizations=2 output_dir=out").err
    for name in ("results.csv", "realizations.csv"):
        assert_rows_kept(cli.rows(RELEASE / "finished", name), cli.rows("out", name))
    exported = list(RELEASE.glob("finished/designs/*.npz"))
    assert len(exported) == 6
    for path in exported:
        was, now = np.load(path), np.load(f"out/designs/{path.name}")
        for name in was:
            assert (now[name].shape, now[name].dtype) == (was[name].shape, was[name].dtype)
            np.testing.assert_allclose(now[name], was[name], rtol=1e-12)
        H, G = tr.load_channels(path)
        np.testing.assert_array_equal(H[1], was["H"][:, 1] if isinstance(H, list) else was["H"][1])
        np.testing.assert_array_equal(G[1], was["G"][:, 1] if isinstance(G, list) else was["G"][1])


def test_extending_keeps_the_stored_draws_and_takes_the_folders_settings(cli):
    shutil.copytree(RELEASE / "finished", "out")
    cli.run(
        f"{CURVES} x.key=channels.error_db x.values=[-20,-10] scenario.source_power_db=10 bound=true "
        "realizations=3 output_dir=out"
    )
    assert_chunks_kept(RELEASE / "finished", 8)
    first = [row for row in cli.rows("out", "realizations.csv") if row["realization"] != "2"]
    assert_rows_kept(cli.rows(RELEASE / "finished", "realizations.csv"), first)
    assert_designs_are_sound(cli, 3, files=6)
    assert min(cli.column("out", "lower_bound", "realizations.csv")) > 0
    assert_settings_kept(cli.record(RELEASE / "finished")["settings"], cli.record("out")["settings"])
    assert revisions(cli, "robust") == [2, 2, tr.ProjectedGradient.revision]
    assert revisions(cli, "naive") == [1, 1, tr.Naive.revision]


def test_an_x_value_is_added_and_a_changed_setting_is_refused(cli):
    shutil.copytree(RELEASE / "finished", "out")
    line = f"{FINISHED} realizations=2 output_dir=out"
    before = cli.snapshot("out")
    assert "ber.streams" in cli.refused(f"{line} ber.streams=equal")
    assert cli.snapshot("out") == before
    cli.run(f"{line} x.values=[-20,-15,-10]")
    assert_chunks_kept(RELEASE / "finished", 8)
    assert_rows_kept(cli.rows(RELEASE / "finished"), [row for row in cli.rows("out") if row["x"] != "-15"])
    assert_designs_are_sound(cli, 2, files=9)


def test_todays_shard_finishes_the_run_that_a_released_shard_began(cli):
    shutil.copytree(RELEASE / "second_shard", "out")
    cli.run(f"{SHARDED} realizations=4 shard.count=2 shard.index=0 output_dir=out")
    assert_chunks_kept(RELEASE / "second_shard", 4)
    assert_designs_are_sound(cli, 4, files=4)
    assert revisions(cli, "gradient") == [tr.ProjectedGradient.revision] * 2 + [2, 2]
    near, far = (np.load(next(Path("out/designs").glob(f"*_naive_x{x}_*")))["direct"] for x in (0, 10))
    assert near.any()
    np.testing.assert_allclose(near, far * 10**0.5, rtol=1e-12)


@pytest.mark.parametrize(("name", "count", "chunk"), [("finished", 2, "curve5"), ("second_shard", 4, "curve3")])
def test_the_folder_as_config_dir_repeats_the_run(cli, name, count, chunk):
    """The baseline's draws show that a seed still gives the same estimation errors, direct links, bits and noise."""
    shutil.copytree(RELEASE / name, "old")
    cli.run(f"--config-dir old --config-name config realizations={count} shard.count=1 shard.index=0 output_dir=out")
    assert_settings_kept(cli.record("old")["settings"], cli.record("out")["settings"])
    (was,), (now,) = (map(np.load, Path(folder).glob(f"chunks/{chunk}-point0/*.npz")) for folder in ("old", "out"))
    for key in {"H", "G", "direct", "nmse", "rate", "bits", "bit_errors"} & set(was):
        np.testing.assert_allclose(now[key][-2:], was[key], rtol=1e-9)


def test_plotting_again_with_every_key_of_the_figure(plotting, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: figures.append(figure) or Path(path).touch())
    for folder in ("a", "b"):
        shutil.copytree(RELEASE / "finished", folder)
    plotting.write("mine.mplstyle", "axes.facecolor: red")
    before = plotting.snapshot("a")
    plotting.run(
        "replot=[a,b] output_dir=out bound=false plot=[sum_rate,min_rate,seconds,cdf,convergence] "
        "figure.labels=[one,two] figure.title=Title figure.x_label=Across figure.y_label=[A,B,C,D,E] "
        "figure.x_limits=[-30,null] figure.y_limits=[0,7] figure.size=[15,4] figure.font_size=7 "
        "figure.style=[default,mine.mplstyle]",
        "curves=['robust (a)','naive (b)']",
    )
    assert plotting.snapshot("a") == before
    figure = figures[0]
    rates = figure.axes[0]
    assert [axes.get_ylabel() for axes in figure.axes] == list("ABCDE")
    assert (rates.get_xlabel(), rates.get_xlim()[0], rates.get_ylim()) == ("Across", -30, (0, 7))
    assert (*figure.get_size_inches(), rates.xaxis.label.get_size(), rates.get_facecolor()) == (15, 4, 7, (1, 0, 0, 1))
    texts = " ".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
    assert all(word in texts for word in ("Title", "one", "two"))
    drawn = [list(line.get_ydata()) for line in rates.lines]
    stored = plotting.column("a", "sum_rate")
    assert pytest.approx(stored[2:4]) in drawn and pytest.approx(stored[4:]) in drawn
