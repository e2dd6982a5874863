"""Read the channels `H` and `G` from a user's file."""

import os
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrelay.channels.sampling import Channel
from torchrelay.files.formats import open_variables
from torchrelay.files.layout import StoredHop, arrange, check_layout, choose_reading
from torchrelay.files.variables import (
    ChannelFileError,
    Variable,
    check_entries,
    find_variable,
    is_single,
    struct_variable,
)
from torchrelay.utils.checks import MAX_PAIRS, check_sizes


def load_channels(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    h_name: str | None = None,
    g_name: str | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> tuple[Channel, Channel]:
    """Read the channels in a `.mat` (v5 to v7.3), `.npz`, `.pt` or HDF5 file. No pickled object is ever loaded.

    `H` and `G` are each an array, or a cell array or list with one entry for each user.

    Args:
        path: The file. Its format is taken from its content.
        layout: The order of the axes: `"batch_first"`, `"matlab"`, or one letter for each axis, out of `n`
            (realization), `k` (pair), `r` (row), `c` (column) and `s` (subcarrier or any other axis, folded into the
            realizations). `"nkrc/nkcr"` gives `H` and `G` a layout each. By default it is batch-first (`"nkrc"`) or
            MATLAB order (`"rckn"`), whichever the shapes allow; if both or neither do, the error says so.
        h_name: The variable that holds `H`, such as `"uplink"` or `"data.H1"`. By default the one named H, in any
            letter case and in any struct.
        g_name: The same for `G`.
        dtype: complex64 or complex128. By default complex64 if both arrays are in single precision, else complex128.
        device: Torch's default device by default.

    Returns:
        `H` `(n, K, Nr, Ns)` and `G` `(n, K, Nd, Nr)`. If users differ in antennas, both are lists of K tensors,
        `(n, Nr, Ns_k)` and `(n, Nd_k, Nr)`.

    Raises:
        OSError: The file cannot be opened.
        ValueError: The file is damaged, past the limits, or does not hold channels that can be read in just one way.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, got {path!r}")
    check_layout(layout)
    for option, name in (("h_name", h_name), ("g_name", g_name)):
        if not isinstance(name, str | None):
            raise TypeError(f"{option} must be a string, got {name!r}")
    if dtype not in (None, torch.complex64, torch.complex128):
        raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")

    path = Path(os.path.expanduser(path))
    try:
        with open_variables(path) as variables:
            H, H_parts = _hop(*find_variable(variables, h_name or "H", "h_name"))
            G, G_parts = _hop(*find_variable(variables, g_name or "G", "g_name"))
            reading = choose_reading(H, G, layout)
            try:
                check_sizes(reading.pairs, reading.sources, reading.relay, reading.destinations)
            except ValueError as error:
                raise ChannelFileError(f"{error}, from {H} and {G} read with {reading}") from None
            ups = [arrange(part.read(), H.axes(reading.H_layout)) for part in H_parts]
            downs = [arrange(part.read(), G.axes(reading.G_layout)) for part in G_parts]
    except ChannelFileError as error:
        raise ChannelFileError(f"{path}: {error}") from error.__cause__

    single = all(map(is_single, ups + downs)) if dtype is None else dtype == torch.complex64
    uneven = any(len({x.shape for x in parts}) > 1 for parts in (ups, downs))
    device = torch.get_default_device() if device is None else device

    def join(parts: list[NDArray[Any]]) -> Tensor:
        shape = (len(parts[0]), sum(x.shape[1] for x in parts), *parts[0].shape[2:])
        whole = np.empty(shape, np.complex64 if single else np.complex128)
        return torch.from_numpy(np.concatenate(parts, 1, out=whole)).to(device)

    def result(parts: list[NDArray[Any]]) -> Channel:
        return [join([x[:, k : k + 1]])[:, 0] for x in parts for k in range(x.shape[1])] if uneven else join(parts)

    return result(ups), result(downs)


def _hop(name: str, variable: Variable) -> tuple[StoredHop, list[Variable]]:
    """Return the shapes of one hop and its arrays, still unread: one in all, or one for each user."""
    cell = variable.kind == "cell"
    if cell and not (1 <= prod(variable.shape) <= MAX_PAIRS and prod(variable.shape) == max(variable.shape, default=0)):
        raise ChannelFileError(
            f"{name} must be one row or column of 1 to {MAX_PAIRS} cells, one for each user, got {variable}"
        )
    parts = variable.read() if cell else [variable]
    parts = [struct_variable(part.read()) if part.kind == "struct" else part for part in parts]
    for part in parts:
        if part.kind != "array" or 0 in part.shape:
            raise ChannelFileError(f"{'each cell of ' * cell}{name} must be a non-empty array of numbers, got {part}")
    stored = StoredHop(name, [part.shape for part in parts], cell)
    check_entries(sum(map(prod, stored.shapes)), str(stored))
    return stored, parts
