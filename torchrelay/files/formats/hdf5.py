"""HDF5: as h5py writes it, as MATLAB's v7.3 `.mat`, and as Octave's `save -hdf5`."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import h5py

from torchrelay.files.formats.mat5 import MATLAB_NUMBERS
from torchrelay.files.formats.octave import is_octave, octave_variable
from torchrelay.files.formats.source import Source
from torchrelay.files.variables import Variable, Variables, array_variable


def read_hdf5(source: Source) -> Variables | None:
    if not (source.head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(source.path)):
        return None
    file = source.stack.enter_context(h5py.File(source.file))
    variables = _fields(file, source.head.startswith(b"MATLAB"), ())
    return {
        name: replace(octave_variable(file[name]), wrapper=plain) if is_octave(file[name]) else plain
        for name, plain in variables.items()
    }


def _fields(group: h5py.Group, matlab: bool, parents: tuple[h5py.Group, ...]) -> Variables:
    """The members of a group, less MATLAB's own, broken links and links back to a parent."""
    parents = (*parents, group)
    members = {name: group.get(name) for name in group if not name.startswith("#")}
    return {
        name: _variable(item, matlab, parents)
        for name, item in members.items()
        if isinstance(item, h5py.Dataset | h5py.Group) and item not in parents
    }


def _variable(item: h5py.Dataset | h5py.Group, matlab: bool, parents: tuple[h5py.Group, ...]) -> Variable:
    kind = _matlab_class(item)
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return Variable("sparse")
        return Variable("struct", (), cache(partial(_fields, item, matlab, parents)))
    if item.shape is None or item.attrs.get("MATLAB_empty", 0):
        return Variable("empty")
    # MATLAB writes its column-major arrays with the axes reversed.
    reverse = matlab or bool(kind)
    shape = item.shape[::-1] if reverse else item.shape

    def read() -> Any:
        return item[...].T if reverse else item[...]

    if h5py.check_ref_dtype(item.dtype):
        field_of_struct_array = not kind and _matlab_class(parents[-1]) == "struct"
        entries = cache(lambda: [_variable(item.file[at], matlab, parents) for at in read().flat])
        return Variable("list" if field_of_struct_array else "cell", shape, entries)
    if kind and kind not in MATLAB_NUMBERS:
        return Variable(kind, shape)
    if item.dtype == object:
        return Variable("text or ragged rows", shape)
    return array_variable(shape, item.dtype, read)


def _matlab_class(item: h5py.Dataset | h5py.Group) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
