"""Rates, antenna limits, direct links and robust designs, as the command gives them."""

import math

import numpy as np
import pytest
import scipy.io
import torch

import torchrelay as tr
from tests.experiments.commands import ONE, SIZES, network
from torchrelay.channels.estimation import estimate, given_the_estimate

FEW = f"{ONE} backend.max_iterations=15 backend.restarts=0"


def exported(cli, extension="npz"):
    return sorted((cli.folder / "out/designs").glob(f"*.{extension}"))[0]


def test_the_rates_of_a_scalar_link_with_a_direct_one_meet_the_closed_form(cli):
    np.savez("one.npz", H=np.full((1, 1, 1, 1), 2.0), G=np.full((1, 1, 1, 1), 3.0), D=np.full((1, 1, 1, 1, 1), 0.5))
    line = "channels=file channels.path=one.npz backend=naive scenario.source_power_db=10 output_dir=out"
    assert "and direct links" in cli.run(f"{line} channels.direct_name=D").err
    a, b = 4 * 10, 9 * 100
    expected = math.log2(1 + a * b / (a + b + 1) + 0.25 * 10) / 2
    assert cli.column("out", "sum_rate") == cli.column("out", "min_rate") == pytest.approx([expected])
    assert "of their own" in cli.refused(f"{line}2 channels.direct_name=D channels.direct_loss_db=3")


def test_a_rate_is_maximized_shown_and_plotted(cli, figures):
    curves = "curves=[{backend.objective:sum_rate},gradient]"
    said = cli.run(f"{FEW} {curves} realizations=4 plot=[sum_rate,min_rate]").out
    for_rate, for_mse = cli.column("out", "sum_rate")
    assert for_rate > for_mse and f"{for_rate:#.4g}" in said
    sums, least = (cli.column("out", name, "realizations.csv") for name in ("sum_rate", "min_rate"))
    assert np.mean(sums[:4]) == pytest.approx(for_rate) and all(2 * a <= b for a, b in zip(least, sums, strict=True))
    axes = figures[-1].axes[0]
    assert axes.get_yscale() == "linear" and axes.lines[0].get_ydata() == [for_rate]


def test_a_row_whose_older_draws_have_no_rate_gives_none(cli):
    cli.run(f"{ONE} backend=naive realizations=2")
    (chunk,) = (cli.folder / "out/chunks").glob("*/*.npz")
    np.savez(chunk, **{name: x for name, x in dict(np.load(chunk)).items() if name != "rate"})
    cli.run(f"{ONE} backend=naive realizations=4")
    assert cli.rows("out")[0]["sum_rate"] == ""
    assert [bool(row["sum_rate"]) for row in cli.rows("out", "realizations.csv")] == [False, False, True, True]


def test_each_antenna_keeps_its_share(cli):
    cli.run(
        f"{FEW} scenario=two_way scenario.source_antennas=[1,2] scenario.per_antenna=true realizations=2 designs=npz"
    )
    file = np.load(exported(cli))
    shares, B, F = np.array([[10], [5], [5], [5]]), file["B"], file["F"]
    np.testing.assert_allclose(file["source_antenna_power"], shares)
    assert 0.999 < ((abs(B) ** 2).sum(-1) / shares).max() <= 1 + 1e-9
    uplinks = np.concatenate([file["H"], file["G"].swapaxes(-1, -2)], 1)
    relay = (abs(F[:, None] @ uplinks @ B) ** 2).sum((1, 3)) + (abs(F) ** 2).sum(-1)
    assert relay.max() == pytest.approx(file["relay_antenna_power"]) == 25


def test_direct_links_have_their_loss_whatever_the_chunks_and_come_back_from_an_export(cli):
    line = (
        f"{ONE} backend=naive scenario.source_antennas=[1,2] realizations=400 channels.direct_loss_db=[[0,10],[20,30]]"
    )
    cli.run(f"{line} designs=mat")
    cli.run(f"{line} designs=npz")
    file = np.load(exported(cli))
    gains = (abs(file["direct"]) ** 2).sum(-1).mean((0, 3))
    np.testing.assert_allclose(gains, [[1, 0.1], [0.01, 0.001]], rtol=0.15)
    np.testing.assert_array_equal(
        scipy.io.loadmat(exported(cli, "mat"))["direct"][..., 0, 1, 7], file["direct"][7, 0, 1]
    )
    *_, direct = tr.load_channels(exported(cli, "mat"), direct_name="direct")
    np.testing.assert_array_equal(direct, file["direct"])
    H = [file["H"][:, 0, :, :1], file["H"][:, 1]]
    errors = tr.mse(tr.Network(H, file["G"], source_power=10, relay_power=100, direct=direct), file["B"], file["F"])
    np.testing.assert_allclose(errors / torch.tensor([1, 2]), file["nmse"], rtol=1e-9)
    cli.run(f"{line} chunk_size=150 output_dir=parts")
    cli.assert_same_numbers("out", "parts")


def test_a_robust_design_does_better_on_the_true_channels(cli):
    cli.run(f"{FEW} curves=[{{backend.robust:true}},gradient] channels.error_db=-8 realizations=40")
    robust, plain = cli.column("out", "worst_nmse")
    assert float(tr.solve(network(40)).worst_nmse.mean()) < robust < 0.95 * plain


def test_a_robust_design_is_told_the_error_about_its_estimate():
    H, G = tr.rayleigh(2000, **SIZES | {"source_antennas": [8, 16]}, source_loss_db=[0, 20])
    mean, variance = given_the_estimate(estimate(H, G, error_db=-3, seed=1)[0], -3)
    for true, known, told in zip(H, mean, variance.mean(0), strict=True):
        assert float((true - known).abs().square().mean()) == pytest.approx(float(told), rel=0.02)
        assert ((true - known) * known.conj()).mean().abs() < 0.02 * told


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("backend.robust=true", "set one, as in channels.error_db"),
        ("backend.robust=2 channels.error_db=-9", "backend.robust must be"),
        ("backend=socp backend.robust=true channels.error_db=-9", "backend.robust: Alternating cannot honour"),
        ("backend=socp scenario.per_antenna=true", "scenario.per_antenna: Alternating cannot honour"),
        ("backend=simplified channels.direct_loss_db=9", "channels.direct_loss_db: Simplified cannot honour"),
        ("backend=socp backend.objective=sum_rate", "objective for Alternating"),
        ("scenario=two_way channels.direct_loss_db=9", "direct is for one-way"),
        ("channels.direct_loss_db=[1,2]", "2 lists of 2"),
        ("channels.direct_loss_db=9 bound=true", "no proof"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_any_work(cli, keys, cause):
    assert cause in cli.refused(f"{ONE} {keys}")
    assert not (cli.folder / "out").exists()


def test_a_users_own_argument_called_robust_stays_theirs(cli):
    cli.rewrite_solvers(
        ("statuses: tuple", "robust: float = 1\n    statuses: tuple"), ("self.share**", "self.robust**")
    )
    cli.run(f"{ONE} curves=[{{backend._target_:own_solvers.Backoff,backend.robust:0.5}},naive] realizations=2")
    halved, full = cli.column("out", "worst_nmse")
    assert halved > full
