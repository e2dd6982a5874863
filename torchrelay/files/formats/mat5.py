"""MATLAB's `.mat` from v5 to v7, through SciPy."""

import io
import struct
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.io

from torchrelay.files.formats.mat5_elements import check_elements, is_complex
from torchrelay.files.formats.source import HEAD_BYTES, Source
from torchrelay.files.variables import MAX_FILE_ENTRIES, Variable, Variables, array_variable, check_entries

MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# SciPy can only load a container whole. A struct array may hold both hops.
_LIMITS = {"cell": MAX_FILE_ENTRIES, "struct array": 2 * MAX_FILE_ENTRIES}


def read_mat5(source: Source) -> Variables | None:
    """SciPy gets one variable at a time.

    On a whole file it misses a cut-off end, fails at any MATLAB object, and takes the first of two variables with one
    name, where `save -append` means the last.
    """
    if (order := _BYTE_ORDERS.get(source.head[-4:])) is None:
        return None
    variables, position = {}, HEAD_BYTES
    while position < source.size:
        length = 8 + struct.unpack(f"{order}II", source.read(position, 8))[1]
        source.require(position + length)
        start = source.read(position, min(length, 2**16))
        try:
            name, shape, kind = scipy.io.whosmat(io.BytesIO(source.head + start))[0]
        except TypeError as error:
            # A string, table or datetime has no dimensions in its header.
            if "NoneType" not in str(error):
                raise
        else:
            if not name.startswith("__"):
                kind, shape = _kind(kind, tuple(map(int, shape)))
                read = _reader(source.head, partial(source.read, position, length), order, name, kind)
                variables[name] = Variable(kind, shape, read, real=kind == "array" and not is_complex(start, order))
        position += length
    return variables


def _kind(matlab_class: str, shape: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
    if matlab_class == "struct":
        return ("struct", ()) if shape == (1, 1) else ("struct array", shape)
    return "array" if matlab_class in MATLAB_NUMBERS else matlab_class, shape


def _reader(head: bytes, stored: Callable[[], bytes], order: str, name: str, kind: str) -> Callable[[], Any]:
    @cache
    def read() -> Any:
        element = stored()
        entries = check_elements(element, order)
        if kind in _LIMITS:
            check_entries(entries, f"the {kind} {name}", _LIMITS[kind])
        element = head + element
        # With mat_dtype=True, SciPy would drop the imaginary parts.
        value = _variable(scipy.io.loadmat(io.BytesIO(element), chars_as_strings=False)[name])
        # SciPy returns a struct without fields as a cell.
        return {} if (kind, value.kind) == ("struct", "cell") else value.read()

    return read


def _variable(value: Any) -> Variable:
    if type(value) is not np.ndarray:
        return Variable("a sparse matrix or a MATLAB object")
    if value.dtype.names and value.size == 1:
        return _struct(value.flat[0])
    if value.dtype.names:
        return Variable("struct array", value.shape, lambda: list(map(_struct, value.flat)))
    if value.dtype == object:
        return Variable("cell", value.shape, lambda: list(map(_variable, value.flat)))
    return array_variable(value.shape, value.dtype, lambda: value)


def _struct(record: Any) -> Variable:
    return Variable("struct", (), lambda: {name: _variable(record[name]) for name in record.dtype.names})
