"""HDF5: as h5py writes it, as MATLAB's v7.3 `.mat`, and as Octave's `save -hdf5`."""

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchrelay.files.matlab import MATLAB_NUMBERS
from torchrelay.files.variables import ChannelFileError, Variable, Variables, array_variable, try_variable

_OCTAVE_NUMBERS = re.compile(r"(float )?(complex |u?int\d+ )?(diagonal )?(matrix|scalar)")
_MAX_AXES = 32


def read_hdf5(path: Path, stack: ExitStack, matlab: bool) -> Variables:
    file = stack.enter_context(_open(path))
    variables = _fields(file, matlab, (), stack)
    return {
        name: replace(_octave_variable(file[name]), wrapper=x) if x.kind == "struct" and _is_octave(file[name]) else x
        for name, x in variables.items()
    }


def _open(path: Path) -> h5py.File:
    """By its path, from which HDF5 finds the files that links and virtual datasets refer to."""
    try:
        return h5py.File(path)
    except OSError:  # A program that still has the file open may have locked it.
        return h5py.File(path, locking=False)


def _fields(group: h5py.Group, matlab: bool, parents: tuple[h5py.Group, ...], stack: ExitStack) -> Variables:
    """The members of a group, less MATLAB's own and links back to a parent."""
    fields, parents = {}, (*parents, group)
    for name in (name for name in group if not name.startswith("#")):
        item, link = group.get(name), group.get(name, getlink=True)
        if item is None and isinstance(link, h5py.SoftLink | h5py.ExternalLink):
            fields[name] = Variable(f"a broken link to {link.path} in {getattr(link, 'filename', 'this file')}")
        elif isinstance(item, h5py.Dataset | h5py.Group) and item not in parents:
            if item.file != group.file:
                stack.callback(item.file.close)
            fields[name] = try_variable(_variable, item, matlab, parents, stack)
    return fields


def _variable(
    item: h5py.Dataset | h5py.Group, matlab: bool, parents: tuple[h5py.Group, ...], stack: ExitStack
) -> Variable:
    kind = _matlab_class(item)
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return Variable("sparse")
        return Variable("struct", (), cache(partial(_fields, item, matlab, parents, stack)))
    if item.shape is None or item.attrs.get("MATLAB_empty", 0):
        return Variable("empty")
    # MATLAB writes its column-major arrays with the axes reversed.
    reverse = matlab or bool(kind)
    shape = item.shape[::-1] if reverse else item.shape

    def read() -> Any:
        _check_sources(item)
        return item[...].T if reverse else item[...]

    if h5py.check_ref_dtype(item.dtype):
        field_of_struct_array = not kind and _matlab_class(parents[-1]) == "struct"
        entries = cache(lambda: [_variable(item.file[at], matlab, parents, stack) for at in read().flat])
        return Variable("list" if field_of_struct_array else "cell", shape, entries)
    if kind and kind not in MATLAB_NUMBERS:
        return Variable(kind, shape)
    if item.dtype == object:
        return Variable("text or ragged rows", shape)
    return array_variable(shape, item.dtype, read)


def _check_sources(dataset: h5py.Dataset) -> None:
    """HDF5 fills a virtual dataset in silence where a source is missing, so look for each as HDF5 does."""
    sources = dataset.virtual_sources() if dataset.is_virtual else []
    own = Path(dataset.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), own.parent, Path(), own.resolve().parent]
    # A name with %b is a pattern, and the dataset ends where its files do.
    for names in dict.fromkeys((x.file_name, x.dset_name) for x in sources if "%b" not in x.file_name + x.dset_name):
        file_name, name = (x.replace("%%", "%") for x in names)
        given = own.absolute() if file_name == "." else Path(file_name)
        places = [given, *(x / given.name for x in folders)] if given.is_absolute() else [x / given for x in folders]
        with ExitStack() as stack:
            files = (stack.enter_context(_open(place)) for place in places if h5py.is_hdf5(place))
            if not isinstance(source := next(files, {}).get(name), h5py.Dataset):
                raise ChannelFileError(
                    f"the virtual dataset {dataset.name} takes its values from {name} in {given}, which is missing"
                )
            _check_sources(source)


def _matlab_class(item: h5py.Dataset | h5py.Group) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _is_octave(item: h5py.Dataset | h5py.Group) -> bool:
    return isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs and {"type", "value"} <= set(item)


def _octave_variable(group: h5py.Group, in_struct_array: bool = False) -> Variable:
    """Octave keeps each variable as a group of a `type` and a `value`, whose axes are reversed."""
    if not _is_octave(group) or group["type"].shape != ():
        return Variable("a variable that Octave did not finish writing")
    kind, value = group["type"][()].decode(), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return Variable("empty")
    if _OCTAVE_NUMBERS.fullmatch(kind):
        return array_variable(value.shape[::-1], value.dtype, lambda: value[...].T)
    if kind == "cell" and value["dims"].size <= _MAX_AXES:
        return _octave_cell(value, "list" if in_struct_array else "cell")
    if kind in ("scalar struct", "struct"):
        return Variable("struct", (), cache(lambda: {x: _octave_variable(value[x], kind == "struct") for x in value}))
    return Variable(kind)


def _octave_cell(value: h5py.Group, kind: str) -> Variable:
    shape = tuple(map(int, value["dims"][...][::-1]))

    @cache
    def read() -> list[Variable]:
        # The entries are `_00`, `_01`, ..., with the first axis varying fastest.
        numbered = {int(name[1:]): name for name in value if name != "dims"}
        places = np.arange(prod(shape)).reshape(shape, order="F")
        return [_octave_variable(value[numbered[int(place)]]) for place in places.flat]

    return Variable(kind, shape, read)
