import numpy as np
import pytest
import scipy.io

import torchrelay as tr
from tests.files.writers import channels
from torchrelay.files.export import save_designs

H, G = channels()
ARRAYS = {"H": H, "G": G, "F": H[:, 0], "mse": H.real[..., 0, 0], "status": np.arange(5)}


def test_npz_keeps_the_axes(tmp_path):
    save_designs(tmp_path / "out.npz", ARRAYS)
    with np.load(tmp_path / "out.npz") as saved:
        assert saved["format_version"] == 1
        assert all(np.array_equal(saved[name], array) for name, array in ARRAYS.items())


def test_mat_is_in_matlab_order(tmp_path):
    save_designs(tmp_path / "out.mat", ARRAYS)
    saved = scipy.io.loadmat(tmp_path / "out.mat")
    assert saved["format_version"].item() == 1
    assert np.array_equal(saved["H"][:, :, 1, 3], H[3, 1])
    assert np.array_equal(saved["F"][:, :, 3], ARRAYS["F"][3])
    assert np.array_equal(saved["mse"][:, 3], ARRAYS["mse"][3])
    assert saved["status"].tolist() == [[0], [1], [2], [3], [4]]


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
def test_saved_channels_load_again(tmp_path, name):
    save_designs(tmp_path / name, ARRAYS)
    assert all(np.array_equal(x, y) for x, y in zip(tr.load_channels(tmp_path / name), (H, G), strict=True))


def test_an_interrupted_write_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "out.npz"
    save_designs(path, ARRAYS)
    before = path.read_bytes()

    def interrupted(file, **arrays):
        file.write(b"PK")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save_designs(path, ARRAYS)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "arrays", "error", "message"),
    [
        ("out.csv", ARRAYS, ValueError, r"\.npz or \.mat"),
        ("out.mat", {"_hidden": H}, ValueError, "_hidden"),
        ("out.npz", {"format_version": H}, ValueError, "format_version"),
        ("out.npz", {"B": np.array([None])}, TypeError, "B must hold numbers"),
        ("out.mat", {"B": np.broadcast_to(0.0, (2**15, 2**15))}, ValueError, r"use \.npz"),
        ("absent/out.npz", ARRAYS, FileNotFoundError, r"out\.npz"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, name, arrays, error, message):
    with pytest.raises(error, match=message):
        save_designs(tmp_path / name, arrays)
    assert not list(tmp_path.iterdir())
