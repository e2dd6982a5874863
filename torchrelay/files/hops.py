"""Open a user's files, and find the variable of each hop in them."""

import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice, permutations
from pathlib import Path
from typing import NamedTuple

from torchrelay.files.candidates import candidates
from torchrelay.files.formats.detect import open_variables
from torchrelay.files.formats.source import NAMELESS
from torchrelay.files.names import (
    Found,
    NoSuchVariable,
    all_variables,
    by_promise,
    completion,
    find_in_own_file,
    find_variable,
    may_be_channel,
    namesakes,
)
from torchrelay.files.stored import StoredHop, stored_hop
from torchrelay.files.variables import ChannelFileError, Variables

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_DEFAULT_NAMES = {"h_name": "H", "g_name": "G", "direct_name": "direct"}
_MAX_TRIED = 12
_MAX_OFFERED = 4


class OpenHop(NamedTuple):
    """A hop, and the file that it lies in."""

    path: Path
    variables: Variables
    found: Found
    stored: StoredHop

    def completed(self) -> Found | None:
        """The hop joined to the imaginary parts beside it, if it is real and has such."""
        return completion(self.variables, self.found) if self.stored.real else None


def are_customary(H: OpenHop, G: OpenHop) -> bool:
    """Whether the hops are whole variables of one file, not Octave's HDF5: programs rely on their customary reading."""
    from_octave = any(x.wrapper for x in H.variables.values()) and not (H.found.wrapper and G.found.wrapper)
    whole = (not hop.found.gathered and hop.found.variable.kind in ("array", "cell", "struct") for hop in (H, G))
    return H.path == G.path and all(whole) and not from_octave


def as_paths(path: Paths) -> list[Path]:
    several = isinstance(path, list | tuple)
    paths = list(path) if isinstance(path, list | tuple) else [path]
    named = [Path(os.path.expanduser(x)) for x in paths if isinstance(x, str | os.PathLike)]
    if len(named) < len(paths):
        raise TypeError(f"path must be a string or a path, or a pair of them, got {path!r}")
    if several and len(paths) not in (2, 3):
        raise ValueError(f"path must list the file of H, the file of G and at most that of direct links, got {path!r}")
    return named


@contextmanager
def about(paths: Sequence[Path]) -> Iterator[None]:
    """Say which files an error is about."""
    try:
        yield
    except ChannelFileError as error:
        raise ChannelFileError(f"{' and '.join(map(str, paths))}: {error}") from error.__cause__


@contextmanager
def open_hops(paths: list[Path], names: Mapping[str, str | None]) -> Iterator[list[OpenHop]]:
    """The hop that each option in `names` asks for. Direct links without a file of their own are in that of `H`."""
    for option, name in names.items():
        if not isinstance(name, str | None):
            raise TypeError(f"{option} must be a string, got {name!r}")
    with ExitStack() as stack:
        files, hops = {}, []
        for position, (option, name) in enumerate(names.items()):
            path = paths[position if position < len(paths) else 0]
            with about([path]):
                if path not in files:
                    files[path] = stack.enter_context(open_variables(path))
                found = _find(files[path], option, name, own_file=len(paths) > 1 and paths.count(path) == 1)
                label = _DEFAULT_NAMES[option] if found.name == NAMELESS and not name else found.name
                hops.append(OpenHop(path, files[path], found, stored_hop(label, found.variable)))
        yield hops


def fitting_names(variables: Variables) -> Iterator[tuple[str, str]]:
    """The pairs of variables whose shapes fit as `H` and `G` in a usual order, the more promising first."""
    hops = []
    for found in [x for x in by_promise(all_variables(variables)) if may_be_channel(x.variable)][:_MAX_TRIED]:
        with suppress(ChannelFileError):
            hops.append(stored_hop(found.name, found.variable))
    # Real arrays beside two complex ones are settings or results.
    hops = complex_hops if len(complex_hops := [hop for hop in hops if not hop.real]) > 1 else hops
    for H, G in permutations(hops, 2):
        if _fit(H, G):
            yield H.name, G.name


def seem_swapped(H: OpenHop, G: OpenHop) -> bool:
    """Whether the shapes fit a usual order only if `G` is the first hop, as it is in many papers."""
    return _fit(G.stored, H.stored) and not _fit(H.stored, G.stored)


@contextmanager
def offering_a_swap(H: OpenHop, G: OpenHop) -> Iterator[None]:
    """Add to an error how to exchange the hops, if they seem swapped."""
    try:
        yield
    except ChannelFileError as error:
        if not seem_swapped(H, G):
            raise
        way = f"set {_naming(G.found.name, H.found.name)}" if H.path == G.path else "give the files in the other order"
        raise ChannelFileError(f"{str(error).rstrip('.')}. If {G.stored} is the hop to the relay, {way}") from None


def namesake_doubt(H: OpenHop, G: OpenHop) -> str | None:
    """The warning for a file that also has lists named like both hops."""
    ups = namesakes(H.variables, H.found)
    downs = namesakes(G.variables, G.found) if ups else []
    if not downs:
        return None
    return (
        f"{H.stored} and {G.stored} were read, as with {_naming(H.found.name, G.found.name)}. If the lists beside them "
        f"are meant, set {_naming(ups[0].name, downs[0].name)}. Setting either silences this warning"
    )


def parts_doubt(hop: OpenHop, option: str, customary: bool) -> str | None:
    """The warning for a real hop with imaginary parts beside it. Unless it is `customary`, that is an error."""
    if not (whole := hop.completed()):
        return None
    ways = (
        f"Set {option}={shlex.quote(whole.name)} to join them, "
        f"or {option}={shlex.quote(hop.found.name)} for real channels"
    )
    if not customary:
        raise ChannelFileError(f"{hop.stored} is real, and imaginary parts lie beside it. {ways}")
    return f"{hop.stored} was read as real, though imaginary parts lie beside it. {ways}"


def wrapper_doubt(H: OpenHop, G: OpenHop, layout: str) -> str | None:
    """The warning for arrays that were named by their place in Octave's HDF5 groups."""
    if not (H.found.wrapper or G.found.wrapper):
        return None
    names = (hop.found.name.replace(".value", "") for hop in (H, G))
    return (
        f"{H.stored} and {G.stored} are arrays of Octave's with their axes reversed, so their matrices were read "
        f"transposed. Set {_naming(*names)} to read them as Octave shows them, or layout={layout} to keep this reading"
    )


def _find(variables: Variables, option: str, name: str | None, own_file: bool) -> Found:
    default = _DEFAULT_NAMES[option]
    if own_file and not name:
        return find_in_own_file(variables, default, option, {"H", "G"} - {default})
    if not own_file and not name and list(variables) == [NAMELESS] and variables[NAMELESS].kind != "struct":
        raise ChannelFileError(
            f"the file holds only {variables[NAMELESS]}: give one file for each hop, as path=(file of H, file of G), "
            "or save both in one, as with numpy.savez(path, H=H, G=G)"
        )
    try:
        return find_variable(variables, name or default, option)
    except NoSuchVariable as error:
        wanted = 0 if own_file or option == "direct_name" else _MAX_OFFERED
        if offers := [_naming(*names) for names in islice(fitting_names(variables), wanted)]:
            raise NoSuchVariable(f"{error}. The shapes fit {', or '.join(offers)}") from None
        raise


def _fit(H: StoredHop, G: StoredHop) -> bool:
    return any(not x.reading.past_limits() for x in candidates(H, G, usual_only=True))


def _naming(h_name: str, g_name: str) -> str:
    return f"h_name={shlex.quote(h_name)} g_name={shlex.quote(g_name)}"
