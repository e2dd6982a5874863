"""Runs along any x-axis, against the library called directly."""

import pytest
import torch

import torchrelay as tr
from tests.experiments.commands import TINY, TINY_SIZES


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
