"""The letters of a layout, and the sizes and values of one hop under them.

A layout has one letter for each axis: `n` realization, `k` pair, `r` matrix row, `c` matrix column, `z` real and
imaginary part, and `s` for each further axis, such as subcarriers, whose entries become realizations too. In direct
links, `k` is the destination and `j` the source.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrelay.files.stored import StoredHop
from torchrelay.files.variables import complex_array

NAMED_LAYOUTS = ("batch_first", "matlab")
LETTERS = "n realization, k pair, r row, c column, z real and imaginary part, s subcarrier or other extra axis"
# The order in which axes are put. `m` is a list's own axis where it counts realizations; no user writes it.
_ORDER = "zmnskjrc"


def check_layout(layout: Any, direct: bool) -> None:
    """A user's antenna axis may be left out, but not the relay's: the rows of `H` and the columns of `G`."""
    if layout is None or (isinstance(layout, str) and layout in NAMED_LAYOUTS):
        return
    patterns = ("z?n?s*k?rc?", "z?n?s*k?r?c", "z?n?s*(kj)?r?c?")[: 3 if direct else 2]
    parts = split_layout(layout) if isinstance(layout, str) else []
    spelled = (
        re.fullmatch(x, "".join(sorted(part, key=_ORDER.find))) for x, part in zip(patterns, parts, strict=False)
    )
    if not (2 <= len(parts) <= len(patterns) and all(spelled)):
        raise ValueError(
            f"layout must be 'batch_first', 'matlab' or one letter for each axis, such as 'rcskn' ({LETTERS}), "
            f"with an r for H and a c for G, got {layout!r}"
        )


def split_layout(layout: str) -> list[str]:
    """The letters of `H`, of `G` and, if they are given, of the direct links."""
    return layout.split("/") if "/" in layout else [layout, layout]


@dataclass(frozen=True)
class Axes:
    """A hop with a letter for each axis of its entries, and for each axis of its container."""

    hop: StoredHop
    entry: str
    grid: str

    def lengths(self, shape: tuple[int, ...], letters: str) -> list[int]:
        """The lengths of the axes with these letters, in `_ORDER`, where an entry has `shape`."""
        lengths = _padded(shape, len(self.entry)) + self.hop.grid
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
        lengths = (_padded(shape, len(self.entry)) + self.hop.grid for shape in self.hop.shapes)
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
            array = array.reshape(*_padded(entries[0].shape, len(self.entry)), *grid)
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


def meanings(hop: StoredHop, letters: str, stacked: bool = False) -> Iterator[Axes | None]:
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


def _padded(shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
    """Put back the trailing axes of length one that MATLAB drops."""
    return (shape + (1,) * rank)[:rank]
