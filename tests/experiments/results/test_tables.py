"""Means, intervals and counts against SciPy's statistics, and exported designs."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.stats

import torchrelay as tr
from tests.experiments.commands import ONE, network
from torchrelay.experiments.results import tables
from torchrelay.experiments.results.tables import Mean


def t_interval(values):
    return scipy.stats.t.interval(0.95, len(values) - 1, np.mean(values), scipy.stats.sem(values))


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


def test_designs_are_exported_in_parts_and_score_as_reported(cli, monkeypatch):
    monkeypatch.setattr(tables, "_FILE_BYTES", 3500)
    for kind in ("npz", "mat"):
        cli.run(f"{ONE} backend=naive realizations=5 chunk_size=2 designs={kind}")
    parts = [np.load(path) for path in sorted((cli.folder / "out/designs").glob("*.npz"))]
    assert [part["realization"].tolist() for part in parts] == [[0, 1, 2], [3, 4]]
    H, G, B, F, W = (np.concatenate([part[name] for part in parts]) for name in "HGBFW")
    scored = tr.mse(tr.Network(H, G, source_power=10, relay_power=100), B, F, W).amax(-1) / 2
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(scored.tolist(), rel=1e-9)
    matlab = scipy.io.loadmat(cli.folder / "out/designs/0_naive_Ps10_Pr20_from3.mat")
    np.testing.assert_array_equal(matlab["H"][:, :, 1, 0], H[3, 1])


@pytest.mark.parametrize("extension", ["npz", "mat"])
def test_a_file_holds_all_that_is_needed_to_check_it(cli, extension):
    network = "scenario=two_way scenario.source_antennas=[1,2] scenario.noise_db=3 scenario.relay_noise_db=-2"
    cli.run(f"{ONE} {network} backend=naive realizations=1 designs={extension} x.key=scenario.pairs x.values=2")
    path = f"out/designs/0_naive_x2_Ps10_Pr20_from0.{extension}"
    file = dict(np.load(path)) if extension == "npz" else scipy.io.loadmat(path, squeeze_me=True)
    assert file["streams"].dtype.kind == ("i" if extension == "npz" else "f")
    H, G, B = (file[name][0] if extension == "npz" else np.moveaxis(file[name], 2, 0) for name in "HGB")
    levels = {name: file[name] for name in ("source_power", "relay_power", "relay_noise", "destination_noise")}
    assert list(map(float, levels.values())) == pytest.approx([10, 100, 10**-0.2, 10**0.3])
    H = [x[:, : int(antennas)] for x, antennas in zip(H, file["source_antennas"], strict=True)]
    net = tr.Network(H, G, **levels, streams=file["streams"].astype(int), two_way=bool(file["two_way"]))
    errors = tr.mse(net, B, file["F"].squeeze()).numpy()
    np.testing.assert_allclose(errors / np.tile(file["streams"], 2), file["nmse"].squeeze(), rtol=1e-9)


def test_any_label_survives_the_tables_and_a_second_run(cli):
    labels = ["a\rb", "\r=1", "c\r\nd\n", 'e,"f"\x00', "g\u2028\x85\x1b"]
    cli.write("mine/experiment/study.yaml", json.dumps({"curves": [{"label": label} for label in labels]}))
    for draws in (1, 2):
        printed = cli.run(f"{ONE} --config-dir mine experiment=study backend=naive realizations={draws}").out
    cells = [labels[0], "'\r=1", *labels[2:]]
    assert [row["curve"] for row in cli.rows("out")] == cells
    assert [row["curve"] for row in cli.rows("out", "realizations.csv")[::2]] == cells
    assert [curve["label"] for curve in cli.config("out")["curves"]] == labels
    assert printed.split("\n")[1].startswith(r"a\rb ")
