"""Group a group of keys: checking it against its `_target_`, and taking over a folder's values where it is unset."""

import dataclasses
import inspect
import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, Generic, NamedTuple, TypeVar

from torchrelay.experiments.config import schema
from torchrelay.experiments.errors import unknown
from torchrelay.experiments.results.settings import Values, as_stored, without

T = TypeVar("T")


@dataclass(frozen=True)
class Group(Generic[T]):
    """A group of keys, checked. `read_group` fills in `implied` and `kept`.

    Attributes:
        value: The typed value that they give.
        in_effect: All the group's keys, with defaults filled in.
        defaults: The default of each key whose value a folder may supply.
        prefixes: What the group's keys start with in `BEFORE_THE_KEY_EXISTED`.
        may_change: The keys that do not decide the numbers. No folder records or supplies them.
        implied: What a folder that does not record a key was run with.
        kept: The values that the folder supplied in place of others.
    """

    value: T
    in_effect: Values
    defaults: Values
    prefixes: tuple[str, ...]
    may_change: tuple[str, ...] = ()
    implied: Values = field(default_factory=dict)
    kept: Values = field(default_factory=dict)

    @property
    def recorded(self) -> dict[str, Any]:
        return as_stored(without(self.in_effect, *self.may_change))


def read_group(
    read: Callable[[Values], Group[T]],
    given: Values,
    stored: Values | None,
    keys_set: Collection[str],
    whole: bool = True,
) -> Group[T]:
    """Read the `given` keys, with a folder's `stored` values for those not in `keys_set`, so a run goes on as it began.

    A key that is set stays as it is, and the folder refuses the job later if it differs. `whole` is false where
    `stored` is only what a new curve inherits, so that a key's absence says nothing about its value.
    """
    kept: dict[str, Any] = {}
    while True:  # One key's default may follow another key, as the relay's noise does.
        keys = {**given, **kept}
        group = read(keys)
        recorded, implied = group.recorded, _implied_values(group, keys)
        folder = {}
        if stored is not None and stored.get("_target_") == given.get("_target_"):
            folder = {**(implied if whole else {}), **stored}
        more = {
            key: value
            for key, value in without(folder, *keys_set, *kept, *group.may_change).items()
            if key in group.defaults and (key not in recorded or recorded[key] != value) and _is_inert(value)
        }
        if not more:
            return replace(group, in_effect=as_stored(group.in_effect), implied=implied, kept=kept)
        kept |= more


def _implied_values(group: Group[Any], given: Values) -> dict[str, Any]:
    defaults, implied = as_stored(group.defaults), group.recorded
    implied |= {key: defaults.get(key) for key, value in given.items() if defaults.get(key) != value}
    for prefix in group.prefixes:
        earlier = as_stored(schema.BEFORE_THE_KEY_EXISTED).items()
        implied |= {key.removeprefix(prefix): value for key, value in earlier if key.startswith(prefix)}
    return {key: implied[key] for key in group.recorded}


def _is_inert(value: Any) -> bool:
    """False for what Hydra would import or evaluate: a folder from someone else must not choose the code to run."""
    text = json.dumps(value)
    return '"_target_"' not in text and "${" not in text


class Target(NamedTuple):
    """A class or function, and the keywords that the config gives it."""

    call: Callable[..., Any]
    options: Values

    def arguments(self) -> list[str]:
        """The names of its arguments, and of the options that it takes as `**keywords`."""
        return [*inspect.signature(self.call).parameters, *self.options]

    def defaults(self) -> dict[str, Any]:
        """The defaults of its arguments, where they are plain values."""
        defaults = {name: parameter.default for name, parameter in inspect.signature(self.call).parameters.items()}
        if dataclasses.is_dataclass(self.call):
            fields = [field for field in dataclasses.fields(self.call) if field.init]
            defaults |= {field.name: field.default_factory() for field in fields if callable(field.default_factory)}
        return json_values(defaults)


def import_target(
    group: str, keys: Values, reserved: Collection[str], yielding: Collection[str] = (), idle: Collection[str] = ()
) -> Target:
    """Return what `keys` name. Its options are all keys but `_target_` and the `reserved` ones.

    The `yielding` keys are reserved too, unless it has an argument of that name: users' code may be older than they.
    For the same reason, the `idle` keys are left out if it cannot take them.
    """
    path = keys.get("_target_")
    if not isinstance(path, str):
        raise ValueError(f"{group} needs a _target_, or a built-in choice to start from, as in 'defaults: [NAME]'")
    module, _, name = path.rpartition(".")
    try:
        call = getattr(import_module(module or name), name)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import {group}._target_ {path}, read as module.Name: {error}") from error
    if not callable(call):
        raise TypeError(f"{group}._target_ must be a class or a function, got {path}")
    parameters = inspect.signature(call).parameters
    reserved = [*reserved, *(key for key in yielding if key not in parameters)]
    options = without(keys, "_target_", *reserved)
    built_in = module.partition(".")[0] == "torchrelay"
    options |= {key: _as_declared(x, parameters[key], built_in) for key, x in options.items() if key in parameters}
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        options = without(options, *(key for key in idle if key not in parameters))
        for key in options:
            if key not in parameters:
                raise ValueError(f"{unknown('key', f'{group}.{key}', [*parameters, *reserved])} ({path})")
    return Target(call, options)


def _as_declared(value: Any, parameter: inspect.Parameter, built_in: bool) -> Any:
    """Read `1e3` or `"0.5"` as the type of an argument, which its annotation or else its default tells."""
    declared = type(parameter.default) if parameter.annotation is parameter.empty else parameter.annotation
    types = set(re.findall(r"\w+", str(declared)))
    if built_in and "Any" in types:  # A matrix, or the numeric settings of a conic solver.
        return schema.to_numbers(value)
    if "str" in types and value != schema.to_numbers(value):  # It may be meant as text.
        return value
    if "bool" in types and "str" not in types and str(value).lower() in ("true", "false"):
        return str(value).lower() == "true"
    return schema.to_numbers(value) if "float" in types else schema.to_integers(value) if "int" in types else value


def json_values(values: Values) -> dict[str, Any]:
    """The entries that JSON can hold. Any other object's text may differ from one process to the next."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, Mapping):
            return all(map(is_plain, value.values()))
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        return isinstance(value, str | int | float | None)

    return {key: dict(x) if isinstance(x, Mapping) else x for key, x in values.items() if is_plain(x)}
