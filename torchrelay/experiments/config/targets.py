"""Importing the class or function that a config names with `_target_`, and checking keys against its signature."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from typing import Any, NamedTuple

from torchrelay.experiments.config.numbers import whole
from torchrelay.experiments.errors import unknown
from torchrelay.experiments.results.settings import Values, without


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
        return plain(defaults)


def import_target(group: str, keys: Values, reserved: Collection[str], yielding: Collection[str] = ()) -> Target:
    """Return what `keys` name. Its options are all keys but `_target_` and the `reserved` ones.

    The `yielding` keys are reserved too, unless it has an argument of that name: users' code may be older than they.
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
    options |= {key: whole(x) for key, x in options.items() if key in parameters and _is_count(parameters[key])}
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in options:
            if key not in parameters:
                raise ValueError(f"{unknown('key', f'{group}.{key}', [*parameters, *reserved])} ({path})")
    return Target(call, options)


def _is_count(parameter: inspect.Parameter) -> bool:
    words = re.findall(r"\w+", str(parameter.annotation))
    return "int" in words and "float" not in words


def plain(values: Values) -> dict[str, Any]:
    """The entries that JSON can hold. Any other object's text may differ from one process to the next."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, Mapping):
            return all(map(is_plain, value.values()))
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        return isinstance(value, str | int | float | None)

    return {key: dict(x) if isinstance(x, Mapping) else x for key, x in values.items() if is_plain(x)}
