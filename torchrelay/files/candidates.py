"""The readings that fit two hops, out of the ways in which people store channels."""

from collections.abc import Iterable, Iterator
from enum import Enum
from itertools import product
from typing import NamedTuple

from torchrelay.files.layout import NAMED_LAYOUTS
from torchrelay.files.reading import Reading, as_list_of_draws, joined, read_as
from torchrelay.files.stored import StoredHop
from torchrelay.utils.checks import MAX_PAIRS

_MAX_AXES = 8


class Habit(Enum):
    """A departure from the two usual orders. The more common ones come first."""

    PARTS = "real and imaginary parts on an axis"
    SQUEEZED = "single-antenna users whose antenna axis was dropped"
    TRANSPOSED = "transposed matrices"
    SWAPPED = "pairs and realizations in the other order"
    EXTRA = "further axes, such as subcarriers, as more realizations"


class Candidate(NamedTuple):
    """A reading, and how the file would be unusual if it were the right one."""

    reading: Reading
    habits: frozenset[Habit] = frozenset()

    @property
    def oddness(self) -> int:
        """A fixed hop is usual by itself, but it lets almost any habit fit by accident."""
        return len(self.habits) + self.reading.has_fixed_hop if self.habits else 0

    @property
    def meaning(self) -> str:
        """What the arrays hold under this reading, in words."""
        reading = self.reading
        draws = "one realization" if reading.realizations == 1 else f"{reading.realizations} realizations"
        users = "one pair" if reading.pairs == 1 else f"{reading.pairs} pairs"
        features = [habit.value for habit in Habit if habit in self.habits]
        if reading.is_split:
            features.append("stacked users")
        if reading.has_fixed_hop:
            features.append(f"one {'G' if reading.H.draws else 'H'} for all")
        return f"{draws} of {users}" + (f", with {' and '.join(features)}" if features else "")


class _Spelling(NamedTuple):
    """The letters of one hop. `others` are those that are not the matrix's, and `z` is their place, from both ends."""

    letters: str
    others: str
    habits: frozenset[Habit]
    z: frozenset[int] = frozenset()


# The letters for the matrices of H and of G.
_MATRICES: dict[tuple[str, str], set[Habit]] = {
    ("rc", "rc"): set(),
    **{letters: {Habit.SQUEEZED} for letters in (("r", "c"), ("r", "rc"), ("rc", "c"))},
    **{letters: {Habit.TRANSPOSED} for letters in (("cr", "cr"), ("rc", "cr"), ("cr", "rc"))},
}


def candidates(
    H: StoredHop, G: StoredHop, order: str | None = None, pairs: int | None = None, *, usual_only: bool = False
) -> list[Candidate]:
    """The different readings that fit, the more usual first. `order` is one of `NAMED_LAYOUTS`, or None for both."""
    # Without pairs=1, a list of bare matrices holds users.
    choices = [pairs, 1] if pairs is None and 1 in (len(H.grid), len(G.grid)) else [pairs]
    found = []
    for layout, habits in _layouts(H, G, order, usual_only):
        readings = [read_as(H, G, layout, option) for option in choices if option == pairs or "k" not in layout]
        readings += [as_list_of_draws(H, G, layout)] if pairs is None else []
        found += [Candidate(reading, habits) for reading in readings if reading]
    found.sort(key=lambda x: (x.oddness, x.reading.has_fixed_hop, [habit not in x.habits for habit in Habit]))
    return different(found)


def likely_candidates(H: StoredHop, G: StoredHop, pairs: int | None = None) -> list[Candidate]:
    """The readings worth offering: within the limits, and at most one step odder than the best."""
    found = [x for x in candidates(H, G, pairs=pairs) if not x.reading.past_limits()]
    found = sorted(different(found + (half_stacked(H, G) if pairs is None else [])), key=lambda x: x.oddness)
    return [x for x in found if x.oddness <= found[0].oddness + 1]


def half_stacked(H: StoredHop, G: StoredHop, order: str | None = None) -> list[Candidate]:
    """The readings in which one hop has an axis of pairs, and the other has its users stacked."""
    fewer, more = sorted((H, G), key=lambda hop: hop.rank + len(hop.grid))
    if fewer.rank + len(fewer.grid) + 1 != more.rank + len(more.grid):
        return []
    lengths = sorted({length for length in more.grid + more.shapes[0] if 1 < length <= MAX_PAIRS})
    found = [x for pairs in lengths for x in candidates(H, G, order, pairs, usual_only=True)]
    return [
        x
        for x in found
        if (x.reading.stacked(x.reading.H) > 1) != (x.reading.stacked(x.reading.G) > 1)
        and not (x.reading.has_fixed_hop or x.reading.past_limits())
    ]


def different(found: Iterable[Candidate]) -> list[Candidate]:
    """The first of each set of candidates that give the same channels."""
    firsts: dict[object, Candidate] = {}
    for candidate in found:
        firsts.setdefault(candidate.reading.identity, candidate)
    return list(firsts.values())


def _layouts(H: StoredHop, G: StoredHop, order: str | None, usual_only: bool) -> Iterator[tuple[str, frozenset[Habit]]]:
    if max(H.rank + len(H.grid), G.rank + len(G.grid)) > _MAX_AXES:
        return
    orders = [order] if order else NAMED_LAYOUTS
    with_parts = (False, True) if H.real and G.real else (False,)
    for (matrices, common), name, parts in product(_MATRICES.items(), orders, with_parts):
        ups, downs = (_spellings(hop, x, name == "matlab", parts) for hop, x in zip((H, G), matrices, strict=True))
        for up, down in product(ups, downs):
            habits = up.habits | down.habits | common
            alike = len(H.grid) == len(G.grid) and len(up.others) == len(down.others)
            if (alike and up.others != down.others) or (parts and not up.z & down.z) or (usual_only and habits):
                continue
            yield joined(up.letters, down.letters), habits


def _spellings(hop: StoredHop, matrix: str, matlab: bool, parts: bool) -> Iterator[_Spelling]:
    if not parts:
        yield from _complex_spellings(hop, matrix, matlab, hop.rank)
        return
    places = {axis: {axis, axis - hop.rank} for axis, length in enumerate(hop.shapes[0]) if length == 2}
    for axis, z in places.items():
        for letters, others, habits, _ in _complex_spellings(hop, matrix, matlab, hop.rank - 1):
            if matrix in (spelled := f"{letters[:axis]}z{letters[axis:]}"):
                yield _Spelling(spelled, others, habits | {Habit.PARTS}, frozenset(z))
    if hop.grid == (2,):
        for letters, others, habits, _ in _complex_spellings(hop, matrix, matlab, hop.rank, as_array=True):
            yield _Spelling(f"{letters}z", others, habits | {Habit.PARTS}, frozenset({_MAX_AXES}))


def _complex_spellings(
    hop: StoredHop, matrix: str, matlab: bool, rank: int, as_array: bool = False
) -> Iterator[_Spelling]:
    """Spell an entry with `rank` axes. The `forms` are batch-first, with `_` for the matrix."""
    free, containers = max(rank - len(matrix), 0), 0 if as_array else len(hop.grid)
    extra = "s" * (free - 2)
    grids = [grid + "s" * (containers - 2) for grid in ("kn", "nk")] if containers > 1 else [""]
    if containers > 1:
        forms = ["s" * free + "_"]
    elif free < 2:
        forms = ["n_", "k_"] if free and containers else ["k_", "n_"] if free else ["_"]
    elif containers:
        forms = [f"ns{extra}_", f"sk{extra}_"]
    else:
        forms = [f"nk{extra}_", f"n{extra}k_", f"nk_{extra}", f"{extra}nk_"] if extra else ["nk_", "kn_"]
    for form, grid in product(forms, grids):
        habits = {Habit.EXTRA} if "s" in form + grid else {Habit.SWAPPED} if form == "kn_" else set()
        letters = (form[::-1] if matlab else form).replace("_", matrix)
        yield _Spelling(letters + grid, form.replace("_", "") + grid, frozenset(habits))
