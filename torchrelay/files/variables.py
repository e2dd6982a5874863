"""A file's variables, whatever its format: their shapes first, and their values only when asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

MAX_FILE_ENTRIES = 2**28
_MAX_DEPTH = 8
_MAX_LISTED = 12
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


class ChannelFileError(ValueError):
    """A file that cannot be read as channels."""


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn whatever a reader raises on a broken file into one short error."""
    try:
        yield
    except (ChannelFileError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:160] or type(error).__name__
        raise ChannelFileError(f"the file is cut off or damaged ({cause})") from error


@dataclass(frozen=True)
class Variable:
    """One value in a file, whose kind and shape are known before it is read.

    `read` gives an array for the kind `"array"`, a list of variables for `"cell"` and a dict for `"struct"`.
    Any other kind says in words what the variable holds.
    """

    kind: str
    shape: tuple[int, ...] = ()
    source: Callable[[], Any] = dict

    def read(self) -> Any:
        check_entries(prod(self.shape), str(self))
        with reporting_damage():
            return self.source()

    def __str__(self) -> str:
        return f"{self.kind} {self.shape}" if self.shape else self.kind


def check_entries(entries: int, what: str) -> None:
    if entries > MAX_FILE_ENTRIES:
        raise ChannelFileError(
            f"{what} has {entries:,} entries, past the limit of {MAX_FILE_ENTRIES:,}: split the draws over files"
        )


def array_variable(shape: tuple[int, ...], dtype: np.dtype[Any], source: Callable[[], Any]) -> Variable:
    """An array as stored: numbers, or records of a real and an imaginary part."""
    shape = tuple(map(int, shape))
    if dtype.kind in "iufc":
        return Variable("array", shape, source)
    parts = _complex_fields(dtype.names or ())
    if parts and all(dtype[part].kind in "iuf" for part in parts):
        return Variable("array", shape, lambda: _combine(*map(source().__getitem__, parts)))
    kinds = {"O": "pickled objects", "S": "text", "U": "text", "b": "booleans"}
    return Variable(kinds.get(dtype.kind, f"values of type {dtype}"), shape)


def struct_variable(fields: dict[str, Variable]) -> Variable:
    """A struct, or the complex array that it stands for if it holds only a real and an imaginary part."""
    if parts := _complex_fields(tuple(fields)):
        real, imag = (fields[part] for part in parts)
        if real.kind == imag.kind == "array" and real.shape == imag.shape:
            return Variable("array", real.shape, lambda: _combine(real.read(), imag.read()))
    return Variable("struct", (), lambda: fields)


def tensor_variable(value: Any) -> Variable:
    """The variable for a tensor, list or dict that `torch.load` returned."""
    if isinstance(value, dict):
        return struct_variable({str(name): tensor_variable(item) for name, item in value.items()})
    if isinstance(value, list | tuple):
        return Variable("cell", (len(value),), lambda: [tensor_variable(item) for item in value])
    if not isinstance(value, torch.Tensor) or value.layout != torch.strided or value.dtype == torch.bool:
        return Variable(f"a {type(value).__name__} that is not a dense array of numbers")
    wide = torch.promote_types(value.dtype, torch.float32) if value.is_floating_point() else value.dtype
    return Variable("array", tuple(value.shape), lambda: value.to(wide).numpy(force=True))


def find_variable(variables: dict[str, Variable], name: str, option: str) -> tuple[str, Variable]:
    """Return the variable that `name` means, with its full name: inside a struct or in another case if need be."""
    if name in variables:
        return name, variables[name]
    known = dict(_walk(variables))
    wanted = name.strip("/").replace("/", ".")
    matches = (
        [full for full in known if full == wanted]
        or [full for full in known if f".{full}".endswith(f".{wanted}")]
        or [full for full in known if f".{full}".casefold().endswith(f".{wanted}".casefold())]
    )
    if len(matches) == 1:
        return matches[0], known[matches[0]]
    listed = [f"{full}: {known[full]}" for full in matches or known if matches or known[full].kind != "struct"]
    more = f" and {len(listed) - _MAX_LISTED} more" if len(listed) > _MAX_LISTED else ""
    raise ChannelFileError(
        f"{'several variables match' if matches else 'there is no variable'} {name!r}; choose one with {option}. "
        f"Found {', '.join(listed[:_MAX_LISTED]) or 'nothing'}{more}"
    )


def _walk(variables: dict[str, Variable], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Variable]]:
    for name, variable in variables.items():
        inner = {}
        if variable.kind == "struct" and depth < _MAX_DEPTH:
            inner = variable.read()
            variable = struct_variable(inner)
        yield prefix + name.replace("/", "."), variable
        yield from _walk(inner, f"{prefix}{name}.", depth + 1)


def _complex_fields(names: tuple[str, ...]) -> tuple[str, str] | None:
    spelled = {name.lower(): name for name in names}
    for real, imag in _COMPLEX_FIELDS:
        if len(names) == 2 and set(spelled) == {real, imag}:
            return spelled[real], spelled[imag]
    return None


def _combine(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    result = np.empty(real.shape, np.complex64 if is_single(real) and is_single(imag) else np.complex128)
    result.real, result.imag = real, imag
    return result


def is_single(array: NDArray[Any]) -> bool:
    return array.dtype.kind in "fc" and array.real.itemsize <= 4
