"""Read the channels `H` and `G` from a user's files."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrelay.channels.fading import Channel
from torchrelay.files.choice import choose_reading
from torchrelay.files.direct import direct_axes, read_direct
from torchrelay.files.hops import (
    Paths,
    about,
    are_customary,
    as_paths,
    namesake_doubt,
    offering_a_swap,
    open_hops,
    parts_doubt,
    wrapper_doubt,
)
from torchrelay.files.layout import NAMED_LAYOUTS, check_layout, split_layout
from torchrelay.files.variables import is_single
from torchrelay.utils.checks import MAX_PAIRS, check_integer
from torchrelay.utils.warnings import ChannelFileWarning, warn


def load_channels(
    path: Paths,
    *,
    layout: str | None = None,
    pairs: int | None = None,
    h_name: str | None = None,
    g_name: str | None = None,
    direct_name: str | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> tuple[Channel, ...]:
    """Read the channels in `.mat` (v5 to v7.3), `.npz`, `.npy`, `.pt`, HDF5 or text files. Nothing is unpickled.

    `H` and `G` are each an array, or a container of arrays: a list, a cell array, `H1`, `H2`, ... or `user(k).H`.
    A hop with one realization goes with each realization of the other. Where the shapes can be read in more than one
    way, an error or a warning gives the options for each.

    Args:
        path: The file, or `(file of H, file of G)`. A third file holds direct links. Formats are taken from the
            content.
        layout: The order of the axes: `"batch_first"`, `"matlab"`, or one letter for each axis, out of `n`
            (realization), `k` (pair), `r` (row), `c` (column), `z` (real and imaginary part) and `s` (subcarrier or
            any other axis, folded into the realizations). `"nkrc/nkcr"` gives `H` and `G` a layout each. For a
            container it names the axes of one entry: `"krc"` is a list of realizations, `"rcn"` has an entry for
            each pair, and `"rckn"` is `H{k, n}`. By default it is batch-first (`"nkrc"`) or MATLAB order
            (`"rckn"`), whichever the shapes allow.
        pairs: Splits the columns of `H` and the rows of `G` evenly among this many pairs.
        h_name: The variable that holds `H`, such as `"uplink"` or `"data.H1"`. By default the one named H, in any
            letter case and in any struct, or the only array in a file of its own.
        g_name: The same for `G`.
        direct_name: The variable that holds direct links. Their axes are those of the hops, with the destination
            `k` and the source `j` in place of the pair, unless `layout` has a third part.
        dtype: complex64 or complex128. By default complex64 if all arrays are in single precision, else complex128.
        device: Torch's default device by default.

    Returns:
        `H` `(n, K, Nr, Ns)` and `G` `(n, K, Nd, Nr)`. If users differ in antennas, both are lists of K tensors,
        `(n, Nr, Ns_k)` and `(n, Nd_k, Nr)`. With `direct_name` or a third file, the direct links
        `(n, K, K, Nd, Ns)` follow, padded with zeros to the largest users.

    Raises:
        OSError: A file cannot be opened.
        ValueError: A file is damaged, past the limits, or does not hold channels that can be read in just one way.
    """
    paths = as_paths(path)
    names = {"h_name": h_name, "g_name": g_name}
    if direct_name is not None or len(paths) == 3:
        names["direct_name"] = direct_name
    check_layout(layout, "direct_name" in names)
    if pairs is not None:
        check_integer("pairs", pairs, 1, MAX_PAIRS)
        pairs = int(pairs)
    if dtype not in (None, torch.complex64, torch.complex128):
        raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")

    with open_hops(paths, names) as (H, G, *direct):
        customary = are_customary(H, G)
        with about(paths):
            with offering_a_swap(H, G):
                reading, doubt = choose_reading(H.stored, G.stored, layout, pairs, customary)
            reading.check_entries()
            third_part = next(iter(split_layout(layout or "")[2:]), None)
            links = [direct_axes(hop.stored, reading, third_part) for hop in direct]
        doubts = [doubt]
        for hop, (option, name) in zip((H, G, *direct), names.items(), strict=True):
            with about([hop.path]):
                doubts.append(None if name else parts_doubt(hop, option, customary))
        arrays = []
        for hop, axes in ((H, reading.H), (G, reading.G)):
            with about([hop.path]):
                arrays.append(reading.read(axes))
        with about(paths[-1:]):
            arrays += [[read_direct(axes, reading)] for axes in links]
        if layout is None or layout in NAMED_LAYOUTS:
            doubts.append(wrapper_doubt(H, G, reading.layout))
        if h_name is None and g_name is None and 1 in (reading.realizations, reading.pairs):
            doubts.append(namesake_doubt(H, G))
    for message in filter(None, doubts):
        warn(ChannelFileWarning(message))
    return _tensors(arrays, dtype, torch.get_default_device() if device is None else device)


def _tensors(
    arrays: list[list[NDArray[Any]]], dtype: torch.dtype | None, device: torch.device | str
) -> tuple[Channel, ...]:
    """Join each hop's `(n, K, ...)` blocks, or list the users of both if they differ."""
    single = all(is_single(x) for blocks in arrays for x in blocks) if dtype is None else dtype == torch.complex64

    def join(blocks: list[NDArray[Any]]) -> Tensor:
        shape = (len(blocks[0]), sum(x.shape[1] for x in blocks), *blocks[0].shape[2:])
        whole = np.empty(shape, np.complex64 if single else np.complex128)
        return torch.from_numpy(np.concatenate(blocks, 1, out=whole)).to(device)

    def users(blocks: list[NDArray[Any]]) -> list[Tensor]:
        return [join([x[:, k : k + 1]])[:, 0] for x in blocks for k in range(x.shape[1])]

    uneven = any(len({x.shape for x in blocks}) > 1 for blocks in arrays)
    return *map(users if uneven else join, arrays[:2]), *map(join, arrays[2:])
