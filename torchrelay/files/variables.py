"""A file's variables, whatever its format: their shapes first, and their values only when asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrelay.utils.warnings import ChannelFileWarning

MAX_FILE_ENTRIES = 2**28
MAX_CELLS = 2**20
MAX_DEPTH = 8
CONTAINERS = ("cell", "list", "struct array")
NAMELESS = "0"  # The name of the array in a file that holds one and gives it none.
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_MAX_NESTING = 4
_ADVICE = {
    "sparse": "save it dense, with full(H) in MATLAB or H.to_dense() in PyTorch",
    "pickled": "those are never loaded, so save plain arrays, as with numpy.savez(path, H1=H1, H2=H2, G1=G1, G2=G2)",
    "Python": "save tensors, as with torch.tensor(H)",
}


class ChannelFileError(ValueError):
    """A file that cannot be read as channels."""


@contextmanager
def report_damage() -> Iterator[None]:
    """Turn whatever a reader raises on a broken file into one short error."""
    try:
        yield
    except (ChannelFileError, ChannelFileWarning, MemoryError):
        raise
    except Exception as error:
        raise ChannelFileError(f"the file is cut off or damaged ({_short_cause(error)})") from error


def _short_cause(error: Exception) -> str:
    return str(error).partition("\n")[0][:160] or type(error).__name__


def check_entries(entries: int, what: str, limit: int = MAX_FILE_ENTRIES) -> None:
    if entries > limit:
        raise ChannelFileError(
            f"{what} has {entries:,} entries, past the limit of {limit:,}: split the draws over files"
        )


def check_length(size: int, needed: int) -> None:
    if needed > size:
        raise ChannelFileError(f"the file is cut off: it has {size:,} bytes and needs at least {needed:,}")


@dataclass(frozen=True)
class Variable:
    """One value in a file, whose kind and shape are known before it is read.

    Attributes:
        kind: What `read` gives. `"array"`: an array. `"struct"`: a dict of variables. One of `CONTAINERS`: a list
            of variables, with the last axis varying fastest. A `"list"` is gathered from several places, as from
            `user(k).H`. Any other kind says in words what the variable holds.
        shape: Its axes, as the program that saved it showed them.
        source: Reads the value.
        real: Whether an array is stored without imaginary parts.
        wrapper: The HDF5 group in which Octave keeps it, as a struct. A name such as `H.value` reaches into that.
    """

    kind: str
    shape: tuple[int, ...] = ()
    source: Callable[[], Any] = dict
    real: bool = False
    wrapper: "Variable | None" = None

    def read(self) -> Any:
        check_entries(prod(self.shape), str(self), MAX_CELLS if self.kind in CONTAINERS else MAX_FILE_ENTRIES)
        with report_damage():
            return self.source()

    def __str__(self) -> str:
        return f"{self.kind} {self.shape}" if self.shape else self.kind


Variables = dict[str, Variable]


def try_variable(make: Callable[..., Variable], *arguments: Any) -> Variable:
    """`make(*arguments)`, or else a variable that says why it failed: a bad member must not keep out the others."""
    try:
        return make(*arguments)
    except Exception as error:
        return Variable(f"data that cannot be read ({_short_cause(error)})")


def array_variable(shape: tuple[int, ...], dtype: np.dtype[Any], source: Callable[[], Any]) -> Variable:
    """An array as stored: numbers, or records of a real and an imaginary part."""
    shape = tuple(map(int, shape))
    if dtype.kind in "iufc":
        return Variable("array", shape, source, real=dtype.kind != "c")
    parts = _complex_fields(dtype.names or ())
    if parts and all(dtype[part].kind in "iuf" for part in parts):
        return Variable("array", shape, lambda: complex_array(*map(source().__getitem__, parts)))
    kinds = {"O": "pickled objects", "S": "text", "U": "text", "b": "booleans"}
    return Variable(kinds.get(dtype.kind, f"values of type {dtype}"), shape)


def struct_variable(fields: Variables) -> Variable:
    """A struct, or the complex array that it stands for if it holds only a real and an imaginary part."""
    parts = _complex_fields(tuple(fields))
    whole = complex_variable(*(fields[part] for part in parts)) if parts else None
    return whole or Variable("struct", (), lambda: fields)


def complex_variable(real: Variable, imag: Variable) -> Variable | None:
    """The variable with these two parts, or None if they are not real arrays of one shape, or containers of such."""
    if real.shape != imag.shape:
        return None
    if real.real and imag.real:
        return Variable("array", real.shape, lambda: complex_array(real.read(), imag.read()))
    if real.kind == imag.kind and real.kind in ("cell", "list"):
        unequal = Variable("real and imaginary parts that do not match")
        return Variable(
            "list", real.shape, lambda: [x or unequal for x in map(complex_variable, real.read(), imag.read())]
        )
    return None


def open_struct(variable: Variable) -> Variable:
    """The variable, with a struct's fields listed, which may show that it is a complex array."""
    return struct_variable(variable.read()) if variable.kind == "struct" else variable


def complex_array(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    result = np.empty(real.shape, np.complex64 if is_single(real) and is_single(imag) else np.complex128)
    result.real, result.imag = real, imag
    return result


def is_single(array: NDArray[Any]) -> bool:
    return array.dtype.kind in "fc" and array.real.itemsize <= 4


def _complex_fields(names: tuple[str, ...]) -> tuple[str, str] | None:
    spelled = {name.lower(): name for name in names}
    for real, imag in _COMPLEX_FIELDS:
        if len(names) == 2 and set(spelled) == {real, imag}:
            return spelled[real], spelled[imag]
    return None


@dataclass(frozen=True, eq=False)
class Hop:
    """The arrays of one hop, still unread.

    Attributes:
        name: The variable's name.
        grid: The container's axes: none for a plain array, one for a list or a row of cells, more for `H{k, n}`.
        entries: The arrays, with the last axis of the grid varying fastest.
        variable: What they were taken from.
    """

    name: str
    grid: tuple[int, ...]
    entries: list[Variable]
    variable: Variable

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes that occur among the entries."""
        return list(dict.fromkeys(entry.shape for entry in self.entries))

    @cached_property
    def shape_indices(self) -> NDArray[Any]:
        """For each place in the grid, which of `shapes` its entry has."""
        index = {shape: position for position, shape in enumerate(self.shapes)}
        return np.array([index[entry.shape] for entry in self.entries]).reshape(self.grid)

    @cached_property
    def real(self) -> bool:
        return all(entry.real for entry in self.entries)

    @property
    def rank(self) -> int:
        """The number of axes of an entry."""
        return max(map(len, self.shapes))

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.shapes[:4])) + (", ..." if len(self.shapes) > 4 else "")
        count = " x ".join(map(str, self.grid)) + (" entry" if self.grid == (1,) else " entries")
        return f"{self.name} {{{count} of {shown}}}" if self.grid else f"{self.name} {shown}"


def list_hop(name: str, variable: Variable) -> Hop:
    """List the arrays in `variable`. Containers inside containers add their axes to the grid, the outer ones first."""
    grid: tuple[int, ...] = ()
    entries = [open_struct(variable)]
    for _ in range(_MAX_NESTING):
        if not all(entry.kind in CONTAINERS and min(entry.shape, default=1) > 0 for entry in entries):
            break
        shapes = {(prod(x.shape),) if prod(x.shape) == max(x.shape, default=1) else x.shape for x in entries}
        if len(shapes) > 1:
            raise ChannelFileError(f"the lists inside {name} must have one size, got {sorted(shapes)[:4]}")
        grid += shapes.pop()
        check_entries(prod(grid), name, MAX_CELLS)
        entries = [open_struct(inner) for entry in entries for inner in entry.read()]
    for entry in entries:
        if entry.kind != "array" or min(entry.shape, default=1) < 1:
            advice = "".join(f"; {advice}" for word, advice in _ADVICE.items() if word in entry.kind)
            if entry.kind == "struct":
                advice = f" with the fields {', '.join(list(entry.read())[:12])}; name one, as in {name}.FIELD"
            each = "each cell of " if grid else ""
            raise ChannelFileError(f"{each}{name} must be a non-empty array of numbers, got {entry}{advice}")
    hop = Hop(name, grid, entries, variable)
    check_entries(sum(prod(entry.shape) for entry in entries), str(hop))
    return hop
