"""The shapes of one hop as a file holds it: one array, or a container of arrays."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrelay.files.variables import CONTAINERS, MAX_CELLS, ChannelFileError, Variable, check_entries, opened

_MAX_NESTING = 4
_ADVICE = {
    "sparse": "save it dense, with full(H) in MATLAB or H.to_dense() in PyTorch",
    "pickled": "those are never loaded, so save plain arrays, as with numpy.savez(path, H1=H1, H2=H2, G1=G1, G2=G2)",
    "Python": "save tensors, as with torch.tensor(H)",
}


@dataclass(frozen=True, eq=False)
class StoredHop:
    """The arrays of one hop, still unread.

    Attributes:
        name: The variable's name.
        grid: The container's axes: none for a plain array, one for a list or a row of cells, more for `H{k, n}`.
        entries: The arrays, with the last axis of the grid varying fastest.
        variable: What they were taken from.
    """

    name: str
    grid: tuple[int, ...]
    entries: list[Variable]
    variable: Variable

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes that occur among the entries."""
        return list(dict.fromkeys(entry.shape for entry in self.entries))

    @cached_property
    def shape_indices(self) -> NDArray[Any]:
        """For each place in the grid, which of `shapes` its entry has."""
        index = {shape: position for position, shape in enumerate(self.shapes)}
        return np.array([index[entry.shape] for entry in self.entries]).reshape(self.grid)

    @cached_property
    def real(self) -> bool:
        return all(entry.real for entry in self.entries)

    @property
    def rank(self) -> int:
        """The number of axes of an entry."""
        return max(map(len, self.shapes))

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.shapes[:4])) + (", ..." if len(self.shapes) > 4 else "")
        count = " x ".join(map(str, self.grid)) + (" entry" if self.grid == (1,) else " entries")
        return f"{self.name} {{{count} of {shown}}}" if self.grid else f"{self.name} {shown}"


def stored_hop(name: str, variable: Variable) -> StoredHop:
    """List the arrays in `variable`. Containers inside containers add their axes to the grid, the outer ones first."""
    grid: tuple[int, ...] = ()
    entries = [opened(variable)]
    for _ in range(_MAX_NESTING):
        if not all(entry.kind in CONTAINERS and min(entry.shape, default=1) > 0 for entry in entries):
            break
        shapes = {(prod(x.shape),) if prod(x.shape) == max(x.shape, default=1) else x.shape for x in entries}
        if len(shapes) > 1:
            raise ChannelFileError(f"the lists inside {name} must have one size, got {sorted(shapes)[:4]}")
        grid += shapes.pop()
        check_entries(prod(grid), name, MAX_CELLS)
        entries = [opened(inner) for entry in entries for inner in entry.read()]
    for entry in entries:
        if entry.kind != "array" or min(entry.shape, default=1) < 1:
            advice = "".join(f"; {advice}" for word, advice in _ADVICE.items() if word in entry.kind)
            if entry.kind == "struct":
                advice = f" with the fields {', '.join(list(entry.read())[:12])}; name one, as in {name}.FIELD"
            each = "each cell of " if grid else ""
            raise ChannelFileError(f"{each}{name} must be a non-empty array of numbers, got {entry}{advice}")
    hop = StoredHop(name, grid, entries, variable)
    check_entries(sum(prod(entry.shape) for entry in entries), str(hop))
    return hop
