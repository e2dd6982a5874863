"""The paper's experiments, curves that differ from the rest of the config, and runs along any x-axis."""

import pytest
import torch

import torchrelay as tr
from tests.experiments.commands import SIZES, TINY, TINY_SIZES
from torchrelay.experiments.running import measure


@pytest.mark.parametrize(
    ("name", "two_way", "sizes", "bits"),
    [
        ("fig2", False, {(3, 3, 9, 3)}, ""),
        ("fig3", False, {(3, 2, 6, 3)}, str(3 * 1000 * 2)),
        ("fig4", True, {(2, 2, 4, 6), (3, 2, 6, 6), (4, 2, 8, 6)}, ""),
        ("fig5", True, {(3, 2, 6, 6)}, str(6 * 1000 * 2)),
        ("table3", False, {(3, 3, 9, 3)}, ""),
    ],
)
def test_experiments_have_the_papers_settings_and_one_set_of_channels(cli, monkeypatch, name, two_way, sizes, bits):
    seen = {}

    def solve_naively(net, solver, **keywords):
        assert torch.equal(seen.setdefault(net.H.shape, net.H), net.H)
        return tr.solve(net, tr.Naive())

    monkeypatch.setattr(measure, "solve", solve_naively)
    cli.run(f"experiment={name} realizations=1 output_dir=out")
    scenarios = [curve["scenario"] for curve in cli.config("out")["curves"]]
    assert {tuple(scenario[key] for key in SIZES) for scenario in scenarios} == sizes
    assert {scenario["two_way"] for scenario in scenarios} == {two_way}
    assert {(row["source_power_db"], row["relay_power_db"], row["bits"]) for row in cli.rows("out")} == {
        (str(power), "20", bits) for power in range(0, 26, 5)
    }


def test_curves_switch_scenario_and_channels_and_keep_the_command_line(cli):
    curves = "[naive,{backend:naive,scenario:two_way},{backend:naive,channels:rician,scenario:{pairs:1}}]"
    cli.run(f"realizations=2 scenario.source_power_db=7 channels.source_loss_db=3 curves={curves} output_dir=out")
    got = [
        (c["label"], c["scenario"]["two_way"], c["scenario"]["pairs"], c["channels"]["_target_"])
        for c in cli.config("out")["curves"]
    ]
    assert got == [
        ("naive", False, 3, "torchrelay.rayleigh"),
        ("naive two_way", True, 3, "torchrelay.rayleigh"),
        ("naive rician pairs=1", False, 1, "torchrelay.rician"),
    ]
    assert cli.column("out", "source_power_db") == [7, 7, 7]
    assert {curve["channels"]["source_loss_db"] for curve in cli.config("out")["curves"]} == {3}


def naive(draws, power=10, relay_power=100, noise=1, **sizes):
    H, G = tr.rayleigh(draws, **TINY_SIZES | sizes, dtype=torch.complex128)
    net = tr.Network(H, G, source_power=power, relay_power=relay_power, relay_noise=noise, destination_noise=noise)
    return float(tr.solve(net, tr.Naive()).worst_nmse.mean())


def test_keys_move_together_with_a_value_each_in_shards_and_a_curves_own_key_stays(cli):
    line = f"{TINY} backend=naive curves=[naive,{{label:level,scenario.pairs:1}}] realizations=3 output_dir=out"
    axis = "x.key=[scenario.pairs,scenario.relay_antennas] x.values=[[3,4],[2,3]]"
    cli.run(f"{line} {axis} shard.count=2 shard.index=1")
    printed = cli.run(f"{line} shard.count=2 shard.index=0").out
    assert printed.split()[:2] == ["curve", "pairs"]
    assert cli.column("out", "x") == [3, 2, 3, 2] == cli.column("out", "x", "realizations.csv")[::3]
    expected = [naive(3, pairs=pairs, relay_antennas=relay) for pairs, relay in ((3, 4), (2, 3), (1, 4), (1, 3))]
    assert cli.column("out", "worst_nmse") == pytest.approx(expected, rel=1e-9)


def test_a_common_power_needs_no_source_power(cli):
    line = TINY.removesuffix("scenario.source_power_db=10")
    axis = "x.key=[scenario.source_power_db,scenario.relay_power_db] x.values=[0,20]"
    cli.run(f"{line} {axis} backend=naive realizations=2 output_dir=out")
    assert cli.column("out", "worst_nmse") == pytest.approx([naive(2, 1, 1), naive(2, 100, 100)], rel=1e-9)


def test_a_solvers_key_reaches_the_curves_that_have_it(cli):
    cli.run(f"{TINY} x.key=backend.max_iterations x.values=[1e0,3] backend.tolerance=0 realizations=2 output_dir=out")
    assert cli.column("out", "iterations") == [1, 3, 0, 0]


def test_the_relays_noise_follows_the_swept_noise_when_a_run_is_extended_and_repeated(cli):
    cli.run(f"{TINY} backend=naive realizations=2 x.key=scenario.noise_db x.values=[-10] output_dir=out")
    cli.run("backend=naive realizations=2 x.values=[-10,10] output_dir=out")
    assert cli.column("out", "worst_nmse") == pytest.approx([naive(2, noise=0.1), naive(2, noise=10)], rel=1e-9)
    cli.run("--config-dir out --config-name config output_dir=again")
    cli.assert_same_numbers("out", "again")


def test_a_list_for_each_pair_is_swept_extended_and_drawn_again(cli, figures):
    line = f"{TINY} backend=naive realizations=2 x.key=channels.source_loss_db output_dir=out"
    assert "[0,10]" in cli.run(f"{line} x.values=[[0,0],[0,10]]").out
    assert cli.column("out", "x") == [0, 10]
    cli.run(f"{line} x.values=[[10,10],[0,0],[0,10]]")
    expected = [naive(2, source_loss_db=loss) for loss in ([10, 10], [0, 0], [0, 10])]
    assert cli.column("out", "worst_nmse") == pytest.approx(expected, rel=1e-9)
    assert [(row["x"], row["x_value"]) for row in cli.rows("out")] == [
        ("1", "[10,10]"),
        ("2", "[0,0]"),
        ("3", "[0,10]"),
    ]
    cli.run("replot=out")
    (axes,) = figures[-1].axes
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["[10,10]", "[0,0]", "[0,10]"]
    assert axes.containers[0].lines[0].get_ydata() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("second", "values", "places"),
    [("relay_antennas", [2, 3], [2, 3]), ("destination_antennas", [[1, 2], [2, 2]], [1, 2])],
)
def test_keys_that_move_together_may_repeat_the_first_value_and_take_lists(cli, second, values, places):
    axis = f"x.key=[scenario.pairs,scenario.{second}]", f"x.values={[[2, value] for value in values]}"
    cli.run(f"{TINY} backend=naive realizations=2 output_dir=out", *axis)
    assert cli.column("out", "worst_nmse") == pytest.approx([naive(2, **{second: x}) for x in values], rel=1e-9)
    assert cli.column("out", "x") == places
