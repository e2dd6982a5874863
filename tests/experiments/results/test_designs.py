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
