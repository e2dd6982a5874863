"""NumPy's `.npy`, and `.npz`, which is a zip archive of them."""

from functools import partial
from math import prod
from typing import IO, Any

import numpy as np

from torchrelay.files.formats.source import NAMELESS, Source
from torchrelay.files.variables import Variable, Variables, array_variable

# What `scipy.sparse.save_npz` writes.
_SPARSE_MEMBERS = {"data", "format", "shape", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array"}


def read_npy(source: Source) -> Variables | None:
    if not source.head.startswith(np.lib.format.MAGIC_PREFIX):
        return None
    source.file.seek(0)
    shape, dtype = _header(source.file)
    end = source.file.tell() + prod(shape) * dtype.itemsize

    def read() -> Any:
        source.require(end)
        source.file.seek(0)
        return np.lib.format.read_array(source.file, allow_pickle=False)

    return {NAMELESS: array_variable(shape, dtype, read)}


def read_npz(source: Source) -> Variables | None:
    if (archive := source.archive) is None:
        return None

    def read(member: str) -> Any:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                variables[member.removesuffix(".npy")] = array_variable(*_header(file), partial(read, member))
    if {"data", "format", "shape"} <= set(variables) <= _SPARSE_MEMBERS:
        return {NAMELESS: Variable("sparse")}
    return None if archive.namelist() and not variables else variables


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    return shape, dtype
