"""Which axis of a stored array is which.

A layout has one letter for each axis: `n` realization, `k` pair, `r` matrix row, `c` matrix column, and `s` for each
further axis, such as subcarriers, whose entries become realizations too.
"""

import re
import warnings
from dataclasses import dataclass
from math import prod
from typing import Any

from numpy.typing import NDArray

from torchrelay.files.variables import ChannelFileError
from torchrelay.utils.checks import MAX_PAIRS

# The two usual orders, by the number of axes.
_ORDERS = {"batch_first": {2: "rc", 3: "krc", 4: "nkrc"}, "matlab": {2: "rc", 3: "rck", 4: "rckn"}}
_LETTERS = "n realization, k pair, r row, c column, s subcarrier or other extra axis"


@dataclass(frozen=True)
class StoredHop:
    """The shape of one hop in a file: that of an array, or that of each user's matrix in a cell array."""

    name: str
    shapes: list[tuple[int, ...]]
    cell: bool

    @property
    def rank(self) -> int:
        return max(map(len, self.shapes)) + self.cell

    def axes(self, layout: str) -> str:
        return layout.replace("k", "") if self.cell else layout

    def roles(self, layout: str) -> list[str]:
        """The letters of the axes longer than one. Layouts that agree on these read the same channels."""
        axes = self.axes(layout)
        return [axis for shape in self.shapes for axis, length in zip(axes, shape, strict=False) if length > 1]

    def sizes(self, layout: str) -> "HopSizes | None":
        """The sizes under `layout`, or None if it has too few letters or the users differ in their draws."""
        axes = self.axes(layout)
        if any(prod(shape[len(axes) :]) != 1 for shape in self.shapes):
            return None
        sizes = [[_padded(shape, len(axes))[axis] for axis in _order(axes)] for shape in self.shapes]
        draws = {tuple(length for length in size[: len(axes) - 2 - ("k" in axes)] if length > 1) for size in sizes}
        pairs = sizes[0][-3] if "k" in axes else len(sizes)
        rows, columns = ([size[axis] for size in sizes] for axis in (-2, -1))
        return HopSizes(draws.pop(), pairs, rows, columns) if len(draws) == 1 else None

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.shapes[:4])) + (", ..." if len(self.shapes) > 4 else "")
        return f"{self.name} {{{shown}}}" if self.cell else f"{self.name} {shown}"


@dataclass(frozen=True)
class HopSizes:
    """The sizes of one hop under one layout, with `rows` and `columns` for each stored array."""

    draws: tuple[int, ...]
    pairs: int
    rows: list[int]
    columns: list[int]


@dataclass(frozen=True)
class Reading:
    """Layouts of `H` and `G` under which they agree on the realizations, the pairs and the relay antennas."""

    H_layout: str
    G_layout: str
    realizations: int
    pairs: int
    sources: int
    relay: int
    destinations: int

    def __str__(self) -> str:
        return (
            f"layout={self.H_layout} (realizations={self.realizations}, K={self.pairs}, "
            f"Ns={self.sources}, Nr={self.relay}, Nd={self.destinations})"
        )


def check_layout(layout: Any) -> None:
    def spelled(axes: str) -> bool:
        return bool(re.fullmatch("k?n?r?c?s*", "".join(sorted(axes, key="knrcs".find)))) and {"r", "c"} <= set(axes)

    if layout is not None and not (
        isinstance(layout, str) and (layout in _ORDERS or all(map(spelled, layout.split("/", 1))))
    ):
        raise ValueError(
            f"layout must be 'batch_first', 'matlab' or one letter for each axis, such as 'rcskn' ({_LETTERS}), "
            f"got {layout!r}"
        )


def choose_reading(H: StoredHop, G: StoredHop, layout: str | None) -> Reading:
    """Return the one way to read the two hops. Refuse to choose between several, and warn of a doubtful one."""
    if layout is None or layout in _ORDERS:
        rank = min(max(H.rank, G.rank, 2), 4)
        usual = dict.fromkeys(orders[rank] for name, orders in _ORDERS.items() if layout in (None, name))
        fits = [fit for axes in usual if (fit := _fit(H, G, axes, axes))]
        if rank == 3 and not (H.cell or G.cell):
            fits = [reading for fit in fits for reading in _pairs_or_realizations(H, G, fit)]
    else:
        first, _, second = layout.partition("/")
        fits = [fit] if (fit := _fit(H, G, first, second or first)) else []

    if not fits:
        tried = f"do not fit layout={layout}" if layout else "fit neither batch-first (nkrc) nor MATLAB (rckn) order"
        raise ChannelFileError(
            f"{H} and {G} {tried}: they must agree on realizations and pairs, and H's rows on G's columns. "
            f"Set layout to one letter for each axis ({_LETTERS})"
        )
    if len({(*H.roles(fit.H_layout), *G.roles(fit.G_layout)) for fit in fits}) > 1:
        raise ChannelFileError(f"{H} and {G} can be read in more than one way: set {' or '.join(map(str, fits))}")
    if doubt := _doubt(H, G, fits[0], layout):
        message = f"{H} and {G} were read with {fits[0]}. {doubt}; setting layout to letters silences this warning"
        warnings.warn(message, stacklevel=3)
    return fits[0]


def arrange(array: NDArray[Any], axes: str) -> NDArray[Any]:
    """Return `array` as `(realizations, pairs, rows, columns)`."""
    array = array.reshape(_padded(array.shape, len(axes))).transpose(_order(axes))
    return array.reshape(-1, array.shape[-3] if "k" in axes else 1, *array.shape[-2:])


def _order(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda axis: "nskrc".index(axes[axis]))


def _padded(shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
    """Put back the trailing axes of length one that MATLAB drops."""
    return (shape + (1,) * rank)[:rank]


def _fit(H: StoredHop, G: StoredHop, H_layout: str, G_layout: str) -> Reading | None:
    up, down = H.sizes(H_layout), G.sizes(G_layout)
    if not up or not down or (up.draws, up.pairs) != (down.draws, down.pairs) or len({*up.rows, *down.columns}) > 1:
        return None
    return Reading(H_layout, G_layout, prod(up.draws), up.pairs, max(up.columns), up.rows[0], max(down.rows))


def _pairs_or_realizations(H: StoredHop, G: StoredHop, as_pairs: Reading) -> list[Reading]:
    """Of three axes, the third counts pairs, as in `Network`, unless the relay is too small to make that likely."""
    axes = as_pairs.H_layout.replace("k", "n")
    as_realizations = _fit(H, G, axes, axes)
    if as_realizations is None or as_pairs.pairs <= as_pairs.relay:
        return [as_pairs]
    return [as_realizations] if as_pairs.pairs > MAX_PAIRS else [as_pairs, as_realizations]


def _doubt(H: StoredHop, G: StoredHop, reading: Reading, layout: str | None) -> str | None:
    """What else the file may mean, where the shapes fit a usual order but could do so by accident."""
    axes = reading.H_layout
    if layout is not None and layout not in _ORDERS:
        return None
    if axes in ("krc", "rck") and reading.pairs > 1 and not (H.cell or G.cell):
        return f"If they hold {reading.pairs} realizations of one pair, set layout={axes.replace('k', 'n')}"
    if layout is not None:
        return None
    transposed = axes.translate(str.maketrans("rc", "cr"))
    if reading.relay < reading.sources and _fit(H, G, transposed, transposed):
        return f"If the relay has {reading.sources} antennas, the matrices are transposed: set layout={transposed}"
    if reading.pairs > reading.relay:
        return "That is more pairs than relay antennas: check that pairs and realizations are not swapped"
    return None
