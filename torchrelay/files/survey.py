"""What a user's files hold, and the options with which they can be read."""

from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchrelay.files.candidates import Candidate, likely_candidates
from torchrelay.files.choice import choose_reading
from torchrelay.files.formats.detect import open_variables
from torchrelay.files.hops import about, are_customary, fitting_names, open_hops, seem_swapped
from torchrelay.files.names import Found, all_variables
from torchrelay.files.reading import read_as
from torchrelay.files.variables import ChannelFileError

_MAX_NAMINGS = 4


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
        return _swapped_offers(paths) or _completed_offers(paths) or _offers(paths, {})
    except ChannelFileError:
        if len(paths) > 1:
            raise
        with about(paths), open_variables(paths[0]) as variables:
            namings = list(islice(fitting_names(variables), _MAX_NAMINGS))
        if not namings:
            raise
    return [offer for H, G in namings for offer in _offers(paths, {"h_name": H, "g_name": G})]


def _swapped_offers(paths: list[Path]) -> list[Offer]:
    """If the hops seem swapped, the readings that exchange them, and then any that do not."""
    with open_hops(paths, {"h_name": None, "g_name": None}) as (H, G):
        if not seem_swapped(H, G):
            return []
    found = _offers(paths[::-1], {} if len(paths) > 1 else {"h_name": G.found.name, "g_name": H.found.name})
    with suppress(ChannelFileError):
        found += _offers(paths, {})
    return found


def _completed_offers(paths: list[Path]) -> list[Offer]:
    """If imaginary parts lie beside a real hop, the readings that join them, and then those that do not."""
    options = "h_name", "g_name"
    with open_hops(paths, dict.fromkeys(options)) as hops:
        plain = {option: hop.found.name for option, hop in zip(options, hops, strict=True)}
        wholes = [hop.completed() for hop in hops]
    joined = {option: whole.name for option, whole in zip(options, wholes, strict=True) if whole}
    return _offers(paths, joined) + _offers(paths, {option: plain[option] for option in joined}) if joined else []


def _offers(paths: list[Path], names: dict[str, str]) -> list[Offer]:
    with open_hops(paths, {"h_name": None, "g_name": None, **names}) as (H, G), about(paths):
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
