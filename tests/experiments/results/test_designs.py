"""Exported designs."""

import numpy as np
import pytest
import scipy.io

import torchrelay as tr
from tests.experiments.commands import ONE
from torchrelay.experiments.results import designs


def test_designs_are_exported_in_parts_and_score_as_reported(cli, monkeypatch):
    monkeypatch.setattr(designs, "_FILE_BYTES", 3500)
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
