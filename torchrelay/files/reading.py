"""One way to read the two hops: the options that ask for it, its sizes and its values."""

from dataclasses import dataclass
from itertools import product
from math import gcd, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrelay.files.layout import Axes, meanings, split_layout
from torchrelay.files.stored import StoredHop
from torchrelay.files.variables import check_entries
from torchrelay.utils.checks import MAX_PAIRS, check_sizes


@dataclass(frozen=True)
class Reading:
    """Axes of `H` and `G` under which they agree on the realizations, the pairs and the relay antennas.

    `layout` and `pairs_option` are the `layout` and `pairs` that make `load_channels` read them so.
    """

    H: Axes
    G: Axes
    layout: str
    pairs_option: int | None = None

    @property
    def realizations(self) -> int:
        return prod(self.H.draws or self.G.draws)

    @property
    def pairs(self) -> int:
        return self.pairs_option or self.H.sizes("k")[0]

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
    def is_split(self) -> bool:
        """Whether the matrices of a hop are divided among the pairs."""
        return max(self.stacked(self.H), self.stacked(self.G)) > 1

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

    def stacked(self, axes: Axes) -> int:
        """How many users lie side by side in each matrix of a hop."""
        return self.pairs // axes.sizes("k")[0]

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
            if stored_pairs != self.pairs and not split:
                return False
        same_draws = self.H.draws == self.G.draws or not (self.H.draws and self.G.draws)
        return same_draws and len({*self.H.sizes("r"), *self.G.sizes("c")}) == 1

    def check_entries(self) -> None:
        """A fixed hop is repeated for each realization, so the result may be far larger than the file."""
        for axes, antennas in ((self.H, self.sources), (self.G, self.destinations)):
            if prod(axes.draws) < self.realizations:
                entries = self.realizations * self.pairs * self.relay * antennas
                check_entries(entries, f"{axes.hop}, repeated for {self.realizations:,} realizations,")

    def read(self, axes: Axes) -> list[NDArray[Any]]:
        """One of the two hops as `(n, K, rows, columns)`: whole, or as one such array for each user."""
        blocks = [block[:, :, 0] for block in axes.read()]
        if self.stacked(axes) > 1:
            blocks = np.split(blocks[0], self.pairs, -1 if axes is self.H else -2)
        return [np.broadcast_to(block, (self.realizations, *block.shape[1:])) for block in blocks]

    def __str__(self) -> str:
        return f"{' '.join(f'{key}={value}' for key, value in self.options.items())} ({self.sizes})"


def read_as(H: StoredHop, G: StoredHop, layout: str, pairs: int | None = None) -> Reading | None:
    """What a layout in letters and `pairs` mean for two hops, or None if they do not fit."""
    H_letters, G_letters = split_layout(layout)[:2]
    ups, downs = (list(meanings(hop, x, pairs is not None)) for hop, x in ((H, H_letters), (G, G_letters)))
    # Two lists are taken to hold the same thing, if they can.
    both = [*zip(ups, downs, strict=False), *product(ups, downs)]
    readings = [x for up, down in both if up and down and (x := Reading(up, down, layout, pairs)).fits()]
    return next((x for x in readings if not x.past_limits()), readings[0] if readings else None)


def as_list_of_draws(H: StoredHop, G: StoredHop, layout: str) -> Reading | None:
    """The reading of two lists whose entries have the axis `k`, where it takes `pairs` to ask for it."""
    letters = split_layout(layout)[0]
    if len(H.grid) != 1 or "k" not in letters or H.rank != len(letters):
        return None
    reading = read_as(H, G, layout, max(H.shapes, key=len)[letters.index("k")])
    return reading if reading and reading.H.grid == reading.G.grid == "m" and not reading.is_split else None


def joined(H_letters: str, G_letters: str) -> str:
    return H_letters if H_letters == G_letters else f"{H_letters}/{G_letters}"
