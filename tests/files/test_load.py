import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import torchrelay as tr
from tests.files import writers
from tests.files.writers import channels, matlab_order

pytestmark = pytest.mark.filterwarnings("error")
H, G = channels()


def assert_loaded(loaded, expected=(H, G), dtype=torch.complex128):
    for got, wanted in zip(loaded, expected, strict=True):
        assert got.dtype == dtype
        assert got.is_contiguous()
        assert np.array_equal(got.cpu().numpy(), wanted)


@pytest.mark.parametrize("write", writers.ALL)
@pytest.mark.parametrize("order", [np.asarray, matlab_order])
def test_every_format_in_both_orders_whatever_the_extension(path, write, order, device):
    write(path, {"H": order(H), "G": order(G), "other": np.eye(2)})
    loaded = tr.load_channels(path, device=device)
    assert_loaded(loaded)
    assert loaded[0].device.type == device.type


@pytest.mark.parametrize("write", writers.NESTING)
@pytest.mark.parametrize("order", [np.asarray, matlab_order])
@pytest.mark.parametrize("draws", [1, 5])
def test_cells_of_uneven_users_become_lists(path, write, order, draws):
    ups, downs = [H[:draws, 0, :, :1], H[:draws, 1]], [G[:draws, 0], G[:draws, 1, :2]]
    write(path, {"H": [order(x) for x in ups], "G": [order(x) for x in downs]})
    loaded = tr.load_channels(path)
    assert_loaded(loaded[0] + loaded[1], ups + downs)
    assert tr.Network(*loaded, source_power=1, relay_power=1).streams == (1, 2)


@pytest.mark.parametrize("write", writers.NESTING)
def test_cells_of_equal_users_are_stacked_and_may_sit_beside_an_array(path, write):
    write(path, {"H": [matlab_order(H[:, k]) for k in range(2)], "G": matlab_order(G)})
    assert_loaded(tr.load_channels(path))


@pytest.mark.parametrize("write", [*writers.NESTING, writers.hdf5])
def test_variables_inside_structs_and_in_another_case(path, write):
    write(path, {"run": {"links": {"h": H, "G": G}, "noise": np.eye(1)}})
    assert_loaded(tr.load_channels(path))


@pytest.mark.parametrize("write", [*writers.NESTING, writers.hdf5])
def test_several_matches_are_refused_until_named(path, write):
    write(path, {"day": {"H": H, "G": G}, "night": {"H": 2 * H, "G": 2 * G}})
    with pytest.raises(ValueError, match=r"several variables match 'H'.*h_name.*day\.H.*night\.H"):
        tr.load_channels(path)
    assert_loaded(tr.load_channels(path, h_name="night.H", g_name="/day/G"), (2 * H, G))


def test_the_exact_case_wins(path):
    writers.npz(path, {"h": 2 * H, "H": H, "G": G})
    assert_loaded(tr.load_channels(path))


@pytest.mark.parametrize("write", writers.ALL)
def test_a_missing_variable_lists_those_present(path, write):
    write(path, {"H": H, "down": G})
    with pytest.raises(
        ValueError, match=r"channels\.data: there is no variable 'G'.*g_name.*down: array \(5, 2, 4, 6\)"
    ):
        tr.load_channels(path)
    assert_loaded(tr.load_channels(path, g_name="down"))


def test_a_saved_tuple_is_named_by_position(path):
    torch.save((torch.tensor(H, requires_grad=True), torch.tensor(G.conj()).conj()), path)
    assert_loaded(tr.load_channels(path, h_name="0", g_name="1"))


@pytest.mark.parametrize("write", writers.ALL)
@pytest.mark.parametrize("kind", ["int16", "float32", "float64", "complex64"])
def test_number_types(path, write, kind):
    stored = [(100 * (x if kind == "complex64" else x.real)).astype(kind) for x in channels(pairs=3)]
    write(path, dict(zip("HG", stored, strict=True)))
    assert_loaded(
        tr.load_channels(path), stored, torch.complex64 if kind in ("float32", "complex64") else torch.cdouble
    )
    assert_loaded(tr.load_channels(path, dtype=torch.complex128), stored)


@pytest.mark.parametrize("write", [writers.npz, writers.hdf5])
@pytest.mark.parametrize("fields", [None, ("real", "imag"), ("r", "i")])
def test_big_endian_data_and_complex_fields(path, write, fields):
    stored = [writers.records(x, fields, ">f8") if fields else x.astype(">c16") for x in (H, G)]
    write(path, dict(zip("HG", stored, strict=True)))
    assert_loaded(tr.load_channels(path))


def test_integer_complex_fields(path):
    whole = [(100 * x).round() for x in (H, G)]
    writers.hdf5(path, {name: writers.records(x, ("r", "i"), "i2") for name, x in zip("HG", whole, strict=True)})
    assert_loaded(tr.load_channels(path), whole)


@pytest.mark.parametrize("write", [*writers.NESTING, writers.hdf5])
def test_parts_stored_as_a_struct(path, write):
    write(path, {"H": {"imag": H.imag, "real": H.real}, "data": {"G": {"r": G.real, "i": G.imag}}})
    assert_loaded(tr.load_channels(path))


def test_a_big_endian_mat_file(path):
    matrices = [writers.mat5_matrix(name, x.shape, x, ">") for name, x in (("H", H), ("G", G))]
    path.write_bytes(writers.mat5_header(">") + b"".join(matrices))
    assert_loaded(tr.load_channels(path))


def test_a_workspace_with_other_kinds_of_variables(path):
    others = {"text": "note", "none": {}, "mask": np.eye(2) > 0, "sparse": scipy.sparse.eye(2, format="csc")}
    scipy.io.savemat(path, others | {"data": others | {"H": H, "G": G}}, appendmat=False)
    flags = writers.mat5_element(6, struct.pack("<II", 17, 0))
    names = b"".join(writers.mat5_element(1, name) for name in (b"label", b"MCOS", b"string"))
    matlab_object = writers.mat5_element(14, flags + names + writers.mat5_matrix("", (1, 1), [0]))
    saved = path.read_bytes()
    path.write_bytes(saved[:128] + matlab_object + saved[128:])
    assert_loaded(tr.load_channels(path))


def test_broken_and_circular_hdf5_links_are_passed_over(path):
    writers.hdf5(path, {"data": {"H": H, "G": G}})
    with h5py.File(path, "a") as file:
        file["data/up"], file["gone"], file["note"] = file["/"], h5py.SoftLink("/nowhere"), "text"
    assert_loaded(tr.load_channels(path))


@pytest.mark.parametrize("write", writers.ALL)
def test_a_path_with_spaces_accents_and_a_tilde(tmp_path, monkeypatch, write):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    write(tmp_path / "mesures d'été.mat", {"H": H, "G": G})
    assert_loaded(tr.load_channels("~/mesures d'été.mat"))


@pytest.mark.parametrize("write", writers.ALL)
@pytest.mark.parametrize("share", [0.02, 0.3, 0.7, 0.99])
def test_a_cut_off_file(path, write, share):
    write(path, {"H": H, "G": G})
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"channels\.data: the file is (cut off|damaged)") as caught:
        tr.load_channels(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", r"expected a \.mat.*PNG"),
        (b"1.0,2\n3,4\n", r"only array \(2, 2\): give one file for each hop"),
        (b"\x80\x04\x95\x05\0\0\0", "pickled objects"),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"Octave-1-L\0\x01\0", "-v7"),
        (b"# Created by Octave 9", "-v7"),
    ],
)
def test_a_file_of_another_type(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        tr.load_channels(path)


def test_a_missing_file_and_a_folder(path):
    with pytest.raises(FileNotFoundError, match=r"channels\.data"):
        tr.load_channels(path)
    path.mkdir()
    with pytest.raises(OSError, match=r"channels\.data"):
        tr.load_channels(path)


class CreatesFileWhenUnpickled:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize("write", [writers.npz, lambda path, variables: torch.save(variables, path)])
def test_objects_are_never_unpickled(path, write):
    marker = path.with_name("marker")
    write(path, {"H": writers.object_array([CreatesFileWhenUnpickled(marker)]), "G": G})
    with pytest.raises(ValueError, match="pickled objects"):
        tr.load_channels(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("text", "H must be a non-empty array of numbers, got char"),
        (np.zeros((0, 0)), r"got array \(0, 0\)"),
        ([H[:, 0], "text"], "each cell of H"),
        (np.array([(1.0,), (2.0,)], [("gain", object)]), "struct with the fields gain"),
        (scipy.sparse.eye(3, format="csc"), r"got sparse \(3, 3\); save it dense"),
        ([[H[0, 0]], [H[0, 0], H[0, 0]]], "the lists inside H must have one size"),
    ],
)
def test_a_variable_that_is_no_channel(path, value, message):
    writers.mat5(path, {"H": value, "G": G})
    with pytest.raises(ValueError, match=message):
        tr.load_channels(path)


def huge_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        for name in "HG":
            file.create_dataset(name, shape, "c16", chunks=True)


def huge_mat(path, shape):
    path.write_bytes(writers.mat5_header() + writers.mat5_matrix("H", shape) + writers.mat5_matrix("G", shape))


def huge_pt(path, shape):
    torch.save(dict.fromkeys("HG", torch.ones(1).expand(shape)), path)


@pytest.mark.parametrize("write", [huge_hdf5, huge_mat, huge_pt])
def test_sizes_past_the_limits_are_refused_from_the_header(path, write):
    write(path, (10**9, 100, 64, 64))
    with pytest.raises(ValueError, match="past the limit of 268,435,456"):
        tr.load_channels(path)
    write(path, (2, 300, 4, 4))
    with pytest.raises(ValueError, match="pairs must be at most 256, got 300"):
        tr.load_channels(path, layout="nkrc")


@pytest.mark.parametrize(
    "bad",
    [{"h_name": 3}, {"g_name": ["G"]}, {"dtype": torch.float32}, {"path": None}, {"path": ("a", 3)}, {"pairs": 2.0}],
)
def test_bad_arguments_are_named(path, bad):
    with pytest.raises(TypeError, match=next(iter(bad))):
        tr.load_channels(**{"path": path} | bad)
