"""PyTorch's `.pt`, through torch's own reader of plain tensors, which runs no code from the file."""

import pickle
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torchrelay.files.formats.source import NAMELESS, Source
from torchrelay.files.variables import ChannelFileError, Variable, Variables, array_variable, struct_variable

_OLD_MARK = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46"
_NUMPY_NAMES = [
    "numpy.dtype",
    "numpy.ndarray",
    *(f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
]


class _NumpyRecord:
    """Stands in for NumPy's scalars, arrays and types. It only keeps what the file would have built them from."""

    state: Any = ()

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


def read_pt(source: Source) -> Variables | None:
    zipped = source.archive is not None and any(name.endswith("/data.pkl") for name in source.archive.namelist())
    if not zipped and not source.head.startswith(_OLD_MARK):
        return None
    with warnings.catch_warnings():
        # Such tensors are widened or refused here, so the user never computes with them.
        warnings.filterwarnings("ignore", "(ComplexHalf|Sparse .* tensor) support is")
        saved = _variable(_load(partial(torch.load, source.path, map_location="cpu", weights_only=True, mmap=zipped)))
    if saved.kind == "cell":
        return {str(position): item for position, item in enumerate(saved.read())}
    return saved.read() if saved.kind == "struct" else {NAMELESS: saved}


def _load(load: Callable[[], Any]) -> Any:
    # Without the stand-ins first: they would be mixed with any of NumPy's names that the user has allowed.
    for names in ([], _NUMPY_NAMES):
        try:
            with torch.serialization.safe_globals([(_NumpyRecord, name) for name in names]):
                return load()
        except pickle.UnpicklingError as error:
            named = re.search(r"GLOBAL ([\w.]+)", str(error))
    cause = f"holds pickled objects ({named[1]})" if named else "is damaged or holds pickled objects"
    raise ChannelFileError(
        f"the file {cause}, which are never loaded; save plain tensors with torch.save({{'H': H, 'G': G}}, path)"
    )


def _variable(value: Any) -> Variable:
    if isinstance(value, dict):
        return struct_variable({str(name): _variable(item) for name, item in value.items()})
    if isinstance(value, list | tuple):
        return Variable("cell", (len(value),), lambda: [_variable(item) for item in value])
    if isinstance(value, torch.Tensor):
        return _tensor(value)
    if isinstance(value, _NumpyRecord):
        return _numpy_array(value) if len(value.state) == 5 else Variable("a NumPy scalar")
    return Variable(f"a Python {type(value).__name__}")


def _tensor(value: torch.Tensor) -> Variable:
    if value.is_nested or value.is_quantized or value.is_meta:
        return Variable("a nested, quantized or meta tensor")
    shape = tuple(value.shape)
    if value.layout != torch.strided or value.dtype == torch.bool:
        return Variable("booleans" if value.layout == torch.strided else "sparse", shape)
    wide = value.dtype
    if (value.is_complex() and wide.itemsize < 8) or (value.is_floating_point() and wide.itemsize < 4):
        wide = torch.complex64 if value.is_complex() else torch.float32
    return Variable("array", shape, lambda: value.to(wide).numpy(force=True), real=not value.is_complex())


def _numpy_array(record: _NumpyRecord) -> Variable:
    """An array of numbers, from its bytes."""
    _, shape, number_type, fortran, data = record.state
    code, byte_order = number_type.arguments[0], number_type.state[1]
    if not re.fullmatch(r"[iufc]\d+", code):
        return Variable("a NumPy array that does not hold numbers")
    dtype = np.dtype(code).newbyteorder(byte_order)
    return array_variable(
        shape, dtype, lambda: np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    )
