"""Choose how to read two hops. Where several readings fit, refuse, or take the customary one and doubt it."""

from typing import NamedTuple

from torchrelay.files.candidates import Candidate, Habit, candidates, different, half_stacked, likely_candidates
from torchrelay.files.layout import LETTERS, NAMED_LAYOUTS, meanings
from torchrelay.files.reading import Reading, as_list_of_draws, joined, read_as
from torchrelay.files.stored import StoredHop
from torchrelay.files.variables import ChannelFileError
from torchrelay.utils.checks import MAX_PAIRS

# The two usual orders, by the number of axes.
_ORDERS = {"batch_first": {2: "rc", 3: "krc", 4: "nkrc"}, "matlab": {2: "rc", 3: "rck", 4: "rckn"}}
_MAX_OFFERED = 12


class Choice(NamedTuple):
    """A reading, and the warning that goes with it."""

    reading: Reading
    doubt: str | None = None


def choose_reading(H: StoredHop, G: StoredHop, layout: str | None, pairs: int | None, by_custom: bool) -> Choice:
    """Return the reading that the options and the shapes leave. `by_custom` lets the customary one win a tie."""
    if layout is not None and layout not in NAMED_LAYOUTS:
        return _as_spelled(H, G, layout, pairs)
    fitting = candidates(H, G, layout, pairs)
    found = [x for x in fitting if not x.reading.past_limits()]
    customary = _customary(H, G, layout) if pairs is None else []
    allowed = [Candidate(reading) for reading in customary if not reading.past_limits()]
    usual = different([*allowed, *(x for x in found if not x.habits)])
    usual = [x for x in usual if x.reading.is_split] or usual
    if not usual:
        too_large = customary or [x.reading for x in fitting if not x.habits]
        raise _no_fit(H, G, layout, pairs, too_large[0] if too_large else None)

    reading = usual[0].reading
    # A hop that seems fixed may only have lost its antenna axis, or have its users stacked.
    likely = [{Habit.PARTS}, {Habit.SQUEEZED}] if reading.has_fixed_hop else [{Habit.PARTS}]
    stacked = half_stacked(H, G, layout) if reading.has_fixed_hop and pairs is None else []
    rivals = different([*usual, *(x for x in found if x.habits in likely), *stacked])
    squeezed = [x for x in found if x.habits == {Habit.SQUEEZED} and pairs is None and not x.reading.has_fixed_hop]
    offered = different([*rivals, *squeezed])
    if len(rivals) > 1 and not (by_custom and len(allowed) == 1):
        raise ChannelFileError(f"{H} and {G} can be read in more than one way. {_offers(offered)}")
    doubts = [_offers([*offered[1:], *(_unsplit(H, G, layout, pairs) if reading.is_split else [])])]
    if pairs is None:
        doubts += [_stacked_doubt(reading), _order_doubt(H, G, reading) if layout is None else ""]
    return _choice(H, G, reading, doubts)


def _as_spelled(H: StoredHop, G: StoredHop, layout: str, pairs: int | None) -> Choice:
    reading = read_as(H, G, layout, pairs)
    if reading is None or reading.past_limits():
        raise _no_fit(H, G, layout, pairs, reading)
    # With one pair, MATLAB stores H{n} and H{k, n} as it stores a row of users.
    bare_cells = all(hop.rank == 2 and hop.variable.kind == "cell" and len(hop.variable.shape) == 2 for hop in (H, G))
    may_be_draws = layout == "rck" or (layout, H.variable.shape) in (
        ("rckn", (1, reading.pairs)),
        ("rcnk", (reading.pairs, 1)),
    )
    if bare_cells and may_be_draws and pairs is None and reading.pairs > 1 and (draws := read_as(H, G, "rc", 1)):
        return _choice(H, G, Reading(reading.H, reading.G, "rc"), [_offers([Candidate(draws)])])
    # Entries whose last axis has length one fit with and without the letter k.
    if pairs is None and reading.H.grid == reading.G.grid == "k" and (draws := as_list_of_draws(H, G, layout)):
        as_users = Reading(reading.H, reading.G, joined(reading.H.entry, reading.G.entry))
        return _choice(H, G, as_users, [_offers([Candidate(draws)])])
    return Choice(reading)


def _customary(H: StoredHop, G: StoredHop, order: str | None) -> list[Reading]:
    """The readings with both hops in one usual order, and a user in each cell. Programs rely on these.

    Of three axes, the third counts pairs, as in `Network`, unless the relay is too small to make that likely.
    """
    if max(len(H.grid), len(G.grid)) > 1:
        return []
    rank = min(max(H.rank + len(H.grid), G.rank + len(G.grid), 2), 4)
    readings = []
    for letters in [orders[rank] for name, orders in _ORDERS.items() if order in (None, name)]:
        if (as_pairs := _plainly(H, G, letters)) is None:
            continue
        third_axis = rank == 3 and not (H.grid or G.grid) and as_pairs.pairs > as_pairs.relay
        as_draws = _plainly(H, G, letters.replace("k", "n")) if third_axis else None
        readings += (
            [as_pairs] if as_draws is None else [as_draws] if as_pairs.pairs > MAX_PAIRS else [as_pairs, as_draws]
        )
    return [x.reading for x in different(map(Candidate, readings))]


def _plainly(H: StoredHop, G: StoredHop, letters: str) -> Reading | None:
    up, down = (next(meanings(hop, letters)) for hop in (H, G))
    if up is None or down is None:
        return None
    reading = Reading(up, down, joined(up.entry, down.entry))
    return reading if reading.fits() and not reading.has_fixed_hop else None


def _unsplit(H: StoredHop, G: StoredHop, order: str | None, pairs: int | None) -> list[Candidate]:
    """The readings in which an axis counts these pairs already."""
    found = candidates(H, G, order, usual_only=True)
    return [x for x in found if x.reading.pairs == pairs and not x.reading.past_limits()]


def _stacked_doubt(reading: Reading) -> str:
    splits = _splits(reading)
    return f"If the users are stacked in one matrix, set layout={reading.layout} with {splits}." if splits else ""


def _order_doubt(H: StoredHop, G: StoredHop, reading: Reading) -> str:
    """What else the file may mean, where the shapes fit a usual order but give an unlikely network."""
    transposed, swapped = (reading.layout.translate(str.maketrans(x, x[::-1])) for x in ("rc", "nk"))
    if reading.relay < reading.sources and (other := read_as(H, G, transposed)):
        return f"If the relay has {other.relay} antennas, the matrices are transposed: set {other}."
    if reading.pairs > reading.relay:
        other = None if H.grid or G.grid else read_as(H, G, swapped)
        advice = f", and set {other} if they are" if other else ""
        return f"That is more pairs than relay antennas: check that pairs and realizations are not swapped{advice}."
    return ""


def _choice(H: StoredHop, G: StoredHop, reading: Reading, doubts: list[str]) -> Choice:
    if not any(doubts):
        return Choice(reading)
    reasons = " ".join(filter(None, doubts))
    return Choice(
        reading, f"{H} and {G} were read with {reading}. {reasons} Setting any of these silences this warning"
    )


def _no_fit(
    H: StoredHop, G: StoredHop, layout: str | None, pairs: int | None, too_large: Reading | None
) -> ChannelFileError:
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
    for option in dict.fromkeys([pairs, None]):
        if found := likely_candidates(H, G, option):
            return ChannelFileError(f"{cause.strip()} {_offers(found)}")
    return ChannelFileError(f"{cause.strip()} Set layout to one letter for each axis ({LETTERS})")


def _offers(offered: list[Candidate]) -> str:
    """A sentence for each reading, with the options that ask for it."""
    sentences = []
    for candidate in offered[:_MAX_OFFERED]:
        splits = _splits(candidate.reading)
        stacked = f"; for stacked users, with {splits}" if splits else ""
        sentences.append(f"If they hold {candidate.meaning}, set {candidate.reading}{stacked}.")
    if len(offered) > _MAX_OFFERED:
        sentences.append(f"{len(offered) - _MAX_OFFERED} more fit: python -m torchrelay.inspect lists them.")
    return " ".join(sentences)


def _splits(reading: Reading) -> str:
    return " or ".join(f"pairs={pairs}" for pairs in reading.splits())
