"""Find the variable that a name means."""

import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from math import prod
from typing import NamedTuple

from torchrelay.files.formats.source import NAMELESS
from torchrelay.files.gather import JOINED, NUMBERED, UNKNOWN_FIELDS, as_series, gathered
from torchrelay.files.variables import CONTAINERS, MAX_DEPTH, ChannelFileError, Variable, Variables, struct_variable

_MAX_DESCRIBED = 12
_MAX_NAMED = 60


class NoSuchVariable(ChannelFileError):
    """A name matches no variable, or several."""


class Found(NamedTuple):
    """A variable and its full name. It is `gathered` from several, or taken raw out of Octave's `wrapper`."""

    name: str
    variable: Variable
    gathered: bool = False
    wrapper: bool = False


def find_variable(variables: Variables, name: str, option: str) -> Found:
    """Return the variable that `name` means: inside a struct, in another case or in pieces if need be."""
    found = Found(name, variables[name]) if name in variables else _search(variables, name, option)
    if found.variable.kind == "struct" and (series := as_series(found.variable)):
        return Found(f"{found.name}.{series[0]}", series[1], gathered=True)
    return found


def find_in_own_file(variables: Variables, name: str, option: str, other_names: Iterable[str]) -> Found:
    """In a file of one hop, the variable `name`, or else the only one that may be a channel."""
    try:
        return find_variable(variables, name, option)
    except NoSuchVariable:
        choices = _contents(variables)
        if len(choices) != 1:
            raise
    if _matching(choices, *other_names):
        raise NoSuchVariable(
            f"the file of {name} holds only {choices[0].name}: give the files in the order H, G, "
            f"or set {option}={shlex.quote(choices[0].name)} if it is meant"
        )
    return choices[0]


def all_variables(variables: Variables) -> list[Found]:
    """What a name can choose, without the structs."""
    plain = [found for found in _walk(variables) if found.variable.kind != "struct"]
    # Leave out lists that a name such as d0 or a field such as user(k).power would give.
    return plain + [x for x in _gathered(variables) if x.name.endswith(UNKNOWN_FIELDS) or _holds_arrays(x.variable)]


def namesakes(variables: Variables, found: Found) -> list[Found]:
    """The lists that a top-level variable hides, as a loop's leftover `H` hides `user(k).H`."""
    with suppress(ChannelFileError):
        if not found.gathered and found.name in variables:
            others = {name: x for name, x in variables.items() if x.kind != "cell" and name != found.name}
            inner = [x for x in _walk(others) if x.variable.kind == "list"]
            return [
                x for x in _matching(inner, found.name) + _in_pieces(others, found.name) if x.variable.kind == "list"
            ]
    return []


def completion(variables: Variables, found: Found) -> Found | None:
    """A real variable joined to the imaginary parts beside it, as `H` to `H_imag`."""
    with suppress(ChannelFileError):
        return next((x for x in _gathered(variables) if x.name.startswith(found.name + JOINED)), None)
    return None


def may_be_channel(variable: Variable) -> bool:
    return (variable.kind == "array" and prod(variable.shape) > 1) or variable.kind in CONTAINERS


def by_promise(variables: Iterable[Found]) -> list[Found]:
    """Those first that are most like channels: complex before real, and large before small."""
    return sorted(variables, key=lambda x: (not may_be_channel(x.variable), x.variable.real, -prod(x.variable.shape)))


def _search(variables: Variables, name: str, option: str) -> Found:
    plain = list(_walk(variables))
    matches = _matching(plain, name)
    # The items of a saved list of dicts are named 0.H, 1.H, ..., and mean one list.
    listed_dicts = len(matches) > 1 and all(match.name.partition(".")[0].isdecimal() for match in matches)
    if listed_dicts or not any(may_be_channel(match.variable) or match.name.endswith(name) for match in matches):
        wrappers = {name: variable.wrapper for name, variable in variables.items() if variable.wrapper}
        raw = [found._replace(wrapper=True) for found in _walk(wrappers)] if not matches and "value" in name else []
        matches = _matching(raw, name) or _in_pieces(variables, name) or matches
    if len(matches) == 1:
        return matches[0]
    if matches:
        listed = _listing([*_in_pieces(variables, name), *matches] if not matches[0].gathered else matches)
        raise NoSuchVariable(f"several variables match {name!r}; choose one with {option}. Found {listed}")
    listed = _listing(by_promise(all_variables(variables)))
    raise NoSuchVariable(f"there is no variable {name!r}; choose one with {option}. Found {listed}")


def _contents(variables: Variables) -> list[Found]:
    """What may be the channel in a file of one hop."""
    if (whole := struct_variable(variables)).kind != "struct":
        return [Found(NAMELESS, whole)]
    if len(variables) > 1 and all(map(str.isdecimal, variables)):
        return _in_pieces(variables, NUMBERED)
    plain = [found for found in _walk(variables) if found.variable.kind != "struct"]
    choices = [found for found in plain if may_be_channel(found.variable)] or plain
    # The fields of a struct that is one complex array are not choices of their own.
    names = {found.name for found in choices}
    choices = [found for found in choices if found.name.rpartition(".")[0] not in names]
    from_parts = [x for x in _gathered(variables) if x.variable.kind == "array" and may_be_channel(x.variable)]
    return from_parts if len(choices) == 2 and from_parts and all(x.variable.real for x in choices) else choices


def _holds_arrays(variable: Variable) -> bool:
    with suppress(ChannelFileError):
        if variable.kind == "list" and prod(variable.shape) > 1:
            return may_be_channel(variable.read()[0])
    return variable.kind == "array"


def _listing(variables: list[Found]) -> str:
    described = [f"{found.name}: {found.variable}" for found in variables[:_MAX_DESCRIBED]]
    named = [found.name for found in variables[_MAX_DESCRIBED:_MAX_NAMED]]
    more = f" and {len(variables) - _MAX_NAMED} more" if len(variables) > _MAX_NAMED else ""
    return (", ".join(described + named) or "nothing") + more


def _matching(known: list[Found], *names: str) -> list[Found]:
    wanted = tuple("." + name.strip("/").replace("/", ".") for name in names)
    folded = tuple(name.casefold() for name in wanted)
    known = list({found.name: found for found in known}.values())
    return (
        [found for found in known if f".{found.name}" in wanted]
        or [found for found in known if f".{found.name}".endswith(wanted)]
        or [found for found in known if f".{found.name}".casefold().endswith(folded)]
    )


def _in_pieces(variables: Variables, name: str) -> list[Found]:
    return _matching(_gathered(variables), name, name + NUMBERED, f"{name}_{NUMBERED}")


def _gathered(variables: Variables) -> list[Found]:
    return [Found(name, variable, gathered=True) for name, variable in gathered(variables)]


def _walk(variables: Variables, prefix: str = "", depth: int = 0) -> Iterator[Found]:
    for name, variable in variables.items():
        inner = {}
        if variable.kind == "struct" and depth < MAX_DEPTH:
            inner = variable.read()
            variable = struct_variable(inner)
        yield Found(prefix + name.replace("/", "."), variable)
        yield from _walk(inner, f"{prefix}{name}.", depth + 1)
