"""The command's numbers against the library called directly, and against SciPy's statistics."""

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch
import yaml

import torchrelay as tr
from torchrelay.channels import estimate
from torchrelay.experiments import report
from torchrelay.experiments.summary import Mean

SIZES = {"pairs": 2, "source_antennas": 2, "relay_antennas": 4, "destination_antennas": 2}
SMALL = " ".join(f"scenario.{key}={value}" for key, value in SIZES.items()) + " output_dir=out"
ONE = f"{SMALL} scenario.source_power_db=10"


def network(draws, model=tr.rayleigh, seed=0, **options):
    H, G = model(draws, **SIZES, seed=seed, dtype=torch.complex128, **options)
    return tr.Network(H, G, source_power=10, relay_power=100)


def t_interval(values):
    return scipy.stats.t.interval(0.95, len(values) - 1, np.mean(values), scipy.stats.sem(values))


def test_default_run_is_gradient_beside_naive_in_a_new_folder(plotting):
    printed = plotting.run("realizations=3 scenario.source_power_db=[0,10] backend.max_iterations=20").out
    (folder,) = (plotting.folder / "runs").iterdir()
    rows = plotting.rows(folder)
    assert [(row["curve"], row["source_power_db"], row["realizations"]) for row in rows] == [
        (curve, power, "3") for curve in ("gradient", "naive") for power in ("0", "10")
    ]
    H, G = tr.rayleigh(3, pairs=3, source_antennas=3, relay_antennas=9, destination_antennas=3, dtype=torch.complex128)
    direct = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), tr.ProjectedGradient(max_iterations=20))
    assert float(rows[1]["worst_nmse"]) == pytest.approx(float(direct.worst_nmse.mean()), rel=1e-9)
    assert f"{direct.worst_nmse.mean():.4f}" in printed
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "plot.pdf").read_bytes().startswith(b"%PDF")


def test_runs_without_output_dir_never_meet(cli):
    for seed in (0, 1, 1):
        cli.run(f"backend=naive realizations=2 scenario.source_power_db=0 seed={seed}")
    assert len(list((cli.folder / "runs").glob("*/results.csv"))) == 3


def test_means_intervals_and_bit_counts(cli):
    cli.run(f"{ONE} backend=naive realizations=30 seed=5 chunk_size=7 ber.symbols=40")
    (row,) = cli.rows("out")
    net = network(30, seed=5)
    solution = tr.solve(net, tr.Naive())
    counts = tr.ber(net, solution, symbols=40, seed=5)
    rates = counts.errors.double() / counts.bits
    expected = {
        "worst_nmse": solution.worst_nmse,
        "mean_nmse": solution.nmse.mean(-1),
        "ber": rates.mean(-1),
        "worst_ber": rates.amax(-1),
    }
    for name, values in expected.items():
        got = [float(row[name + end]) for end in ("", "_low", "_high")]
        assert got == pytest.approx([float(values.mean()), *t_interval(values.numpy())], rel=1e-9)
        assert cli.column("out", name, "realizations.csv") == pytest.approx(values.tolist(), rel=1e-9)
    assert (int(row["bit_errors"]), int(row["bits"])) == (counts.errors.sum(), 30 * 2 * 2 * 2 * 40)


def test_mean_gathers_uneven_blocks():
    values = np.random.default_rng(0).exponential(size=100) + 1e6
    mean = Mean()
    for block in np.split(values, [1, 1, 60]):
        mean.add(np.append(block, np.nan))
    assert mean.count == 100
    assert np.array(mean.interval) - 1e6 == pytest.approx(t_interval(values - 1e6), rel=1e-7)


def test_no_errors_gives_a_bound_and_one_draw_no_interval(cli):
    clean = "scenario.pairs=1 scenario.streams=1 scenario.source_power_db=40 scenario.relay_power_db=40 backend=naive"
    cli.run(f"{clean} realizations=20 ber.symbols=5 output_dir=clean")
    (row,) = cli.rows("clean")
    assert (row["ber"], row["bit_errors"]) == ("0", "0")
    assert float(row["ber_high"]) == pytest.approx(scipy.stats.binomtest(0, 20).proportion_ci().high)
    cli.run(f"{clean} realizations=1 output_dir=single")
    assert [cli.rows("single")[0][key] for key in ("worst_nmse_low", "worst_nmse_high", "ber", "bits")] == [""] * 4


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


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rayleigh", {"source_loss_db": [0, 10]}),
        ("rician", {"k_factor": 4}),
        ("kronecker", {"source_correlation": 0.1, "relay_correlation": 0.8, "destination_correlation": 0}),
    ],
)
def test_channel_models_get_their_options(cli, name, options):
    keys = [f"channels.{key}={value}" for key, value in options.items()]
    cli.run(f"{ONE} backend=naive realizations=4 chunk_size=3 channels={name}", *keys)
    expected = tr.solve(network(4, getattr(tr, name), **options), tr.Naive()).worst_nmse
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected.tolist(), rel=1e-9)


def test_design_on_the_estimate_is_scored_on_the_truth_within_the_relay_limit(cli):
    cli.run(f"{ONE} curves=[gradient] backend.max_iterations=10 realizations=12 channels.error_db=-10 designs=npz")
    true = network(12)
    believed = tr.Network(*estimate(true.H, true.G, error_db=-10, seed=0), source_power=10, relay_power=100)
    design = tr.solve(believed, tr.ProjectedGradient(max_iterations=10))
    load = (design.F[:, None] @ true.H @ design.B).abs().square().sum((1, 2, 3)) + design.F.abs().square().sum((1, 2))
    assert (load > 100).any() and (load < 100).any()
    F = design.F * (100 / load).clamp_max(1).sqrt()[:, None, None]
    expected = tr.mse(true, design.B, F).amax(-1) / 2
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected.tolist(), rel=1e-9)
    (exported,) = (cli.folder / "out/designs").iterdir()
    np.testing.assert_allclose(np.load(exported)["F"], F, rtol=1e-9)


def test_designs_are_exported_in_parts_and_score_as_reported(cli, monkeypatch):
    monkeypatch.setattr(report, "_DESIGN_BYTES", 3500)
    for kind in ("npz", "mat"):
        cli.run(f"{ONE} backend=naive realizations=5 chunk_size=2 designs={kind}")
    parts = [np.load(path) for path in sorted((cli.folder / "out/designs").glob("*.npz"))]
    assert [part["realization"].tolist() for part in parts] == [[0, 1, 2], [3, 4]]
    H, G, B, F, W = (np.concatenate([part[name] for part in parts]) for name in "HGBFW")
    scored = tr.mse(tr.Network(H, G, source_power=10, relay_power=100), B, F, W).amax(-1) / 2
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(scored.tolist(), rel=1e-9)
    matlab = scipy.io.loadmat(cli.folder / "out/designs/0_naive_Ps10_Pr20_from3.mat")
    np.testing.assert_array_equal(matlab["H"][:, :, 1, 0], H[3, 1])


def test_failed_unconverged_and_invalid_draws_are_counted_and_shown(cli):
    H, G = network(7).H.numpy().copy(), network(7).G.numpy()
    H[6, 0, 0, 0] = np.nan
    np.savez("holed.npz", H=H, G=G)
    outcome = cli.run(
        "channels=file channels.path=holed.npz scenario.source_power_db=10 output_dir=out chunk_size=6 ber.symbols=10 "
        "backend._target_=own_solvers.Backoff backend.statuses=[0,1,1,3,0,0] backend.share=1"
    )
    row = cli.rows("out")[0]
    counts = [row[key] for key in ("curve", "realizations", "scored", "unconverged", "failed", "invalid", "bits")]
    assert counts == ["Backoff", "7", "6", "2", "1", "1", "480"]
    assert float(row["converged"]) == 3 / 7
    assert float(row["worst_nmse"]) == pytest.approx(float(tr.solve(network(6), tr.Naive()).worst_nmse.mean()))
    assert all(word in outcome.out for word in ("unconverged", "failed", "invalid"))
    assert all(
        f"Backoff: {text}" in outcome.err for text in ("2 of 7 draws stop", "1 of 7 draws broke", "1 of 7 draws h")
    )
    assert [row["status"] for row in cli.rows("out", "realizations.csv")][3:7:3] == ["FAILED", "INVALID_INPUT"]


def test_file_sets_the_sizes_and_limits_the_draws(cli):
    net = network(5)
    scipy.io.savemat("Mes données (1).mat", {"H": net.H.permute(2, 3, 1, 0), "G": net.G.permute(2, 3, 1, 0)})
    expected = tr.solve(net, tr.Naive()).worst_nmse.tolist()
    line = "channels=file 'channels.path=Mes données (1).mat' backend=naive scenario.source_power_db=10 output_dir=out"
    assert "the first 3 of its 5 draws" in cli.run(f"{line} realizations=3").err
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected[:3])
    assert "all of its 5 draws, fewer than realizations=500" in cli.run(line).err
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected)
    assert yaml.safe_load((cli.folder / "out/config.yaml").read_text("utf-8"))["scenario"].items() >= SIZES.items()
    assert "scenario.pairs is 3, but" in cli.refused(f"{line} scenario.pairs=3")


def test_uneven_users_from_a_file(cli):
    H, G = tr.rayleigh(5, **SIZES | {"source_antennas": [1, 2]}, dtype=torch.complex128)
    torch.save({"H": H, "G": G}, "uneven.pt")
    cli.run(
        "channels=file channels.path=uneven.pt backend=naive scenario.source_power_db=10 output_dir=out chunk_size=2"
    )
    expected = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), tr.Naive()).nmse
    assert cli.column("out", "mean_nmse") == pytest.approx([float(expected.mean())])


@pytest.mark.parametrize(("gain", "noise_db"), [(1e-7, -140), (1e4, 80)])
def test_forgotten_noise_is_warned_of(cli, gain, noise_db):
    net = network(5)
    np.savez("raw.npz", H=net.H * gain, G=net.G * gain)
    line = "channels=file channels.path=raw.npz backend=naive scenario.source_power_db=10"
    assert "check that scenario.noise_db" in cli.run(line).err
    assert "warning" not in cli.run(f"{line} scenario.noise_db={noise_db} output_dir=out").err
    assert cli.column("out", "worst_nmse") == pytest.approx([float(tr.solve(net, tr.Naive()).worst_nmse.mean())])
