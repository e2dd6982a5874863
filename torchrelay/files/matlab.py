"""MATLAB's `.mat` from v5 to v7, through SciPy.

SciPy tells neither whether an array is complex nor how large a cell's contents are, and it trusts the type codes in
the file: a wrong one crashes the interpreter. So each variable is scanned first. It is a series of elements, each a
type code, a length and data. A matrix element holds further elements: flags, dimensions, a name, and then numbers or
more matrices (MathWorks, "MAT-File Format").
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from math import prod
from typing import IO, Any

import numpy as np

from torchrelay.files.variables import (
    MAX_CELLS,
    MAX_FILE_ENTRIES,
    Variable,
    Variables,
    array_variable,
    check_entries,
    check_length,
)

MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# SciPy can only load a container whole. A struct array may hold both hops.
_LIMITS = {"cell": MAX_FILE_ENTRIES, "struct array": 2 * MAX_FILE_ENTRIES}
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMBERS = range(6, 16)
_COMPLEX_FLAG = 0x800
_BLOCK = 2**13


def is_mat5(head: bytes) -> bool:
    return head[-4:] in _BYTE_ORDERS


def read_mat5(file: IO[bytes], head: bytes, size: int) -> Variables:
    """List the variables after the header `head`. SciPy gets them one at a time.

    On a whole file it misses a cut-off end, fails at any MATLAB object, and takes the first of two variables with one
    name, where `save -append` means the last.
    """
    import scipy.io  # It is slow to import.

    def read_bytes(position: int, length: int) -> bytes:
        file.seek(position)
        return file.read(length)

    @cache
    def read(position: int, length: int, name: str, kind: str) -> Any:
        element = read_bytes(position, length)
        entries = _check_elements(element, order)
        if kind in _LIMITS:
            check_entries(entries, f"the {kind} {name}", _LIMITS[kind])
        element = head + element
        # With mat_dtype=True, SciPy would drop the imaginary parts.
        value = _variable(scipy.io.loadmat(io.BytesIO(element), chars_as_strings=False)[name])
        # SciPy returns a struct without fields as a cell.
        return {} if (kind, value.kind) == ("struct", "cell") else value.read()

    variables, order, end = {}, _BYTE_ORDERS[head[-4:]], len(head)
    while (position := end) < size:
        length = 8 + struct.unpack(f"{order}II", read_bytes(position, 8))[1]
        check_length(size, end := position + length)
        start = read_bytes(position, min(length, 2**16))
        stream = _Stream(start, order)
        stream.take(8, 0)
        if (flags := stream.flags()) & 0xFF == _OPAQUE:  # A string, table or datetime.
            continue
        name, shape, kind = scipy.io.whosmat(io.BytesIO(head + start))[0]
        kind, shape = _kind(kind, tuple(map(int, shape)))
        if not name.startswith("__"):
            real = kind == "array" and not flags & _COMPLEX_FLAG
            variables[name] = Variable(kind, shape, partial(read, position, length, name, kind), real)
    return variables


def _kind(matlab_class: str, shape: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
    if matlab_class == "struct":
        return ("struct", ()) if shape == (1, 1) else ("struct array", shape)
    return "array" if matlab_class in MATLAB_NUMBERS else matlab_class, shape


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


class _Stream:
    """The bytes of a variable, unpacked a block at a time if they are compressed."""

    def __init__(self, element: bytes, order: str) -> None:
        self.order = order
        compressed = struct.unpack_from(f"{order}I", element)[0] == _COMPRESSED
        self._blocks = _unpack(memoryview(element)[8:]) if compressed else iter([memoryview(element)])
        self._rest = memoryview(b"")

    def take(self, count: int, keep: int) -> bytes:
        """Pass `count` bytes, or all that are left, and return the first `keep` of them."""
        kept = b""
        while count > len(self._rest) and (block := next(self._blocks, None)) is not None:
            kept, count, self._rest = kept + self._rest[: keep - len(kept)], count - len(self._rest), block
        kept, self._rest = kept + self._rest[: min(keep - len(kept), count)], self._rest[count:]
        return kept

    def words(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack_from(f"{self.order}{len(data) // 4}I", data)

    def data(self, tag: bytes | None = None) -> tuple[int, ...]:
        """Pass an element that is not a matrix, and return its first words."""
        tag = tag or self.take(8, 8)
        code, length = self.words(tag)
        short = code >> 16  # Up to four bytes of data are kept in the tag itself.
        if code & 0xFFFF not in _DATA_TYPES:
            raise ValueError(f"an element has the unknown type {code & 0xFFFF}")
        return self.words(tag[4:] if short else self.take(length + -length % 8, min(length, 256)))

    def flags(self) -> int:
        return self.words(self.take(16, 16))[2]


def _check_elements(element: bytes, order: str) -> int:
    """Raise if SciPy cannot be trusted with this variable. Return how many numbers it holds, at any depth."""
    stream, entries, cells, matrices = _Stream(element, order), 0, 0, 0
    while len(tag := stream.take(8, 8)) == 8:
        code, length = stream.words(tag)
        if code != _MATRIX:
            if code:  # Some writers leave zeros at the end.
                stream.data(tag)
            continue
        matrices += 1
        flags = stream.flags() if length else 0
        if (kind := flags & 0xFF) in (0, _OPAQUE):
            continue
        size, parts = prod(stream.data()), 2 if flags & _COMPLEX_FLAG else 1
        arrays = parts if kind in _NUMBERS else {_CHAR: 1, _SPARSE: 2 + parts}.get(kind, 0)
        for _ in range(1 + arrays):  # The name comes first.
            stream.data()
        entries += size if kind in _NUMBERS else 0
        cells += size if kind in (_CELL, _STRUCT, _OBJECT) else 0
    # Each cell or field is a matrix in the file. SciPy would make room for those that are only claimed.
    check_entries(cells, "a cell or struct array", max(matrices, MAX_CELLS))
    return entries


def _unpack(data: memoryview) -> Iterator[memoryview]:
    unpacker = zlib.decompressobj()
    for start in range(0, len(data), _BLOCK):
        yield memoryview(unpacker.decompress(data[start : start + _BLOCK]))
