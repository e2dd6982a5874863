"""Readings in which one hop is a base station's channel, which all users share.

Papers on surfaces and repeaters store that channel as one matrix, a vector for each user, and the direct links as
vectors too. Some write the downlink as `(h_k^H Theta H + d_k^H) w`, and some with plain transposes. The file does not
tell which, so nothing is conjugated unless the layout says so, and a layout that does not say gets a warning.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

from torchrelay.files.layout import NAMED_LAYOUTS, Reading, find_direct_axes, read_as, split_layout
from torchrelay.files.variables import ChannelFileError, Hop

# The matrices of the users: vectors as columns or as rows, or a matrix each. `a` is the relay's antenna axis.
_USERS = {"batch_first": ("ak", "ka", "krc", "kcr"), "matlab": ("ak", "ka", "rck", "crk")}


def shared_readings(H: Hop, G: Hop, direct: Hop | None = None, order: str | None = None) -> list[Reading]:
    """The downlinks and uplinks that fit, the more likely first. With `direct`, their layouts have three parts."""
    found: dict[object, Reading] = {}
    for layout, direct_layouts in _list_layouts(H, G, direct, order):
        reading = read_as(H, G, layout, shared=True)
        if not reading or reading.past_limits() or "k" not in reading.users.entry + reading.users.grid:
            continue
        if direct is None and reading.pairs > 1:  # One user without direct links is just a pair.
            found.setdefault(reading.identity, reading)
        if direct is None:
            continue
        for letters in direct_layouts:
            with suppress(ChannelFileError):
                find_direct_axes(direct, reading, letters)
                found.setdefault(reading.identity, replace(reading, layout=f"{layout}/{letters}"))
    return sorted(found.values(), key=count_oddities)


def count_oddities(reading: Reading) -> int:
    """How unlikely the network is. As a rule the surface is the largest, and the station outnumbers its users."""
    downlink = reading.users is reading.G
    station, user = (reading.sources, reading.destinations) if downlink else (reading.destinations, reading.sources)
    users = reading.pairs * user
    return 4 * (reading.relay < max(station, reading.pairs)) + 2 * (station < users) + reading.has_fixed_hop


def list_conventions(reading: Reading) -> list[Reading]:
    """The reading with its values as stored, and then with conjugate transposes if it transposes anything."""
    parts = split_layout(reading.layout)
    turned = ["cr" in part or "r" not in part for part in parts]
    if not any(turned):
        return [replace(reading, layout=f"{reading.layout}T")]
    return [
        replace(reading, layout="/".join(x + mark * on for x, on in zip(parts, turned, strict=True))) for mark in "TH"
    ]


def offer_conventions(reading: Reading) -> str:
    """A sentence with the options for each convention."""
    plain, *conjugated = list_conventions(reading)
    other = "".join(f", or layout={x.layout} for conjugate transposes" for x in conjugated)
    return f"If they hold {reading.meaning}, set {plain}{other}."


def convention_doubt(reading: Reading) -> str:
    """Which signal the reading stands for, and how to ask for the other."""
    plain, *conjugated = list_conventions(reading)
    said = f"That is {reading.meaning}. Nothing was conjugated, as with layout={plain.layout}"
    if not conjugated:
        return f"{said}."
    channel = "h_k^{0} Theta H + d_k^{0}" if reading.users is reading.G else "H^{0} Theta h_k + d_k"
    return (
        f"{said}, so user k has the channel {channel.format('T')}. If the file's source writes conjugate transposes, "
        f"as in {channel.format('H')}, set layout={conjugated[0].layout}."
    )


def _list_layouts(H: Hop, G: Hop, direct: Hop | None, order: str | None) -> Iterator[tuple[str, list[str]]]:
    """Layouts of the hops, each with those of the direct links: stored like the users' hop, or else transposed."""
    for name, downlink, station in product([order] if order else NAMED_LAYOUTS, (True, False), ("rc", "cr")):
        relay, user = ("c", "k") if downlink else ("r", "j")
        for users in (letters.replace("a", relay) for letters in _USERS[name]):
            up, down = (station, users) if downlink else (users, station)
            up, down = _add_draws(H, up, name), _add_draws(G, down, name)
            if (H if downlink else G).grid or not (up and down):
                continue
            links = users.replace("k", user)
            turned = links[::-1] if len(links) == 2 else links.translate(str.maketrans("rc", "cr"))
            yield f"{up}/{down}", [x for own in (links, turned) if direct and (x := _add_draws(direct, own, name))]


def _add_draws(hop: Hop, letters: str, order: str) -> str:
    """The letters, with `n` if the hop has one more axis. Empty if it has any other number."""
    with_draws = letters + "n" if order == "matlab" else "n" + letters
    return {len(letters): letters, len(with_draws): with_draws}.get(hop.rank + len(hop.grid), "")
