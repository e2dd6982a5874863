"""Each kind of panel against the library called directly, or against the table."""

import numpy as np
import pytest

import torchrelay as tr
from tests.experiments.commands import ONE, TINY, network
from torchrelay.experiments.results.chunks import thin_history
from torchrelay.experiments.running import measure


def test_convergence_and_cdf_over_chunks_that_stop_at_different_iterations(cli, figures, monkeypatch):
    solutions = []
    monkeypatch.setattr(measure, "solve", lambda *a, **k: solutions.append(tr.solve(*a, **k)) or solutions[-1])
    cli.run(f"{ONE} curves=[gradient] realizations=5 chunk_size=1 plot=[convergence,cdf]")
    convergence, cdf = (axes.lines[0].get_xydata().T for axes in figures[0].axes)
    histories = [solution.history[0].numpy() / 2 for solution in solutions]
    assert len(set(map(len, histories))) > 1
    expected = [np.mean([h[min(int(step), len(h) - 1)] for h in histories]) for step in convergence[0]]
    assert convergence[1] == pytest.approx(expected, rel=1e-6)
    assert convergence[1, -1] == pytest.approx(cli.column("out", "worst_nmse")[0], rel=1e-6)
    assert convergence[1, -1] < float(tr.solve(network(5), tr.Naive()).worst_nmse.mean())
    assert cdf[0, 1:].tolist() == sorted(cli.column("out", "worst_nmse", "realizations.csv"))
    assert cdf[1] == pytest.approx(np.arange(6) / 5)


def test_the_kept_iterations_are_those_of_stored_chunks():
    assert thin_history(np.arange(42.0)[None])[0].tolist() == [*range(16), *range(16, 32, 2), 32, 36, 40, 41]


@pytest.mark.parametrize(("plot", "batches"), [("seconds", [1, 2, 2]), ("worst_nmse", [2, 2])])
def test_seconds_leave_out_a_solvers_set_up(cli, figures, monkeypatch, plot, batches):
    def clock():
        """The first call of the solver takes 100 s, and each draw 1 s."""
        calls = (cli.folder / "calls").read_text().split() if (cli.folder / "calls").exists() else []
        return 100 * bool(calls) + sum(map(int, calls))

    monkeypatch.setattr(measure, "time", type("Time", (), {"perf_counter": clock}))
    curves = "curves=[{backend._target_:own_solvers.Backoff}]"
    cli.run(f"{TINY} {curves} realizations=4 chunk_size=2 plot={plot} output_dir=out")
    assert (cli.solved(), cli.column("out", "draw_seconds")) == (batches, [1])
    assert (figures[0].axes[0].lines[0].get_ydata().tolist() == [1]) == (plot == "seconds")


def test_tradeoff_has_a_line_for_each_curve_and_a_point_for_each_x_value(cli, figures):
    curves = "curves=[gradient,{backend._target_:own_solvers.Backoff}] x.key=backend.max_iterations x.values=[4,1]"
    cli.run(f"{TINY} {curves} realizations=3 chunk_size=3 plot=tradeoff bound=true output_dir=out")
    (axes,) = figures[0].axes
    points = list(map(list, zip(cli.column("out", "draw_seconds"), cli.column("out", "worst_nmse"), strict=True)))
    assert [bars.lines[0].get_xydata().tolist() for bars in axes.containers] == [points[1::-1], points[:1:-1]]
    assert (axes.get_xscale(), axes.get_xlabel()) == ("log", "Seconds for one draw")
    assert axes.get_xlim()[0] < min(points)[0] and max(points)[0] < axes.get_xlim()[1]
    assert list(axes.lines[-1].get_ydata()) == cli.column("out", "lower_bound")[:2]


def test_no_error_bar_is_cut_off(cli, figures):
    powers = "scenario.source_power_db=[0,10,20,30] scenario.relay_power_db=40"
    cli.run(f"{TINY} backend=naive scenario.pairs=1 {powers} realizations=3 plot=worst_nmse output_dir=out")
    (axes,) = figures[0].axes
    lows = cli.column("out", "worst_nmse_low")
    bars = np.array(axes.containers[0].lines[2][0].get_segments())[..., 1]
    assert axes.get_ylim()[0] < bars.min() and bars.max() < axes.get_ylim()[1]
    arrows = [x for line in axes.lines if line.get_marker() == 7 for x in line.get_xdata()]
    assert arrows == [10 * i for i, low in enumerate(lows) if low == 0] != []
