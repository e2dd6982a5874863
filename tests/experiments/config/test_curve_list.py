"""The paper's experiments, and curves that differ from the rest of the config."""

import pytest
import torch

import torchrelay as tr
from tests.experiments.commands import SIZES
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
