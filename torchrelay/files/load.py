"""Read the channels `H` and `G` from a user's files."""

import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice, permutations, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrelay.channels.fading import Channel
from torchrelay.files.base_station import count_oddities, shared_readings
from torchrelay.files.choice import choose_reading, usual_readings
from torchrelay.files.formats import open_variables
from torchrelay.files.layout import NAMED_LAYOUTS, Reading, check_layout, find_direct_axes, read_direct, split_layout
from torchrelay.files.names import (
    Found,
    NoSuchVariable,
    find_completed,
    find_hidden_list,
    find_in_own_file,
    find_variable,
    list_entries,
    list_variables,
    may_be_channel,
)
from torchrelay.files.variables import NAMELESS, ChannelFileError, Hop, Variables, is_single, list_hop
from torchrelay.utils.checks import MAX_PAIRS, check_integer
from torchrelay.utils.warnings import ChannelFileWarning, warn

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_DEFAULT_NAMES = {"h_name": "H", "g_name": "G", "direct_name": "direct"}
_MAX_TRIED = 12
_MAX_OFFERED = 4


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
    """Read the channels in `.mat` (v5 to v7.3), `.npz`, `.npy`, `.pt`, HDF5 or text files.

    Pickled objects are never loaded. Under torch before 2.10, a crafted `.pt` can still run code (CVE-2026-24747).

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
            (`"rckn"`), whichever the shapes allow. A hop without `k` beside one with it is a base station's. A part
            that ends in `H` is conjugated, and one that ends in `T` is not: `"rc/ckH/ckH"` reads a downlink that is
            written `h_k^H Theta H + d_k^H`.
        pairs: Splits the columns of `H` and the rows of `G` evenly among this many pairs.
        h_name: The variable that holds `H`, such as `"uplink"`, `"data.H1"`, `"ds{1}.channel"` or `"hops[0]"`. By
            default the one named H, in any letter case and in any struct, or the only array in a file of its own.
        g_name: The same for `G`.
        direct_name: The variable that holds direct links. Their axes are those of the hops, with the destination
            `k` and the source `j` in place of the pair, unless `layout` has a third part.
        dtype: complex64 or complex128. By default complex64 if all arrays are in single precision, else complex128.
        device: Torch's default device by default.

    Returns:
        `H` `(n, K, Nr, Ns)` and `G` `(n, K, Nd, Nr)`. If users differ in antennas, both are lists of K tensors,
        `(n, Nr, Ns_k)` and `(n, Nd_k, Nr)`. With `direct_name` or a third file, the direct links
        `(n, K, K, Nd, Ns)` follow, padded with zeros to the largest users. A base station's pair axis has length 1.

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

    with open_hops(paths, names) as hops:
        H, G, *direct = hops
        with name_files(paths):
            reading, doubt = choose_for_hops(H, G, next(iter(direct), None), layout, pairs)
            reading.check_entries()
            third_part = next(iter(split_layout(reading.layout)[2:]), None)
            links = [find_direct_axes(hop, reading, third_part) for hop in direct]
        unnamed = [(hop, option) for hop, option in zip(hops, names, strict=True) if not names[option]]
        doubts = [doubt, *(_parts_doubt(hop, option, _are_customary(H, G)) for hop, option in unnamed)]
        arrays = []
        for hop, axes in zip(hops, (reading.H, reading.G, *links), strict=True):
            with name_files([hop.path]):
                arrays.append([read_direct(axes, reading)] if axes in links else reading.read(axes))
        for blocks, part in zip(arrays, split_layout(layout or ""), strict=False):
            if part.endswith("H"):
                blocks[:] = [block.conj() for block in blocks]
        if layout is None or layout in NAMED_LAYOUTS:
            doubts.append(_octave_doubt(H, G, reading.layout))
        if h_name is None and g_name is None and 1 in (reading.realizations, reading.pairs):
            doubts.append(_hidden_list_doubt(H, G))
    for message in filter(None, doubts):
        warn(ChannelFileWarning(message))
    return _to_tensors(arrays, reading.pairs, dtype, torch.get_default_device() if device is None else device)


def _to_tensors(
    arrays: list[list[NDArray[Any]]], pairs: int, dtype: torch.dtype | None, device: torch.device | str
) -> tuple[Channel, ...]:
    """Join each hop's `(n, K, ...)` blocks, or list the users of both if they differ."""
    single = all(is_single(x) for blocks in arrays for x in blocks) if dtype is None else dtype == torch.complex64

    def join(blocks: list[NDArray[Any]]) -> Tensor:
        shape = (len(blocks[0]), sum(x.shape[1] for x in blocks), *blocks[0].shape[2:])
        whole = np.empty(shape, np.complex64 if single else np.complex128)
        return torch.from_numpy(np.concatenate(blocks, 1, out=whole)).to(device)

    def users(blocks: list[NDArray[Any]]) -> list[Tensor]:
        own = [join([x[:, k : k + 1]])[:, 0] for x in blocks for k in range(x.shape[1])]
        return own * (pairs // len(own))  # A base station's channel is listed for each user.

    uneven = any(len({x.shape for x in blocks}) > 1 for blocks in arrays)
    return *map(users if uneven else join, arrays[:2]), *map(join, arrays[2:])


def as_paths(path: Paths) -> list[Path]:
    several = isinstance(path, list | tuple)
    paths = list(path) if isinstance(path, list | tuple) else [path]
    named = [Path(os.path.expanduser(x)) for x in paths if isinstance(x, str | os.PathLike)]
    if len(named) < len(paths):
        raise TypeError(f"path must be a string or a path, or a pair of them, got {path!r}")
    if several and len(paths) not in (2, 3):
        raise ValueError(f"path must list the file of H, the file of G and at most that of direct links, got {path!r}")
    return named


@contextmanager
def name_files(paths: Sequence[Path]) -> Iterator[None]:
    """Say which files an error is about."""
    try:
        yield
    except ChannelFileError as error:
        raise ChannelFileError(f"{' and '.join(map(str, paths))}: {error}") from error.__cause__


@dataclass(frozen=True, eq=False)
class OpenHop(Hop):
    """A hop, and where it was found."""

    path: Path
    variables: Variables
    found: Found


@contextmanager
def open_hops(paths: list[Path], names: Mapping[str, str | None]) -> Iterator[list[OpenHop]]:
    """The hop that each option in `names` asks for. Direct links without a file of their own are in that of `H`."""
    for option, name in names.items():
        if not isinstance(name, str | None):
            raise TypeError(f"{option} must be a string, got {name!r}")
    with ExitStack() as stack:
        files, hops = {}, []
        for position, (option, name) in enumerate(names.items()):
            path = paths[position if position < len(paths) else 0]
            with name_files([path]):
                if path not in files:
                    files[path] = stack.enter_context(open_variables(path))
                found = _find_hop(files[path], option, name, paths)
                label = _DEFAULT_NAMES[option] if found.name == NAMELESS and not name else found.name
                hop = list_hop(label, found.variable)
                hops.append(OpenHop(hop.name, hop.grid, hop.entries, hop.variable, path, files[path], found))
        yield hops


def _find_hop(variables: Variables, option: str, name: str | None, paths: list[Path]) -> Found:
    default, one_file = _DEFAULT_NAMES[option], len(set(paths)) == 1
    if len(paths) == 1 and not name and list(variables) == [NAMELESS] and variables[NAMELESS].kind != "struct":
        list_hop(default, variables[NAMELESS])  # Says why, if it is no channel at all.
        raise ChannelFileError(
            f"the file holds only {variables[NAMELESS]}: give one file for each hop, as "
            "path=(file of H, file of G), or save both in one, as with numpy.savez(path, H=H, G=G)"
        )
    try:
        if len(paths) > 1 and not name:
            return find_in_own_file(variables, default, option, set() if one_file else {"H", "G"} - {default})
        return find_variable(variables, name or default, option)
    except NoSuchVariable as error:
        if not one_file or option == "direct_name":
            raise
        offers = [_format_names(*names.values()) for names, _ in fitting_stations(variables)]
        offers = [*dict.fromkeys(offers)][:2] + [_format_names(*names) for names in fitting_names(variables)]
        if not offers:
            raise
        raise NoSuchVariable(f"{error}. The shapes fit {', or '.join(offers)}") from None


def fitting_names(variables: Variables) -> list[tuple[str, str]]:
    """The first few pairs of variables whose shapes fit as `H` and `G` in a usual order."""
    for listing in (list_variables, list_entries):
        fitting = ((H.name, G.name) for H, G in permutations(_list_hops(listing(variables)), 2) if usual_readings(H, G))
        if first := list(islice(fitting, _MAX_OFFERED)):
            return first
    return []


def fitting_stations(variables: Variables) -> list[tuple[dict[str, str], Reading]]:
    """The likeliest names and readings of a base station's channels. Two hops alone count if nothing else fits."""
    hops = _list_hops(list_variables(variables))
    fitting = [(H, G) for H, G in permutations(hops, 2) if shared_readings(H, G)]
    found = [
        ({"h_name": H.name, "g_name": G.name, "direct_name": direct.name}, reading)
        for (H, G), direct in product(fitting, hops)
        if direct not in (H, G)
        for reading in shared_readings(H, G, direct)
    ]
    if not found and not fitting_names(variables):
        found = [({"h_name": H.name, "g_name": G.name}, x) for H, G in fitting for x in shared_readings(H, G)]
    found.sort(key=lambda x: (count_oddities(x[1]), x[1].users is x[1].H))
    return [x for x in found[:_MAX_OFFERED] if count_oddities(x[1]) < count_oddities(found[0][1]) + 4]


def _list_hops(listed: list[Found]) -> list[Hop]:
    hops = []
    for found in [x for x in listed if may_be_channel(x.variable)][:_MAX_TRIED]:
        with suppress(ChannelFileError):
            hops.append(list_hop(found.name, found.variable))
    # Real arrays beside two complex ones are settings or results.
    return complex_hops if len(complex_hops := [hop for hop in hops if not hop.real]) > 1 else hops


def choose_for_hops(
    H: OpenHop, G: OpenHop, direct: Hop | None = None, layout: str | None = None, pairs: int | None = None
) -> tuple[Reading, str]:
    """Call `choose_reading`, and add to its error how to exchange the hops if they seem swapped."""
    try:
        return choose_reading(H, G, direct, layout, pairs, _are_customary(H, G))
    except ChannelFileError as error:
        if not seem_swapped(H, G):
            raise
        way = (
            f"set {_format_names(G.found.name, H.found.name)}"
            if H.path == G.path
            else "give the files in the other order"
        )
        raise ChannelFileError(f"{str(error).rstrip('.')}. If {G} is the hop to the relay, {way}") from None


def seem_swapped(H: Hop, G: Hop) -> bool:
    """Whether the shapes fit a usual order only if `G` is the first hop, as it is in many papers."""
    return bool(usual_readings(G, H)) and not usual_readings(H, G)


def _are_customary(H: OpenHop, G: OpenHop) -> bool:
    """Whether the hops are whole variables of one file, not Octave's HDF5: programs rely on their customary reading."""
    from_octave = any(x.wrapper for x in H.variables.values()) and not (H.found.wrapper and G.found.wrapper)
    whole = (not hop.found.gathered and hop.found.variable.kind in ("array", "cell", "struct") for hop in (H, G))
    return H.path == G.path and all(whole) and not from_octave


def _hidden_list_doubt(H: OpenHop, G: OpenHop) -> str | None:
    """The warning for a file that also has lists named like both hops."""
    if not ((up := find_hidden_list(H.variables, H.found)) and (down := find_hidden_list(G.variables, G.found))):
        return None
    return (
        f"{H} and {G} were read, as with {_format_names(H.found.name, G.found.name)}. If the lists beside them "
        f"are meant, set {_format_names(up.name, down.name)}. Setting either silences this warning"
    )


def _parts_doubt(hop: OpenHop, option: str, customary: bool) -> str | None:
    """The warning for a real hop with imaginary parts beside it. Unless it is `customary`, that is an error."""
    if not (hop.real and (whole := find_completed(hop.variables, hop.found))):
        return None
    ways = (
        f"Set {option}={shlex.quote(whole.name)} to join them, "
        f"or {option}={shlex.quote(hop.found.name)} for real channels"
    )
    if not customary:
        raise ChannelFileError(f"{hop.path}: {hop} is real, and imaginary parts lie beside it. {ways}")
    return f"{hop} was read as real, though imaginary parts lie beside it. {ways}"


def _octave_doubt(H: OpenHop, G: OpenHop, layout: str) -> str | None:
    """The warning for arrays that were named by their place in Octave's HDF5 groups."""
    if not (H.found.wrapper or G.found.wrapper):
        return None
    names = (hop.found.name.replace(".value", "") for hop in (H, G))
    return (
        f"{H} and {G} are arrays of Octave's with their axes reversed, so their matrices were read transposed. "
        f"Set {_format_names(*names)} to read them as Octave shows them, or layout={layout} to keep this reading"
    )


def _format_names(*names: str) -> str:
    return " ".join(f"{option}={shlex.quote(name)}" for option, name in zip(_DEFAULT_NAMES, names, strict=False))
