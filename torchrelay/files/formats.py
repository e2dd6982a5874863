"""One reader for each file format, chosen by the file's content and not by its extension."""

import io
import pickle
import struct
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import torch

from torchrelay.files.variables import (
    ChannelFileError,
    Variable,
    array_variable,
    reporting_damage,
    tensor_variable,
)

_MAT_HEADER = 128
_MAT5_MARKS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_OLD_TORCH_MARK = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46"


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    """The top-level variables of a file, with their axes as the program that saved them showed them."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        head = file.read(_MAT_HEADER)
        with reporting_damage():
            if head.startswith(b"PK"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                from_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
                variables = _torch(path, mmap=True) if from_torch else _npz(archive)
            elif head.startswith(_OLD_TORCH_MARK):
                variables = _torch(path, mmap=False)
            elif head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
                variables = _hdf5_fields(stack.enter_context(h5py.File(file)), head.startswith(b"MATLAB"), ())
            elif head[-4:] in _MAT5_MARKS:
                variables = _mat5(file, head)
            else:
                raise ChannelFileError(_unknown(head))
        yield variables


def _unknown(head: bytes) -> str:
    if not head:
        return "the file is empty"
    if head.startswith(b"MATLAB") and len(head) < _MAT_HEADER:
        return "the file is cut off inside its header"
    if head.startswith(b"\x93NUMPY"):
        return "a .npy file holds one array; save both with numpy.savez(path, H=H, G=G)"
    if head.startswith(b"# Created by Octave"):
        return "this is Octave's text format; save it with save('-v7', path, 'H', 'G')"
    return f"expected a .mat (v5 to v7.3), .npz, .pt or HDF5 file, got one that starts with {head[:24]!r}"


def _npz(archive: zipfile.ZipFile) -> dict[str, Variable]:
    def read(member: str) -> Any:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                first_version = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(file)
            variables[member.removesuffix(".npy")] = array_variable(shape, dtype, partial(read, member))
    if archive.namelist() and not variables:
        raise ChannelFileError("this zip archive is neither a .npz nor a .pt file; unpack it first")
    return variables


def _torch(path: Path, mmap: bool) -> dict[str, Variable]:
    try:
        saved = tensor_variable(torch.load(path, map_location="cpu", weights_only=True, mmap=mmap))
    except pickle.UnpicklingError:
        raise ChannelFileError(
            "the file is damaged or holds pickled objects, which are never loaded; "
            "save plain tensors with torch.save({'H': H, 'G': G}, path)"
        ) from None
    if saved.kind == "cell":
        return {str(position): item for position, item in enumerate(saved.read())}
    return saved.read() if saved.kind == "struct" else {"0": saved}


def _mat5(file: IO[bytes], head: bytes) -> dict[str, Variable]:
    @cache
    def load(name: str) -> Variable:
        file.seek(0)
        # With mat_dtype=True, SciPy would drop the imaginary parts.
        return _mat5_value(scipy.io.loadmat(file, variable_names=[name], chars_as_strings=False)[name])

    def read(name: str) -> Any:
        # SciPy returns a struct without fields as a cell.
        return {} if (listed[name].kind, load(name).kind) == ("struct", "cell") else load(name).read()

    listed: dict[str, Variable] = {}
    for name, shape, kind in _mat5_listing(file, head):
        if kind == "struct":
            kind, shape = ("struct", ()) if shape == (1, 1) else ("struct array", shape)
        listed[name] = Variable("array" if kind in _MATLAB_NUMBERS else kind, shape, partial(read, name))
    return listed


def _mat5_listing(file: IO[bytes], head: bytes) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """The name, shape and kind of each variable in a MATLAB v5 file.

    `whosmat` gets one variable at a time: on a whole file it misses a cut-off end and fails at any MATLAB object.
    """
    position, end = _MAT_HEADER, file.seek(0, io.SEEK_END)
    while position < end:
        file.seek(position)
        start = file.read(2**16)
        _, length = struct.unpack(f"{_MAT5_MARKS[head[-4:]]}II", start[:8])
        position += 8 + length
        if position > end:
            raise ChannelFileError(f"the file is cut off: it has {end:,} bytes and needs at least {position:,}")
        try:
            name, shape, kind = scipy.io.whosmat(io.BytesIO(head + start[: 8 + length]))[0]
        except TypeError as error:
            # A string, table or datetime has no dimensions in its header.
            if "NoneType" not in str(error):
                raise
        else:
            if not name.startswith("__"):
                yield name, tuple(map(int, shape)), kind


def _mat5_value(value: Any) -> Variable:
    if type(value) is not np.ndarray:
        return Variable("a sparse matrix or a MATLAB object")
    if value.dtype.names and value.size != 1:
        return Variable("struct array", value.shape)
    if names := value.dtype.names:
        return Variable("struct", (), lambda: {name: _mat5_value(value[name].item()) for name in names})
    if value.dtype == object:
        return Variable("cell", value.shape, lambda: [_mat5_value(item) for item in value.flat])
    return array_variable(value.shape, value.dtype, lambda: value)


def _hdf5_fields(group: h5py.Group, matlab: bool, parents: tuple[h5py.Group, ...]) -> dict[str, Variable]:
    """The members of a group, less MATLAB's own, broken links and links back to a parent."""
    parents = (*parents, group)
    members = {name: group.get(name) for name in group if not name.startswith("#")}
    return {
        name: _hdf5_value(item, matlab, parents)
        for name, item in members.items()
        if isinstance(item, h5py.Dataset | h5py.Group) and item not in parents
    }


def _hdf5_value(item: h5py.Dataset | h5py.Group, matlab: bool, parents: tuple[h5py.Group, ...]) -> Variable:
    kind = _matlab_class(item)
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return Variable("sparse")
        return Variable("struct", (), partial(_hdf5_fields, item, matlab, parents))
    if item.shape is None or item.attrs.get("MATLAB_empty", 0):
        return Variable("empty")
    # MATLAB writes its column-major arrays with the axes reversed.
    reverse = matlab or bool(kind)
    shape = item.shape[::-1] if reverse else item.shape
    if h5py.check_ref_dtype(item.dtype):
        if not kind and _matlab_class(parents[-1]) == "struct":
            return Variable("struct array", shape)
        return Variable("cell", shape, lambda: [_hdf5_value(item.file[at], matlab, parents) for at in item[...].flat])
    if kind and kind not in _MATLAB_NUMBERS:
        return Variable(kind, shape)
    if item.dtype == object:
        return Variable("text or ragged rows", shape)
    return array_variable(shape, item.dtype, lambda: item[...].T if reverse else item[...])


def _matlab_class(item: h5py.Dataset | h5py.Group) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
