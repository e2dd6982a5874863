"""Variables that a file holds in pieces: `H_real` and `H_imag`; `H1`, `H2`, ...; the field `H` of `user(k)`."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from torchrelay.files.variables import (
    CONTAINERS,
    MAX_DEPTH,
    ChannelFileError,
    Variable,
    Variables,
    complex_variable,
    opened,
)

NUMBERED = "*"
"""Stands for the number in the name of numbered variables: `H*` is `H1`, `H2`, ..."""
JOINED = "+"
"""Joins a real variable to the imaginary parts beside it: `H+H_imag`."""
UNKNOWN_FIELDS = "?"

_PARTS = {"real": ("imag", "imaginary"), "re": ("im",), "r": ("i",)}
_REAL_NAMES = (
    re.compile(r"(?P<stem>.+?)(?P<joint>[_.]?)(?P<part>real|re|r)(?P<rest>_?\d*)", re.IGNORECASE),
    re.compile(r"(?P<stem>)(?P<part>real|re)(?P<joint>_?)(?P<rest>.+)", re.IGNORECASE),
)
_IMAGINARY_NAMES = (
    re.compile(r"(?P<stem>.+?)[_.]?(imaginary|imag|im|i)", re.IGNORECASE),
    re.compile(r"(imag|im)_?(?P<stem>.+)", re.IGNORECASE),
)


def gathered(variables: Variables, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Variable]]:
    """Every variable that can be put together from others, at any depth, with its full name.

    A container that cannot be searched comes with the reason as its kind.
    """
    whole, completed = _from_parts(variables), list(_with_imaginary_parts(variables))
    whole |= _from_numbered(variables | whole | {real: variable for real, _, variable in completed})
    whole |= {real + JOINED + imag: variable for real, imag, variable in completed}
    yield from ((prefix + name.replace("/", "."), variable) for name, variable in whole.items())
    if depth < MAX_DEPTH:
        for name, variable in (variables | whole).items():
            inside = f"{prefix}{name}.".replace("/", ".")
            if variable.kind == "struct":
                yield from gathered(variable.read(), inside, depth + 1)
            elif variable.kind in CONTAINERS:
                try:
                    fields = _fields_of_entries(variable)
                except ChannelFileError as error:
                    fields = {UNKNOWN_FIELDS: Variable(f"not searched, since {error}")}
                yield from ((inside + field, values) for field, values in fields.items())
                yield from gathered(fields, inside, depth + 1)


def as_series(struct: Variable) -> tuple[str, Variable] | None:
    """The name and the list of a struct's fields, if it holds nothing but `0`, `1`, ... or `user1`, `user2`, ..."""
    fields = struct.read()
    return next((x for x in _from_numbered(fields).items() if x[1].shape == (len(fields),)), None)


def _from_parts(variables: Variables) -> Variables:
    whole = {}
    for name, real in variables.items():
        for match in filter(None, (pattern.fullmatch(name) for pattern in _REAL_NAMES)):
            part, full = match["part"], match["stem"] + match["rest"]
            for word in _PARTS[part.lower()]:
                spellings = (word, word.capitalize(), word.upper())
                names = [name[: match.start("part")] + x + name[match.end("part") :] for x in spellings]
                imag = next((variables[x] for x in names if x in variables), None)
                if imag and full not in variables and (variable := complex_variable(real, imag)):
                    whole[full] = variable
    return whole


def _with_imaginary_parts(variables: Variables) -> Iterator[tuple[str, str, Variable]]:
    """The names of a real `H` and of an `H_imag` beside it, and the two as one."""
    for name, imag in variables.items():
        for match in filter(None, (pattern.fullmatch(name) for pattern in _IMAGINARY_NAMES)):
            if match["stem"] in variables and (variable := complex_variable(variables[match["stem"]], imag)):
                yield match["stem"], name, variable


def _from_numbered(variables: Variables) -> Variables:
    series: dict[str, list[tuple[int, Variable]]] = defaultdict(list)
    for name, variable in variables.items():
        if match := re.fullmatch(r"(.*?)([0-9]{1,9})", name):
            series[match[1]].append((int(match[2]), variable))
    whole = {}
    for stem, members in series.items():
        numbers, entries = zip(*sorted(members, key=lambda member: member[0]), strict=True)
        if numbers in (tuple(range(len(numbers))), tuple(range(1, len(numbers) + 1))):
            whole[stem + NUMBERED] = Variable("list", (len(entries),), partial(list, entries))
        else:
            shown = ", ".join(map(str, numbers[:12])) + ", ..." * (len(numbers) > 12)
            whole[stem + NUMBERED] = Variable(f"variables numbered {shown}, and not from 0 or 1 without a gap")
    return whole


def _fields_of_entries(container: Variable, depth: int = 0) -> Variables:
    """For a container of structs, or of such containers, each of their fields as a container."""
    structs = []
    for entry in map(opened, container.read()):
        if entry.kind == "struct":
            structs.append(entry.read())
        elif entry.kind in CONTAINERS and depth < MAX_DEPTH:
            structs.append(_fields_of_entries(entry, depth + 1) or _fields_of_tuple(entry))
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
