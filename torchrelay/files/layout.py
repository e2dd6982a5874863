"""Layouts, and the sizes and values of the hops and the direct links under one.

A layout has one letter for each axis: `n` realization, `k` pair, `r` matrix row, `c` matrix column, `z` real and
imaginary part, and `s` for each further axis, such as subcarriers, whose entries become realizations too. In direct
links, `k` is the destination and `j` the source. A part of a layout that ends in `H` is conjugated, and one that ends
in `T` is not: the marks of a conjugate and of a plain transpose. Only `load_channels` and its offers carry marks.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cache
from itertools import product
from math import gcd, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrelay.files.variables import ChannelFileError, Hop, check_entries, complex_array, is_single
from torchrelay.utils.checks import MAX_PAIRS, check_sizes

NAMED_LAYOUTS = ("batch_first", "matlab")
LETTERS = "n realization, k pair, r row, c column, z real and imaginary part, s subcarrier or other extra axis"
# The order in which axes are put. `m` is a list's own axis where it counts realizations; no user writes it.
_ORDER = "zmnskjrc"


def check_layout(layout: Any, direct: bool) -> None:
    """A user's antenna axis may be left out, but not the relay's: the rows of `H` and the columns of `G`."""
    if layout is None or (isinstance(layout, str) and layout in NAMED_LAYOUTS):
        return
    patterns = ("z?n?s*k?rc?", "z?n?s*k?r?c", "z?n?s*k?j?r?c?")[: 3 if direct else 2]
    parts = split_layout(strip_marks(layout)) if isinstance(layout, str) else []
    spelled = (
        re.fullmatch(x, "".join(sorted(part, key=_ORDER.find))) for x, part in zip(patterns, parts, strict=False)
    )
    if not (2 <= len(parts) <= len(patterns) and all(spelled)):
        raise ValueError(
            f"layout must be 'batch_first', 'matlab' or one letter for each axis, such as 'rcskn' ({LETTERS}), "
            f"with an r for H and a c for G, got {layout!r}"
        )
    if direct and len(parts) == 2 and "H" in layout:
        raise ValueError(f"a layout that conjugates needs a third part for the direct links, got {layout!r}")


def strip_marks(layout: str) -> str:
    return re.sub(r"[HT](?=/|\Z)", "", layout)


def split_layout(layout: str) -> list[str]:
    """The letters of `H`, of `G` and, if they are given, of the direct links."""
    return layout.split("/") if "/" in layout else [layout, layout]


def join_layout(H_letters: str, G_letters: str) -> str:
    return H_letters if H_letters == G_letters else f"{H_letters}/{G_letters}"


@dataclass(frozen=True)
class Axes:
    """A hop with a letter for each axis of its entries, and for each axis of its container."""

    hop: Hop
    entry: str
    grid: str

    def lengths(self, shape: tuple[int, ...], letters: str) -> list[int]:
        """The lengths of the axes with these letters, in `_ORDER`, where an entry has `shape`."""
        lengths = _pad_shape(shape, len(self.entry)) + self.hop.grid
        axes = self.entry + self.grid
        return [lengths[axis] for axis in _order(axes) if axes[axis] in letters]

    def sizes(self, letter: str) -> list[int]:
        """The length of one axis for each of the hop's shapes. An axis that is left out has length one."""
        return [prod(self.lengths(shape, letter)) for shape in self.hop.shapes]

    @property
    def draws(self) -> tuple[int, ...]:
        return self._draws(self.hop.shapes[0])

    @property
    def roles(self) -> tuple[str, ...]:
        """The letters of the axes longer than one. Layouts that agree on these read the same channels."""
        axes = (self.entry + self.grid).replace("m", "n")
        lengths = (_pad_shape(shape, len(self.entry)) + self.hop.grid for shape in self.hop.shapes)
        return tuple(axis for own in lengths for axis, length in zip(axes, own, strict=True) if length > 1)

    def fit(self) -> bool:
        """Whether every axis has a letter, and the entries differ in nothing but the antennas of their users."""
        shapes = self.hop.shapes
        if any(prod(shape[len(self.entry) :]) != 1 for shape in shapes):
            return False
        if "z" in self.entry + self.grid and not (self.hop.real and set(self.sizes("z")) == {2}):
            return False
        if len(shapes) == 1:
            return True
        own = self._by_user(self.hop.shape_indices)
        others = {(self._draws(shape), *self.lengths(shape, "kj")) for shape in shapes}
        return len(others) == 1 and bool((own == own[:, :1]).all())

    def shape_of_users(self) -> list[int]:
        """Which of the hop's shapes each of the arrays from `read` is made of."""
        return [int(index) for index in self._by_user(self.hop.shape_indices)[:, 0]]

    def read(self) -> list[NDArray[Any]]:
        """The values as `(n, k, j, rows, columns)`: one array, or one for each user that the container holds."""
        axes = self.entry + re.sub("[kj]", "", self.grid)
        grid = [length for axis, length in zip(self.grid, self.hop.grid, strict=True) if axis not in "kj"]
        blocks = []
        for places in self._by_user(np.arange(len(self.hop.entries)).reshape(self.hop.grid)):
            entries = [self.hop.entries[place] for place in places]
            array = np.stack([x.read() for x in entries], -1) if len(entries) > 1 else entries[0].read()
            array = array.reshape(*_pad_shape(entries[0].shape, len(self.entry)), *grid)
            sizes = [array.shape[axes.index(axis)] if axis in axes else 1 for axis in "kjrc"]
            array = array.transpose(_order(axes))
            blocks.append((complex_array(array[0], array[1]) if "z" in axes else array).reshape(-1, *sizes))
        return blocks

    def _draws(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(length for length in self.lengths(shape, "mns") if length > 1)

    def _by_user(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values on the grid, with a row for each user."""
        users = [self.grid.index(axis) for axis in "kj" if axis in self.grid]
        moved = np.moveaxis(values, users, range(len(users)))
        return moved.reshape(prod(moved.shape[: len(users)]), -1)


def possible_axes(hop: Hop, letters: str, stacked: bool = False) -> Iterator[Axes | None]:
    """What `letters` may mean for a hop, in order of precedence, with None for each meaning that does not fit.

    A list holds pairs if that fits, and else the realizations. It holds realizations first if the users are `stacked`
    and the letters name neither, or if its entries have an axis for each letter and no program relies on the custom.
    """
    if len(hop.grid) == 1:
        as_pairs = letters.replace("k", ""), "k"
        as_draws = (letters, "m") if "k" in letters or "n" not in letters else None
        last_letter = (letters[:-1], letters[-1]) if letters.endswith(("z", "s")) else None
        customary = hop.variable.kind == "cell" and "z" not in letters
        spelled_out = "k" in letters and hop.rank == len(letters) and not customary
        draws_first = spelled_out or (stacked and not {"k", "n"} & set(letters))
        first = [as_draws, as_pairs] if draws_first else [as_pairs, as_draws]
        ways = [*first, (letters.replace("n", ""), "m") if "n" in letters else None, last_letter]
    else:
        split = len(letters) - len(hop.grid)
        ways = [(letters[:split], letters[split:]) if split >= 0 else None]
    for way in ways:
        axes = Axes(hop, *way) if way else None
        yield axes if axes and axes.fit() else None


@cache
def _order(axes: str) -> tuple[int, ...]:
    return tuple(sorted(range(len(axes)), key=lambda axis: _ORDER.index(axes[axis])))


def _pad_shape(shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
    """Put back the trailing axes of length one that MATLAB drops."""
    return (shape + (1,) * rank)[:rank]


class Habit(Enum):
    """A departure from the two usual orders. The more common ones come first."""

    PARTS = "real and imaginary parts on an axis"
    SQUEEZED = "single-antenna users whose antenna axis was dropped"
    TRANSPOSED = "transposed matrices"
    SWAPPED = "pairs and realizations in the other order"
    EXTRA = "further axes, such as subcarriers, as more realizations"


@dataclass(frozen=True)
class Reading:
    """Axes of `H` and `G` under which they agree on the realizations, the pairs and the relay antennas.

    `layout` and `pairs_option` are the `layout` and `pairs` that make `load_channels` read them so. `habits` say
    how the file is unusual if this reading is the right one. If it is `shared`, one hop has a single pair, which
    serves all the pairs of the other.
    """

    H: Axes
    G: Axes
    layout: str
    pairs_option: int | None = None
    habits: frozenset[Habit] = frozenset()
    shared: bool = False

    @property
    def realizations(self) -> int:
        return prod(self.H.draws or self.G.draws)

    @property
    def pairs(self) -> int:
        return self.pairs_option or self.users.sizes("k")[0]

    @property
    def users(self) -> Axes:
        """A hop that is not shared. With a single user, it is the one with an axis for users."""
        hops = (self.H, self.G) if self.shared else (self.H,)
        return max(hops, key=lambda axes: (axes.sizes("k")[0], "k" in axes.entry + axes.grid))

    @property
    def relay(self) -> int:
        return self.H.sizes("r")[0]

    @property
    def sources(self) -> int:
        return max(self.H.sizes("c")) // self.stacked(self.H)

    @property
    def destinations(self) -> int:
        return max(self.G.sizes("r")) // self.stacked(self.G)

    @property
    def has_fixed_hop(self) -> bool:
        """Whether one hop has a single realization, which goes with each of the other's."""
        return self.H.draws != self.G.draws

    @property
    def has_pair_axes(self) -> bool:
        """Whether both hops have the axes that `Network` takes: one of pairs, and matrices that are not transposed."""
        return all("k" in axes.entry + axes.grid and "rc" in axes.entry for axes in (self.H, self.G))

    @property
    def is_split(self) -> bool:
        """Whether the matrices of a hop are divided among the pairs."""
        return max(self.stacked(self.H), self.stacked(self.G)) > 1

    @property
    def oddness(self) -> int:
        """A fixed hop is usual by itself, but it lets almost any habit fit by accident."""
        return len(self.habits) + self.has_fixed_hop if self.habits else 0

    @property
    def identity(self) -> tuple[Any, ...]:
        """The same for readings that give the same channels."""
        return self.H.roles, self.G.roles, self.pairs

    @property
    def options(self) -> dict[str, str | int]:
        return {"layout": self.layout} | ({"pairs": self.pairs_option} if self.pairs_option else {})

    @property
    def sizes(self) -> str:
        return (
            f"realizations={self.realizations}, K={self.pairs}, "
            f"Ns={self.sources}, Nr={self.relay}, Nd={self.destinations}"
        )

    @property
    def meaning(self) -> str:
        """What the arrays hold under this reading, in words."""
        draws = "one realization" if self.realizations == 1 else f"{self.realizations} realizations"
        users = "one pair" if self.pairs == 1 else f"{self.pairs} pairs"
        if self.shared:
            users = f"{'a downlink to' if self.users is self.G else 'an uplink from'} {users.replace('pair', 'user')}"
        features = [habit.value for habit in Habit if habit in self.habits]
        if self.is_split:
            features.append("stacked users")
        if marks := re.search("[HT]", self.layout):
            features.append("conjugate transposes" if marks[0] == "H" else "nothing conjugated")
        if self.has_fixed_hop:
            features.append(f"one {'G' if self.H.draws else 'H'} for all")
        return f"{draws} of {users}" + (f", with {' and '.join(features)}" if features else "")

    def count(self, axes: Axes) -> int:
        """The length of a hop's pair axis, once it is read."""
        return 1 if self.shared and axes is not self.users else self.pairs

    def stacked(self, axes: Axes) -> int:
        """How many users lie side by side in each matrix of a hop."""
        return self.count(axes) // axes.sizes("k")[0]

    def splits(self) -> list[int]:
        """The other values of `pairs` that would fit, unless the pairs and the realizations each have an axis."""
        letters = [set(axes.entry + axes.grid) for axes in (self.H, self.G)]
        if self.pairs > 1 or any("k" in own and own & {"m", "n"} for own in letters):
            return []
        common = gcd(self.sources, self.destinations)
        return [pairs for pairs in range(2, min(common, MAX_PAIRS) + 1) if common % pairs == 0]

    def past_limits(self) -> str | None:
        try:
            check_sizes(self.pairs, self.sources, self.relay, self.destinations)
        except ValueError as error:
            return str(error)
        return None

    def fits(self) -> bool:
        for axes, users in ((self.H, "c"), (self.G, "r")):
            stored_pairs = axes.sizes("k")[0]
            split = self.pairs_option and stored_pairs == 1 and axes.sizes(users)[0] % self.pairs == 0
            if stored_pairs != self.count(axes) and not split:
                return False
        same_draws = self.H.draws == self.G.draws or not (self.H.draws and self.G.draws)
        return same_draws and len({*self.H.sizes("r"), *self.G.sizes("c")}) == 1

    def check_entries(self) -> None:
        """A fixed hop is repeated for each realization, so the result may be far larger than the file."""
        for axes, antennas in ((self.H, self.sources), (self.G, self.destinations)):
            if prod(axes.draws) < self.realizations:
                entries = self.realizations * self.count(axes) * self.relay * antennas
                check_entries(entries, f"{axes.hop}, repeated for {self.realizations:,} realizations,")

    def read(self, axes: Axes) -> list[NDArray[Any]]:
        """One of the two hops as `(n, K, rows, columns)`: whole, or as one such array for each user."""
        blocks = [block[:, :, 0] for block in axes.read()]
        if self.stacked(axes) > 1:
            blocks = np.split(blocks[0], self.pairs, -1 if axes is self.H else -2)
        return [np.broadcast_to(block, (self.realizations, *block.shape[1:])) for block in blocks]

    def __str__(self) -> str:
        return f"{' '.join(f'{key}={value}' for key, value in self.options.items())} ({self.sizes})"


def read_as(H: Hop, G: Hop, layout: str, pairs: int | None = None, shared: bool = False) -> Reading | None:
    """What a layout in letters and `pairs` mean for two hops, or None if they do not fit."""
    H_letters, G_letters = split_layout(layout)[:2]
    ups, downs = (list(possible_axes(hop, x, pairs is not None)) for hop, x in ((H, H_letters), (G, G_letters)))
    # Two lists are taken to hold the same thing, if they can.
    both = [*zip(ups, downs, strict=False), *product(ups, downs)]
    readings = [x for up, down in both if up and down and (x := Reading(up, down, layout, pairs, shared=shared)).fits()]
    return next((x for x in readings if not x.past_limits()), readings[0] if readings else None)


def read_as_list_of_draws(H: Hop, G: Hop, layout: str) -> Reading | None:
    """The reading of two lists whose entries have the axis `k`, where it takes `pairs` to ask for it."""
    letters = split_layout(layout)[0]
    if len(H.grid) != 1 or "k" not in letters or H.rank != len(letters):
        return None
    reading = read_as(H, G, layout, max(H.shapes, key=len)[letters.index("k")])
    return reading if reading and reading.H.grid == reading.G.grid == "m" and not reading.is_split else None


def find_direct_axes(direct: Hop, reading: Reading, letters: str | None) -> Axes:
    """The axes that `letters` name, or else those of a hop with `kj`, destination and source, in place of `k`."""
    spellings = [letters] if letters is not None else _direct_layouts(direct, reading)
    split = len(direct.grid)
    tried = [Axes(direct, x[: len(x) - split], x[len(x) - split :]) for x in spellings if len(x) >= split]
    fitting = {axes.roles: axes for axes in tried if axes.fit() and _direct_fits(axes, reading)}
    if len(fitting) != 1:
        cause = "can be read in more than one way" if fitting else "do not fit"
        hops = "/".join(split_layout(reading.layout)[:2])
        pairs = "kj" if not reading.shared else "k" if reading.users is reading.G else "j"
        raise ChannelFileError(
            f"the direct links {direct} {cause} beside hops with {reading.sizes}: each realization needs "
            f"{' x '.join('K' if x in pairs else '1' for x in 'kj')} matrices of Nd x Ns. Name their axes in a third "
            f"part of the layout, with k for the destination and j for the source, as in layout={hops}/n{pairs}rc or "
            f"layout={hops}/rc{pairs}n"
        )
    entries = prod(_direct_shape(reading))
    check_entries(entries, f"{direct}, for {reading.realizations:,} realizations,")
    return fitting.popitem()[1]


def read_direct(axes: Axes, reading: Reading) -> NDArray[Any]:
    """The links as `(n, K, K, Nd, Ns)`, padded with zeros to the largest users. A base station counts once."""
    blocks = axes.read()
    shape = _direct_shape(reading)
    whole = np.zeros(shape, np.complex64 if all(map(is_single, blocks)) else np.complex128)
    if _is_stacked(axes, reading):
        whole[...] = blocks[0].reshape(-1, shape[1], shape[3], shape[2], shape[4]).swapaxes(2, 3)
        return whole
    destinations, sources = blocks[0].shape[1:3]
    for place, block in enumerate(blocks):
        k, j = divmod(place, shape[2] // sources)
        whole[:, k : k + destinations, j : j + sources, : block.shape[3], : block.shape[4]] = block
    return whole


def _direct_shape(reading: Reading) -> tuple[int, ...]:
    return (
        reading.realizations,
        reading.count(reading.G),
        reading.count(reading.H),
        reading.destinations,
        reading.sources,
    )


def _direct_layouts(direct: Hop, reading: Reading) -> list[str]:
    if reading.shared and not reading.has_pair_axes:
        own = (reading.users.entry + reading.users.grid).replace("m", "n")
        own = own if reading.users is reading.G else own.replace("k", "j")
        return [own, own.replace("n", "")]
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


def _direct_fits(axes: Axes, reading: Reading) -> bool:
    if axes.draws and axes.draws != (reading.H.draws or reading.G.draws):
        return False
    destinations, sources = _antennas_of_users(reading.G, "r", reading), _antennas_of_users(reading.H, "c", reading)
    rows, columns = axes.sizes("r"), axes.sizes("c")
    if _is_stacked(axes, reading):
        even = len(set(destinations)) == len(set(sources)) == 1
        return even and (rows, columns) == ([sum(destinations)], [sum(sources)])
    if ({*axes.sizes("k")}, {*axes.sizes("j")}) != ({len(destinations)}, {len(sources)}):
        return False
    if (rows, columns) == ([reading.destinations], [reading.sources]):
        return True
    found = [(rows[shape], columns[shape]) for shape in axes.shape_of_users()]
    return found == [(down, up) for down in destinations for up in sources]


def _is_stacked(axes: Axes, reading: Reading) -> bool:
    return reading.pairs > 1 and prod(axes.lengths(axes.hop.shapes[0], "kj")) == 1


def _antennas_of_users(axes: Axes, letter: str, reading: Reading) -> list[int]:
    sizes = [axes.sizes(letter)[shape] // reading.stacked(axes) for shape in axes.shape_of_users()]
    return sizes * (reading.count(axes) // len(sizes))
