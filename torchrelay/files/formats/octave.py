"""Octave's variables in HDF5. Each is a group of a `type` and a `value`, whose axes are reversed."""

import re
from dataclasses import replace
from functools import cache
from math import prod

import h5py
import numpy as np

from torchrelay.files.variables import Variable, Variables, array_variable

_NUMBERS = re.compile(r"(float )?(complex |u?int\d+ )?(diagonal )?(matrix|scalar)")
_MAX_AXES = 32


def is_octave(item: h5py.Dataset | h5py.Group) -> bool:
    return isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs and {"type", "value"} <= set(item)


def octave_variable(group: h5py.Group) -> Variable:
    if not is_octave(group) or group["type"].shape != ():
        return Variable("a variable that Octave did not finish writing")
    kind, value = group["type"][()].decode(), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return Variable("empty")
    if _NUMBERS.fullmatch(kind):
        return array_variable(value.shape[::-1], value.dtype, lambda: value[...].T)
    if kind == "cell" and value["dims"].size <= _MAX_AXES:
        return _cell(value)
    if kind in ("scalar struct", "struct"):
        return Variable("struct", (), cache(lambda: _fields(value, of_array=kind == "struct")))
    return Variable(kind)


def _cell(value: h5py.Group) -> Variable:
    shape = tuple(map(int, value["dims"][...][::-1]))

    @cache
    def read() -> list[Variable]:
        # The entries are `_00`, `_01`, ..., with the first axis varying fastest.
        numbered = {int(name[1:]): name for name in value if name != "dims"}
        places = np.arange(prod(shape)).reshape(shape, order="F")
        return [octave_variable(value[numbered[int(place)]]) for place in places.flat]

    return Variable("cell", shape, read)


def _fields(value: h5py.Group, of_array: bool) -> Variables:
    """A struct's fields. A struct array keeps each field as a cell."""
    fields = {name: octave_variable(value[name]) for name in value}
    return {name: replace(x, kind="list") if of_array and x.kind == "cell" else x for name, x in fields.items()}
