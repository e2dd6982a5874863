"""The lower bound of a run."""

import pytest

import torchrelay as tr
from tests.experiments.commands import ONE, network
from torchrelay.experiments.running import bounds


def test_it_is_added_to_a_finished_run_once_for_each_network_and_then_kept(cli, figures, monkeypatch):
    batches = []
    monkeypatch.setattr(bounds, "lower_bound", lambda net, **k: batches.append(len(net)) or tr.lower_bound(net, **k))
    curves = "curves=[{backend._target_:own_solvers.Backoff,channels.error_db:-5},naive]"
    line = f"{ONE} scenario.streams=[2,1] {curves}"
    cli.run(f"{line} realizations=2")
    assert "lower_bound" not in cli.rows("out")[0]
    cli.solved()
    cli.run(f"{line} realizations=2 bound=true")
    assert (cli.solved(), batches) == ([], [2])
    cli.run(f"{line} realizations=3")
    assert batches == [2, 1]

    net = tr.Network(network(3).H, network(3).G, source_power=10, relay_power=100, streams=[2, 1])
    each = cli.column("out", "lower_bound", "realizations.csv")
    assert each == pytest.approx(2 * tr.lower_bound(net, weights=[0.5, 1]).tolist(), rel=1e-3)
    best = tr.solve(net, weights=[0.5, 1]).worst_nmse.tolist()
    assert all(value / 2 < bound <= value for bound, value in zip(each, best, strict=False))
    assert cli.column("out", "lower_bound") == pytest.approx([sum(each) / 6] * 2)
    (axes,), (legend,) = figures[-1].axes, figures[-1].legends
    assert [text.get_text() for text in legend.get_texts()][2:] == ["lower bound"]
    assert axes.get_ylim()[0] < axes.lines[-1].get_ydata()[0] == cli.column("out", "lower_bound")[0]
