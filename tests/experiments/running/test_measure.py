"""A draw's values and its lower bound, against a closed form and against the library called directly."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.experiments.commands import ONE, network
from torchrelay.channels import estimate
from torchrelay.experiments.running import measure


def test_scalar_link_meets_the_closed_form_at_every_pair_of_powers(cli):
    np.savez("one.npz", H=np.full((1, 1, 1, 1), 2.0), G=np.full((1, 1, 1, 1), 3.0))
    cli.run(
        "channels=file channels.path=one.npz backend=naive scenario.source_power_db=[0,10] "
        "scenario.relay_power_db=[5,20] scenario.noise_db=3 scenario.relay_noise_db=-2 output_dir=out"
    )
    Ps, Pr = (np.array(cli.column("out", f"{node}_power_db")) for node in ("source", "relay"))
    assert sorted(zip(Ps, Pr, strict=True)) == [(0, 5), (0, 20), (10, 5), (10, 20)]
    a, b = 4 * 10 ** ((Ps + 2) / 10), 9 * 10 ** ((Pr - 3) / 10)
    assert cli.column("out", "worst_nmse") == pytest.approx((a + b + 1) / ((a + 1) * (b + 1)), rel=1e-12)


def test_design_on_the_estimate_is_scored_on_the_truth_within_the_relay_limit(cli):
    cli.run(f"{ONE} curves=[gradient] backend.max_iterations=3 realizations=12 channels.error_db=-10 designs=npz")
    true = network(12)
    believed = tr.Network(*estimate(true.H, true.G, error_db=-10, seed=0), source_power=10, relay_power=100)
    design = tr.solve(believed, tr.ProjectedGradient(max_iterations=3))
    load = (design.F[:, None] @ true.H @ design.B).abs().square().sum((1, 2, 3)) + design.F.abs().square().sum((1, 2))
    assert (load > 100).any() and (load < 100).any()
    F = design.F * (100 / load).clamp_max(1).sqrt()[:, None, None]
    expected = tr.mse(true, design.B, F).amax(-1) / 2
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected.tolist(), rel=1e-9)
    (exported,) = (cli.folder / "out/designs").iterdir()
    np.testing.assert_allclose(np.load(exported)["F"], F, rtol=1e-9)


@pytest.mark.parametrize("streams", ["equal", "diagonal", "solver"])
def test_bits_are_sent_with_the_chosen_form_of_the_design_and_the_baseline_stays_as_it_is(cli, streams):
    key = "" if streams == "equal" else f"ber.streams={streams}"
    cli.run(f"{ONE} backend.max_iterations=3 realizations=2 ber.symbols=200 designs=npz {key}")
    net = network(2)
    gradient, naive = (np.load(path) for path in sorted((cli.folder / "out/designs").iterdir()))
    np.testing.assert_allclose(naive["B"], tr.solve(net, tr.Naive()).B)
    solution = tr.solve(net, tr.ProjectedGradient(max_iterations=3))
    sent = replace(solution, B=torch.from_numpy(gradient["B"]), F=torch.from_numpy(gradient["F"]))
    assert cli.column("out", "bit_errors")[0] == tr.ber(net, sent, symbols=200).errors.sum()
    H, G, B, F, W = (gradient[name] for name in "HGBFW")
    errors = np.eye(2) - W.conj().swapaxes(-1, -2) @ G @ F[:, None] @ H @ B
    np.testing.assert_allclose(errors[..., 0, 0] + errors[..., 1, 1], solution.mse, rtol=1e-9)
    found = {
        "equal": np.allclose(errors[..., 0, 0], errors[..., 1, 1]),
        "diagonal": np.allclose(errors[..., 0, 1], 0),
        "solver": np.allclose(gradient["B"], solution.B),
    }
    assert [name for name, holds in found.items() if holds] == [streams]


def test_it_is_added_to_a_finished_run_once_for_each_network_and_then_kept(cli, figures, monkeypatch):
    batches = []
    monkeypatch.setattr(measure, "lower_bound", lambda net, **k: batches.append(len(net)) or tr.lower_bound(net, **k))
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
