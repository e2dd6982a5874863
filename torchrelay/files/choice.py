"""Choose how to read two hops, out of the ways in which people store channels.

Where several readings fit the shapes, the file is refused, or the customary reading is taken with a warning.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from torchrelay.files.base_station import convention_doubt, count_oddities, offer_conventions, shared_readings
from torchrelay.files.layout import (
    LETTERS,
    NAMED_LAYOUTS,
    Habit,
    Reading,
    find_direct_axes,
    join_layout,
    possible_axes,
    read_as,
    read_as_list_of_draws,
    split_layout,
    strip_marks,
)
from torchrelay.files.variables import ChannelFileError, Hop
from torchrelay.utils.checks import MAX_PAIRS

# The two usual orders, by the number of axes.
_ORDERS = {"batch_first": {2: "rc", 3: "krc", 4: "nkrc"}, "matlab": {2: "rc", 3: "rck", 4: "rckn"}}
# The letters for the matrices of H and of G.
_MATRICES: dict[tuple[str, str], set[Habit]] = {
    ("rc", "rc"): set(),
    **{letters: {Habit.SQUEEZED} for letters in (("r", "c"), ("r", "rc"), ("rc", "c"))},
    **{letters: {Habit.TRANSPOSED} for letters in (("cr", "cr"), ("rc", "cr"), ("cr", "rc"))},
}
_MAX_AXES = 8
_MAX_OFFERED = 12


def choose_reading(
    H: Hop, G: Hop, direct: Hop | None, layout: str | None, pairs: int | None, by_custom: bool
) -> tuple[Reading, str]:
    """Return the reading that the options and the shapes leave, and a warning if it is in doubt.

    `by_custom` lets the customary reading win a tie.
    """
    if layout is not None and layout not in NAMED_LAYOUTS:
        return _choose_spelled(H, G, direct, layout, pairs)
    try:
        reading, doubt = _choose_usual(H, G, layout, pairs, by_custom)
        if direct:
            find_direct_axes(direct, reading, None)
        return reading, doubt
    except ChannelFileError:
        if pairs is None and (shared := _choose_shared(H, G, direct, layout)):
            return shared
        raise


def _choose_usual(H: Hop, G: Hop, layout: str | None, pairs: int | None, by_custom: bool) -> tuple[Reading, str]:
    fitting = _find_readings(H, G, layout, pairs)
    found = _within_limits(fitting)
    customary = _customary_readings(H, G, layout) if pairs is None else []
    usual = _unique([*_within_limits(customary), *(x for x in found if not x.habits)])
    usual = [x for x in usual if x.is_split] or usual
    if not usual:
        raise _misfit_error(H, G, layout, pairs, next((x for x in customary + fitting if not x.habits), None))

    reading = usual[0]
    # A hop that seems fixed may only have lost its antenna axis, or have its users stacked.
    likely = [{Habit.PARTS}, {Habit.SQUEEZED}] if reading.has_fixed_hop else [{Habit.PARTS}]
    stacked = _half_stacked_readings(H, G, layout) if reading.has_fixed_hop and pairs is None else []
    rivals = _unique([*usual, *(x for x in found if x.habits in likely), *stacked])
    squeezed = [x for x in found if x.habits == {Habit.SQUEEZED} and pairs is None and not x.has_fixed_hop]
    offered = _unique([*rivals, *squeezed])
    if len(rivals) > 1 and not (by_custom and len(_within_limits(customary)) == 1):
        raise ChannelFileError(f"{H} and {G} can be read in more than one way. {_offer(offered)}")
    if reading.is_split:  # An axis may count these pairs already.
        offered += [x for x in usual_readings(H, G, layout) if x.pairs == pairs]
    doubts = [_stacked_doubt(reading), "" if layout else _order_doubt(H, G, reading)] if pairs is None else []
    return _with_doubts(reading, _offer(offered[1:]), *doubts)


def usual_readings(H: Hop, G: Hop, order: str | None = None, pairs: int | None = None) -> list[Reading]:
    """The readings within the limits that need no habit."""
    return _within_limits(_find_readings(H, G, order, pairs, usual_only=True))


def likely_readings(H: Hop, G: Hop, pairs: int | None = None) -> list[Reading]:
    """The readings worth offering: within the limits, and at most one step odder than the best."""
    found = _within_limits(_find_readings(H, G, None, pairs)) + (_half_stacked_readings(H, G) if pairs is None else [])
    found = sorted(_unique(found), key=lambda x: x.oddness)
    return [x for x in found if x.oddness <= found[0].oddness + 1]


def _choose_spelled(H: Hop, G: Hop, direct: Hop | None, layout: str, pairs: int | None) -> tuple[Reading, str]:
    marked, layout = layout != strip_marks(layout), strip_marks(layout)
    reading = read_as(H, G, layout, pairs) or (None if pairs else read_as(H, G, layout, shared=True))
    if reading is None or reading.past_limits():
        raise _misfit_error(H, G, layout, pairs, reading)
    if reading.shared and not marked and not reading.has_pair_axes:
        if direct and layout.count("/") < 2:
            axes = find_direct_axes(direct, reading, None)
            reading = replace(reading, layout=f"{'/'.join(split_layout(layout))}/{axes.entry}{axes.grid}")
        stacked = read_as(H, G, layout, reading.pairs)
        return _with_doubts(reading, convention_doubt(reading), _offer([stacked] if stacked else []))
    if marked or reading.shared:
        return reading, ""
    # With one pair, MATLAB stores H{n} and H{k, n} as it stores a row of users.
    bare_cells = all(hop.rank == 2 and hop.variable.kind == "cell" and len(hop.variable.shape) == 2 for hop in (H, G))
    may_be_draws = layout == "rck" or (layout, H.variable.shape) in (
        ("rckn", (1, reading.pairs)),
        ("rcnk", (reading.pairs, 1)),
    )
    if bare_cells and may_be_draws and pairs is None and reading.pairs > 1 and (draws := read_as(H, G, "rc", 1)):
        return _with_doubts(Reading(reading.H, reading.G, "rc"), _offer([draws]))
    # Entries whose last axis has length one fit with and without the letter k.
    if pairs is None and reading.H.grid == reading.G.grid == "k" and (draws := read_as_list_of_draws(H, G, layout)):
        as_users = Reading(reading.H, reading.G, join_layout(reading.H.entry, reading.G.entry))
        return _with_doubts(as_users, _offer([draws]))
    return reading, ""


def _choose_shared(H: Hop, G: Hop, direct: Hop | None, order: str | None) -> tuple[Reading, str] | None:
    """A base station's reading, if the hops have the shapes of `Network`, or if direct links bear it out."""
    if H.rank == G.rank == 4 and not (H.grid or G.grid):
        usual = [read_as(H, G, orders[4], shared=True) for name, orders in _ORDERS.items() if order in (None, name)]
        fitting = _within_limits([reading for reading in usual if reading and reading.pairs > 1])
        rivals = [x for x in likely_readings(H, G) if x.oddness < 2]
        if len(fitting) > 1:
            raise ChannelFileError(f"{H} and {G} can be read in more than one way. {_offer(fitting + rivals)}")
        return _with_doubts(fitting[0], _offer(rivals)) if fitting else None
    if not (direct and (found := shared_readings(H, G, direct, order))):
        return None
    offers = [offer_conventions(reading) for reading in found[:_MAX_OFFERED]]
    if len(found) > 1 and count_oddities(found[0]) == count_oddities(found[1]):
        raise ChannelFileError(f"{H}, {G} and {direct} can be read in more than one way. {' '.join(offers)}")
    return _with_doubts(found[0], convention_doubt(found[0]), *offers[1:], _offer(likely_readings(H, G)[:1]))


def _customary_readings(H: Hop, G: Hop, order: str | None) -> list[Reading]:
    """The readings with both hops in one usual order, and a user in each cell. Programs rely on these.

    Of three axes, the third counts pairs, as in `Network`, unless the relay is too small to make that likely.
    """
    if max(len(H.grid), len(G.grid)) > 1:
        return []
    rank = min(max(H.rank + len(H.grid), G.rank + len(G.grid), 2), 4)
    readings: list[Reading | None] = []
    for letters in [orders[rank] for name, orders in _ORDERS.items() if order in (None, name)]:
        if as_pairs := _read_plainly(H, G, letters):
            third_axis = rank == 3 and not (H.grid or G.grid) and as_pairs.pairs > as_pairs.relay
            as_draws = _read_plainly(H, G, letters.replace("k", "n")) if third_axis else None
            readings += [as_draws] if as_draws and as_pairs.pairs > MAX_PAIRS else [as_pairs, as_draws]
    return _unique(filter(None, readings))


def _read_plainly(H: Hop, G: Hop, letters: str) -> Reading | None:
    up, down = (next(possible_axes(hop, letters)) for hop in (H, G))
    if up is None or down is None:
        return None
    reading = Reading(up, down, join_layout(up.entry, down.entry))
    return reading if reading.fits() and not reading.has_fixed_hop else None


def _half_stacked_readings(H: Hop, G: Hop, order: str | None = None) -> list[Reading]:
    """The readings in which one hop has an axis of pairs, and the other has its users stacked."""
    fewer, more = sorted((H, G), key=lambda hop: hop.rank + len(hop.grid))
    if fewer.rank + len(fewer.grid) + 1 != more.rank + len(more.grid):
        return []
    lengths = sorted({length for length in more.grid + more.shapes[0] if 1 < length <= MAX_PAIRS})
    found = [x for pairs in lengths for x in usual_readings(H, G, order, pairs)]
    return [x for x in found if (x.stacked(x.H) > 1) != (x.stacked(x.G) > 1) and not x.has_fixed_hop]


def _find_readings(H: Hop, G: Hop, order: str | None, pairs: int | None, usual_only: bool = False) -> list[Reading]:
    """The different readings that fit, the more usual first. `order` is one of `NAMED_LAYOUTS`, or None for both."""
    # Without pairs=1, a list of bare matrices holds users.
    choices = [pairs, 1] if pairs is None and 1 in (len(H.grid), len(G.grid)) else [pairs]
    found = []
    for layout, habits in _list_layouts(H, G, order, usual_only):
        readings = [read_as(H, G, layout, option) for option in choices if option == pairs or "k" not in layout]
        readings += [read_as_list_of_draws(H, G, layout)] if pairs is None else []
        found += [replace(reading, habits=habits) for reading in readings if reading]
    return _unique(sorted(found, key=lambda x: (x.oddness, x.has_fixed_hop, [h not in x.habits for h in Habit])))


def _within_limits(readings: list[Reading]) -> list[Reading]:
    return [reading for reading in readings if not reading.past_limits()]


def _unique(readings: Iterable[Reading]) -> list[Reading]:
    """The first of each set of readings that give the same channels."""
    firsts: dict[object, Reading] = {}
    for reading in readings:
        firsts.setdefault(reading.identity, reading)
    return list(firsts.values())


class _Spelling(NamedTuple):
    """The letters of one hop. `others` are those that are not the matrix's, and `z` is their place, from both ends."""

    letters: str
    others: str
    habits: frozenset[Habit]
    z: frozenset[int] = frozenset()


def _list_layouts(H: Hop, G: Hop, order: str | None, usual_only: bool) -> Iterator[tuple[str, frozenset[Habit]]]:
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
            yield join_layout(up.letters, down.letters), habits


def _spellings(hop: Hop, matrix: str, matlab: bool, parts: bool) -> Iterator[_Spelling]:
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


def _complex_spellings(hop: Hop, matrix: str, matlab: bool, rank: int, as_array: bool = False) -> Iterator[_Spelling]:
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


def _with_doubts(reading: Reading, *doubts: str) -> tuple[Reading, str]:
    reasons = " ".join(filter(None, doubts))
    read = f"{reading.H.hop} and {reading.G.hop} were read with {reading}"
    return reading, reasons and f"{read}. {reasons} Setting any of these silences this warning"


def _stacked_doubt(reading: Reading) -> str:
    splits = _offer_splits(reading)
    return f"If the users are stacked in one matrix, set layout={reading.layout} with {splits}." if splits else ""


def _order_doubt(H: Hop, G: Hop, reading: Reading) -> str:
    """What else the file may mean, where the shapes fit a usual order but give an unlikely network."""
    transposed, swapped = (reading.layout.translate(str.maketrans(x, x[::-1])) for x in ("rc", "nk"))
    if reading.relay < reading.sources and (other := read_as(H, G, transposed)):
        return f"If the relay has {other.relay} antennas, the matrices are transposed: set {other}."
    if reading.pairs > reading.relay:
        other = None if H.grid or G.grid else read_as(H, G, swapped)
        advice = f", and set {other} if they are" if other else ""
        return f"That is more pairs than relay antennas: check that pairs and realizations are not swapped{advice}."
    return ""


def _misfit_error(H: Hop, G: Hop, layout: str | None, pairs: int | None, too_large: Reading | None) -> ChannelFileError:
    if too_large:
        cause = f"{too_large.past_limits()}, from {H} and {G} read with {too_large}. {_stacked_doubt(too_large)}"
    else:
        given = " ".join(f"{key}={value}" for key, value in (("layout", layout), ("pairs", pairs)) if value)
        tried = f"do not fit {given}" if given else "fit neither batch-first (nkrc) nor MATLAB (rckn) order"
        rules = ["they must agree on realizations and pairs, and H's rows on G's columns."]
        if pairs:
            rules.append(f"To split stacked users, H's columns and G's rows must be multiples of {pairs}.")
        if layout and "z" in layout:
            rules.append("The axis z must have length 2, in an array of real numbers.")
        cause = f"{H} and {G} {tried}: {' '.join(rules)}"
    stations = [offer_conventions(x) for x in shared_readings(H, G)[:2]]
    cause = " ".join([cause.strip(), *stations]) if pairs is None and not usual_readings(H, G) else cause
    for option in dict.fromkeys([pairs, None]):
        if found := likely_readings(H, G, option):
            return ChannelFileError(f"{cause.strip()} {_offer(found)}")
    return ChannelFileError(f"{cause.strip()} Set layout to one letter for each axis ({LETTERS})")


def _offer(offered: list[Reading]) -> str:
    """A sentence for each reading, with the options that ask for it."""
    sentences = []
    for reading in offered[:_MAX_OFFERED]:
        splits = _offer_splits(reading)
        stacked = f"; for stacked users, with {splits}" if splits else ""
        sentences.append(f"If they hold {reading.meaning}, set {reading}{stacked}.")
    if len(offered) > _MAX_OFFERED:
        sentences.append(f"{len(offered) - _MAX_OFFERED} more fit: python -m torchrelay.inspect lists them.")
    return " ".join(sentences)


def _offer_splits(reading: Reading) -> str:
    return " or ".join(f"pairs={pairs}" for pairs in reading.splits())
