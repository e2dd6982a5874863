"""Rewriting the arguments that Hydra's grammar would refuse or misread. Imports no torch."""

import os
import re
from collections.abc import Sequence
from typing import Any

from hydra.errors import HydraException

from torchrelay.experiments.config.hydra_internals import parse_override, quoted
from torchrelay.experiments.config.numbers import check_length, spelled_out

_TEXT_KEYS = ("output_dir", "figure.title", "figure.x_label")
_TEXT_OR_LIST_KEYS = ("channels.path", "replot", "figure.labels", "figure.y_label", "figure.style")


def prepared(arguments: Sequence[str]) -> list[str]:
    """The overrides come together and first, so that flags may stand anywhere."""
    overrides = [_override(argument) for argument in arguments if _is_override(argument)]
    return overrides + [argument for argument in arguments if not _is_override(argument)]


def _is_override(argument: str) -> bool:
    return re.match(r"[+~]*[A-Za-z_][\w./@]*=", argument) is not None


def _override(argument: str) -> str:
    key, _, value = argument.partition("=")
    if key in _TEXT_KEYS + _TEXT_OR_LIST_KEYS:
        return _as_text(key, value)
    for listed in re.finditer(r"([\w.]+)[=:] *\[([^][]*)", argument):
        check_length(listed[1], listed[2].count(",") + 1)
    if key.startswith("backend."):
        # A solver's options are not listed in YAML. They are checked against its signature once it is imported.
        return f"++{argument}"
    if key == "+experiment":
        return argument[1:]  # The spelling in Hydra's own manual.
    return spelled_out(argument)


def _as_text(key: str, value: str) -> str:
    """Quote `~`, accents, brackets and `$math$`, and a folder such as `1.50` that Hydra would rename to `1.5`."""
    read = _read(key, value)
    if isinstance(read, str | None):
        return f"{key}={value}"
    if key in _TEXT_OR_LIST_KEYS and re.fullmatch(r"\[.*\]", value) and not os.path.exists(value):
        if isinstance(read, list) and all(isinstance(item, str) for item in read):
            return f"{key}={value}"
        items = [item.strip() for item in re.findall(r""" *(?:'[^']*'|"[^"]*")|[^,]+""", value[1:-1])]
        texts = [item[1:-1] if re.fullmatch(r"""'.*'|".*\"""", item) else item for item in items]
        return f"{key}=[{','.join(map(quoted, texts))}]"
    return f"{key}={quoted(value)}"


def _read(key: str, value: str) -> Any:
    """What Hydra makes of a value: None for a sweep, and False if it cannot read it."""
    try:
        override = parse_override(f"{key}={value}")
    except HydraException:
        return False
    return False if override.is_sweep and key.startswith("figure.") else override.value
