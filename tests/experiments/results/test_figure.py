"""The figure shows the table's numbers."""

import io

import numpy as np
import pytest

from torchrelay.experiments.results.plots import PLOTS, Plot

SMALL = "scenario.pairs=1 scenario.streams=1 realizations=6 output_dir=out"


def test_points_and_intervals_are_those_of_the_table_and_zero_errors_get_no_point(cli, figures):
    cli.run(f"{SMALL} backend=naive scenario.source_power_db=[40,-5] scenario.relay_power_db=40 ber.symbols=50")
    nmse, ber = (axes.containers[0] for axes in figures[0].axes)
    assert nmse.lines[0].get_xydata().tolist() == [
        [-5, cli.column("out", "worst_nmse")[1]],
        [40, cli.column("out", "worst_nmse")[0]],
    ]
    bar = nmse.lines[2][0].get_segments()[0][:, 1]
    assert bar == pytest.approx([cli.column("out", f"worst_nmse_{end}")[1] for end in ("low", "high")])
    errors = cli.column("out", "bit_errors")
    assert errors[0] == 0 < errors[1]
    assert np.isnan(ber.lines[0].get_xydata()[:, 1]).tolist() == [False, True]


def test_relay_power_is_the_axis_when_it_alone_varies(cli, figures):
    cli.run(f"{SMALL} backend=naive scenario.source_power_db=10 scenario.relay_power_db=[0,5]")
    (axes,) = figures[0].axes
    assert axes.get_xlabel().startswith("Relay power")
    assert axes.containers[0].lines[0].get_xydata()[:, 0].tolist() == [0, 5]


def test_labels_stay_text_and_lines_differ_without_colour(cli, figures):
    labels = ["=1+1", "_hidden", r"$\oops{$", 'a, "b"', "007", "-3 dB"]
    curves = "".join(f"  - {{label: '{label}', backend: naive}}\n" for label in labels)
    cli.write("mine/experiment/study.yaml", f"curves:\n{curves}")
    printed = cli.run(f"{SMALL} --config-dir mine experiment=study scenario.source_power_db=0").out
    assert all(line.startswith(f"{label} ") for line, label in zip(printed.splitlines()[1:], labels, strict=False))
    assert [row["curve"] for row in cli.rows("out")] == ["'=1+1", *labels[1:-1], "'-3 dB"]
    (legend,) = figures[0].legends
    assert [text.get_text() for text in legend.get_texts()] == labels
    figures[0].savefig(io.BytesIO())
    assert len({line.get_marker() for line in legend.get_lines()}) == len(labels)


def test_legend_counts_failed_draws(cli, figures):
    cli.run(f"{SMALL} backend._target_=own_solvers.Backoff backend.statuses=[3] scenario.source_power_db=0")
    assert [text.get_text() for text in figures[0].legends[0].get_texts()] == ["Backoff (6 failed)", "naive"]


def test_a_new_plot_is_one_class_and_can_read_single_draws(cli, figures, monkeypatch):
    class Sorted(Plot):
        def draw(self, axes, scene):
            ((row,),) = (line.rows for line in scene.lines)
            axes.plot(np.sort(row.chunks.read(range(row.realizations), ["nmse"])["nmse"].max(-1)))

    monkeypatch.setitem(PLOTS, "sorted", Sorted("sorted", "Sorted NMSE"))
    cli.run(f"{SMALL} backend=naive scenario.source_power_db=0 plot=[worst_nmse,sorted]")
    axes = figures[0].axes[1]
    assert axes.get_ylabel() == "Sorted NMSE"
    assert axes.lines[0].get_ydata().tolist() == sorted(cli.column("out", "worst_nmse", "realizations.csv"))


def test_a_papers_figure_has_a_logarithmic_axis_and_chosen_lines(cli, figures):
    line = f"{SMALL} backend=naive curves=[naive,{{label:b,scenario.noise_db:3}}] scenario.source_power_db=[1,2,4]"
    cli.run(f"{line} figure.x_scale=log figure.colors=[#aa0000,0.5] figure.line_styles=[:,--]")
    cli.run("replot=out figure.colors=k plot=[worst_nmse,cdf] figure.x_scale=linear")
    chosen, black = (figure.axes[0] for figure in figures)
    assert [axes.get_xscale() for figure in figures for axes in figure.axes] == ["log", "linear", "linear"]
    assert chosen.get_xticks().tolist() == [1, 2, 4] and 0 < chosen.get_xlim()[0] < 1
    for lines in ([bars.lines[0] for bars in chosen.containers], figures[0].legends[0].get_lines()):
        assert [(line.get_color(), line.get_linestyle()) for line in lines] == [("#aa0000", ":"), ("0.5", "--")]
    assert [bars.lines[0].get_color() for bars in black.containers] == ["k", "k"]
