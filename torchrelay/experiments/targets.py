"""The classes and functions that a config names with `_target_`, checked against their own signatures."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchrelay.experiments.errors import unknown
from torchrelay.solvers.base import Solver

_SOLVE_KEYWORDS = {"objective": "max", "weights": None}


def locate(group: str, config: dict[str, Any], reserved: Collection[str]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return what `config` names and its options: all keys but `_target_` and the `reserved` ones."""
    path = config.get("_target_")
    if not isinstance(path, str):
        raise ValueError(f"{group} needs a _target_, or a built-in choice to start from, as in 'defaults: [NAME]'")
    module, _, name = path.rpartition(".")
    try:
        target = getattr(import_module(module or name), name)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import {group}._target_ {path}, read as module.Name: {error}") from error
    if not callable(target):
        raise TypeError(f"{group}._target_ must be a class or a function, got {path}")
    options = {key: value for key, value in config.items() if key != "_target_" and key not in reserved}
    parameters = inspect.signature(target).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in options:
            if key not in parameters:
                raise ValueError(f"{unknown('key', f'{group}.{key}', [*parameters, *reserved])} ({path})")
    return target, options


def make_solver(config: dict[str, Any]) -> tuple[Solver, dict[str, Any], dict[str, Any]]:
    """Return the solver, the keywords of `solve`, and the backend's config with the defaults in effect."""
    target, options = locate("backend", config, _SOLVE_KEYWORDS)
    try:
        solver = instantiate({"_target_": target, **options}, _convert_="all")
    except InstantiationException as error:
        raise error.__cause__ or error from None
    if not isinstance(solver, Solver):
        raise TypeError(f"backend._target_ must give a torchrelay.Solver, got {type(solver).__name__}")
    if dataclasses.is_dataclass(solver):
        values = {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver) if field.init}
    else:
        values = {name: parameter.default for name, parameter in inspect.signature(target).parameters.items()}
    keywords = {key: config.get(key, default) for key, default in _SOLVE_KEYWORDS.items()}
    return solver, keywords, {"_target_": config["_target_"], **keywords, **_plain(values), **options}


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    """The entries that JSON can hold. Any other object's text may differ from one process to the next."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, Mapping):
            return all(map(is_plain, value.values()))
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        return isinstance(value, str | int | float | None)

    return {key: dict(x) if isinstance(x, Mapping) else x for key, x in values.items() if is_plain(x)}
