"""What a user's files hold, and the options with which they can be read."""

from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchrelay.files.candidates import Candidate, likely_candidates
from torchrelay.files.choice import choose_reading
from torchrelay.files.formats.detect import open_variables
from torchrelay.files.hops import OpenHop, about, are_customary, fitting_names, open_hops, seem_swapped
from torchrelay.files.names import Found, all_variables
from torchrelay.files.reading import read_as
from torchrelay.files.variables import ChannelFileError

_MAX_NAMINGS = 4
_UNNAMED = {"h_name": None, "g_name": None}


class Offer(NamedTuple):
    """A reading, and the arguments of `load_channels` that ask for it. The `default` one needs no options."""

    candidate: Candidate
    paths: list[Path]
    options: dict[str, str | int]
    default: bool


def contents(path: Path) -> list[Found]:
    with about([path]), open_variables(path) as variables:
        return all_variables(variables)


def offers(paths: list[Path]) -> list[Offer]:
    """The readings of `H` and `G`, or else of the variables whose shapes fit. Raises the cause if there are none."""
    try:
        with open_hops(paths, _UNNAMED) as (H, G):
            return _swapped_offers(paths, H, G) or _completed_offers(paths, H, G) or _offers(paths, H, G, {})
    except ChannelFileError:
        if len(paths) > 1:
            raise
        with about(paths), open_variables(paths[0]) as variables:
            namings = list(islice(fitting_names(variables), _MAX_NAMINGS))
        if not namings:
            raise
    return [offer for up, down in namings for offer in _named_offers(paths, {"h_name": up, "g_name": down})]


def _swapped_offers(paths: list[Path], H: OpenHop, G: OpenHop) -> list[Offer]:
    """If the hops seem swapped, the readings that exchange them, and then any that do not."""
    if not seem_swapped(H, G):
        return []
    found = _named_offers(paths[::-1], {} if len(paths) > 1 else {"h_name": G.found.name, "g_name": H.found.name})
    with suppress(ChannelFileError):
        found += _offers(paths, H, G, {})
    return found


def _completed_offers(paths: list[Path], H: OpenHop, G: OpenHop) -> list[Offer]:
    """If imaginary parts lie beside a real hop, the readings that join them, and then those that do not."""
    hops = {"h_name": H, "g_name": G}
    joined = {option: whole.name for option, hop in hops.items() if (whole := hop.completed())}
    plain = {option: hops[option].found.name for option in joined}
    return _named_offers(paths, joined) + _named_offers(paths, plain) if joined else []


def _named_offers(paths: list[Path], names: dict[str, str]) -> list[Offer]:
    with open_hops(paths, _UNNAMED | names) as (H, G):
        return _offers(paths, H, G, names)


def _offers(paths: list[Path], H: OpenHop, G: OpenHop, names: dict[str, str]) -> list[Offer]:
    with about(paths):
        found, default = likely_candidates(H.stored, G.stored), None
        try:
            default = choose_reading(H.stored, G.stored, None, None, are_customary(H, G))
        except ChannelFileError:
            if not found:
                raise
    listed = []
    for candidate in found:
        reading = candidate.reading
        is_default = default is not None and not names and reading.identity == default.reading.identity
        listed.append(Offer(candidate, paths, {**names, **reading.options}, is_default))
        for pairs in [] if candidate.habits else reading.splits():
            if split := read_as(H.stored, G.stored, reading.layout, pairs):
                listed.append(Offer(Candidate(split), paths, {**names, **split.options}, False))
    return listed
