"""From the `curves` key to a complete scenario, backend and channel config for each curve."""

import copy
from dataclasses import dataclass
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from torchrelay.experiments.errors import about, unknown

_GROUPS = ("scenario", "backend", "channels")


@dataclass(frozen=True)
class CurveConfig:
    """Plain, resolved values. `demanded` holds the keys that the curve or the command line sets by name."""

    label: str
    scenario: dict[str, Any]
    backend: dict[str, Any]
    channels: dict[str, Any]
    demanded: frozenset[str]


def curve_configs(config: DictConfig, context: Any) -> list[CurveConfig]:
    """Expand `config.curves`. `context` is Hydra's own config, which holds the choices and the overrides."""
    typed = _keys(overrides_of(context, "task"))
    chosen = context.runtime.choices.get("backend") or "backend"
    if "backend._target_" in typed:
        chosen = str(config.backend._target_).rpartition(".")[2]

    entries = _entries(config, chosen)
    # A backend that the command line picks or tunes is never passed over.
    unused = all(_backend_name(entry, chosen) != chosen for entry in entries)
    if unused and any(key.partition(".")[0] == "backend" for key in typed):
        entries.insert(0, {})

    curves = []
    for number, entry in enumerate(entries, 1):
        with about(None if config.curves is None else f"curve {entry.get('label', number)!r}"):
            curves.append(_curve(entry, config, context, chosen, typed))
    labels = [curve.label for curve in curves]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"two curves have the label {label!r}: give each its own")
    return curves


def overrides_of(context: Any, kind: str) -> list[str]:
    """The command line's `"task"` or `"hydra"` overrides as typed, with any `${...}` left in."""
    lines: Any = OmegaConf.to_container(context.overrides[kind])
    return lines


def _keys(overrides: list[str]) -> list[str]:
    return [override.key_or_group for override in OverridesParser.create().parse_overrides(overrides)]


def _entries(config: DictConfig, chosen: str) -> list[dict[str, Any]]:
    """Each curve as a flat mapping: `label`, a group's name for a choice, and `group.key` for a change."""
    if config.curves is None:
        return [{"backend": name} for name in dict.fromkeys([chosen, "naive"])]
    if not OmegaConf.is_list(config.curves) or not config.curves:
        raise ValueError(f"curves must be a list such as [gradient,naive], got {config.curves!r}")
    entries = []
    for item in _plain(config.curves):
        if not isinstance(item, str | dict):
            raise ValueError(f"each of curves must be a backend's name or a mapping, got {item!r}")
        entry: dict[str, Any] = {}
        for key, value in ({"backend": item} if isinstance(item, str) else item).items():
            if key != "label" and str(key).partition(".")[0] not in _GROUPS:
                raise ValueError(f"curves: {unknown('key', str(key), ('label', *_GROUPS))}")
            if key in _GROUPS and isinstance(value, dict):
                entry |= {f"{key}.{name}": inner for name, inner in value.items()}
            else:
                entry[key] = value
        entries.append(entry)
    return entries


def _backend_name(entry: dict[str, Any], chosen: str) -> str:
    if "backend._target_" in entry:
        return str(entry["backend._target_"]).rpartition(".")[2]
    return entry.get("backend", chosen)


def _curve(entry: dict[str, Any], config: DictConfig, context: Any, chosen: str, typed: list[str]) -> CurveConfig:
    for key in ("label", *_GROUPS):
        if key in entry and not (isinstance(entry[key], str) and entry[key].strip()):
            raise ValueError(f"{key} must be text, got {entry[key]!r}: put it in quotes")

    # Another scenario or channel model keeps the changes that the experiment and the command line make to theirs.
    switches = [f"{group}={entry[group]}" for group in ("scenario", "channels") if group in entry]
    if switches:
        given = overrides_of(context, "hydra") + overrides_of(context, "task")
        own = hydra.compose(context.job.config_name, given + switches)
    else:
        own = copy.deepcopy(config)
    # Solvers share no options, so another backend starts from its own file.
    if "backend._target_" in entry:
        own.backend = {}
    elif entry.get("backend", chosen) != chosen:
        own.backend = _backend(entry["backend"], context)

    changes = {key: value for key, value in entry.items() if "." in key}
    for key, value in changes.items():
        OmegaConf.update(own, key, value, force_add=key.startswith("backend."))
    described = [f"{key.rpartition('.')[2]}={value}" for key, value in changes.items() if key != "backend._target_"]
    words = [_backend_name(entry, chosen), *(switch.partition("=")[2] for switch in switches), *described]
    scenario, backend, channels = (_plain(own[group]) for group in _GROUPS)
    return CurveConfig(entry.get("label", " ".join(words)), scenario, backend, channels, frozenset([*typed, *changes]))


def _backend(name: str, context: Any) -> DictConfig:
    search = [line for line in overrides_of(context, "hydra") if line.startswith("hydra.searchpath")]
    return hydra.compose(None, [*search, f"+backend={name}"]).backend


def _plain(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
