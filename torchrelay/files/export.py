"""Writing designs for other programs to read."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrelay.utils.atomic import atomically

FORMAT_VERSION = 1
_MATRICES = ("H", "G", "B", "F", "W")
_RESERVED = ("format_version", "file", "allow_pickle")
_MAX_MAT_BYTES = 2**31 - 2**10


def save_designs(path: str | os.PathLike[str], arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write named arrays and a `format_version` to a `.npz` or `.mat` file, which appears whole or not at all.

    A `.npz` keeps the axes as they are. A `.mat` is in MATLAB order: the axes are reversed, except that the matrices
    `H`, `G`, `B`, `F` and `W` keep rows before columns. So `B[i, j]` is `B(:, :, j + 1, i + 1)` in MATLAB, and
    `mse[i, j]` is `mse(j + 1, i + 1)`.
    """
    path = Path(os.path.expanduser(path))
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"path must end in .npz or .mat, got {str(path)!r}")
    contents: dict[str, Any] = {name: _check_array(name, value) for name, value in arrays.items()}
    if suffix == ".mat":
        contents = {name: _for_matlab(name, array) for name, array in contents.items()}
    contents["format_version"] = np.asarray(FORMAT_VERSION)

    try:
        with atomically(path) as partial, partial.open("xb") as file:
            if suffix == ".mat":
                import scipy.io  # It is slow to import.

                scipy.io.savemat(file, contents, oned_as="column")
            else:
                np.savez(file, **contents)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _check_array(name: str, value: Any) -> NDArray[Any]:
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,62}", name) or name in _RESERVED:
        raise ValueError(f"an array's name must be a MATLAB variable name other than {_RESERVED}, got {name!r}")
    array = np.asarray(value)
    if array.dtype.kind not in "biufcU":
        raise TypeError(f"{name} must hold numbers or text, got values of type {array.dtype}")
    return array


def _for_matlab(name: str, array: NDArray[Any]) -> NDArray[Any]:
    if array.nbytes > _MAX_MAT_BYTES:
        raise ValueError(f"{name} must be under 2 GiB to fit a .mat file, got {array.nbytes:,} bytes: use .npz")
    return array.T.swapaxes(0, 1) if name in _MATRICES and array.ndim > 1 else array.T
