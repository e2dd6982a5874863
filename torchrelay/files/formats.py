"""Recognize a file's format by its content, and read NumPy's and PyTorch's files."""

import io
import pickle
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchrelay.files.matlab import is_mat5, read_mat5
from torchrelay.files.text import is_text, read_text
from torchrelay.files.variables import (
    NAMELESS,
    ChannelFileError,
    Variable,
    Variables,
    array_variable,
    check_length,
    report_damage,
    struct_variable,
    try_variable,
)
from torchrelay.utils.warnings import ChannelFileWarning, warn

SAFE_TORCH = "2.10"  # The first release without CVE-2026-24747.
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_OLD_PT_MARK = b"\x8a\x0a\x6c\xfc\x9c\x46"  # It follows the pickle's own header.
_MAX_STAND_INS = 200
_ADVICE = {
    b"MATLAB": "the file is cut off or damaged inside its header",
    b"# Created by Octave": "this is Octave's text format; save it with save('-v7', path, 'H', 'G')",
    b"Octave-1-": "this is Octave's binary format; save it with save('-v7', path, 'H', 'G')",
    b"\x1f\x8b": "this is a gzip archive; unpack it first",
    b"PK": "this zip archive is neither a .npz nor a .pt file; unpack it first, or save a spreadsheet as CSV",
    b"\x80": "the file holds pickled objects, which are never loaded; save it with numpy.savez(path, H=H, G=G)",
}
# What `scipy.sparse.save_npz` writes.
_SPARSE_MEMBERS = {"data", "format", "shape", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array"}
_NUMPY_NAMES = [
    "numpy.dtype",
    "numpy.ndarray",
    *(f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
]


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The top-level variables of a file, with their axes as the program that saved them showed them."""
    with path.open("rb") as file, ExitStack() as stack:
        with report_damage():
            variables = _read(path, file, stack)
        yield variables


def _read(path: Path, file: IO[bytes], stack: ExitStack) -> Variables:
    """Choose the reader. What it enters into `stack` stays open as long as the file."""
    head, size = file.read(128), file.seek(0, io.SEEK_END)
    archive = stack.enter_context(zipfile.ZipFile(file)) if head.startswith(b"PK") else None
    members = archive.namelist() if archive else []
    if archive and (not members or any(name.endswith(".npy") for name in members)):
        return _read_npz(archive)
    if archive and (pickles := [name for name in members if name.endswith("/data.pkl")]):
        return _read_pt(path, stack.enter_context(archive.open(pickles[0])).read(2), zipped=True)
    if head.startswith(pickle.PROTO) and _OLD_PT_MARK in head[:20]:
        return _read_pt(path, head, zipped=False)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return {NAMELESS: _npy_variable(lambda: path.open("rb"), size)}
    if head.startswith(b"MATLAB 7.3") or _is_hdf5(file, size):
        from torchrelay.files.hdf5 import read_hdf5  # h5py is slow to import.

        return read_hdf5(path, stack, matlab=head.startswith(b"MATLAB"))
    if is_mat5(head):
        return read_mat5(file, head, size)
    if is_text(head):  # Text has no mark, so it comes last.
        return read_text(path, size)
    other = f"expected a .mat (v5 to v7.3), .npz, .npy, .pt, HDF5 or text file, got one that starts with {head[:24]!r}"
    advice = next((advice for mark, advice in _ADVICE.items() if head.startswith(mark)), other)
    raise ChannelFileError(advice if head else "the file is empty")


def _is_hdf5(file: IO[bytes], size: int) -> bool:
    """The mark stands at the start, or after a user block of 512, 1024, 2048, ... bytes."""
    starts = [0, *(2**power for power in range(9, size.bit_length()))]
    return any(file.seek(start) == start and file.read(len(_HDF5_MARK)) == _HDF5_MARK for start in starts)


def _read_npz(archive: zipfile.ZipFile) -> Variables:
    """A `.npz` is a zip archive of `.npy` files."""
    variables = {
        x.filename.removesuffix(".npy"): try_variable(_npy_variable, partial(archive.open, x), x.file_size)
        for x in archive.infolist()
        if x.filename.endswith(".npy")
    }
    sparse = {"data", "format", "shape"} <= set(variables) <= _SPARSE_MEMBERS
    return {NAMELESS: Variable("sparse")} if sparse else variables


def _npy_variable(open_file: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Variable:
    with open_file() as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        end = file.tell() + prod(shape) * dtype.itemsize

    def read() -> Any:
        check_length(size, end)
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return array_variable(shape, dtype, read)


def _read_pt(path: Path, pickle_head: bytes, zipped: bool) -> Variables:
    if torch.__version__ < SAFE_TORCH:
        risk = f"a crafted .pt file can run code under torch {torch.__version__} (CVE-2026-24747)"
        warn(ChannelFileWarning(f"{path}: {risk}. Open only files that you trust, or upgrade to torch {SAFE_TORCH}"))
    # Torch warns of protocols and of sparse and half-precision tensors, which are all dealt with here.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        saved = _pt_variable(_load_pt(path, pickle_head[1] if pickle_head.startswith(pickle.PROTO) else 1, zipped))
    if saved.kind == "cell":
        return {str(position): item for position, item in enumerate(saved.read())}
    return saved.read() if saved.kind == "struct" else {NAMELESS: saved}


class _StandIn:
    """Takes the place of a class or function that a `.pt` names. It only keeps what the file would have given it."""

    state: Any = ()

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _load_pt(path: Path, protocol: int, zipped: bool) -> Any:
    """Load with torch's reader of plain tensors, and a stand-in for each name that it refuses."""
    refused: list[str] = []
    stand_ins: dict[str, Any] = {"collections.defaultdict": lambda *factory: {}}
    while len(refused) < _MAX_STAND_INS:
        try:
            with torch.serialization.safe_globals([(stand_in, name) for name, stand_in in stand_ins.items()]):
                return torch.load(path, map_location="cpu", weights_only=True, mmap=zipped)
        except Exception as error:
            if not (refused or isinstance(error, pickle.UnpicklingError)):
                raise
            # Torch lists these names in public only for its zip format. Its message leaves out "builtins.".
            if not (named := re.search(r"GLOBAL ([\w.]+)", str(error))) or named[1] in refused:
                break
        refused.append(name := named[1])
        # All of NumPy's at once, or they would be mixed with any that the user has allowed.
        names = _NUMPY_NAMES if name in _NUMPY_NAMES else [name if "." in name else f"builtins.{name}"]
        stand_ins |= {x: type(x, (_StandIn,), {}) for x in names}
    if protocol != 2:
        cause = f"was saved with pickle_protocol={protocol}, but torch's reader of plain tensors needs its default, 2"
    elif refused:
        cause = f"holds pickled objects ({refused[-1]}), which are never loaded"
    else:
        cause = "is damaged or holds pickled objects, which are never loaded"
    raise ChannelFileError(f"the file {cause}; save plain tensors with torch.save({{'H': H, 'G': G}}, path)")


def _pt_variable(value: Any) -> Variable:
    if isinstance(value, dict):
        return struct_variable({str(name): try_variable(_pt_variable, item) for name, item in value.items()})
    if isinstance(value, list | tuple):
        return Variable("cell", (len(value),), lambda: [try_variable(_pt_variable, item) for item in value])
    if isinstance(value, torch.Tensor):
        return _tensor_variable(value)
    if isinstance(value, _StandIn):
        name = type(value).__name__
        return (
            _numpy_variable(value)
            if name.endswith("multiarray._reconstruct")
            else Variable(f"pickled objects ({name})")
        )
    return Variable(f"a Python {type(value).__name__}")


def _tensor_variable(value: torch.Tensor) -> Variable:
    if value.is_nested or value.is_quantized or value.is_meta:
        return Variable("a nested, quantized or meta tensor")
    shape = tuple(value.shape)
    if value.layout != torch.strided or value.dtype == torch.bool:
        return Variable("booleans" if value.layout == torch.strided else "sparse", shape)
    wide = value.dtype
    if (value.is_complex() and wide.itemsize < 8) or (value.is_floating_point() and wide.itemsize < 4):
        wide = torch.complex64 if value.is_complex() else torch.float32
    return Variable("array", shape, lambda: value.to(wide).numpy(force=True), real=not value.is_complex())


def _numpy_variable(record: _StandIn) -> Variable:
    """An array of numbers, from its bytes."""
    _, shape, number_type, fortran, data = record.state
    code, byte_order = number_type.arguments[0], number_type.state[1]
    if not re.fullmatch(r"[iufc]\d+", code):
        return Variable("pickled objects" if code.startswith("O") else "a NumPy array that does not hold numbers")
    dtype = np.dtype(code).newbyteorder(byte_order)
    return array_variable(
        shape, dtype, lambda: np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    )
