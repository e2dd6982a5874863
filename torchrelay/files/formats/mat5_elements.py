"""Look through one variable of a v5 `.mat` file without keeping its values.

SciPy tells neither whether an array is complex nor how large a cell's contents are, and it trusts the type codes in
the file: a wrong one crashes the interpreter. A variable is a series of elements, each a type code, a length and data.
A matrix element holds further elements: flags, dimensions, a name, and then numbers or more matrices.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod

from torchrelay.files.variables import MAX_CELLS, check_entries

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMBERS = range(6, 16)
_COMPLEX_FLAG = 0x800
_BLOCK = 2**13


class _Stream:
    """The bytes of a variable, unpacked a block at a time if they are compressed."""

    def __init__(self, element: bytes, order: str) -> None:
        self.order = order
        compressed = struct.unpack_from(f"{order}I", element)[0] == _COMPRESSED
        self._blocks = _unpacked(memoryview(element)[8:]) if compressed else iter([memoryview(element)])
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


def is_complex(start: bytes, order: str) -> bool:
    """Whether the variable that begins with `start` has imaginary parts."""
    stream = _Stream(start, order)
    stream.take(8, 0)
    return bool(stream.flags() & _COMPLEX_FLAG)


def check_elements(element: bytes, order: str) -> int:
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


def _unpacked(data: memoryview) -> Iterator[memoryview]:
    unpacker = zlib.decompressobj()
    for start in range(0, len(data), _BLOCK):
        yield memoryview(unpacker.decompress(data[start : start + _BLOCK]))
