"""Find the variable that a name means.

It may lie inside structs, or be gathered from pieces: `H_real` and `H_imag`; `H1`, `H2`, ...; the field `H` of
`user(k)`. In a name, `*` stands for a running number, and `H+H_imag` joins a real variable to its imaginary parts.
One entry of a container is `ds{1}` or `user(1)` as in MATLAB, or `ds[0]` as in Python.
"""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from torchrelay.files.variables import (
    CONTAINERS,
    MAX_DEPTH,
    NAMELESS,
    ChannelFileError,
    Variable,
    Variables,
    complex_variable,
    open_struct,
    struct_variable,
)

_MAX_DESCRIBED = 12
_MAX_NAMED = 60
_MAX_INDEXED = 4
_INDEX = re.compile(r"([{(\[]) *([0-9]{1,9}(?: *, *[0-9]{1,9})*) *[})\]]")
_REAL_WORDS = {"imaginary": "real", "imag": "real", "im": "re", "i": "r"}
_IMAGINARY_NAMES = (
    re.compile(r"(?P<stem>.+?)[_.]?(?P<part>imaginary|imag|im|i)(?P<rest>_?\d*)", re.IGNORECASE | re.ASCII),
    re.compile(r"(?P<stem>)(?P<part>imaginary|imag|im)_?(?P<rest>.+)", re.IGNORECASE | re.ASCII),
)


class NoSuchVariable(ChannelFileError):
    """A name matches no variable, or several."""


class Found(NamedTuple):
    """A variable and its full name. It is `gathered` from several, or taken raw out of Octave's `wrapper`."""

    name: str
    variable: Variable
    gathered: bool = False
    wrapper: bool = False


def find_variable(variables: Variables, name: str, option: str) -> Found:
    """Return the variable that `name` means. A struct of nothing but `0`, `1`, ... or `user1`, ... is a list."""
    found = _look_up(variables, name, option)
    fields = found.variable.read() if found.variable.kind == "struct" else {}
    for stem, series in _join_numbered(fields).items():
        if series.shape == (len(fields),):
            return Found(f"{found.name}.{stem}", series, gathered=True)
    return found


def find_in_own_file(variables: Variables, name: str, option: str, other_names: Iterable[str]) -> Found:
    """In a file of one hop, the variable `name`, or else the only one that may be a channel."""
    try:
        return find_variable(variables, name, option)
    except NoSuchVariable:
        choices = _list_choices(variables)
        if len(choices) != 1:
            raise
    if _match(choices, *other_names):
        raise NoSuchVariable(
            f"the file of {name} holds only {choices[0].name}: give the files in the order H, G, "
            f"or set {option}={shlex.quote(choices[0].name)} if it is meant"
        )
    return choices[0]


def list_variables(variables: Variables) -> list[Found]:
    """What a name can choose, without the structs. Likely channels come first: complex ones, and then large ones."""
    plain = [found for found in _walk(variables) if found.variable.kind != "struct"]
    # Leave out lists that a name such as d0 or a field such as user(k).power would give.
    listed = plain + [x for x in _gather(variables) if x.name.endswith("?") or _holds_arrays(x.variable)]
    return sorted(listed, key=lambda x: (not may_be_channel(x.variable), x.variable.real, -prod(x.variable.shape)))


def list_entries(variables: Variables) -> list[Found]:
    """What a name can choose inside the entries of short cells, as where there is a cell for each hop."""
    entries = {}
    for name, cell, *_ in _walk(variables):
        if cell.kind == "cell" and 1 < prod(cell.shape) == max(cell.shape) <= _MAX_INDEXED:
            with suppress(ChannelFileError):
                for place, entry in enumerate(cell.read()):
                    entries[f"{name}[{place}]" if len(cell.shape) == 1 else f"{name}{{{place + 1}}}"] = entry
    return list_variables(entries)


def find_hidden_list(variables: Variables, found: Found) -> Found | None:
    """A list that a top-level variable hides, as a loop's leftover `H` hides `user(k).H`."""
    with suppress(ChannelFileError):
        if not found.gathered and found.name in variables:
            others = {name: x for name, x in variables.items() if x.kind != "cell" and name != found.name}
            inner = _match([x for x in _walk(others) if x.variable.kind == "list"], found.name)
            return next((x for x in inner + _match_gathered(others, found.name) if x.variable.kind == "list"), None)
    return None


def find_completed(variables: Variables, found: Found) -> Found | None:
    """A real variable joined to the imaginary parts beside it, as `H` to `H_imag`."""
    with suppress(ChannelFileError):
        return next((x for x in _gather(variables) if x.name.startswith(f"{found.name}+")), None)
    return None


def may_be_channel(variable: Variable) -> bool:
    return (variable.kind == "array" and prod(variable.shape) > 1) or variable.kind in CONTAINERS


def _look_up(variables: Variables, name: str, option: str, start: int = 0) -> Found:
    """The variable with this very name, or else what the name's first index after `start` leads to."""
    try:
        return Found(name, variables[name]) if name in variables else _search(variables, name, option)
    except NoSuchVariable:
        if not (index := _INDEX.search(name, start)):
            raise
    head = name[: index.start()]
    parent = _look_up(variables, head, option, start) if head else Found("", Variable("struct", (), lambda: variables))
    places = [int(number) - (index[1] != "[") for number in index[2].split(",")]
    label = parent.name + index[0]
    if not (entry := _take_entry(parent.variable, places, by_key=index[1] == "[" or not head)):
        raise NoSuchVariable(
            f"there is no {label} in {parent.name or 'the file'}: {parent.variable}. An index chooses one entry of a "
            "cell array, a struct array or a saved list, and counts from 1 in {} and (), and from 0 in []"
        )
    return _look_up({label: entry}, label + name[index.end() :], option, len(label))._replace(gathered=True)


def _take_entry(parent: Variable, places: list[int], by_key: bool) -> Variable | None:
    def take(container: Variable) -> Variable | None:
        entries: list[Variable] = container.read()
        with suppress(ValueError):  # As in MATLAB, one index runs down the columns.
            position = np.unravel_index(places[0], container.shape, "F") if len(places) == 1 else places
            return entries[int(np.ravel_multi_index(tuple(position), container.shape))]
        return None

    fields: Variables = parent.read() if parent.kind == "struct" else {}
    if fields and all(field.kind == "list" for field in fields.values()):  # A struct array, stored field by field.
        entries = {name: entry for name, field in fields.items() if (entry := take(field))}
        return struct_variable(entries) if entries else None
    if fields and by_key:
        return fields.get(",".join(map(str, places)))
    return take(parent) if parent.kind in ("cell", "struct array") else None


def _search(variables: Variables, name: str, option: str) -> Found:
    plain = list(_walk(variables))
    matches = _match(plain, name)
    # The items of a saved list of dicts are named 0.H, 1.H, ..., and mean one list.
    listed_dicts = len(matches) > 1 and all(match.name.partition(".")[0].isdecimal() for match in matches)
    if listed_dicts or not any(may_be_channel(match.variable) or match.name.endswith(name) for match in matches):
        wrappers = {name: variable.wrapper for name, variable in variables.items() if variable.wrapper}
        raw = [found._replace(wrapper=True) for found in _walk(wrappers)] if not matches and "value" in name else []
        matches = _match(raw, name) or _match_gathered(variables, name) or matches
    if len(matches) == 1:
        return matches[0]
    if matches:
        listed = _describe([*_match_gathered(variables, name), *matches] if not matches[0].gathered else matches)
        raise NoSuchVariable(f"several variables match {name!r}; choose one with {option}. Found {listed}")
    listed = _describe(list_variables(variables))
    raise NoSuchVariable(f"there is no variable {name!r}; choose one with {option}. Found {listed}")


def _list_choices(variables: Variables) -> list[Found]:
    """What may be the channel in a file of one hop."""
    if (whole := struct_variable(variables)).kind != "struct":
        return [Found(NAMELESS, whole)]
    if len(variables) > 1 and all(map(str.isdecimal, variables)):
        return _match_gathered(variables, "*")
    plain = [found for found in _walk(variables) if found.variable.kind != "struct"]
    choices = [found for found in plain if may_be_channel(found.variable)] or plain
    # The fields of a struct that is one complex array are not choices of their own.
    names = {found.name for found in choices}
    choices = [found for found in choices if found.name.rpartition(".")[0] not in names]
    from_parts = [x for x in _gather(variables) if x.variable.kind == "array" and may_be_channel(x.variable)]
    return from_parts if len(choices) == 2 and from_parts and all(x.variable.real for x in choices) else choices


def _holds_arrays(variable: Variable) -> bool:
    with suppress(ChannelFileError):
        if variable.kind == "list" and prod(variable.shape) > 1:
            return may_be_channel(variable.read()[0])
    return variable.kind == "array"


def _describe(variables: list[Found]) -> str:
    described = [f"{found.name}: {found.variable}" for found in variables[:_MAX_DESCRIBED]]
    named = [found.name for found in variables[_MAX_DESCRIBED:_MAX_NAMED]]
    more = f" and {len(variables) - _MAX_NAMED} more" if len(variables) > _MAX_NAMED else ""
    return (", ".join(described + named) or "nothing") + more


def _match(known: Iterable[Found], *names: str) -> list[Found]:
    """The variables with one of these full names, or else with that ending, or else with it in another case."""
    wanted = tuple("." + name.strip("/").replace("/", ".") for name in names)
    folded = tuple(name.casefold() for name in wanted)
    known = list({found.name: found for found in known}.values())
    return (
        [found for found in known if f".{found.name}" in wanted]
        or [found for found in known if f".{found.name}".endswith(wanted)]
        or [found for found in known if f".{found.name}".casefold().endswith(folded)]
    )


def _match_gathered(variables: Variables, name: str) -> list[Found]:
    return _match(_gather(variables), name, f"{name}*", f"{name}_*")


def _walk(variables: Variables, prefix: str = "", depth: int = 0) -> Iterator[Found]:
    for name, variable in variables.items():
        inner = {}
        if variable.kind == "struct" and depth < MAX_DEPTH:
            inner = variable.read()
            variable = struct_variable(inner)
        yield Found(prefix + name.replace("/", "."), variable)
        yield from _walk(inner, f"{prefix}{name}.", depth + 1)


def _gather(variables: Variables, prefix: str = "", depth: int = 0) -> Iterator[Found]:
    """Every variable that can be put together from others. A container that cannot be searched has the field `?`."""
    whole = dict(_join_parts(variables))
    whole |= _join_numbered(variables | {name.rpartition("+")[0] or name: x for name, x in whole.items()})
    yield from (Found(prefix + name.replace("/", "."), variable, gathered=True) for name, variable in whole.items())
    for name, variable in (variables | whole).items() if depth < MAX_DEPTH else ():
        inside = f"{prefix}{name}.".replace("/", ".")
        if variable.kind == "struct":
            yield from _gather(variable.read(), inside, depth + 1)
        elif variable.kind in CONTAINERS:
            try:
                fields = _join_fields(variable)
            except ChannelFileError as error:
                fields = {"?": Variable(f"not searched, since {error}")}
            yield from (Found(inside + field, values, gathered=True) for field, values in fields.items())
            yield from _gather(fields, inside, depth + 1)


def _join_parts(variables: Variables) -> Iterator[tuple[str, Variable]]:
    """`H_real` and `H_imag` as `H`. A real `H` and an `H_imag` beside it are `H+H_imag`."""
    for name, imag in variables.items():
        for match in filter(None, (pattern.fullmatch(name) for pattern in _IMAGINARY_NAMES)):
            whole, word = match["stem"] + match["rest"], _REAL_WORDS[match["part"].lower()]
            if whole in variables:
                real, whole = variables[whole], f"{whole}+{name}"
            else:
                before, after = name[: match.start("part")], name[match.end("part") :]
                names = (before + spelling + after for spelling in (word, word.capitalize(), word.upper()))
                real = next((variables[x] for x in names if x in variables), Variable("missing"))
            if variable := complex_variable(real, imag):
                yield whole, variable


def _join_numbered(variables: Variables) -> Variables:
    series: dict[str, list[tuple[int, Variable]]] = defaultdict(list)
    for name, variable in variables.items():
        if match := re.fullmatch(r"(.*?)([0-9]{1,9})", name):
            series[match[1]].append((int(match[2]), variable))
    whole = {}
    for stem, members in series.items():
        numbers, entries = zip(*sorted(members, key=lambda member: member[0]), strict=True)
        if numbers in (tuple(range(len(numbers))), tuple(range(1, len(numbers) + 1))):
            whole[f"{stem}*"] = Variable("list", (len(entries),), partial(list, entries))
        else:
            shown = ", ".join(map(str, numbers[:12])) + ", ..." * (len(numbers) > 12)
            whole[f"{stem}*"] = Variable(f"variables numbered {shown}, and not from 0 or 1 without a gap")
    return whole


def _join_fields(container: Variable, depth: int = 0) -> Variables:
    """For a container of structs, or of such containers, each of their fields as a container."""
    structs = []
    for entry in map(open_struct, container.read()):
        if entry.kind == "struct":
            structs.append(entry.read())
        elif entry.kind in CONTAINERS and depth < MAX_DEPTH:
            structs.append(_join_fields(entry, depth + 1) or _fields_of_tuple(entry))
        else:
            return {}
        if not structs[-1]:
            return {}
    missing = Variable("a struct without that field")
    return {
        name: Variable("list", container.shape, partial(list, [struct.get(name, missing) for struct in structs]))
        for name in next(iter(structs), ())
    }


def _fields_of_tuple(entry: Variable) -> Variables:
    """A data set is often a list of tuples `(H, G)`."""
    is_tuple = (entry.kind, entry.shape) == ("cell", (2,))
    return {str(position): item for position, item in enumerate(entry.read())} if is_tuple else {}
