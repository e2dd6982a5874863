"""What is particular to one format, and one file for each hop."""

import argparse
import collections
import datetime
import struct
import subprocess
import sys
import tracemalloc
import warnings
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.sparse
import torch

import torchrelay as tr
from tests.files import writers
from tests.files.outcomes import same
from tests.files.writers import channels, mat5_element, matlab_order

pytestmark = pytest.mark.filterwarnings("error")
H, G = HOPS = channels()


@pytest.mark.parametrize("write", [writers.mat5, writers.mat7])
def test_the_last_of_two_appended_variables_counts(path, write):
    write(path, {"H": H})
    appended = path.read_bytes()[128:]
    write(path, {"H": 2 * H[:1].real, "G": G})
    path.write_bytes(path.read_bytes() + appended)
    assert same(tr.load_channels(path), HOPS)


def test_a_wrong_type_code_in_a_mat_file_does_not_reach_scipy(path):
    matrix = writers.mat5_matrix("H", H.shape, H).replace(struct.pack("<II", 9, H.size * 8), struct.pack("<II", 99, 8))
    path.write_bytes(writers.mat5_header() + matrix + writers.mat5_matrix("G", G.shape, G))
    with pytest.raises(ValueError, match=r"damaged .*unknown type 99"):
        tr.load_channels(path)


def mat5_cell(name, shape, content):
    header = (6, struct.pack("<II", 1, 0)), (5, struct.pack("<2i", *shape)), (1, name)
    return mat5_element(14, b"".join(mat5_element(*part) for part in header) + content)


@pytest.mark.parametrize("inner", [writers.mat5_matrix("", (2**15, 2**15)), mat5_cell(b"", (2**14, 2**14), b"")])
def test_the_contents_of_a_cell_are_measured_before_they_are_loaded(path, inner):
    packed = zlib.compress(mat5_cell(b"H", (1, 1), inner))
    path.write_bytes(writers.mat5_header() + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(ValueError, match="entries, past the limit"):
        tr.load_channels(path)


@pytest.mark.parametrize(("shape", "message"), [((10**9, 2, 6, 3), "past the limit"), ((10**6, 2, 6, 3), "cut off")])
def test_a_npy_header_is_not_trusted(paths, shape, message):
    for path, own in zip(paths, (shape, (*shape[:2], 4, 6)), strict=True):
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": own})
    tracemalloc.start()
    with pytest.raises(ValueError, match=rf"up\.data: .*{message}"):
        tr.load_channels(paths)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_a_fixed_hop_is_measured_as_repeated(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", (1, 1, 64, 200), "c16")
        file.create_dataset("G", (10**6, 1, 1, 64), "c16", chunks=True)
    with pytest.raises(ValueError, match=r"repeated for 1,000,000 realizations, has .* past the limit"):
        tr.load_channels(path)


def test_octaves_own_datasets_keep_their_reversed_axes(path):
    square = channels(5, 2, 3, 3, 3)
    writers.octave_hdf5(path, {name: matlab_order(x) for name, x in zip("HG", square, strict=True)})
    assert same(tr.load_channels(path), square)
    raw = {"h_name": "H/value", "g_name": "G.value"}
    assert same(tr.load_channels(path, **raw, layout="nkcr"), square)
    with pytest.warns(UserWarning, match=r"transposed. Set h_name=H g_name=G .* or layout=nkrc"):
        assert same(tr.load_channels(path, **raw), [x.swapaxes(-1, -2) for x in square])


@pytest.mark.parametrize("zipped", [True, False])
def test_numpy_values_in_a_pt_file_are_read_from_their_bytes(path, zipped):
    others = {"snr": np.float64(3), "name": np.str_("a"), "objects": np.array([None]), "count": np.int64(1)}
    torch.save({"H": torch.tensor(H), "G": np.asfortranarray(G), **others}, path, _use_new_zipfile_serialization=zipped)
    allowed = torch.serialization.get_safe_globals()
    assert same(tr.load_channels(path), HOPS)
    assert set(torch.serialization.get_safe_globals()) == set(allowed)


@pytest.mark.parametrize("zipped", [True, False])
def test_other_objects_in_a_pt_file_do_not_keep_out_the_channels(path, zipped):
    others = [torch.__version__, argparse.Namespace(seed=1), datetime.date.min, path, range(3)]
    saved = {"H": torch.tensor(H), "G": G, "log": collections.defaultdict(list, a=[1]), **dict(enumerate(others))}
    torch.save(saved, path, _use_new_zipfile_serialization=zipped)
    assert same(tr.load_channels(path), HOPS)
    with pytest.raises(ValueError, match=r"got pickled objects \(argparse.Namespace\); those are never loaded"):
        tr.load_channels(path, h_name="1")


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickle_protocol_that_torch_cannot_read_is_named(path, zipped):
    writers.pt(path, {"H": H, "G": G}, pickle_protocol=3, _use_new_zipfile_serialization=zipped)
    assert same(tr.load_channels(path), HOPS)
    for protocol in (4, 5):
        writers.pt(path, {"H": H, "G": G}, pickle_protocol=protocol, _use_new_zipfile_serialization=zipped)
        with pytest.raises(ValueError, match=f"was saved with pickle_protocol={protocol}"):
            tr.load_channels(path)


def test_a_torch_with_an_unsafe_loader_is_warned_of(path, monkeypatch):
    monkeypatch.undo()
    writers.pt(path, {"H": H, "G": G})
    for version in ("2.6.0", "2.9.1+cpu"):
        monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
        with pytest.warns(tr.ChannelFileWarning, match=r"CVE-2026-24747.*upgrade to torch 2\.10"):
            assert same(tr.load_channels(path), HOPS)
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.10.0+cpu"))
    assert same(tr.load_channels(path), HOPS)


def test_members_that_numpy_will_not_open_do_not_keep_out_the_channels(path):
    writers.npz(path, {"H": H, "G": G, "table": np.zeros(1, [(f"column{i}", "f4") for i in range(1000)])})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.npy", "no array")
        archive.writestr("run/data.pkl", "no tensors")
    assert same(tr.load_channels(path), HOPS)
    with pytest.raises(ValueError, match=r"table must be .* got data that cannot be read \(Header"):
        tr.load_channels(path, h_name="table")


def test_an_hdf5_type_that_numpy_lacks_does_not_keep_out_the_channels(path):
    writers.hdf5(path, {"H": H, "G": G})
    with h5py.File(path, "a") as file:
        h5py.h5d.create(file.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((1,)))
    assert same(tr.load_channels(path), HOPS)


def virtual(file, name, source, source_name, like):
    layout = h5py.VirtualLayout(like.shape, like.dtype)
    layout[...] = h5py.VirtualSource(source, source_name, like.shape)
    file.create_virtual_dataset(name, layout)


def external(file, name, source, source_name, like):
    file[name] = h5py.ExternalLink(source, source_name)


@pytest.mark.parametrize("refer", [virtual, external])
@pytest.mark.parametrize("names", ["HG", "ab"])
@pytest.mark.parametrize("folder", ["", "{}/", "{}/moved/"])
def test_hdf5_values_that_lie_in_a_second_file(path, refer, names, folder):
    source = path.with_name("values 100%.h5")
    writers.hdf5(source, dict(zip(names, HOPS, strict=True)))
    with h5py.File(path, "w") as file:
        spelled = folder.format(path.parent) + (source.name.replace("%", "%%") if refer is virtual else source.name)
        for name, source_name, x in zip("HG", names, HOPS, strict=True):
            refer(file, name, spelled, source_name, x)
    assert same(tr.load_channels(path), HOPS)
    writers.hdf5(source, {names[0]: H})
    with pytest.raises(ValueError, match=rf"{names[1]} in .*values 100%\.h5"):
        tr.load_channels(path)
    source.unlink()
    with pytest.raises(ValueError, match=rf"{names[0]} in .*values 100%\.h5"):
        tr.load_channels(path)


def test_a_source_that_is_missing_behind_another(path):
    with h5py.File(path, "w") as file:
        file["G"] = G
        virtual(file, "inner", "far.h5", "x", H)
        virtual(file, "H", ".", "inner", H)
    with pytest.raises(ValueError, match=r"x in far\.h5, which is missing"):
        tr.load_channels(path)
    writers.hdf5(path.with_name("far.h5"), {"x": H})
    assert same(tr.load_channels(path), HOPS)


@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "a"}, {"mode": "r", "locking": False}])
def test_an_hdf5_file_that_the_caller_has_open(path, options):
    writers.hdf5(path, {"H": H, "G": G})
    with h5py.File(path, **options) as file:
        own = file["H"]
        assert same(tr.load_channels(path), HOPS)
        assert np.array_equal(own, H)


@pytest.mark.parametrize("write", [writers.npy, writers.text, lambda path, x: writers.mat7(path, {"H": x})])
def test_one_file_for_both_hops(path, write):
    write(path, H[0, 0])
    assert same(tr.load_channels((path, path), layout="rc/cr"), (H[:1, :1], H[:1, :1].swapaxes(-1, -2)))
    square = G[0, 0, :1, :1]
    write(path, square)
    assert same(tr.load_channels((path, path)), [square[None, None]] * 2)


def test_a_warning_that_the_caller_made_an_error_is_not_called_damage(path):
    path.write_text("1,2\n0.5,0.25\n1.5,2.5\n")
    with pytest.raises(tr.ChannelFileWarning, match="line 1"):
        tr.load_channels((path, path))


def test_complex32_is_widened(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ComplexHalf")
        halves = [torch.tensor(x).to(torch.complex32) for x in HOPS]
    torch.save({"H": halves[0], "G": halves[1], "other": torch.ones(2, dtype=torch.float8_e5m2)}, path)
    loaded = tr.load_channels(path)
    assert loaded[0].dtype == torch.complex64
    assert same(loaded, [x.to(torch.complex64).numpy() for x in halves])


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_tensor_is_called_so(path, layout):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        torch.save({"H": torch.eye(3).to_sparse(layout=layout), "G": torch.eye(3)}, path)
    with pytest.raises(ValueError, match=r"got sparse \(3, 3\); save it dense"):
        tr.load_channels(path)


def test_scipys_sparse_file_is_called_so(paths):
    with paths[0].open("wb") as file:
        scipy.sparse.save_npz(file, scipy.sparse.eye(3, format="csr"))
    with pytest.raises(ValueError, match=r"H must be .* got sparse"):
        tr.load_channels(paths)


@pytest.mark.parametrize(
    "write",
    [
        writers.npy,
        writers.pt,
        lambda path, x: writers.mat7(path, {"channel": matlab_order(x), "snr": np.eye(1)}),
        lambda path, x: writers.npz(path, {"real": x.real, "imag": x.imag}),
        lambda path, x: writers.npz(path, {"link_re": x.real, "link_im": x.imag}),
        lambda path, x: writers.hdf5(path, {"link": {"r": x.real, "i": x.imag}}),
    ],
)
def test_a_file_for_each_hop_needs_no_names(paths, write):
    for path, x in zip(paths, HOPS, strict=True):
        write(path, x)
    assert same(tr.load_channels(paths), HOPS)
    assert same(tr.load_channels(list(map(str, paths))), HOPS)


def test_two_files_of_different_formats_with_names(paths):
    writers.mat73(paths[0], {"H": H, "G": 2 * G})
    writers.npz(paths[1], {"day": G, "night": 3 * G})
    with pytest.raises(ValueError, match=r"^\S*down\.data: there is no variable 'G'; choose one with g_name"):
        tr.load_channels(paths)
    assert same(tr.load_channels(paths, g_name="day"), HOPS)


def test_two_files_in_the_wrong_order(paths):
    writers.npz(paths[0], {"G": G})
    writers.npz(paths[1], {"H": H})
    with pytest.raises(ValueError, match="holds only G: give the files in the order H, G"):
        tr.load_channels(paths)


def test_two_nameless_files_in_the_wrong_order(paths):
    for path, x in zip(paths, (G, H), strict=True):
        writers.npy(path, x)
    with pytest.raises(ValueError, match="is the hop to the relay, give the files in the other order"):
        tr.load_channels(paths)


def test_two_files_are_refused_where_one_would_be_read_by_custom(paths):
    for path, x in zip(paths, HOPS, strict=True):
        writers.pt(path, list(x))
    with pytest.raises(ValueError, match=r"up\.data and .*down\.data: .*more than one way"):
        tr.load_channels(paths)
    assert same(tr.load_channels(paths, layout="krc"), HOPS)


def test_objects_in_a_npy_file_are_never_unpickled(paths):
    writers.npy(paths[0], np.array({"H": H}))
    with pytest.raises(ValueError, match="pickled objects; those are never loaded"):
        tr.load_channels(paths)


@pytest.mark.parametrize("count", [0, 1, 4])
def test_a_wrong_number_of_files(path, count):
    with pytest.raises(ValueError, match="path must list the file of H, the file of G"):
        tr.load_channels([path] * count)


def test_scipy_io_and_h5py_are_imported_only_for_their_formats(path):
    writers.npz(path, {"H": H, "G": G})
    program = "import sys, torchrelay; torchrelay.load_channels(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True)
    assert not {"h5py", "scipy.io"} & set(done.stdout.split())
