"""Drawing finished runs again."""

import shutil
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

from tests.experiments.commands import TINY, network

RELEASED = Path(__file__).parents[2] / "release/v0_1_0/finished"


def test_it_needs_no_channel_file_and_no_solver_and_changes_only_the_plot(cli):
    np.savez("mine.npz", H=network(3).H, G=network(3).G)
    line = "channels=file channels.path=mine.npz backend._target_=own_solvers.Backoff scenario.source_power_db=[0,5]"
    cli.run(f"{line} output_dir=1.50")
    for name in ("mine.npz", "own_solvers.py"):
        Path(name).unlink()
    del sys.modules["own_solvers"]
    before = cli.snapshot("1.50")
    cli.write("mine.mplstyle", "figure.facecolor: black\nsavefig.bbox: tight\ntext.usetex: True\n")
    cli.run("replot=1.50 plot=cdf figure.size=[3.5,2.5] figure.style=mine.mplstyle")
    after = cli.snapshot("1.50")
    assert {path.name for path in after if after[path] != before.get(path)} == {"plot.png", "plot.pdf"}
    image = matplotlib.image.imread("1.50/plot.png")
    assert image.shape[:2] == (2.5 * 180, 3.5 * 180) and image[0, 0, :3].tolist() == [0, 0, 0]


def test_two_runs_in_one_figure_with_the_users_choices(cli, figures):
    shutil.copytree(RELEASED, "old")
    cli.run(f"{TINY} curves=[naive] realizations=2 output_dir=k=2")
    cli.run("replot=[old,k=2] plot=worst_nmse curves=[naive,socp]")
    names = [text.get_text() for text in figures[-1].legends[0].get_texts()]
    assert names == ["naive (old)", "naive (k=2)", "socp"]
    drawn = [y for bars in figures[-1].axes[0].containers for y in bars.lines[0].get_ydata()]
    old = cli.column("old", "worst_nmse")
    assert drawn == [*old[4:], *cli.column("k=2", "worst_nmse"), *old[2:4]]

    texts = "figure.labels=[$P_s$ (mine),'$\\oops$, b']", "figure.x_label=SNR, in dB", "figure.y_label=$E_k$"
    cli.run("replot=old curves=[gradient,socp] figure.y_limits=[[0,1],null] figure.x_limits=[-5,null]", *texts)
    nmse, ber = figures[-1].axes
    labels = [(text.get_text(), text.get_parse_math()) for text in figures[-1].legends[0].get_texts()]
    assert labels == [("$P_s$ (mine)", True), ("$\\oops$, b", False)]
    assert (nmse.get_xlabel(), nmse.get_ylabel(), nmse.get_xlim()[0]) == ("SNR, in dB", "$E_k$", -5)
    assert (nmse.get_ylim(), nmse.get_yscale(), ber.get_yscale()) == ((0, 1), "linear", "log")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("replot=.", "is not a run folder: name those inside it"),
        ("replot=old seed=1", "seed has no effect"),
        ("replot=old curves=[sopc]", "did you mean socp?"),
        ("replot=old plot=convergence", "stored without these values"),
        ("replot=old figure.labels=[a]", "one label for each of the curves"),
        ("replot=old figure.style=gplot", "did you mean ggplot?"),
        (f"replot={RELEASED} output_dir=old", "holds another run"),
    ],
)
def test_what_cannot_be_drawn_is_refused(cli, line, cause):
    shutil.copytree(RELEASED, "old")
    assert cause in cli.refused(line)
    assert not Path("old/plot.png").exists()
