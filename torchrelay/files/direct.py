"""Read direct links, whose axes follow those of the two hops."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrelay.files.layout import Axes
from torchrelay.files.reading import Reading
from torchrelay.files.stored import StoredHop
from torchrelay.files.variables import ChannelFileError, check_entries, is_single


def direct_axes(direct: StoredHop, reading: Reading, letters: str | None) -> Axes:
    """The axes that `letters` name, or else those of a hop with `kj`, destination and source, in place of `k`."""
    spellings = [letters] if letters is not None else _spellings(direct, reading)
    split = len(direct.grid)
    tried = [Axes(direct, x[: len(x) - split], x[len(x) - split :]) for x in spellings if len(x) >= split]
    fitting = {axes.roles: axes for axes in tried if axes.fit() and _fits(axes, reading)}
    if len(fitting) != 1:
        cause = "can be read in more than one way" if fitting else "do not fit"
        hops = "/".join((reading.layout.split("/") * 2)[:2])
        raise ChannelFileError(
            f"the direct links {direct} {cause} beside hops with {reading.sizes}: each realization needs K x K "
            f"matrices of Nd x Ns. Name their axes in a third part of the layout, with k for the destination and j "
            f"for the source, as in layout={hops}/nkjrc or layout={hops}/rckjn"
        )
    entries = reading.realizations * reading.pairs**2 * reading.destinations * reading.sources
    check_entries(entries, f"{direct}, for {reading.realizations:,} realizations,")
    return fitting.popitem()[1]


def read_direct(axes: Axes, reading: Reading) -> NDArray[Any]:
    """The links as `(n, K, K, Nd, Ns)`, padded with zeros to the largest users."""
    blocks = axes.read()
    shape = (reading.realizations, reading.pairs, reading.pairs, reading.destinations, reading.sources)
    whole = np.zeros(shape, np.complex64 if all(map(is_single, blocks)) else np.complex128)
    if _is_stacked(axes, reading):
        whole[...] = blocks[0].reshape(-1, shape[1], shape[3], shape[2], shape[4]).swapaxes(2, 3)
        return whole
    destinations, sources = blocks[0].shape[1:3]
    for place, block in enumerate(blocks):
        k, j = divmod(place, reading.pairs // sources)
        whole[:, k : k + destinations, j : j + sources, : block.shape[3], : block.shape[4]] = block
    return whole


def _spellings(direct: StoredHop, reading: Reading) -> list[str]:
    hops = [axes for axes in (reading.H, reading.G) if "rc" in axes.entry]
    if len(hops) < 2:
        return []
    spellings = []
    for axes in hops:
        entry, grid = axes.entry.replace("k", "kj"), axes.grid.replace("k", "kj").replace("m", "n")
        if direct.grid and not grid:
            entry, grid = entry.replace("kj", ""), "kj"
        if len(grid) == len(direct.grid) and (entry + grid).count("n") < 2:
            spellings += [entry + grid, entry.replace("n", "") + grid]
    return spellings


def _fits(axes: Axes, reading: Reading) -> bool:
    if axes.draws and axes.draws != (reading.H.draws or reading.G.draws):
        return False
    destinations, sources = _per_user(reading.G, "r", reading), _per_user(reading.H, "c", reading)
    rows, columns = axes.sizes("r"), axes.sizes("c")
    if _is_stacked(axes, reading):
        even = len(set(destinations)) == len(set(sources)) == 1
        return even and (rows, columns) == ([sum(destinations)], [sum(sources)])
    if {*axes.sizes("k"), *axes.sizes("j")} != {reading.pairs}:
        return False
    if (rows, columns) == ([reading.destinations], [reading.sources]):
        return True
    found = [(rows[shape], columns[shape]) for shape in axes.shape_of_users()]
    return found == [(down, up) for down in destinations for up in sources]


def _is_stacked(axes: Axes, reading: Reading) -> bool:
    return reading.pairs > 1 and prod(axes.lengths(axes.hop.shapes[0], "kj")) == 1


def _per_user(axes: Axes, letter: str, reading: Reading) -> list[int]:
    sizes = [axes.sizes(letter)[shape] // reading.stacked(axes) for shape in axes.shape_of_users()]
    return sizes * (reading.pairs // len(sizes))
